"""The paper's building blocks: Algorithms 1 and 2, on arrays."""
