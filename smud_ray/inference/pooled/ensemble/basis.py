"""The unknowns: a few hundred coefficients w, and for each member a draw of all the rest.

    scores = mean + rest + w · directions

A block's first directions are its prior's leading modes. The others are random, and scaled so that
together they have the covariance of all the remaining modes. Only w is fitted, so whatever the
directions do not reach keeps its prior.

A *row* is the centre (row 0), which has no rest, or one of the members.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.inference.engine import Paths
from smud_ray.study.correlation import Correlated
from smud_ray.study.priors import Prior

# Up to so many lines of [parameters] are each a block. More of them share one.
_MOST_LINES = 50
# Subspace iteration finds the leading modes in so many passes (Halko, Martinsson and Tropp, 2011).
_PASSES = 2


@dataclass(frozen=True)
class Block:
    """What is added to the scores of m `parameters` after the `date`.

    Attributes:
        name: That of its line, or "" if it has several.
        directions: (b, m), of which the first `exact` are not random.
        rest: (rows, m).
        report: For a change.
    """

    name: str
    parameters: Ints
    directions: Floats
    exact: int
    rest: Floats
    date: float = -np.inf
    report: Change | None = None

    def __len__(self) -> int:
        return len(self.directions)

    def jump(self, parameters: Ints, size: float, report: Change, date: float, turn: int) -> Self:
        """A change of these parameters, with `size` times the prior's deviation.

        Each member takes the rest of another, `turn` places on, which is independent of its own.
        """
        own = np.isin(self.parameters, parameters)
        rest = np.vstack([self.rest[:1], np.roll(self.rest[1:], turn, axis=0)])
        directions, rest = size * self.directions[:, own], size * rest[:, own]
        return type(self)(
            self.name, self.parameters[own], directions, self.exact, rest, date, report
        )


@dataclass(frozen=True)
class Basis:
    """A priori, (w − `expected`) · `whitener` is standard normal.

    Attributes:
        mean: (p,).
        expected: (rows, d) for a member, its own draw of the leading modes.
        whitener: (d, d) the identity, unless an earlier run was carried over.
        cancels: π_pred may cancel this prior.
    """

    mean: Floats
    blocks: tuple[Block, ...]
    expected: Floats
    whitener: Floats
    cancels: bool

    @classmethod
    def of(cls, prior: Prior, directions: int, members: int, rng: np.random.Generator) -> Self:
        groups = list(_groups(prior))
        counts = _shares(np.array([len(own) for _, own, _ in groups]), directions)
        pairs = zip(groups, counts.tolist(), strict=True)
        blocks, drawn = zip(*(_block(*g, count, members, rng) for g, count in pairs), strict=True)
        expected = np.hstack(drawn)
        cancels = bool(prior.cancellable.all())
        return cls(prior.score_mean, blocks, expected, np.eye(expected.shape[1]), cancels)

    def __len__(self) -> int:
        return len(self.whitener)

    @cached_property
    def slices(self) -> list[slice]:
        """Each block's coefficients."""
        ends = np.cumsum([len(block) for block in self.blocks]).tolist()
        return [slice(end - len(block), end) for end, block in zip(ends, self.blocks, strict=True)]

    @cached_property
    def knots(self) -> Floats:
        return np.unique([block.date for block in self.blocks if block.report])

    @property
    def initial(self) -> list[int]:
        """The blocks of the prior, without those of changes. They come first."""
        covered = np.cumsum([len(block.parameters) for block in self.blocks])
        return np.flatnonzero(covered <= len(self.mean)).tolist()

    def moves(self, steps: Floats, time: float = np.inf) -> Floats:
        """What steps (k, d) add to the scores (k, p) that lead up to a time."""
        found = np.zeros((len(steps), len(self.mean)))
        for block, own in zip(self.blocks, self.slices, strict=True):
            if block.date < time:
                found[:, block.parameters] += steps[:, own] @ block.directions
        return found

    def scores(self, rows: Ints, points: Floats, time: float = np.inf) -> Floats:
        found = self.mean + self.moves(points, time)
        for block in (each for each in self.blocks if each.date < time):
            found[:, block.parameters] += block.rest[rows]
        return found

    def paths(self, prior: Prior, rows: Ints, points: Floats, after: float) -> Paths:
        knots = self.knots[self.knots > after]
        pieces = [prior.from_scores(self.scores(rows, points, t)) for t in (*knots, np.inf)]
        return Paths(np.stack(pieces, axis=1), knots)

    def plus(self, jump: Block, rng: np.random.Generator) -> Self:
        drawn = centred_normal(len(self.expected) - 1, len(jump), rng) * (
            np.arange(len(jump)) < jump.exact
        )
        whitener = np.eye(len(self) + len(jump))
        whitener[: len(self), : len(self)] = self.whitener
        expected = np.hstack([self.expected, drawn])
        return replace(self, blocks=(*self.blocks, jump), expected=expected, whitener=whitener)

    def of_rows(self, rows: Ints) -> Self:
        blocks = tuple(replace(block, rest=block.rest[rows]) for block in self.blocks)
        return replace(self, blocks=blocks, expected=self.expected[rows])


