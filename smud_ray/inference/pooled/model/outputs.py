"""Lets the state of a study serve an amended one that observes more outputs."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.ensemble.state import EnsembleState
from smud_ray.inference.pooled.state import Fit

F = TypeVar("F", Fit, EnsembleState)


def with_outputs(fit: F, kinds: tuple[str, ...]) -> F:
    """`kinds` has the noise of the fit's outputs, and then that of any which were never read."""
    if len(fit.segment.kinds) >= len(kinds):
        return fit
    noise = _extended(fit.noise, Noise.plain(kinds))
    return replace(fit, segment=replace(fit.segment, kinds=kinds), noise=noise)


def _extended(old: Noise, new: Noise) -> Noise:
    known = len(old.scale)
    return replace(
        old,
        scale=np.append(old.scale, new.scale[known:]),
        dispersion=np.append(old.dispersion, new.dispersion[known:]),
        patterns=(*old.patterns, *new.patterns[known:])[: len(new.patterns)],
    )
