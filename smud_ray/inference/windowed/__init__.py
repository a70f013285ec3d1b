"""The paper's Algorithm 3, which updates on one window at a time."""