@dataclass(frozen=True)
class Carried:
    """The part of a state that another run can start from.

    Attributes:
        points: (rows, d) the coefficients as they are now believed to be.
        whitener: (d, d) that of their posterior.
    """

    basis: Basis
    points: Floats
    whitener: Floats

    def as_prior(self) -> Basis:
        """On a linear model, going on from this is the same as one run over all the data."""
        blocks = tuple(replace(each, date=-np.inf, report=None) for each in self.basis.blocks)
        return Basis(self.basis.mean, blocks, self.points, self.whitener, cancels=False)


def _groups(prior: Prior) -> Iterator[tuple[str, Ints, Correlated | None]]:
    """The sets of parameters that are independent of one another, each with its name."""
    alone = np.ones(len(prior), dtype=bool)
    for each in prior.correlated:
        alone[each.parameters] = False
        yield each.name, each.parameters, each
    lines = {name: own[alone[own]] for name, own in prior.lines.items() if alone[own].any()}
    if len(lines) > _MOST_LINES:
        lines = {"": np.flatnonzero(alone)}
    yield from ((name, own, None) for name, own in lines.items())


def _shares(sizes: Ints, total: int) -> Ints:
    """Small groups get a direction for each parameter, and the others share what is left."""
    counts = np.zeros(len(sizes), np.intp)
    for place, group in enumerate(np.argsort(sizes, kind="stable")):
        share = (total - int(counts.sum())) // (len(sizes) - place)
        counts[group] = min(int(sizes[group]), max(share, 1))
    return counts


def _block(
    name: str,
    parameters: Ints,
    correlated: Correlated | None,
    count: int,
    members: int,
    rng: np.random.Generator,
) -> tuple[Block, Floats]:
    """With the rows' draws (rows, b) of its coefficients."""
    size, modes = len(parameters), np.zeros((0, len(parameters)))
    if count < size and correlated:
        modes, remaining = _leading_modes(correlated, count, rng)
    else:
        remaining = 1.0
    # Of b random directions the data decide q, which adds q / (b − q) times the variance that none
    # of them reaches. Where that is most of the variance, they are doubled.
    count *= 2 if remaining * (1 - count / size) > 0.5 else 1
    axes = _orthonormal(np.vstack([modes, rng.standard_normal((count - len(modes), size))]))
    exact = count if count == size else len(modes)
    z = centred_normal(members, size, rng)
    drawn = z @ axes[:exact].T
    z -= drawn @ axes[:exact]
    axes[exact:] *= np.sqrt((size - exact) / max(count - exact, 1))
    if correlated:
        axes, z = correlated.root.times(axes), correlated.root.times(z)
    return Block(name, parameters, axes, exact, z), np.pad(drawn, ((0, 0), (0, count - exact)))


def _leading_modes(group: Correlated, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Those (e, m) of z that leave each random direction the least variance, and the share left."""
    root, size = group.root, len(group.parameters)
    axes = rng.standard_normal((count, size))
    scores = root.times(axes)
    total = size if not group.learned else (scores**2).sum() / count
    for _ in range(_PASSES):
        scores = root.times(axes := _orthonormal(root.transposed_times(scores)))
    variances, turns = np.linalg.eigh(scores @ scores.T)
    left = np.maximum(total - np.append(0, np.cumsum(variances[:0:-1])), 0)
    exact = int(np.argmin(left / (count - np.arange(count))))
    return turns[:, ::-1][:, :exact].T @ axes, float(left[exact] / total)


def _orthonormal(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows.T)[0].T)


def centred_normal(members: int, size: int, rng: np.random.Generator) -> Floats:
    """(1 + members, size) zeros for the centre, then standard normal draws with a mean of 0."""
    draws = rng.standard_normal((members, size))
    centred = (draws - draws.mean(axis=0)) * np.sqrt(members / (members - 1))
    return np.vstack([np.zeros(size), centred])
