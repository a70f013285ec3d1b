"""`pooled` for several experiments. Start at `method.py`; docs/experiments.md has the equations."""
