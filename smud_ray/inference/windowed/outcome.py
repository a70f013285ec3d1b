"""What a window of `windowed` leaves: the state for the next one, and the update to report."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Change, Notice, Predicted, Sample, Update
from smud_ray.inference.dci.diagnostics import Diagnosis
from smud_ray.inference.summaries import FEW_MEMBERS, effective_size, resolved_band
from smud_ray.inference.windowed.members import Members
from smud_ray.inference.windowed.trial import Trial
from smud_ray.settings.windowed import Control, WindowedSettings
from smud_ray.study.priors import Prior


@dataclass(frozen=True)
class WindowEstimate:
    """The last accepted window's MUD point (p,), its updated density, and its start."""

    point: Floats
    sample: Sample
    t0: float


@dataclass(frozen=True)
class WindowedState:
    """What one window hands to the next.

    Attributes:
        members: They stand at the window's end.
        collapsed: Diagnostic 2 fired, so the next window draws new members from their wKDE.
        informed: Their weights hold data from which the parameters could drift away.
        drifting: A shift was flagged, and no window has been accepted since.
    """

    members: Members
    estimate: WindowEstimate
    collapsed: bool
    informed: bool
    drifting: bool

    @classmethod
    def of_prior(cls, members: Members) -> Self:
        estimate = WindowEstimate(members.most_likely, members.sample, 0.0)
        return cls(members, estimate, collapsed=False, informed=False, drifting=False)

    @classmethod
    def of_update(cls, members: Members, t0: float, collapsed: bool) -> Self:
        estimate = WindowEstimate(members.most_likely, members.sample, t0)
        return cls(members, estimate, collapsed, informed=True, drifting=False)

    def skipping(self, members: Members, drift: bool, reset: bool) -> Self:
        """The estimate stays. `reset`: Control 3 or 4 took the members back to the prior."""
        informed, drifting = self.informed and not reset, self.drifting or drift
        return type(self)(members, self.estimate, False, informed, drifting)


@dataclass(frozen=True)
class Outcome:
    """How a window's search ended: its last trial and best candidate, and the controls used."""

    prior: Prior
    settings: WindowedSettings
    trial: Trial
    best: Diagnosis | str
    controls: tuple[Control, ...]
    drift: bool

    def update(self, before: WindowedState, after: WindowedState, forecast: Band) -> Update:
        trial, sample, controls = self.trial, after.estimate.sample, self.controls
        best = self.best if isinstance(self.best, Diagnosis) else None
        accepted = accepts(self.settings, self.best)
        largest = self.settings.sizes(len(self.prior), len(trial.packet))[0]
        if best and accepted and best.components < largest:
            controls += ("reduce_components",)
        is_new = self.drift and not before.drifting
        qoi = best.qoi if best else np.empty((len(trial.runs.ok), 0))
        return Update(
            point=after.estimate.point,
            estimate=self._band(sample),
            members=sample,
            predicted=Predicted(trial.survivors.sample, trial.runs.outputs, qoi),
            forecast=forecast,
            components=qoi.shape[1],
            expected_ratio=best.expected_ratio if best else None,
            kl=best.kl if best else None,
            effective_fraction=after.members.effective_fraction,
            skipped=None if accepted else self._reason(),
            drift=self.drift,
            controls=tuple(dict.fromkeys(controls)),
            changes=(self._change(before.estimate, after.estimate),) if is_new else (),
            notices=_notices(sample) if accepted else (),
        )

    def _band(self, sample: Sample) -> Band:
        return resolved_band(sample.values, sample.weights, self.prior)

    def _change(self, old: WindowEstimate, new: WindowEstimate) -> Change:
        """The shift came after the last accepted window began, since its effect may lag."""
        was, packet = self._band(old.sample), self.trial.packet
        moved = self.prior.shifts & ((new.point < was.low) | (new.point > was.high))
        names = tuple(self.prior.names[i] for i in np.flatnonzero(moved))
        return Change(packet.index, (old.t0 + packet.end) / 2, old.t0, packet.end, names)

    def _reason(self) -> str:
        if isinstance(self.best, str):
            return self.best
        if self.best.expected_ratio == 0:
            return "all weights are zero: no member comes near the data. Check sigma and the priors"
        return (
            f"E(r) is {self.best.expected_ratio:.3g} at best (q = {self.best.components}), not "
            f"within eps_pred = {self.settings.eps_pred:g} of 1. Try more members, wider priors or "
            "a larger eps_pred"
        )


def _notices(sample: Sample) -> tuple[Notice, ...]:
    if (size := effective_size(sample.weights)) >= FEW_MEMBERS:
        return ()
    message = (
        f"The estimate rests on about {size:.1f} members, so its intervals are unreliable. "
        "Try more members or narrower priors."
    )
    return (Notice("few_members", message),)


def accepts(settings: WindowedSettings, candidate: Diagnosis | str) -> bool:
    """Diagnostic 1. A string says why there is no candidate."""
    if isinstance(candidate, str):
        return False
    return candidate.expected_ratio > 0 and abs(candidate.expected_ratio - 1) < settings.eps_pred
