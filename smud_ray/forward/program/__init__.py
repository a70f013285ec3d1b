"""One run of an external program: its folder, its inputs, its processes and its outputs."""
