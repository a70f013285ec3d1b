"""One run, from its rows to its results."""
