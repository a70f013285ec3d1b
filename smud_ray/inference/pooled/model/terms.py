"""The terms of the model. Each is a block of the unknowns x, with its prior and its effect:

    f(x) = simulate(inputs(x)) + offsets(x)

A parameter's path is the sum of the unknowns that have begun to act on it. Each acts as a step or
as a slope. The sum is in the parameter's standard coordinate. For a gradual one it is in its score,
so that a walk never leaves the bounds.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Change, ChangeKind
from smud_ray.study.packets import Readings
from smud_ray.study.priors import Prior


def _no_indices() -> Ints:
    return np.zeros(0, np.intp)


def _no_numbers() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Sensor:
    """An offset of 1 adds `scale` to a channel's outputs, or to their logarithms."""

    channel: int
    scale: float
    logarithmic: bool

    def offset(self, outputs: Floats, sizes: Floats, readings: Readings) -> Floats:
        """The outputs (k, n), with offsets of these sizes (k, n) or (k, 1)."""
        added = self.scale * sizes * (readings.channel == self.channel)
        return np.asarray(outputs * np.exp(added) if self.logarithmic else outputs + added)


class Term:
    """Unless a term says otherwise, its b unknowns are standard normal and do nothing."""

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def optional(self) -> bool:
        """Whether a hypothesis may leave any of the unknowns out."""
        return False

    @property
    def valued(self) -> Bools:
        """(b,) true for one that sets its parameter to a value that has that parameter's prior."""
        return np.zeros(len(self), dtype=bool)

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        """Those whose offsets are its last unknowns."""
        return ()

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        """The mean (b,) and a root (b, b) of the Gaussian that the unknowns have as scores."""
        return np.zeros(len(self)), np.eye(len(self))

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        """What each unknown adds to the parameters (b, p), and the time (b,) after which."""
        return np.zeros((len(self), len(prior))), np.full(len(self), -np.inf)

    def rates(self, prior: Prior) -> Floats:
        """(b,) 0 for a step. For a slope, one over the time in which it adds that much."""
        return np.zeros(len(self))


@dataclass(frozen=True)
class Initial(Term):
    """What holds where replays begin: the parameters, then slopes, then sensors' offsets.

    Attributes:
        root: None while the scores are independent.
        sloping: The parameters that have a slope. It acts from the time `since`, at the `rate`.
    """

    mean: Floats
    root: Floats | None = None
    sloping: Ints = field(default_factory=_no_indices)
    since: float = 0.0
    rate: float = 0.0
    offset: tuple[Sensor, ...] = ()

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def valued(self) -> Bools:
        return np.arange(len(self)) < len(self) - len(self.sloping) - len(self.offset)

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return self.offset

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        return self.mean, np.eye(len(self)) if self.root is None else self.root

    def with_correlations(self, prior: Prior) -> Self:
        """At time 0, where the parameters have the study's prior."""
        if not prior.correlated:
            return self
        mean, root, size = self.mean.copy(), np.eye(len(self)), len(prior)
        mean[:size], root[:size, :size] = prior.score_mean, prior.score_root
        return replace(self, mean=mean, root=root)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        parameters = np.concatenate([np.arange(len(prior)), self.sloping, [-1] * len(self.offset)])
        return _acting(parameters, prior), np.where(self.rates(prior), self.since, -np.inf)

    def rates(self, prior: Prior) -> Floats:
        return np.repeat([0.0, self.rate, 0.0], [len(prior), len(self.sloping), len(self.offset)])


@dataclass(frozen=True)
class CarriedState(Term):
    """What is uncertain in the model's state where replays begin, once that is after time 0.

    A state cannot be interpolated. So every run starts from one state, and the effect of the
    uncertainty is added to first order. It is measured by q probes, which have slightly other
    states and the same parameters.

    Attributes:
        offset, loading: (q,) and (i + size, q). They give each probe's coefficient from the i
            unknowns of `Initial` and this term's own.
        response: (q, n).
    """

    size: int = 0
    offset: Floats = field(default_factory=_no_numbers)
    loading: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    response: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return self.size

    def coefficients(self, points: Floats) -> Floats:
        """`points` hold all unknowns."""
        return self.offset + points[:, : len(self.loading)] @ self.loading


@dataclass(frozen=True)
class Walk(Term):
    """The steps of the gradual parameters' random walks. Those of a trend change its slope.

    Attributes:
        step_deviation: (p,) that of the sum of the steps over a unit of time.
        rate: Of the slopes.
        persistence: The share of a slope with which a forecast goes on.
        parameters, starts, spans: (b,) whose step each is, when, and the time that it stands for.
    """

    step_deviation: Floats
    rate: float
    parameters: Ints = field(default_factory=_no_indices)
    starts: Floats = field(default_factory=_no_numbers)
    spans: Floats = field(default_factory=_no_numbers)
    persistence: float = 1.0

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, steps: Bools) -> Self:
        own = self.parameters[steps], self.starts[steps], self.spans[steps]
        return type(self)(self.step_deviation, self.rate, *own, self.persistence)

    @property
    def deviations(self) -> Floats:
        return np.asarray(self.step_deviation[self.parameters] * np.sqrt(self.spans))

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        return np.zeros(len(self)), np.diag(self.deviations)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        return _acting(self.parameters, prior), self.starts

    def rates(self, prior: Prior) -> Floats:
        return np.where(prior.trend[self.parameters], self.rate, 0.0)

    def plus(self, parameters: Ints, starts: Floats, spans: Floats) -> Self:
        """With a step of each of the parameters at each of the times."""
        return replace(
            self,
            parameters=np.append(self.parameters, np.tile(parameters, len(starts))),
            starts=np.append(self.starts, starts.repeat(len(parameters))),
            spans=np.append(self.spans, spans.repeat(len(parameters))),
        )


