"""Which parameters moved in each change, and when the latest was, weighed on one linearisation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.noise.likelihood import Marginal
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.model.dates import log_date_prior
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.waves.emulator import Emulated
from smud_ray.inference.summaries import log_sum

# The neighbours of a choice of jumps are looked at if it is within this many nats of the best.
_PROMISING, _GENERATIONS = 4.0, 4
# At most this many choices a generation, and this many floating-point operations on them.
_MOST_CHOICES, _MOST_WORK = 40, 3e8


@dataclass(frozen=True)
class Hypotheses:
    """h of them: each of some choices `free` (h, d), on each of the emulator's dates.

    Attributes:
        dates, log_priors: (h,).
        log_weights: (h,) log (prior × evidence), less the likelihood's constant.
        means: (h, d) of z.
    """

    free: Bools
    dates: Floats
    log_priors: Floats
    log_weights: Floats
    means: Floats

    @classmethod
    def about(
        cls,
        peak: Floats,
        seeds: Bools,
        latent: Latent,
        surface: Emulated,
        marginal: Marginal,
        times: Floats,
    ) -> Self:
        """Those that a greedy search finds from the choices `seeds` (s, d)."""
        dates, size = surface.effect.dates, len(latent)
        log_dates = log_date_prior(dates, times) * bool(latent.jumps)
        points = np.column_stack([np.tile(peak[:-1], (len(dates), 1)), dates])
        grams = gram_of(surface.residuals(points), surface.jacobian(points))
        grams[:, 0, 0] += surface.rest
        # The prior of a jump that the peak lacks is linearised away from its bounds.
        own = latent.z(peak[None])[0]
        own = np.where(latent.free(peak), own, own.clip(-1, 1))

        def weighed(free: Bools) -> tuple[Floats, ...]:
            z, change = own * free, np.zeros((len(free), 1, size + 1, size + 1))
            moved = latent.points(z, free, np.zeros(len(z)))[:, :-1] - peak[:-1]
            change[:, 0, 0] = np.column_stack([np.ones(len(z)), -moved])
            change[:, 0, 1:, 1:] = latent.slopes(z, free)
            found = LinearGaussian(change @ grams @ change.swapaxes(2, 3), z[:, None])
            log_priors = latent.log_probability(free)[:, None] + log_dates
            return log_priors, log_priors + found.log_evidence(marginal), found.mean

        most = int(np.clip(_MOST_WORK / (len(dates) * size**3), 2, _MOST_CHOICES))
        pull = np.abs(grams[:, 0, 1:]) / np.sqrt(np.einsum("hii->hi", grams)[:, 1:] + 1)
        free = np.unique(seeds, axis=0)
        parts, expanded = weighed(free), np.zeros(len(free), dtype=bool)
        for _ in range(_GENERATIONS * bool(latent.jumps)):
            scores, fresh = np.logaddexp.reduce(parts[1], axis=1), free[:0]
            for i in np.argsort(-scores, kind="stable"):
                if len(fresh) < most and scores[i] > scores.max() - _PROMISING and not expanded[i]:
                    near, expanded[i] = _neighbours(latent, free[i], pull.max(axis=0), most), True
                    known = (near[:, None] == np.vstack([free, fresh])).all(axis=2).any(axis=1)
                    fresh = np.vstack([fresh, near[~known]])
            if not len(fresh):
                break
            free, expanded = np.vstack([free, fresh]), np.pad(expanded, (0, len(fresh)))
            parts = tuple(map(np.concatenate, zip(parts, weighed(fresh), strict=True)))
        return cls(
            free.repeat(len(dates), axis=0),
            np.tile(dates, len(free)),
            parts[0].ravel(),
            parts[1].ravel(),
            parts[2].reshape(-1, size),
        )

    def __len__(self) -> int:
        return len(self.dates)

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(np.exp(self.log_weights - log_sum(self.log_weights)))

    def index(self, free: Bools, dates: Floats) -> Ints:
        """Of those with these choices (k, d), on the nearest dates."""
        same = (free[:, None] == self.free).all(axis=2)
        return np.asarray(
            np.where(same, np.abs(dates[:, None] - self.dates), np.inf).argmin(axis=1)
        )


def _neighbours(latent: Latent, free: Bools, pull: Floats, most: int) -> Bools:
    """Choices with one jump more or less, or with the only one of a change exchanged.

    Of too many jumps, those are taken that the residuals `pull` (d,) hardest.
    """
    jumps, found = np.flatnonzero(latent.optional & ~latent.dating), []
    for jump in jumps[np.argsort(-np.where(free, np.inf, pull)[jumps], kind="stable")[:most]]:
        [block] = [each for each in latent.jumps if each.start <= jump < each.stop]
        flipped = free ^ (np.arange(len(free)) == jump)
        exchanged = flipped.copy()
        exchanged[block] &= ~free[block]
        found += [flipped, exchanged][: 1 + (free[block].sum() == 1)]
    choices = np.array(found)
    return np.asarray(choices[np.isfinite(latent.log_probability(choices))])
