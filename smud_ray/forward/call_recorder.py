"""Times the calls to a model and records their results, so that a resumed run repeats none."""

import hashlib
import json
import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.forward.model import KilledError, MemberError
from smud_ray.forward.route import Call, Route
from smud_ray.store.journal import FAILURE


class RunRecord(Protocol):
    """The finished runs of the open window, each under a key that says what was run."""

    @property
    def known(self) -> Mapping[str, bytes | None]:
        """The entries from before the stop. None stands for one that only `recall` gives."""

    def recall(self, key: str) -> bytes | None: ...

    def keep(self, key: str, entry: bytes) -> None: ...


class Running(NamedTuple):
    """A call that is under way, for k `members` of which the first has `values` (p,)."""

    values: Floats
    members: int
    t0: float
    seconds: float


class CallRecorder:
    """With a `record`, each call must be for one member. Without one, calls are only timed.

    Attributes:
        longest: The seconds of the longest call that has ended.
    """

    def __init__(self, record: RunRecord | None = None) -> None:
        self.record = record
        self.longest = 0.0
        self._call: tuple[Floats, float, float] | None = None

    def begin(self, values: Floats, t0: float) -> None:
        self._call = values, t0, time.monotonic()

    def end(self) -> None:
        if call := self._call:
            self.longest, self._call = max(self.longest, time.monotonic() - call[2]), None

    def running(self) -> Running | None:
        """Any thread may ask."""
        if not (call := self._call):
            return None
        values, t0, began = call
        return Running(values[0], len(values), t0, time.monotonic() - began)

    def key(self, route: Route, call: Call, values: Floats, block: Any) -> str:
        """A digest of all that the call is given, and of which outputs are taken from it."""
        if self.record is None:
            return ""
        starts, pieces = zip(*call.stretches, strict=True)
        sizes = len(starts), len(call.times), len(call.steps), np.isinf(route.ceiling)
        given = sizes, starts, values[0, pieces].ravel(), call.times
        digest = hashlib.sha256(np.concatenate([*given, call.steps, route.channel[call.rows]]).data)
        if call.forcing is not None:
            digest.update(np.column_stack([call.forcing.time, call.forcing.values]).tobytes())
        if block is not None:
            digest.update(block[0])
        return digest.hexdigest()[:32]

    def recall(self, key: str) -> tuple[Floats, Any] | None:
        """The outputs and the block of states of a call that is on record.

        Raises:
            MemberError: It is on record as a failure.
        """
        if self.record is None:
            return None
        if entry := self.record.recall(key):
            count = int.from_bytes(entry[:8], "little")
            state = np.array([entry[8 + 8 * count :]], dtype=object)
            return np.frombuffer(entry, "<f8", count, 8), state
        if entry := self.record.recall(key + FAILURE):
            raise MemberError(*json.loads(entry))
        return None

    def keep(self, key: str, outputs: Floats, block: Any) -> None:
        if self.record is not None:
            count = outputs.size.to_bytes(8, "little")
            self.record.keep(key, count + outputs.astype("<f8").tobytes() + block[0])

    def keep_failure(self, key: str, error: MemberError) -> None:
        """A killed program is not recorded, since what stops a study often kills it first."""
        if self.record is not None and not isinstance(error, KilledError):
            self.record.keep(key + FAILURE, json.dumps([error.reason, error.detail]).encode())
