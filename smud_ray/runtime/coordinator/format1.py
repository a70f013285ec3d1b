"""Reads the checkpoint of a `windowed` run of format 1: one pickle, which names our old classes.

That of a `pooled` run is never read. `smud_ray.session.resuming` rebuilds its state from the data.
"""

import io
import pickle
from typing import Any

from smud_ray.inference.contract import Sample
from smud_ray.inference.engine import States
from smud_ray.inference.windowed.members import Members
from smud_ray.inference.windowed.outcome import WindowedState, WindowEstimate
from smud_ray.store.codec import spread


class _Fields:
    """Stands in for each of our classes."""


class _StandInUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _Fields if module.startswith("smud_ray.") else super().find_class(module, name)

    def persistent_load(self, stored: Any) -> States:
        return spread(*stored)


def windowed(saved: bytes) -> tuple[WindowedState, float, float]:
    """The state, the member-windows spent, and the ceiling on outputs."""
    old = _StandInUnpickler(io.BytesIO(saved)).load()
    state, members, estimate = old.state, old.state.members, old.state.estimate
    sample = Sample(estimate.sample.values, estimate.sample.weights)
    translated = WindowedState(
        Members(members.values, members.log_weights, members.log_source, members.states),
        WindowEstimate(estimate.point, sample, estimate.t0),
        state.collapsed,
        state.informed,
        state.drifting,
    )
    return translated, old.spent, old.ceiling
