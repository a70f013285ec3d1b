"""Tempered sequential Monte Carlo and its moves, on any log density. It knows of no model."""
