"""What is unknown, its prior, and the density that is estimated."""
