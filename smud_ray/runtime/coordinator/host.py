"""Where the coordinator lives: in this process, or in a Ray actor."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from smud_ray.forward.engine import LocalEngine
from smud_ray.forward.status import Watcher
from smud_ray.runtime.coordinator.coordinator import Coordinator, Plan

INLINE = "inline"
_POLL_SECONDS = 0.25


class Host(Protocol):
    def begin(self, call: str, *arguments: Any) -> Callable[[Watcher | None], Any]:
        """Start a method of the `Coordinator`; calling the result waits for what it returns.

        One call runs at a time.
        """

    def retire(self) -> None:
        """With no call running: end this run, but keep the process for the next one."""

    def close(self) -> None: ...


class InlineHost:
    def __init__(self, plan: Plan, checkpoint: bytes | None) -> None:
        self.engine = LocalEngine(plan.runner, plan.settings.min_success, plan.stored)
        self.coordinator = Coordinator(plan, self.engine, checkpoint)

    def begin(self, call: str, *arguments: Any) -> Callable[[Watcher | None], Any]:
        return partial(self._call, call, arguments)

    def _call(self, call: str, arguments: tuple[Any, ...], watcher: Watcher | None) -> Any:
        ended = threading.Event()

        def watch(watcher: Watcher) -> None:
            while not ended.wait(_POLL_SECONDS):
                watcher(self.engine.status())

        if watcher:
            threading.Thread(target=watch, args=[watcher], daemon=True).start()
        try:
            return getattr(self.coordinator, call)(*arguments)
        finally:
            ended.set()

    def retire(self) -> None:
        pass

    def close(self) -> None:
        pass


def open_host(plan: Plan, checkpoint: bytes | None, address: str | None) -> Host:
    if address == INLINE:
        return InlineHost(plan, checkpoint)
    from smud_ray.runtime.coordinator.actor import ActorHost  # Ray takes a second to import.

    return ActorHost(plan, checkpoint, address)
