"""Lets the state of a study serve an amended one that observes more outputs."""

from dataclasses import replace

import numpy as np

from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.state import Fit


def with_outputs(fit: Fit, kinds: tuple[str, ...]) -> Fit:
    """`kinds` has the noise of the fit's outputs, and then that of any which were never read."""
    if (known := len(fit.segment.kinds)) >= len(kinds):
        return fit
    old, new = fit.noise, Noise.plain(kinds)
    noise = replace(
        old,
        scale=np.append(old.scale, new.scale[known:]),
        dispersion=np.append(old.dispersion, new.dispersion[known:]),
        patterns=(*old.patterns, *new.patterns[known:])[: len(new.patterns)],
    )
    return replace(fit, segment=replace(fit.segment, kinds=kinds), noise=noise)
