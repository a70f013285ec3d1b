"""The coordinator, the process that it lives in, and its checkpoints."""
