"""`[alerts]`: tells a command of each change, and of each turn of the verdict."""
