"""The estimate in closed form, for as long as the model is near linear over it.

A few members, drawn from the estimate, give the line. When the estimate has outrun them and the
line's error shows, they are drawn again and replayed: a Gauss-Newton step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import RunError
from smud_ray.inference.contract import INTERVAL, Band, Change, Paths, Runs, Sample, States
from smud_ray.inference.pooled.fit import HORIZON, Estimate, Prospect
from smud_ray.inference.pooled.likelihood import Likelihood, noise_at, widen
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.quadratic import DRAWS, Quadratic, even_normal
from smud_ray.inference.pooled.response import Line, Response
from smud_ray.inference.pooled.work import Work
from smud_ray.inference.summaries import band
from smud_ray.study.packets import Packet, Readings
from smud_ray.study.priors import Prior

# The line's error over all data, in σ for each unknown. Above the first, members that no longer
# match the estimate are redrawn. Above the second, even with members that do, the model is curved.
_EXACT, CURVED = 0.033, 0.25
# An error this large beside the line's own rise could hide a second peak.
_BENT = 0.3
_MOST_STEPS = 10
_SHOWN_CELLS = 100_000
_Z = float(ndtri(INTERVAL[1]))
# A slight skew moves both edges of an interval this many times as far as the mean (Cornish-Fisher).
_SKEW_AT_EDGES = (_Z**2 + 2) / 3


@dataclass(frozen=True)
class Course:
    """The stretch that the members are replayed over, and what their d unknowns mean in it.

    The unknowns are the p parameters at its start, then new values for those that shift.

    Attributes:
        carried: (r, p + 1) the `data` of a quadratic, from before the start.
        start: The one state that replays start from, or None for time 0.
        knot, moved: After which time which parameters shift.
    """

    likelihood: Likelihood
    carried: Floats
    start: States | None = None
    packets: tuple[Packet, ...] = ()
    knot: float = 0.0
    moved: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @property
    def columns(self) -> Ints:
        """(d,) the parameter of each unknown."""
        return np.append(np.arange(self.likelihood.unknowns), self.moved)

    @property
    def current(self) -> Ints:
        """(p,) the unknown that holds each parameter's latest value."""
        current = np.arange(self.likelihood.unknowns)
        current[self.moved] = len(current) + np.arange(len(self.moved))
        return current

    def plus(self, packets: tuple[Packet, ...]) -> Self:
        return replace(
            self, packets=self.packets + packets, likelihood=self.likelihood.plus(packets)
        )

    def paths(self, prior: Prior, unknowns: Floats) -> Paths:
        if not len(self.moved):
            return Paths.constant(prior.from_standard(unknowns))
        pieces = np.stack([unknowns[:, : len(prior)], unknowns[:, self.current]], axis=1)
        return Paths(prior.from_standard(pieces), np.array([self.knot]))

    def starts(self, count: int) -> States | None:
        return None if self.start is None else self.start[np.zeros(count, dtype=np.intp)]

    def replay(self, unknowns: Floats, work: Work, keep: Sequence[float] = ()) -> Runs:
        paths = self.paths(work.prior, unknowns)
        return work.engine.simulate(paths, self.starts(len(unknowns)), self.packets, keep)

    def density(self, prior: Prior, rows: Floats | None = None) -> Quadratic:
        carried = np.insert(self.carried, [len(prior)] * len(self.moved), 0.0, axis=1)
        return Quadratic.of(
            prior, self.columns, carried if rows is None else np.vstack([carried, rows])
        )


