"""Peaks, their Gaussians and their evidence, on the emulator or on the model."""
