"""Sampling of any log density from a mixture of Gaussians. It knows of no model."""