@dataclass(frozen=True)
class Linear:
    """
    Attributes:
        design: (k, d) the members' unknowns.
        states: At the course's end. None at time 0, and in a copy that is kept for looking back.
        density: The prior times the likelihood, with its `mean` and the `root` of its covariance.
        misfit: (1 + g,) its mean over that density.
        error: Of the line, in σ for each unknown, where the density lies.
    """

    course: Course
    design: Floats
    states: States | None
    response: Response
    density: Quadratic
    mean: Floats
    root: Floats
    misfit: Floats
    error: float = 0.0

    @classmethod
    def begin(cls, course: Course, work: Work, near: tuple[Floats, Floats] | None = None) -> Self:
        """Members about a mean and a root, the prior's unless given, that have not been run."""
        density = course.density(work.prior)
        mean, root = near or density.moments(work.rng)
        design = mean + even_normal(work.runners(len(mean)), len(mean), work.rng) @ root.T
        # Members on a bound itself would often fail: a rate of 0, say.
        room = 0.02 * np.minimum(np.linalg.norm(root, axis=1), density.high - density.low)
        design = np.clip(design, density.low + room, density.high - room)
        return cls(
            course, design, None, Response.empty(len(mean)), density, mean, root, np.zeros(1)
        )

    def __len__(self) -> int:
        return len(self.design)

    @property
    def packets(self) -> tuple[Packet, ...]:
        return self.course.packets

    @property
    def likelihood(self) -> Likelihood:
        return self.course.likelihood

    @property
    def sigma(self) -> Floats:
        return self.likelihood.sigma(self.misfit)

    @property
    def from_time_zero(self) -> bool:
        return self.course.start is None and not len(self.course.moved)

    def advance(self, packets: tuple[Packet, ...], work: Work) -> "LinearAhead":
        fit = self.folded(work) if len(self.packets) >= HORIZON else self
        runs = work.engine.simulate(fit.course.paths(work.prior, fit.design), fit.states, packets)
        return LinearAhead(fit, packets[-1].readings, runs, _line(fit.design, runs, work), work)

    def folded(self, work: Work) -> Self:
        """The same belief as the start of a new course. The members go on as they were."""
        if not work.affords(1, self.packets):
            return self
        start = self.course.replay(self.mean[None], work).states
        if start.block[0] < 0:
            return self
        current = self.course.current
        course = Course(self.likelihood.folded(self.misfit), self.density.marginal(current), start)
        root = np.linalg.qr(self.root[current].T, mode="r").T
        known = (course.density(work.prior), self.mean[current], root, np.zeros(1))
        empty = Response.empty(len(current))
        return type(self)(course, self.design[:, current], self.states, empty, *known)

    def settled(
        self, line: Line | None, work: Work, steps: int = _MOST_STEPS
    ) -> tuple[Self, Line | None]:
        """Redraw and replay until the members lie where the estimate is, or the line holds."""
        fit, damping = self, np.inf
        for _ in range(steps):
            if line is not None and (fit.error <= _EXACT * work.lenience**3 or fit.is_centred):
                break
            if not work.affords(work.runners(len(fit.mean)), fit.packets):
                work.gave_up("a redraw of the members, so the intervals are wider")
                break
            work.did("relinearise")
            near = fit.mean, fit.root
            if line is not None:
                # The line is trusted only as far as it has proved right.
                damping = max(1.0, min(np.hypot(1, fit._error_of_members()), damping / 3))
                near = fit._density(work.prior, damping)[0].moments(work.rng)
            fresh = self.begin(fit.course, work, near)
            runs = fit.course.replay(fresh.design, work)
            if found := _line(fresh.design, runs, work):
                response = fresh.response.plus(found, fit.packets, near[0])
                line = found
                fit = replace(fresh, states=runs.states, response=response).solved(work)
        return fit, line

    def solved(self, work: Work) -> Self:
        """With the density that its response gives."""
        density, misfit = self._density(work.prior)
        mean, root = density.moments(work.rng)
        fit = replace(self, density=density, mean=mean, root=root, misfit=misfit)
        far, width = fit._place()
        return replace(fit, error=fit._error_of_members() * max(1.0, far + width.mean()))

    def estimate(self, work: Work) -> Estimate:
        """The intervals allow for the line's error, and for a σ that is itself estimated."""
        prior, current, counts = work.prior, self.course.current, self.likelihood.counts
        widening = np.hypot(1, min(self.error, 1e3)) if self.error > CURVED else 1.0
        if counts.any():
            widening *= stdtrit(max(counts.sum() - len(self.mean), 2), INTERVAL[1]) / _Z
        density = replace(self.density, data=self.density.data / widening).consistent()
        exact, count = density.exact(), max(DRAWS, 4 * len(self.mean))
        skew = self._skew() if exact else 0.0
        draws = density.draw(count if exact else 2 * count, work.rng) + skew
        values = prior.from_standard(draws[:, current])
        weights = np.full(len(draws), 1 / len(draws))
        found = band(values, weights)
        if exact:
            edges = (
                exact[0]
                + _SKEW_AT_EDGES * skew
                + np.outer([-_Z, _Z], np.linalg.norm(exact[1], axis=1))
            )
            found = Band(found.mean, *prior.from_standard(edges[:, current]))
        point = prior.from_standard(density.mode()[current])
        return Estimate(point, found, Sample(values, weights), 1.0)

    def change(self, prior: Prior) -> Change | None:
        """A shift is dated once, when it is flagged."""
        return None

    def _density(self, prior: Prior, damping: float = 1.0) -> tuple[Quadratic, Floats]:
        """With the mean misfit. An unknown σ and the estimate are found in turns."""
        misfit = self.response.misfit(self.mean)
        for _ in range(50):
            units = self._units(misfit)
            density = self.course.density(prior, self.response.rows(units * damping))
            root = density.rounded()[1]
            if not self.likelihood.counts.any():
                break
            misfit = self.response.misfit(density.mode()) + self.response.spread(root / damping)
            if np.allclose(self._units(misfit), units, rtol=3e-3, atol=0):
                break
        return density, misfit

    def _skew(self) -> Floats:
        """(d,) how far the model's slight curve moves the mean, if the members can tell."""
        if len(self) < 2 * len(self.mean) + 4 or not self.is_centred or self.error > CURVED:
            return np.zeros(len(self.mean))
        units = self._units(self.misfit)
        lean = widen(self.response.lean, len(units)) @ units**-2
        return np.asarray(-self.root @ (lean @ self.root) * self._place()[1].mean())

    def _units(self, misfit: Floats) -> Floats:
        return np.append(1.0, np.nan_to_num(self.likelihood.sigma(misfit), nan=1.0))

    def _error_of_members(self) -> float:
        units = self._units(self.misfit)
        return float(np.sqrt(widen(self.response.errors, len(units)) @ units**-2 / len(self.mean)))

    def _place(self) -> tuple[float, Floats]:
        """In units of the members' spread: the estimate's squared distance, and its variances."""
        centre = self.design.mean(axis=0)
        white = np.linalg.pinv(self.design - centre, rcond=1e-14).T * np.sqrt(len(self))
        far = float(((white @ (self.mean - centre)) ** 2).sum() / len(centre))
        return far, np.linalg.svd(white @ self.root, compute_uv=False) ** 2

    @property
    def is_centred(self) -> bool:
        far, width = self._place()
        return bool(far < 0.5 and width.min() > 0.4 and width.max() < 2.5)


