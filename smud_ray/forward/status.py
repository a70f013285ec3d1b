"""How far the open window has come, and how long what it is doing should still take."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from smud_ray.forward.call_recorder import Running

# A run stands out when it has lasted this many times the longest that has ended, and is not brief.
_MANY_TIMES, _BRIEF_SECONDS = 5.0, 3.0


@dataclass(frozen=True)
class Straggler:
    """A run that has lasted `seconds`, where no other has taken more than `usual`."""

    parameters: dict[str, float]
    members: int
    seconds: float
    usual: float


@dataclass(frozen=True)
class Status:
    """The window has `done` so many member-windows, and its `activity` has so many `left`."""

    activity: str = ""
    done: float = 0.0
    left: float = 0.0
    seconds_left: float | None = None
    straggler: Straggler | None = None


# Called now and then while a window runs, perhaps from another thread.
Watcher = Callable[[Status], None]


class Meter:
    """Counts in member-windows. The model's pace carries over from one window to the next."""

    def __init__(self) -> None:
        self.longest = 0.0
        self._timed = (0.0, 0.0)  # member-windows and their seconds, the older counting less
        self.open_window()

    def open_window(self) -> None:
        self._activity, self._done, self._asked, self._expected = "", 0.0, 0.0, 0.0
        self._since = time.monotonic()

    def announce(self, activity: str, work: float) -> None:
        self._activity, self._expected = activity, self._done + work

    def ask(self, work: float) -> None:
        self._asked, self._since = self._done + work, time.monotonic()

    def finish(self, work: float, seconds: float, longest: float) -> None:
        """`longest` is 0 for work that was on record, which tells nothing of the pace."""
        self._done, self._since = self._done + work, time.monotonic()
        if longest:
            self.longest = max(self.longest, longest)
            self._timed = 0.9 * self._timed[0] + work, 0.9 * self._timed[1] + seconds

    def status(self, slots: int, running: Iterable[Running], names: tuple[str, ...]) -> Status:
        left = round(max(self._asked - self._done, self._expected - self._done, 0.0), 6)
        seconds, (work, taken) = None, self._timed
        if work and left:
            each = taken / work
            seconds = max(left / slots, 1) * each - min(time.monotonic() - self._since, each)
        straggler, slowest = None, max(running, key=lambda call: call.seconds, default=None)
        if (
            slowest
            and self.longest
            and slowest.seconds > max(_MANY_TIMES * self.longest, _BRIEF_SECONDS)
        ):
            values = dict(zip(names, slowest.values.tolist(), strict=True))
            straggler = Straggler(values, slowest.members, slowest.seconds, self.longest)
        return Status(self._activity, self._done, left, seconds, straggler)
