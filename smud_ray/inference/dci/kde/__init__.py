"""The weighted kernel density estimate, and fast ways to sum its kernels."""