@dataclass(frozen=True)
class Jump(Term):
    """A change after the `date`, of the kind that its `report` names.

    In a shift, each of the `parameters` may take a fresh value from its prior. In a ramp, each may
    take a slope that has the `rate`. A change of a `sensor` is an offset, and has no parameters.

    Attributes:
        other_dates: Those that it may have had, once a later change has fixed its `date`.
        contested: The time at which another kind of change was last tried in its place.
        rival: The log odds of that kind then.
    """

    parameters: Ints
    date: float
    report: Change
    rate: float = 0.0
    sensor: Sensor | None = None
    other_dates: Floats = field(default_factory=_no_numbers)
    contested: float = 0.0
    rival: float = -np.inf

    def __len__(self) -> int:
        return len(self.parameters) + len(self.sensors)

    @property
    def optional(self) -> bool:
        return not self.report.known

    @property
    def valued(self) -> Bools:
        return np.full(len(self), self.report.kind == "shift")

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return (self.sensor,) if self.sensor else ()

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        # A gradual parameter's jump is the difference of two scores.
        deviations = np.ones(len(self))
        deviations[np.flatnonzero(prior.gradual[self.parameters])] = np.sqrt(2)
        return np.zeros(len(self)), np.diag(deviations)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        parameters = np.append(self.parameters, [-1] * len(self.sensors))
        return _acting(parameters, prior), np.full(len(self), self.date)

    def rates(self, prior: Prior) -> Floats:
        return np.full(len(self), self.rate)


@dataclass(frozen=True)
class OtherDate(Term):
    """Picks one of a jump's `other_dates`. No emulator follows that, so only the model has it."""

    jump: Jump

    def __len__(self) -> int:
        return min(len(self.jump.other_dates), 1)

    @property
    def optional(self) -> bool:
        return True

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        return np.zeros((len(self), len(prior))), np.full(len(self), self.jump.date)

    def dates(self, own: Floats) -> Floats:
        """(k,) for its unknowns (k, b)."""
        others, score = np.append(self.jump.other_dates, self.jump.date), own.sum(axis=1)
        return np.asarray(others[np.where(score, ndtr(score) * (len(others) - 1), -1).astype(int)])


@dataclass(frozen=True)
class Terms:
    """
    Attributes:
        known: The changes that the study declares.
        jumps: Those that were found. The last is still being dated.
        grid: The model gets a slope as a staircase, whose steps end at these times.
    """

    initial: Initial
    walk: Walk
    carried: CarriedState = field(default_factory=CarriedState)
    known: tuple[Jump, ...] = ()
    jumps: tuple[Jump, ...] = ()
    grid: Floats = field(default_factory=_no_numbers)

    @property
    def all(self) -> tuple[Term, ...]:
        """In the order of their unknowns."""
        changes = (term for jump in self.jumps for term in (jump, OtherDate(jump)))
        return self.initial, self.carried, self.walk, *self.known, *changes

    @property
    def reports(self) -> tuple[Change, ...]:
        return tuple(each.report for each in (*self.known, *self.jumps))

    @property
    def kinds(self) -> list[ChangeKind]:
        return [each.report.kind for each in self.jumps]

    def dated(self, date: float) -> Self:
        latest = tuple(replace(each, date=date) for each in self.jumps[-1:])
        return replace(self, jumps=self.jumps[:-1] + latest)

    def plus(self, jumps: tuple[Jump, ...], times: Floats) -> Self:
        """The latest so far may have had the `times` within twice its interval, short of others."""
        earlier = list(self.jumps)
        for jump in earlier[-1:]:
            report, dates = jump.report, np.array([each.date for each in (*earlier[:-1], *jumps)])
            inside = np.abs(times - (report.low + report.high) / 2) <= report.high - report.low
            inside &= np.abs(times - jump.date) < np.abs(times - dates[:, None]).min(axis=0)
            earlier[-1] = replace(jump, other_dates=times[inside & (inside.sum() > 1)])
        return replace(self, jumps=(*earlier, *jumps))

    def without_latest(self) -> Self:
        """The change before it becomes the latest."""
        earlier = self.jumps[:-1]
        latest = tuple(replace(each, other_dates=_no_numbers()) for each in earlier[-1:])
        return replace(self, jumps=earlier[:-1] + latest)

    def parted(self, time: float) -> tuple[Self, Self]:
        """With only the steps and changes before that time, and with only the others."""

        def part(terms: Self, early: bool) -> Self:
            return replace(
                terms,
                walk=self.walk[(self.walk.starts < time) == early],
                known=tuple(each for each in self.known if (each.date < time) == early),
                jumps=tuple(each for each in self.jumps if (each.date < time) == early),
                grid=self.grid[(self.grid <= time) == early],
            )

        return part(self, True), part(self, False)


def _acting(parameters: Ints, prior: Prior) -> Floats:
    """(b, p) with a 1 for each unknown's parameter, or for −1 with none."""
    return np.asarray(1.0 * (parameters[:, None] == np.arange(len(prior))))
