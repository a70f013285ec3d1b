"""Process noise: each member becomes a small filter, which the method takes for the model."""
