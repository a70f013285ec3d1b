"""The three kinds of model: a function, a command, and stored runs."""
