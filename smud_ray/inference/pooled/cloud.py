"""The estimate as weighted particles. It suits any shape of fit, at the price of many runs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.inference.contract import INTERVAL, Band, Change, Paths, Runs, Sample, States
from smud_ray.inference.pooled.anchor import Anchor, moments
from smud_ray.inference.pooled.fit import HORIZON, VIEW_CELLS, Estimate, Prospect
from smud_ray.inference.pooled.likelihood import Likelihood, add, misfits, noise_at
from smud_ray.inference.pooled.mixture import kinds
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.particles import Unknowns, replay, replay_misfits
from smud_ray.inference.pooled.segment import Segment, Shift, head, times_of
from smud_ray.inference.pooled.tempering import HEALTHY, MOST_STAGES, RENEWED, Tempering
from smud_ray.inference.pooled.work import Work
from smud_ray.inference.summaries import band, effective_size, predictive_band, resample
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Each step of a walk is one more unknown, so a segment is closed once it has this many knots.
_MOST_KNOTS = 6
# The size of the steps may itself change, by this much of its prior's deviation in a segment.
_STEP_DRIFT = 0.03
_CHECK_MEMBERS = 50
_FEWEST = 20
# After a shift, intervals cover every set of moved parameters that has this chance.
_LIKELY = 0.04


@dataclass(frozen=True)
class Cloud:
    """k particles of the prior times the likelihood of the segment's data.

    Attributes:
        misfits: (k, 1 + g) over the segment.
        states: At the segment's end. None at time 0, and in a copy that is kept for looking back.
        power: How much of the last packet's weight was taken in: 1 unless work ran out.
        renewed: The share of their past that the particles forgot when they were last moved.
    """

    segment: Segment
    unknowns: Unknowns
    weights: Floats
    misfits: Floats
    states: States | None
    power: float = 1.0
    renewed: float = 1.0

    @classmethod
    def of(cls, segment: Segment, latent: Floats, work: Work) -> Self:
        """Equally weighted particles in a segment from time 0, replayed to its end."""
        count = len(latent)
        unknowns = Unknowns(latent, np.zeros((count, 0), bool), np.zeros(count, np.intp))
        cloud = cls(segment, unknowns, np.full(count, 1 / count), np.zeros((count, 1)), None)
        return cloud.revived(work)

    @classmethod
    def begin(cls, work: Work, times: int = 1) -> Self:
        """Draws from the prior, one in each of k slices of every parameter's range."""
        count = max(work.particles, min(work.wanted_particles, work.fewest_particles), _FEWEST)
        shape = (times * count, head(work.prior))
        slices = work.rng.permuted(np.indices(shape)[0], axis=0)
        latent = ndtri((slices + work.rng.uniform(1e-9, 1, shape)) / shape[0])
        return cls.of(Segment(Likelihood(len(work.prior))), latent, work)

    @classmethod
    def anchored(cls, anchor: Anchor, likelihood: Likelihood, count: int, work: Work) -> Self:
        latent, parents = anchor.draw(count, work.rng)
        unknowns = Unknowns(latent, np.zeros((count, 0), bool), parents)
        weights, fits = np.full(count, 1 / count), np.zeros((count, 1))
        return cls(Segment(likelihood, anchor), unknowns, weights, fits, anchor.states[parents])

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def packets(self) -> tuple[Packet, ...]:
        return self.segment.packets

    @property
    def likelihood(self) -> Likelihood:
        return self.segment.likelihood

    @property
    def sigma(self) -> Floats:
        return self.likelihood.sigma(self.weights @ self.misfits)

    @property
    def from_time_zero(self) -> bool:
        """Whether the parameters alone determine a particle."""
        return not (self.segment.anchor or self.segment.shift or len(self.segment.knots))

    @property
    def is_healthy(self) -> bool:
        return self.power == 1 and effective_size(self.weights) >= HEALTHY * len(self)

    def revived(self, work: Work) -> Self:
        """With its states, by a replay."""
        if not self.packets:
            return self
        _, fits, states = replay_misfits(self.segment, self.unknowns, work, 0)
        return replace(self, weights=_alive(self.weights, states), misfits=fits, states=states)

    def thinned(self, count: int, work: Work) -> Self:
        rows = resample(self.weights, count, work.rng)
        return replace(
            self,
            unknowns=self.unknowns[rows],
            weights=np.full(count, 1 / count),
            misfits=self.misfits[rows],
            states=None if self.states is None else self.states[rows],
        )

    def folded(self, work: Work) -> Self:
        """The same belief as the start of a new segment. No data before it are replayed again."""
        if self.states is None or not self.packets:
            return self
        steps = self.unknowns.latent[:, len(work.prior) : head(work.prior)]
        noise = work.rng.standard_normal(steps.shape)
        steps = np.sqrt(1 - _STEP_DRIFT**2) * steps + _STEP_DRIFT * noise
        scores = np.hstack([self.scores(work.prior), steps])
        anchor = Anchor.of(scores, self.weights, self.states, work.rng)
        likelihood = self.likelihood.folded(self.weights @ self.misfits)
        cloud = self.anchored(anchor, likelihood, len(self), work)
        return replace(cloud, segment=replace(cloud.segment, unit=self.segment.unit))

    def shifted(self, packets: tuple[Packet, ...], work: Work) -> Self:
        """Give each particle a change of its own, at some time in the packets that follow."""
        rng, count, size = work.rng, len(self), int(work.prior.shifts.sum())
        moved = rng.permuted(np.arange(size) <= rng.integers(size, size=(count, 1)), axis=1)
        latent = np.hstack([self.unknowns.latent, rng.standard_normal((count, 1 + size))])
        return replace(
            self,
            segment=replace(self.segment, shift=Shift(packets[-1].index, times_of(packets))),
            unknowns=Unknowns(latent, moved, self.unknowns.parent),
        )

    def advance(self, packets: tuple[Packet, ...], work: Work) -> "CloudAhead":
        cloud = self
        long = len(self.packets) >= HORIZON or len(self.segment.knots) >= _MOST_KNOTS
        if long:
            cloud = self.folded(work)
        segment, latent = cloud.segment.plus(packets, work.prior), cloud.unknowns.latent
        steps = work.rng.standard_normal((len(cloud), segment.width(work.prior) - latent.shape[1]))
        unknowns = replace(cloud.unknowns, latent=np.hstack([latent, steps]))
        paths = segment.paths(work.prior, unknowns.latent, unknowns.moved)
        runs = work.engine.simulate(paths, cloud.states, packets)
        weights = _alive(cloud.weights, runs.states)
        return CloudAhead(cloud, segment, unknowns, weights, paths.values[:, -1], runs, work)

    def scores(self, prior: Prior) -> Floats:
        """(k, p) at the segment's end."""
        return self.segment.scores(prior, self.unknowns.latent, self.unknowns.moved)[1][:, -1]

    def values(self, prior: Prior) -> Floats:
        return prior.from_scores(self.scores(prior))

    def estimate(self, work: Work) -> Estimate:
        prior = work.prior
        values = self.values(prior)
        standard = prior.to_standard(values)
        middle = np.quantile(standard, 0.5, axis=0, weights=self.weights, method="inverted_cdf")
        root = moments(standard, self.weights)[1]
        remote = 0.5 * (np.linalg.solve(root, (standard - middle).T) ** 2).sum(axis=0)
        # Along a ridge the best fit is a matter of chance, so the middle of it is preferred.
        height = self.likelihood.log(self.misfits) - remote * (0.3 if self.from_time_zero else 1)
        if self.from_time_zero:
            height -= 0.5 * (standard[:, prior.gaussian] ** 2).sum(axis=1)
        point = values[np.argmax(np.where(self.weights > 0, height, -np.inf))]
        share = effective_size(self.weights) / len(self)
        return Estimate(point, self._band(values, prior), Sample(values, self.weights), share)

    def _band(self, values: Floats, prior: Prior) -> Band:
        """After a shift, wide enough for each likely answer to which parameters moved.

        The data often cannot choose among those, and the odds between them are then only a guess.
        Particles that could not be moved well understate the spread, so that widens it too.
        """
        found, kind = band(values, self.weights), kinds(self.unknowns.moved)
        low, high, shares = found.low, found.high, np.bincount(kind, self.weights)
        for each in np.flatnonzero(shares >= _LIKELY):
            own = band(values, self.weights * (kind == each) / shares[each])
            low, high = np.minimum(low, own.low), np.maximum(high, own.high)
        if self.renewed < RENEWED:
            edges, middle = prior.to_scores(np.array([low, high])), prior.to_scores(found.mean)
            widening = np.sqrt(3 - 2 * self.renewed / RENEWED)
            low, high = prior.from_scores(middle + widening * (edges - middle))
        return Band(found.mean, low, high)

    def change(self, prior: Prior) -> Change | None:
        if not (shift := self.segment.shift):
            return None
        index = shift.index(self.unknowns.latent[:, head(prior)])
        shares = (INTERVAL[0], 0.5, INTERVAL[1])
        dates = np.quantile(index, shares, weights=self.weights, method="inverted_cdf")
        latent = self.unknowns.latent
        steps = latent[:, self.segment.new_values(prior)] - latent[:, np.flatnonzero(prior.shifts)]
        chances = np.abs(self.weights @ (np.sign(steps) * self.unknowns.moved))
        return shift.change(dates.astype(np.intp), chances, prior)


