"""Particles as parallel arrays, and how they are replayed over their segment."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Runs, States
from smud_ray.inference.pooled.likelihood import add, chunks, misfits
from smud_ray.inference.pooled.segment import Segment
from smud_ray.inference.pooled.work import Work

# A replay returns the outputs of its whole segment. This bounds how many are held at once.
_CELLS = 12_000_000


@dataclass(frozen=True)
class Unknowns:
    """All that determines k particles' runs.

    Attributes:
        latent: (k, width), as `Segment` lays it out.
        moved: (k, s) which of the parameters that may shift do so. s is 0 with no shift.
        parent: (k,) whose state of the anchor each starts from.
    """

    latent: Floats
    moved: Bools
    parent: Ints

    def __len__(self) -> int:
        return len(self.latent)

    def __getitem__(self, rows: slice | Ints) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def put(self, rows: Ints, others: Self) -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(others, each.name)


def replay(segment: Segment, unknowns: Unknowns, work: Work) -> Runs:
    paths = segment.paths(work.prior, unknowns.latent, unknowns.moved)
    start = segment.anchor.states[unknowns.parent] if segment.anchor else None
    return work.engine.simulate(paths, start, segment.packets)


def replay_misfits(
    segment: Segment, unknowns: Unknowns, work: Work, old: int
) -> tuple[Floats, Floats, States]:
    """The misfits over the first `old` packets and over all, and the states at the end."""
    sizes = [len(packet) for packet in segment.packets]
    split, parts = sum(sizes[:old]), []
    for rows in chunks(len(unknowns), sum(sizes), _CELLS):
        runs = replay(segment, unknowns[rows], work)
        before = misfits(runs.outputs[:, :split], segment.packets[:old])
        after = add(before, misfits(runs.outputs[:, split:], segment.packets[old:]))
        parts.append((before, after, runs.states))
        del runs
    befores, afters, states = zip(*parts, strict=True)
    return np.vstack(befores), np.vstack(afters), sum(states[1:], states[0])
