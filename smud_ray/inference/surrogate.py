"""An engine that interpolates between stored runs, where another would run the model."""

import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Engine, Paths, Runs, States
from smud_ray.inference.discrepancy import Whitener
from smud_ray.inference.interpolation import Interpolant
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

T = TypeVar("T")


@dataclass(frozen=True)
class Stretch:
    """What stands in for the model over one packet of n data. It never changes once made.

    Attributes:
        time, value, noise: (n,) the data and their σ. In a forecast the values are NaN.
    """

    time: Floats
    value: Floats
    noise: Floats
    interpolant: Interpolant
    whitener: Whitener

    def run(
        self, standard: Floats, knots: Floats, means: Floats, first: int, last: int
    ) -> tuple[Floats, Floats]:
        """Outputs for the data `first` to `last`, on paths (k, pieces, p), and the new means.

        Each output is moved so that its residual is σ times the innovation. A method that takes
        the noise for independent then weighs the members as the full covariance demands.
        """
        pieces, starts = np.unique(np.searchsorted(knots, self.time[first:last]), return_index=True)
        outputs = self.interpolant.along(standard[:, pieces], np.append(first + starts, last))
        value = self.value[first:last]
        if np.isnan(value).any():
            error, means = self.whitener.foretold(means, first, last)
            return outputs + error, means
        innovations, means = self.whitener.innovations(value - outputs, means, first)
        return value - self.noise[first:last] * innovations, means


@dataclass(frozen=True)
class Surrogate:
    """Implements `Engine`. A member's state is what its residuals so far say of the error."""

    prior: Prior
    stretches: tuple[Stretch, ...]
    engine: Engine

    @property
    def spent(self) -> float:
        return self.engine.spent

    @property
    def stored(self) -> None:
        return None

    def announce(self, activity: str, runs: float) -> None:
        self.engine.announce(activity, 0.0)

    def simulate(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        keep: Sequence[float] = (),
    ) -> Runs:
        standard, count = self.prior.to_standard(paths.values), len(paths.values)
        ok = np.isfinite(standard).all(axis=(1, 2)) & (states is None or states.block >= 0)
        standard[~ok] = 0.0
        means = np.zeros((count, len(self.stretches[0].whitener.shares)))
        if states is not None:
            _gather(states, means)
        ends = [stretch.time[-1] for stretch in self.stretches]
        parts, after = [], {}
        for packet in packets:
            stretch = self.stretches[np.searchsorted(ends, packet.times[-1])]
            inner = {time for time in keep if packet.t0 < time < packet.times[-1]}
            cuts = np.searchsorted(
                stretch.time, [packet.t0, *sorted(inner), packet.times[-1]], side="right"
            )
            for first, last in pairwise(cuts.tolist()):
                part, means = stretch.run(standard, paths.knots, means, first, last)
                parts.append(part)
                after[stretch.time[last - 1]] = means
        outputs = np.hstack(parts)
        outputs[~ok] = 0.0
        outputs.flags.writeable = False
        block, row = np.where(ok, 0, -1), np.arange(count)
        kept = tuple(States((after[time],), block, row) for time in keep)
        return Runs(outputs, ok, States((means,), block, row), kept)

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self.engine.diagnose(task, outputs, calls)


def seal(state: object) -> bytes:
    """A method's state as bytes, which hides the surrogate's `States` from the real engine."""

    class Sealer(pickle.Pickler):
        def reducer_override(self, found: Any) -> Any:
            if not isinstance(found, States) or not found.blocks:
                return NotImplemented
            means = np.zeros((len(found), found.blocks[0].shape[1]))
            _gather(found, means)
            return States, ((means,), np.minimum(found.block, 0), np.arange(len(found)))

    buffer = io.BytesIO()
    Sealer(buffer, protocol=5).dump(state)
    return buffer.getvalue()


def unseal(sealed: bytes) -> Any:
    return pickle.loads(sealed)


def _gather(states: States, means: Floats) -> None:
    for index, block in enumerate(states.blocks):
        members = states.block == index
        means[members] = block[states.row[members]]
