"""Compares a run's stored windows with its outbox, and stores an alert for each difference.

The comparison is made after each window and whenever the run is opened. So a kill between a window
and its alert loses nothing.
"""

import hashlib
import json
import logging
import threading
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any, Self

from smud_ray.alerts.delivery import Alert, AlertSender, find_program
from smud_ray.report.findings import change_in_words
from smud_ray.report.running import RunningVerdict
from smud_ray.report.text import counted
from smud_ray.report.times import Times
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.outbox import Outbox
from smud_ray.study.spec import StudySpec

_log = logging.getLogger("smud_ray")


class Alerts:
    """For a study that has `[alerts]`. The caller holds the run folder's lock."""

    def __init__(self, study: StudySpec, files: Files) -> None:
        self._study, self._files = study, files
        self._run = RunningVerdict(files)
        self._outbox = Outbox.read(files)
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        assert self._study.alerts
        self._sender = AlertSender(
            self._study.alerts, self._study.folder, self._pending, self._delivered
        )
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._sender.close(hurry=error is not None and not issubclass(error, Exception))
        if left := len(self._pending()):
            _log.warning(
                "%s could not be delivered. The next run on %s tries again, also with no new data.",
                counted(left, "alert"),
                self._files,
            )

    def begin(self, manifest: dict[str, Any]) -> None:
        """Call before the first new window. Changes from before `[alerts]` raise no alert."""
        if self._outbox is None:
            self._run.catch_up(manifest)
            outbox = Outbox([key for key, _ in _keyed(self._run.summary)])
            outbox.write(self._files)
            self._outbox = outbox
            self.review(manifest)

    def review(self, manifest: dict[str, Any], record: dict[str, Any] | None = None) -> None:
        """Raise the alerts that are due after the window of `record`, or else after the last."""
        if self._outbox is None:
            return
        self._run.catch_up(manifest, record)
        if not self._run.summary["windows"]:
            return
        with self._lock:
            outbox = self._with_verdict(self._with_changes(self._outbox, manifest))
            if outbox != self._outbox:
                outbox.write(self._files)
                self._outbox = outbox
                self._sender.wake()

    def _with_changes(self, outbox: Outbox, manifest: dict[str, Any]) -> Outbox:
        known = set(map(tuple, outbox.changes))
        for key, change in _keyed(self._run.summary):
            if tuple(key) in known:
                continue
            message = change_in_words(change, Times.of(manifest, self._run.summary))
            alert = self._alert("change", change["window"], int(key[1]), message) | change
            outbox = replace(
                outbox, changes=[*outbox.changes, key], pending=[*outbox.pending, alert]
            )
        return outbox

    def _with_verdict(self, outbox: Outbox) -> Outbox:
        last = self._run.summary["windows"][-1]
        if _stamp(last) < outbox.since or (verdict := self._run.verdict()).level == outbox.verdict:
            return outbox
        message = f"{verdict.headline}. {verdict.reason}"
        alert = self._alert("verdict", last["index"], outbox.turns, message)
        alert |= {"level": verdict.level, "previous": outbox.verdict}
        return replace(
            outbox,
            verdict=verdict.level,
            since=_stamp(last),
            turns=outbox.turns + 1,
            pending=[*outbox.pending, alert],
        )

    def _alert(self, event: str, window: int, number: int, message: str) -> Alert:
        """An alert, whose id depends on the study and the event, not on when it is raised."""
        record = reader.read_record(self._files, window)
        source = json.dumps([number, record["end"], record["parameters"], record["forecast"]])
        digest = hashlib.sha256(source.encode()).hexdigest()[:16]
        return {
            "event": event,
            "id": f"{event}-{window}-{digest}",
            "run": str(self._files),
            "window": window,
            "message": message,
        }

    def _pending(self) -> list[Alert]:
        return self._outbox.pending if self._outbox else []

    def _delivered(self, alert: Alert) -> None:
        with self._lock:
            assert self._outbox
            rest = [each for each in self._outbox.pending if each is not alert]
            (outbox := replace(self._outbox, pending=rest)).write(self._files)
            self._outbox = outbox


def missing_program(study: StudySpec) -> str | None:
    """A warning if the alerts' command cannot be found. It may be there by the time it is due."""
    if not study.alerts or find_program(name := study.alerts.command[0], study.folder):
        return None
    return (
        f"{study.place('alerts', 'command')}: {name} is missing or cannot be executed, so no "
        "alert can be delivered. Mend the path, which starts from the study, or use `chmod +x`."
    )


def _keyed(summary: dict[str, Any]) -> Iterator[tuple[list[float], dict[str, Any]]]:
    """Each change, with its entry in `Outbox.changes`."""
    for window, own in groupby(summary["changes"], itemgetter("window")):
        for place, change in enumerate(each for each in own if not each["known"]):
            yield [_stamp(summary["windows"][window - 1]), place], change


def _stamp(window: dict[str, Any]) -> float:
    """What grows from window to window. Several experiments have no common clock."""
    return float(window["index" if "experiments" in window else "end"])
