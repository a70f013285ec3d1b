"""The contract between a method and the rest: what it may ask for, and what it reports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.settings.process_noise import ProcessNoise
from smud_ray.study.packets import Packet

T = TypeVar("T")
State = TypeVar("State")

INTERVAL = (0.05, 0.95)
# With process noise, a member is so many runs.
REPLICAS = 16
_COLUMNS_SHOWN = 4

ChangeKind = Literal["shift", "ramp", "sensor"]


@dataclass(frozen=True)
class Aim:
    """Advice is wanted on narrowing the `parameters`, by position, with `count` readings."""

    parameters: Ints
    count: int


@dataclass(frozen=True)
class Gains:
    """Shares of the parameters' present variance that coming readings would remove.

    Attributes:
        alone: (n,) by each reading, if it were the only one.
        chosen: (m,) a set of readings that work well together, in the order of their choice.
        added: (m,) by each of those, after the ones before it.
    """

    alone: Floats
    chosen: Ints
    added: Floats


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


@dataclass(frozen=True)
class Band:
    """Means and central 90% intervals. They are NaN where nothing is foretold."""

    mean: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Trajectories:
    """k equally likely futures over a packet with n readings, in a random order.

    Attributes:
        paths: The parameters.
        values: (k, n) the model's outputs, with any offset of a sensor.
        readings: (k, n) the same with noise, correlated as it was learned.
        band: The forecast's, from the same runs. Without it, the readings are summed up.
    """

    paths: Paths
    values: Floats
    readings: Floats
    band: Band | None = None


@dataclass(frozen=True)
class Sample:
    """Parameter values (k, p) with weights (k,) that sum to 1."""

    values: Floats
    weights: Floats


@dataclass(frozen=True)
class Predicted:
    """The members that were run over a window, weighted as they were before its data.

    Attributes:
        outputs: (k, n) for the window's data.
        qoi: (k, q) the learned map on them; q is 0 if no component was usable.
    """

    members: Sample
    outputs: Floats
    qoi: Floats


@dataclass(frozen=True)
class Change:
    """The window that flagged it, and the latest belief of its time, parameters and kind.

    Attributes:
        column: That of the sensor, if a sensor has changed.
        known: The study has declared it.
        experiment: The one experiment that has changed, or None if all have.
    """

    window: int
    time: float
    low: float
    high: float
    parameters: tuple[str, ...]
    kind: ChangeKind = "shift"
    column: str | None = None
    known: bool = False
    experiment: str | None = None


@dataclass(frozen=True)
class Detectable:
    """The smallest shifts (p,) at `time` that would probably have been flagged by now.

    A size is infinite if no shift within the prior would, and NaN for a parameter that never moves.
    """

    time: float
    sizes: Floats


@dataclass(frozen=True)
class Stretch:
    """A parameter at the ends of the windows `first` to `last`, as all the data so far tell it."""

    parameter: str
    first: int
    last: int
    mud: float
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Notice:
    """A warning: a short `kind` for programs, and plain words that end with what to try."""

    kind: str
    message: str


@dataclass(frozen=True)
class Verification:
    """The last check of the estimate on the model itself.

    Attributes:
        runs: How many runs were compared with what had been foretold of them.
        error: How far they missed, as a multiple of what would not matter.
        on_model: The model itself was sampled, with so many `runs`, so there is no error.
    """

    window: int
    runs: int
    error: float
    on_model: bool = False


@dataclass(frozen=True)
class Reported:
    """The `names` of the values, those that are `common` to all experiments, and any far out."""

    names: tuple[str, ...]
    common: tuple[str, ...]
    stand_out: tuple[str, ...]


@dataclass(frozen=True)
class Update:
    """The outcome of one window. A skipped window repeats what was known before it.

    Attributes:
        point: (p,) the MUD point at the window's end.
        estimate: (p,) means and intervals under the updated density.
        members: A weighted sample of the updated density.
        forecast: (n,) predicted before the data were seen, noise included.
        skipped: The reason, if the window's data were not used.
        expected_ratio: E(r), or None where it does not exist; `kl` likewise.
        changes: Those that are new or revised. They replace all with the same `window`.
        sigma: The estimated noise of each output (NaN where it was given), if any is estimated.
        noise: What was learned of the noise, ready for JSON: one entry for each output, in the
            order of `output_names`, or none at all.
        experiments: In a study with several, what `point` and the like hold.
        process_noise: The factor that was learned on each stated size of process noise.
        hindsight: It replaces what earlier windows said of the same parameters and windows.
        fitted: The model's outputs at the peak, for the readings of each of the latest windows up
            to this one. They too replace what earlier windows said.
        outputs: (n,) the model's outputs for the window's readings, after its data, with no noise.
    """

    point: Floats
    estimate: Band
    members: Sample
    predicted: Predicted
    forecast: Band
    components: int
    expected_ratio: float | None
    kl: float | None
    effective_fraction: float
    skipped: str | None = None
    drift: bool = False
    controls: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()
    notices: tuple[Notice, ...] = ()
    sigma: Floats | None = None
    noise: tuple[dict[str, Any], ...] = ()
    hindsight: tuple[Stretch, ...] = ()
    fitted: tuple[Floats, ...] = ()
    verification: Verification | None = None
    detectable: Detectable | None = None
    outputs: Band | None = None
    process_noise: tuple[tuple[str, float], ...] = ()
    experiments: Reported | None = None


class Method(Protocol[State]):
    """A sequential estimator. It holds settings only; all that it learns is in its state.

    The state is saved after each window, by its annotations. So it is a frozen dataclass whose
    fields are `int`, `float`, `bool`, `str`, a `Literal`, `Floats`, `Ints`, `Bools`, `States`, such
    dataclasses (never a subclass of the one named), `tuple[X, ...]`, `tuple[X, Y]` or `X | None`.
    The fields' names are in run folders. A field that a stored state lacks takes its default.

    A method that can go on from a state which it made for fewer outputs has a true attribute
    `takes_more_outputs`.
    """

    @property
    def state_type(self) -> type[State]:
        """The state's class. A class attribute will do."""

    def step(
        self, state: State | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[State, Update]:
        """Take in one packet. The state is None before the first."""

    def trajectories(
        self,
        state: State | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        """Exactly `count` draws of the readings of a packet that has no values yet.

        `held` has, by position, the values that some parameters have over the packet. It is given
        only with a state.
        The model runs do not grow with `count`: draws may share their values, but not their noise.
        """

    def advise(
        self,
        state: State | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        """How much each reading of such a packet would narrow the parameters."""

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """The fewest and most member-windows to expect over that many windows if nothing shifts.

        With no `restart`, taking a member through window n costs n. `curved` says that the model
        was seen to leave a plane over the prior.
        """
