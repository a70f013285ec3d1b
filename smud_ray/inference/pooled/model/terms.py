"""The terms of the model. Each is a block of the unknowns x, with its prior and its effect:

    f(x) = simulate(inputs(x)) + offsets(x)

A parameter's path is the sum of the unknowns that have begun to act on it. The sum is in the
parameter's standard coordinate. For a gradual one it is in its score, so that a walk never leaves
the bounds.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.study.priors import Prior


class Term:
    """Unless a term says otherwise, its unknowns are standard normal and do nothing.

    Attributes:
        valued: Each unknown sets its parameter to a value that has that parameter's prior.
        optional: A hypothesis may leave any of the unknowns out.
    """

    valued: ClassVar[bool] = False
    optional: ClassVar[bool] = False

    def __len__(self) -> int:
        raise NotImplementedError

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        """The mean (b,) and a root (b, b) of the Gaussian that the unknowns have as scores."""
        return np.zeros(len(self)), np.eye(len(self))

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        """What each unknown adds to the parameters (b, p), and the time (b,) after which."""
        return np.zeros((len(self), len(prior))), np.full(len(self), -np.inf)

    def offsets(self, points: Floats) -> Floats | float:
        """What it adds to the outputs (k, n), at no cost in runs. `points` hold all unknowns."""
        return 0.0


@dataclass(frozen=True)
class Initial(Term):
    """The parameters where replays begin. `root` is None while their scores are independent."""

    valued: ClassVar[bool] = True
    mean: Floats
    root: Floats | None = None

    def __len__(self) -> int:
        return len(self.mean)

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        return self.mean, np.eye(len(self)) if self.root is None else self.root

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        return np.eye(len(self)), np.full(len(self), -np.inf)


@dataclass(frozen=True)
class CarriedState(Term):
    """What is uncertain in the model's state where replays begin, once that is after time 0.

    A state cannot be interpolated. So every run starts from one state, and the effect of the
    uncertainty is added to first order. It is measured by q probes, which have slightly other
    states and the same parameters.

    Attributes:
        offset, loading: (q,) and (p + size, q). They give each probe's coefficient from the
            initial values and this term's own unknowns.
        response: (q, n).
    """

    size: int = 0
    offset: Floats = field(default_factory=lambda: np.zeros(0))
    loading: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    response: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return self.size

    def coefficients(self, points: Floats) -> Floats:
        return self.offset + points[:, : len(self.loading)] @ self.loading

    def offsets(self, points: Floats) -> Floats | float:
        return self.coefficients(points) @ self.response if len(self.offset) else 0.0


@dataclass(frozen=True)
class Walk(Term):
    """The steps of the gradual parameters' random walks.

    Attributes:
        step_deviation: (p,) that of a score's change over a unit of time.
        parameters, starts, spans: (b,) whose step each is, when, and the time that it stands for.
    """

    step_deviation: Floats
    parameters: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    starts: Floats = field(default_factory=lambda: np.zeros(0))
    spans: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def deviations(self) -> Floats:
        return np.asarray(self.step_deviation[self.parameters] * np.sqrt(self.spans))

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        return np.zeros(len(self)), np.diag(self.deviations)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        return 1.0 * (self.parameters[:, None] == np.arange(len(prior))), self.starts

    def plus(self, parameters: Ints, starts: Floats, spans: Floats) -> Self:
        """With a step of each of the parameters at each of the times."""
        return replace(
            self,
            parameters=np.append(self.parameters, np.tile(parameters, len(starts))),
            starts=np.append(self.starts, starts.repeat(len(parameters))),
            spans=np.append(self.spans, spans.repeat(len(parameters))),
        )

    def after(self, time: float) -> Self:
        late = self.starts >= time
        return type(self)(
            self.step_deviation, self.parameters[late], self.starts[late], self.spans[late]
        )


@dataclass(frozen=True)
class Jump(Term):
    """A shift, in which each of the `parameters` may take a fresh value from its prior.

    `other_dates` are those that it may have had, once a later change has fixed its `date`.
    """

    valued: ClassVar[bool] = True
    optional: ClassVar[bool] = True
    parameters: Ints
    date: float
    report: Change
    other_dates: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.parameters)

    def scores(self, prior: Prior) -> tuple[Floats, Floats]:
        # A gradual parameter's jump is the difference of two scores.
        deviations = np.where(prior.gradual[self.parameters], np.sqrt(2), 1.0)
        return np.zeros(len(self)), np.diag(deviations)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        acts = self.parameters[:, None] == np.arange(len(prior))
        return 1.0 * acts, np.full(len(self), self.date)


@dataclass(frozen=True)
class OtherDate(Term):
    """Picks one of a jump's `other_dates`. No emulator follows that, so only the model has it."""

    optional: ClassVar[bool] = True
    jump: Jump

    def __len__(self) -> int:
        return min(len(self.jump.other_dates), 1)

    def inputs(self, prior: Prior) -> tuple[Floats, Floats]:
        return np.zeros((len(self), len(prior))), np.full(len(self), self.jump.date)

    def dates(self, own: Floats) -> Floats:
        """(k,) for its unknowns (k, b)."""
        others, score = np.append(self.jump.other_dates, self.jump.date), own.sum(axis=1)
        return np.asarray(others[np.where(score, ndtr(score) * (len(others) - 1), -1).astype(int)])


@dataclass(frozen=True)
class Terms:
    """The last of the `jumps` is still being dated. The others keep their dates."""

    initial: Initial
    walk: Walk
    carried: CarriedState = field(default_factory=CarriedState)
    jumps: tuple[Jump, ...] = ()

    @property
    def all(self) -> tuple[Term, ...]:
        """In the order of their unknowns."""
        changes = (term for jump in self.jumps for term in (jump, OtherDate(jump)))
        return self.initial, self.carried, self.walk, *changes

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
