"""Many small problems with exact posteriors, by whose totals the default method is judged."""
