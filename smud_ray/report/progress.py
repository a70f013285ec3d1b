"""Progress on standard error: a bar in a terminal, and one line a window anywhere else."""

import time
from typing import Any, Self

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from smud_ray.forward.status import Status, Straggler
from smud_ray.report.terminal import console, duration, window_line
from smud_ray.report.text import counted, printable

_QUIET_SECONDS = 60  # A log hears of a long window this often.
_PARAMETERS_SHOWN = 12


class WindowProgress:
    def __init__(self, finished: int, coming: int, *, every_line: bool = False) -> None:
        self.every_line, self.spoke = every_line, time.monotonic()
        self.window, self.named = finished + 1, set[str]()
        self.console = console(stderr=True)
        self.bar = Progress(
            TextColumn("windows"),
            BarColumn(bar_width=12),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold")),
            console=self.console,
            transient=True,
            redirect_stdout=False,
            disable=not self.console.is_terminal,
        )
        self.task = self.bar.add_task("starting", completed=finished, total=finished + coming)

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def model_runs(self, status: Status) -> None:
        self.bar.update(self.task, description=_doing(status))
        if status.straggler and (values := _values(status.straggler)) not in self.named:
            self.named.add(values)
            self._say(_overdue(status.straggler))
        if self.bar.disable and time.monotonic() - self.spoke > _QUIET_SECONDS:
            self._say(f"window {self.window}: {_doing(status)}")

    def window_done(self, window: dict[str, Any]) -> None:
        self.bar.update(self.task, advance=1)
        self.window = window["index"] + 1
        if self.bar.disable or self.every_line or window["drift"]:
            self._say(window_line(window))

    def _say(self, line: str) -> None:
        self.spoke = time.monotonic()
        self.console.print(printable(line), soft_wrap=True)


def _doing(status: Status) -> str:
    """What is left comes first, since a narrow terminal cuts the line."""
    parts = []
    if status.straggler:
        parts.append(f"one run has lasted {duration(status.straggler.seconds)}")
    elif status.seconds_left is not None and status.seconds_left >= 1:
        parts.append(f"about {duration(status.seconds_left)}")
    if status.left:
        parts.append(f"{counted(max(1, round(status.left)), 'run')} to go")
    if status.done:
        parts.append(f"{status.done:,.0f} done")
    activity = status.activity or ("running the model" if parts else "starting")
    return f"{activity}: {', '.join(parts)}" if parts else activity


def _values(straggler: Straggler) -> str:
    pairs = [f"{name} = {value:.6g}" for name, value in straggler.parameters.items()]
    return ", ".join(pairs[:_PARAMETERS_SHOWN] + ["..."] * (len(pairs) > _PARAMETERS_SHOWN))


def _overdue(straggler: Straggler) -> str:
    which = f"The run with {_values(straggler)}"
    if straggler.members > 1:
        which = f"A call for {straggler.members} members, the first with {_values(straggler)},"
    return (
        f"{which} has lasted {duration(straggler.seconds)}, and no other took more than "
        f"{duration(straggler.usual)}. To end such runs, set `timeout` under [model], in seconds. "
        "You may stop the study for that: the same command continues it."
    )
