"""The one shape that every kind of model is given."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

from smud_ray.arrays import Floats
from smud_ray.study.timeline import Forcing

# Each output's number of sensors, or None if it is one series.
Sensors = dict[str, int | None]
# For each stretch of constant values since time 0: {"t0": where it begins, "params": its values}.
Schedule = list[dict[str, Any]]


class Model(Protocol):
    """A user's `advance` function, or something that behaves as one. It is sent to workers."""

    def __call__(
        self,
        params: Mapping[str, Any],
        state: Any,
        t0: float,
        times: Floats,
        forcing: Forcing | None = None,
        seed: int = 1,
    ) -> tuple[Mapping[str, Any], Any]:
        """Outputs at `times`, and the state at the last.

        With `restart = false`, `t0` is 0, and `state` is the member's `Schedule`. `seed` is for
        a model that draws random numbers.

        Raises:
            MemberError: This member failed, and the run goes on.
            InputError: No member can succeed, and the run stops.
        """

    @property
    def label(self) -> str:
        """What messages call it: the user's own words for it in the study."""


class MemberError(Exception):
    """One member's run failed.

    Attributes:
        reason: A few words that begin with "it".
        detail: The end of its error output.
        kept: A folder that holds what the run left.
        t0: Where the call that failed began. The caller sets it.
    """

    def __init__(self, reason: str, detail: str = "", kept: Path | None = None) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail
        self.kept = kept
        self.t0 = 0.0


class ShapeError(MemberError):
    """Wrong names or shapes. From every trial run that is bad input; from one member, a failure."""


class CrashError(MemberError):
    """A trial run ended the process that made it."""


class KilledError(MemberError):
    """A program was ended from outside, as when its machine shuts down. It may succeed again."""


class SuspectOutputs(dict[str, Floats]):
    """Outputs with NaN or huge values, which only the caller can judge, knowing the data.

    Attributes:
        condemn: Call it if the member has failed. It keeps the evidence, which otherwise goes
            with these outputs, and adds it to the error.
    """

    def __init__(
        self, outputs: Mapping[str, Floats], condemn: Callable[[MemberError], MemberError]
    ) -> None:
        super().__init__(outputs)
        self.condemn = condemn
