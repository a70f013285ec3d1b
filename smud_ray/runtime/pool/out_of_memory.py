"""Tells which member ran out of memory, though Ray retries it for ever, or ends its coordinator.

Ray ends workers until their memory adds up to what it lacks, and does not count that of a program
that a worker has started. So it ends all of a node's workers, and a coordinator there with them.
After that, workers on that machine leave a note on its disk for as long as a call lasts. A note
that stays shows a later attempt that this call was under way.
"""

import hashlib
import uuid
from pathlib import Path

from smud_ray.arrays import Floats
from smud_ray.forward.call_recorder import CallRecorder, RunRecord
from smud_ray.runtime.pool.losses import count_preempted
from smud_ray.runtime.ray_compat.internals import internal

# A call's first try on a node of its own may lack memory that the call before has yet to free.
_TRIES_ALONE = 2


class NodeMemoryError(Exception):
    """Ray has ended this task again and again, because its node was out of memory."""


def refuse_endless_retries(retries: int, preempted: int = 0) -> None:
    """Ray counts retries for lack of memory apart from `max_retries`, and sets them no limit.

    It does the same after a preemption, and does not tell a task which it was. So each node that
    has been preempted, beyond the `preempted` from before the task, accounts for one retry.
    """
    worker = internal("ray._private.worker.global_worker").core_worker
    excess = worker.get_current_task_attempt_number() - retries
    if excess > 0 and excess > count_preempted() - preempted:
        raise NodeMemoryError


class NotingRecorder(CallRecorder):
    """Leaves a note during each call. A call with an old note is retried only on a whole node."""

    def __init__(self, record: RunRecord | None, notes: Path, alone: bool) -> None:
        super().__init__(record)
        self.notes, self.alone = notes, alone

    def begin(self, values: Floats, t0: float) -> None:
        call = hashlib.sha256(values.tobytes() + repr(t0).encode()).hexdigest()[:32]
        stem = f"{call}-alone" if self.alone else call
        if len(list(self.notes.glob(f"{stem}-*"))) >= (_TRIES_ALONE if self.alone else 1):
            raise NodeMemoryError
        self._note = self.notes / f"{stem}-{uuid.uuid4().hex}"
        self._note.touch()
        super().begin(values, t0)

    def end(self) -> None:
        super().end()
        self._note.unlink(missing_ok=True)
