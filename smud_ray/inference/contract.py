"""What a method must offer, and what it reports of a window."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.engine import Engine, Paths
from smud_ray.study.packets import Packet

State = TypeVar("State")

INTERVAL = (0.05, 0.95)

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
