"""Joins a rebuilt state to the windows that were reported before it.

A rebuilt state has seen the same data as the old one, but need not flag the same changes, nor in
the same windows. The summary knows a change by the window that flagged it, so each of the state's
changes is given the number of the recorded change that it stands for, or else a free number.
"""

from dataclasses import dataclass, replace
from typing import Self

from smud_ray.inference.contract import Change, Notice, Update


@dataclass(frozen=True)
class Handover:
    """It stays in the checkpoint for the rest of the run.

    Attributes:
        ends: Of the old windows.
        owed: For each old window, whether the budget must not keep its data out.
        recorded: The changes in the old windows' records.
        spent: Member-windows that count in the totals, but not against the budget.
        before: The old windows' member-windows.
        failed: Runs that failed in the rebuilding, and are in no record yet.
        found: The changes that the rebuilding found, which are in no record yet.
        numbers: Pairs of a change's window in the state, and its window in the summary.
        cause: Why the state was rebuilt, as a clause.
        edits: How often the model had been edited by then.
    """

    ends: tuple[float, ...]
    owed: tuple[bool, ...]
    recorded: tuple[Change, ...]
    spent: float
    before: float
    failed: int = 0
    found: tuple[Change, ...] = ()
    numbers: tuple[tuple[int, int], ...] = ()
    cause: str = "an earlier release stored it"
    edits: int = 0

    def written_off(self, spent: float, failed: int) -> Self:
        """Before an owed window is tried again, with the whole budget."""
        return replace(self, spent=self.spent + spent, failed=self.failed + failed)

    def rebuilt(self, update: Update, failed: int) -> Self:
        """After an old window, whose update nobody will see."""
        found = _latest(self.found + update.changes)
        return replace(self, found=found, failed=self.failed + failed)

    def reported(self, update: Update, window: int, spent: float) -> tuple[Self, Update]:
        """After a new window, with its update as the summary needs it.

        Args:
            spent: What counted against the budget before this window.
        """
        changes = _latest(self.found + update.changes)
        numbers, old = self._numbered(changes, window), {c.window for c in self.recorded}
        revised = {change.window for change in update.changes}
        # A recorded change stands as it is until new data revise it.
        news = [c for c in changes if c.window in revised or numbers[c.window] not in old]
        notices = (self._notice(spent),) if window == len(self.ends) + 1 else ()
        return replace(self, failed=0, found=(), numbers=tuple(numbers.items())), replace(
            update,
            changes=tuple(replace(change, window=numbers[change.window]) for change in news),
            drift=update.drift and numbers.get(window) not in old,
            notices=update.notices + notices,
        )

    def _numbered(self, changes: tuple[Change, ...], window: int) -> dict[int, int]:
        numbers = dict(self.numbers)
        pairs = [(new, old) for new in changes for old in self.recorded if self._same(new, old)]
        for new, old in sorted(pairs, key=lambda pair: abs(pair[0].time - pair[1].time)):
            if old.window not in numbers.values():
                numbers.setdefault(new.window, old.window)
        for own in (change.window for change in changes if change.window not in numbers):
            taken = {*numbers.values(), *(change.window for change in self.recorded)}
            free = ((abs(n - own), n) for n in range(1, window + 1) if n not in taken)
            numbers[own] = min(free, default=(0, own))[1]
        return numbers

    def _same(self, new: Change, old: Change) -> bool:
        """Two changes differ if one is dated well after the other was flagged.

        Either date may be off, so one more window's length is allowed.
        """
        first = min(new.window, old.window)
        start, end = (0.0, *self.ends)[first - 1 : first + 1]
        return max(new.time, old.time) < end + (end - start)

    def _notice(self, spent: float) -> Notice:
        return Notice(
            "rebuilt",
            f"The method's state was rebuilt from the data up to window {len(self.ends)}, since "
            f"{self.cause}. That took {self.spent - self.before + spent:,.0f} member-windows. "
            "The estimate may step here.",
        )


def _latest(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    return tuple({change.window: change for change in changes}.values())