@dataclass(frozen=True)
class CloudAhead:
    """A cloud that has been run over new packets, and has not seen their data."""

    cloud: Cloud
    segment: Segment
    unknowns: Unknowns
    weights: Floats
    values: Floats
    runs: Runs
    work: Work

    def prospect(self) -> Prospect:
        readings, rng, estimated = (
            self.segment.packets[-1].readings,
            self.work.rng,
            self.cloud.sigma,
        )
        outputs, values, weights = self._view(self.weights)
        outlook = Outlook.of(outputs, weights, readings, estimated, self.work.engine)
        floor = np.nan_to_num(noise_at(readings, np.zeros(len(readings)), estimated))
        forecast = predictive_band(outputs, weights, floor, readings.relative, rng)
        if self.work.prior.gradual.any() and self.work.affords(
            len(self.cloud), self.segment.packets[:1]
        ):
            forecast = replace(forecast, mean=self._held_centre())
        return Prospect(outlook, Sample(values, weights), outputs, forecast)

    def absorb(
        self, packets: tuple[Packet, ...], stages: int = MOST_STAGES, count: int | None = None
    ) -> tuple[Cloud, Outlook]:
        """Take in the new packets, as given here. Returns the fit to the last of them too."""
        cloud, work = self.cloud, self.work
        likelihood = cloud.likelihood.plus(packets)
        segment = replace(self.segment, packets=cloud.packets + packets, likelihood=likelihood)
        after = add(cloud.misfits, misfits(self.runs.outputs, packets))
        start = (self.unknowns, self.weights, cloud.misfits, after, self.runs.states)
        way = Tempering(
            segment, len(cloud.packets), cloud.likelihood, *start, work, count or len(cloud)
        )
        way.run(stages)
        renewed = cloud.renewed if way.renewed is None else way.renewed
        new = Cloud(segment, way.unknowns, way.weights, way.after, way.states, way.power, renewed)
        count = min(_CHECK_MEMBERS, len(new) // 4 + 1)
        if way.renewed is not None:
            runs = replay(segment, new.thinned(count, work).unknowns, work)
            outputs, weights = runs.outputs, _alive(np.ones(count), runs.states)
        else:
            outputs, _, weights = self._view(new.weights)
        last = packets[-1].readings
        return new, Outlook.of(outputs[:, -len(last) :], weights, last, new.sigma, work.engine)

    def _held_centre(self) -> Floats:
        """The median output if no parameter moves on. A wandering rate would inflate the mean."""
        cloud, work = self.cloud, self.work
        packets = self.segment.packets[len(cloud.packets) :]
        runs = work.engine.simulate(Paths.constant(cloud.values(work.prior)), cloud.states, packets)
        weights = _alive(cloud.weights, runs.states)
        return np.quantile(runs.outputs, 0.5, axis=0, weights=weights, method="inverted_cdf")

    def _view(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Outputs, values and weights of the members with weight, or of a sample if too many."""
        most = max(100, VIEW_CELLS // self.runs.outputs.shape[1])
        rows = np.flatnonzero(weights > 0)
        if len(rows) > most:
            rows, weights = resample(weights, most, self.work.rng), np.ones(len(weights))
        return self.runs.outputs[rows], self.values[rows], weights[rows] / weights[rows].sum()


def _alive(weights: Floats, states: States) -> Floats:
    weights = weights * (states.block >= 0)
    if not weights.any():
        raise RunError(
            "Every member that fits the data so far has failed. Mend the model where it fails, "
            "then run the same command to continue."
        )
    return np.asarray(weights / weights.sum())
