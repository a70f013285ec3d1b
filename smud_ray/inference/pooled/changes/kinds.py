"""The kinds of change, and the steps from a guess of one to the starts of a search for it.

The outputs' responses to a jump are first guessed, at no cost. Only if those give cause are they
measured on a few dates, and only if these do is the change fitted.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Change, ChangeKind
from smud_ray.inference.pooled.changes.proposal import with_jumps
from smud_ray.inference.pooled.changes.scan import Linearised, Scan, likeliest
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.peaks import REACH
from smud_ray.inference.pooled.model.dates import responses_between, stepped
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit


@dataclass(frozen=True)
class Kind:
    """One kind of change, in any of its j `members`: the positions of parameters, or channels.

    Attributes:
        most: So many members take part in one change.
    """

    name: ClassVar[ChangeKind]
    most: ClassVar[int] = 12
    members: Ints

    def guesses(self, view: Linearised, dates: Floats) -> list[Floats]:
        """Forms (m, j, n) that the responses to a jump on each date may have."""
        raise NotImplementedError

    def prior(self, view: Linearised, dates: Floats) -> tuple[Floats, Floats]:
        """The means and variances (m, j) of the jumps."""
        shape = len(dates), len(self.members)
        return np.zeros(shape), np.ones(shape)

    def jump(self, fit: Fit, date: float) -> Jump:
        report = Change(fit.segment.window, date, date, date, (), self.name)
        return Jump(self.members, date, report)

    def scan(self, view: Linearised, dates: Floats, responses: Floats) -> Scan:
        return view.scan(dates, responses, self.prior(view, dates))

    def guessed(self, views: list[Linearised], dates: Floats) -> Scan:
        scans = []
        for view in views:
            own = view.chosen(dates, len(self.members) * len(view.fit.fitted))
            scans += [self.scan(view, own, each) for each in self.guesses(view, own)]
        return likeliest(scans)

    def narrowed(self, scan: Scan) -> Self:
        order = np.argsort(-scan.log_weights.max(axis=0), kind="stable")
        return replace(self, members=np.sort(self.members[order[: self.most]]))

    def measured(
        self, guessed: Scan, dates: Floats, context: Context
    ) -> tuple[Floats, Floats] | None:
        """Dates around the guess, and the responses to a jump on each. None if that is too dear."""
        view, guess = guessed.view, guessed.likeliest_date
        # A model with a state answers late, so most anchors lie before the guess.
        back = len(dates) - np.searchsorted(dates, guess)
        picks = len(dates) - np.clip([4 * back + 4, 2 * back + 1, back, back // 2], 1, len(dates))
        anchors, fit = dates[np.unique(picks)], with_jumps(view.fit, self.jump(view.fit, guess))
        latent = context.latent(fit)
        steps = stepped(latent, fit.peak, np.arange(len(latent))[latent.latest])
        points = np.vstack([fit.peak, np.tile(steps, (len(anchors), 1))])
        points[1:, -1] = anchors.repeat(len(steps))
        if context.room(fit, essential=True) < len(points):
            return None
        context.announce("testing for a change", fit, len(points))
        context.did("test_change")
        runs = context.replay(fit, points)
        sizes = np.where(runs.ok[1:] & runs.ok[0], points[1:, latent.latest].sum(axis=1), np.inf)
        slopes = (runs.outputs[1:] - runs.outputs[0]) / sizes[:, None]
        slopes = slopes.reshape(len(anchors), len(steps), -1)
        dates = np.union1d(view.chosen(dates[picks[0] :], slopes[0].size // 2), anchors)
        return dates, responses_between(anchors, slopes, fit.segment.readings.time, dates)

    def drawn(self, fit: Fit, dates: Floats, context: Context) -> Floats:
        """Starts that owe nothing to the linearisation. The likeliest `dates` come first."""
        return fit.peak[None][:0]

    def starts(
        self, scan: Scan, more: Floats | None, context: Context, *, seen: bool = True
    ) -> tuple[Fit, Floats]:
        """The fit with the change, and for each of the likeliest members a jump in it alone.

        The points `more` are added, unless they are those of other members. A change that the scan
        has not `seen` is sought among the latest dates.
        """
        view, log_weights, size = scan.view, scan.log_weights, len(scan.view.latent)
        fit = with_jumps(view.fit, self.jump(view.fit, scan.likeliest_date))
        latent, ranks = context.latent(fit), log_weights.max(axis=1) if seen else scan.dates
        found = [self.drawn(fit, scan.dates[np.argsort(-ranks, kind="stable")], context)]
        found += [more] if more is not None and more.shape[1] == len(fit.peak) else []
        for which in np.argsort(-log_weights.max(axis=0), kind="stable")[: CHANGES.tried]:
            row, column = log_weights[:, which].argmax(), latent.latest.start + which
            own, point = row * len(self.members) + which, fit.peak.copy()
            point[column] = scan.added.sizes[own]
            z, now = latent.z(np.vstack([point, fit.peak]))
            z[:size] = scan.added.means[own]
            z = np.clip(z, np.minimum(now, -REACH), np.maximum(now, REACH))
            free = latent.free(fit.peak) | (np.arange(len(latent)) == column)
            found.append(latent.points(z[None], free[None], scan.dates[row : row + 1]))
        return fit, np.vstack(found)
