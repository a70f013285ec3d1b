"""The runs of the model: which are kept, how they are made, and how many may be."""
