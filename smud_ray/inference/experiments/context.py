"""The means that a window has at hand, and the runs of several experiments in one round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.engine import Paths, Runs, States, Traits
from smud_ray.inference.experiments.state import Experiment, ExperimentFit, ExperimentShift
from smud_ray.inference.experiments.stencil import Stencil, offsets
from smud_ray.inference.requests import ConcurrentEngine, RunRequest
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior


@dataclass(frozen=True)
class Variation:
    """The positions of the parameters that are `shared`, and of those drawn from a `population`.

    Each of the others has its prior in each experiment.
    """

    shared: Ints
    population: Ints

    @property
    def common(self) -> Ints:
        """The parameters that have an unknown which all experiments depend on."""
        return np.union1d(self.shared, self.population)


class Ask(NamedTuple):
    """Runs of an experiment that has had the `shifts`, at the unknowns `points` (k, d).

    Attributes:
        states: With them, only its last window is run.
        held: Values, by position, that parameters have over its last window.
    """

    experiment: Experiment
    shifts: Sequence[ExperimentShift]
    points: Floats
    states: States | None = None
    held: Mapping[int, float] | None = None


@dataclass(frozen=True)
class ExperimentContext:
    """
    Attributes:
        totals: A reading is the total since the one before.
        controls: The names of what the window did, beyond advancing its runs.
    """

    prior: Prior
    variation: Variation
    traits: Traits
    totals: bool
    engine: ConcurrentEngine
    rng: np.random.Generator
    controls: list[str] = field(default_factory=list)

    def did(self, control: str) -> None:
        if control not in self.controls:
            self.controls.append(control)

    def scores(self, points: Floats, shifts: Sequence[ExperimentShift], times: Floats) -> Floats:
        """(k, T, p) those that lead up to each of the times."""
        first = len(self.prior)
        scores = np.repeat(points[:, None, :first], len(times), axis=1)
        for shift in shifts:
            jumps = points[:, None, first : first + len(shift.parameters)]
            scores[:, :, shift.parameters] += jumps * (times > shift.date)[:, None]
            first += len(shift.parameters)
        return scores

    def run(self, asks: Sequence[Ask], activity: str) -> list[Runs]:
        """One round."""
        requests = [self._request(ask) for ask in asks]
        self.engine.announce(activity, sum(len(r.paths.values) * len(r.packets) for r in requests))
        found = []
        for ask, request, runs in zip(
            asks, requests, self.engine.simulate_each(requests), strict=True
        ):
            times = np.concatenate([packet.readings.time for packet in request.packets])
            read = np.isin(times, ask.experiment.readings.time)
            found.append(runs if read.all() else replace(runs, outputs=runs.outputs[:, read]))
        return found

    def stencils(
        self, fit: ExperimentFit, places: Mapping[int, tuple[Floats, Floats]], *, quadratic: bool
    ) -> dict[int, Stencil]:
        """At each experiment's centre and axes. One in which a run fails is left out."""
        asks = [
            Ask(
                fit.experiments[i],
                fit.shifts_of(i),
                centre + offsets(len(centre), quadratic=quadratic) @ axes,
            )
            for i, (centre, axes) in places.items()
        ]
        activity = "checking the estimate" if quadratic else "seeking the peak"
        return {
            i: Stencil(*places[i], runs.outputs, runs.states)
            for i, runs in zip(places, self.run(asks, activity), strict=True)
            if runs.ok.all()
        }

    def paths(self, ask: Ask) -> Paths:
        now = float(np.append(0.0, ask.experiment.stops)[-2])
        dates = [shift.date for shift in ask.shifts] + [now] * bool(ask.held and now)
        knots = np.unique(np.array(dates, dtype=float))
        ends = np.append(knots, np.inf)
        values = self.prior.from_scores(self.scores(ask.points, ask.shifts, ends))
        for position, value in (ask.held or {}).items():
            values[:, ends > now, position] = value
        return Paths(values, knots)

    def _request(self, ask: Ask) -> RunRequest:
        """The model gets an experiment's constants as further values."""
        experiment, paths = ask.experiment, self.paths(ask)
        packets, values = experiment.packets[0 if ask.states is None else -1 :], paths.values
        constants = np.broadcast_to(
            experiment.constants, (*values.shape[:2], len(experiment.constants))
        )
        # A further time would split a total, so there a shift acts from the reading before it.
        for date in () if self.totals else paths.knots:
            packets = [_stopping_at(packet, date) for packet in packets]
        paths = Paths(np.concatenate([values, constants], axis=2), paths.knots)
        return RunRequest(paths, ask.states, packets, experiment=experiment.name)


def _stopping_at(packet: Packet, time: float) -> Packet:
    """Values change only at times of data. So a shift's date gets a reading, which is not used."""
    readings = packet.readings
    if not packet.t0 < time < readings.time[-1] or time in readings.time:
        return packet
    place = int(readings.time.searchsorted(time))
    extra = replace(readings[place : place + 1], time=np.array([time]))
    return replace(packet, readings=readings[:place] + extra + readings[place:])
