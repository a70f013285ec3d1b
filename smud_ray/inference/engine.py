"""What a method may ask of the model, and what it is told of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.settings.process_noise import ProcessNoise
from smud_ray.study.packets import Packet

T = TypeVar("T")

# With process noise, a member is so many runs.
REPLICAS = 16
_COLUMNS_SHOWN = 4


@dataclass(frozen=True)
class KnownChange:
    """After `time`, the `parameters` with these `names` are new, or a `channel` has an offset."""

    time: float
    parameters: Ints
    names: tuple[str, ...]
    channel: int | None = None


@dataclass(frozen=True)
class Traits:
    """What a method may know of the model and its outputs.

    Attributes:
        noise: The study's `noise` for each observed output.
        batched: It runs many members in one call, which is taken to mean that runs are cheap.
        restart: It can go on from a state. If not, every run costs all windows from time 0.
        stored: It is a stored ensemble.
        columns, outputs: What the user's file calls each channel, and the output that it is of.
        changes: Those that the study declares.
        process: The study's process noise. `filtered` says that the engine already allows for it.
    """

    noise: tuple[str, ...] = ()
    batched: bool = False
    restart: bool = True
    stored: bool = False
    columns: tuple[str, ...] = ()
    outputs: tuple[int, ...] = ()
    changes: tuple[KnownChange, ...] = ()
    process: ProcessNoise = field(default_factory=ProcessNoise)
    filtered: bool = False

    def label(self, output: int) -> str:
        """An output's columns, for a warning."""
        own = [repr(c) for c, of in zip(self.columns, self.outputs, strict=True) if of == output]
        more = f" and {len(own) - _COLUMNS_SHOWN} more" * (len(own) > _COLUMNS_SHOWN)
        return f"column{'s' * (len(own) > 1)} {', '.join(own[:_COLUMNS_SHOWN])}{more}"


@dataclass(frozen=True)
class Paths:
    """Each member's parameter values through time, constant in pieces.

    Attributes:
        values: (k, m + 1, p). Piece 0 holds up to `knots[0]`, and piece j + 1 after `knots[j]`.
        knots: (m,) increasing times of data, at which values may change. Those outside the
            stretch that is run are allowed.
    """

    values: Floats
    knots: Floats

    @classmethod
    def constant(cls, values: Floats) -> Self:
        """Values (k, p) that never change."""
        return cls(values[:, None, :], np.empty(0))


@dataclass(frozen=True)
class States:
    """Where k members' model states are. Picking and joining move no data, only these indices.

    Attributes:
        blocks: Handles that only the engine can open.
        block: (k,) each member's block, or -1 if it failed and has no state.
        row: (k,) its place in that block.
    """

    blocks: tuple[Any, ...]
    block: Ints
    row: Ints

    @classmethod
    def of(cls, block: Any, ok: Bools) -> Self:
        """From a block that is held here, with a row for each member that is `ok`."""
        return cls((block,), np.where(ok, 0, -1), np.maximum(ok.cumsum() - 1, 0))

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, members: slice | Ints | Bools) -> Self:
        block = self.block[members]
        if len(self.blocks) == 1 and (block >= 0).any():
            return type(self)(self.blocks, block, self.row[members])
        used = np.unique(block[block >= 0])
        renumbered = np.where(block >= 0, np.searchsorted(used, block), -1)
        return type(self)(tuple(self.blocks[i] for i in used), renumbered, self.row[members])

    def __add__(self, other: Self) -> Self:
        """These members, then the others."""
        shifted = np.where(other.block >= 0, other.block + len(self.blocks), -1)
        block, row = np.concatenate([self.block, shifted]), np.concatenate([self.row, other.row])
        return type(self)(self.blocks + other.blocks, block, row)

    def replaced(self, members: Ints, others: Self) -> Self:
        """A copy in which `members[i]` has the state `others[i]`."""
        order = np.arange(len(self))
        order[members] = len(self) + np.arange(len(others))
        return (self + others)[order]


@dataclass(frozen=True)
class Runs:
    """What k members did over some packets.

    Attributes:
        outputs: (k, n), read-only, for the packets' data laid end to end. Zero where not `ok`.
        ok: (k,) false for a member that failed, now or before. It must get no weight.
        states: After the last packet.
        kept: At each time that was asked for.
    """

    outputs: Floats
    ok: Bools
    states: States
    kept: tuple[States, ...] = ()


class Engine(Protocol):
    @property
    def spent(self) -> float:
        """Member-windows run since the study began."""

    @property
    def stored(self) -> Floats | None:
        """For a stored ensemble, the values (k, p) of its runs: no others can be simulated."""

    @property
    def follows(self) -> bool:
        """Whether one run can follow values that change. If not, each value takes a run."""

    def has_state(self, states: States) -> bool:
        """Whether the model remembers its past, as far as these states show."""

    def announce(self, activity: str, runs: float) -> None:
        """Say what the window is now doing, and how many more member-windows that should take.

        `activity` is a few words for the progress display, such as "dating a change".
        """

    def simulate(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        keep: Sequence[float] = (),
    ) -> Runs:
        """Run k members from `packets[0].t0`, where they have `states` (None at time 0).

        The packets follow one another. `keep` lists times of their data, increasing.
        """

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        """`task(outputs, *call)` for each call, side by side, all reading one copy of `outputs`.

        `task` is a pure function at the top of a module, and `outputs` has two dimensions.
        """


@dataclass(frozen=True)
class StateNumbers:
    """The states of k members as numbers (k, s), with the key and the shape of each part.

    `rewritten` gives the same states with other numbers.
    """

    values: Floats
    parts: tuple[tuple[str, tuple[int, ...]], ...]
    rewritten: Callable[[Floats], States]


@runtime_checkable
class StateEngine(Engine, Protocol):
    """One whose states can be read and changed. They are those of members that have not failed."""

    def fetch(self, states: States) -> Any:
        """One block: None, an array with the members first, or a dict or tuple of blocks."""

    def numbers(self, states: States) -> StateNumbers: ...
