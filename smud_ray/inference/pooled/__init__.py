"""The default method: the MUD estimate on all the data, from few runs. Start at `method.py`."""
