"""Cheap stand-ins for the model: unknowns in, outputs out, with their error.

Cleary, Garbuno-Inigo, Lan, Schneider and Stuart (2021), Calibrate, emulate, sample, Journal of
Computational Physics 424.
"""