@dataclass(frozen=True)
class LinearAhead:
    """Members that have been run over a new packet. With too many failures there is no line."""

    fit: Linear
    readings: Readings
    runs: Runs
    line: Line | None
    work: Work

    @property
    def is_exact(self) -> bool:
        """Whether the line's error is known to be far below the noise."""
        if self.line is None:
            return False
        error = self.line.variance @ self.readings.sigma**-2.0 / len(self.fit.mean)
        return bool(error <= (3 * _EXACT * self.work.lenience) ** 2)

    def is_bent(self, lenience: float) -> bool:
        """Whether the packet's outputs are far from a line, in σ and beside its rise alike."""
        if self.line is None:
            return True
        sigma = noise_at(self.readings, self.line.at(self.fit.mean), self.fit.sigma)
        known = sigma > 0
        rise = (
            np.cov(self.fit.design.T).reshape(len(self.fit.mean), -1) @ self.line.coefficients[:-1]
        )
        rise = (rise * self.line.coefficients[:-1]).sum(axis=0)
        weights = sigma[known] ** -2.0
        error = self.line.variance[known] @ weights / lenience**2
        return bool(
            error > np.maximum(_BENT**2 * rise[known] @ weights, CURVED**2 * len(self.fit.mean))
        )

    def prospect(self) -> Prospect:
        fit, prior = self.fit, self.work.prior
        line = self._line()
        outlook = outlook_of(fit, line, self.readings, self.work)
        reach = _Z * np.sqrt(outlook.variance + np.nan_to_num(outlook.sigma) ** 2)
        forecast = Band(outlook.mean, outlook.mean - reach, outlook.mean + reach)
        count = int(np.clip(_SHOWN_CELLS // len(reach), 20, len(outlook.scores)))
        shown = fit.mean + outlook.scores[:count, : len(fit.mean)] @ fit.root.T
        members = Sample(
            prior.from_standard(shown[:, fit.course.current]), np.full(count, 1 / count)
        )
        return Prospect(outlook, members, line.at(shown), forecast)

    def absorb(self, packet: Packet) -> tuple[Linear, Outlook]:
        """Take in the new packet, as given here. Returns the fit to it too."""
        fit, line, packets = self.fit, self._line(), (packet,)
        response = fit.response.plus(line, packets, fit.mean)
        fit = replace(
            fit, course=fit.course.plus(packets), states=self.runs.states, response=response
        )
        fit, last = fit.solved(self.work).settled(line, self.work)
        return fit, outlook_of(fit, last or line, packets[-1].readings, self.work)

    def _line(self) -> Line:
        if self.line is None:
            raise RunError(
                f"Only {self.runs.ok.sum()} of {len(self.fit)} members ran through, too few to go "
                "on with. Mend the model where it fails, or raise `members` or the budget."
            )
        return self.line


def outlook_of(fit: Linear, line: Line, readings: Readings, work: Work) -> Outlook:
    """For the last data of the line. Its error counts as more ways in which outputs may vary."""
    line = line.tail(len(readings))
    factor = np.hstack([line.coefficients[:-1].T @ fit.root, line.curves])
    scores, mean = work.rng.standard_normal((DRAWS // 2, factor.shape[1])), line.at(fit.mean)
    weights, sigma = np.full(len(scores), 1 / len(scores)), noise_at(readings, mean, fit.sigma)
    return Outlook(mean, factor, np.zeros(len(mean)), scores, weights, sigma)


def _line(design: Floats, runs: Runs, work: Work) -> Line | None:
    if runs.ok.sum() > design.shape[1] + 1:
        return Line.through(design, runs.outputs, runs.ok)
    work.did("add_members")
    return None
