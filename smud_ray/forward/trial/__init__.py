"""The checks of a model that are made before an ensemble is spent on it."""
