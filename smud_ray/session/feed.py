"""What a run knows of its data. A file may have lost or changed rows that were read before."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.session.intake import data_label
from smud_ray.settings.clock import Clock
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in
from smud_ray.store.reader import read_manifest
from smud_ray.store.tables import read_readings
from smud_ray.store.timelines import read_timeline
from smud_ray.study.forcing import ForcingFeed, require
from smud_ray.study.observations import Observations, Rows
from smud_ray.study.packets import Channel, Packet, Readings
from smud_ray.study.revisions import AMEND, LONG_STEP, review, when
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position


class Feed:
    """It begins with what the first `windows` of the run in `files` used."""

    def __init__(self, study: StudySpec, files: Files, windows: int, warn: Callable[[str], None]):
        self._begin(study, files, read_timeline(files, study, windows), warn)

    def _begin(
        self, study: StudySpec, files: Files, stored: Timeline, warn: Callable[[str], None]
    ) -> None:
        self._study, self._files, self._warn = study, files, warn
        self.forcing = ForcingFeed.of(study, stored.forcing, warn)
        self._blanks = stored.blanks
        self._used: tuple[int, Readings] | None = None
        self._seen: Readings | None = None
        self._last_row = -np.inf

    def merge(
        self, rows: Rows, observed: Observations, channels: tuple[Channel, ...], position: Position
    ) -> Observations:
        """The file's readings, after those of an open window that it has dropped since."""
        first, now = rows.times[0], observed.readings
        used = self._read_used(channels, position.windows) if position.windows else now[:0]
        earlier = now[:0] if self._seen is None else self._seen
        earlier = used + earlier[earlier.time > position.time] if len(used) else earlier
        # A file that keeps a number of lines may have only some rows of its first time.
        if rows.share_times and (earlier.time == first).sum() > (now.time == first).sum():
            first = np.nextafter(first, np.inf)
            now = now[now.time >= first]
        if len(used):
            if self.forcing:
                self.forcing.first_reading = used.time[0]
            kept, again = used[used.time >= first], now[now.time <= position.time]
            for warning in review(
                kept, again, channels, self._study.observations, data_label(self._study)
            ):
                self._warn(warning)
            self._review_jump(earlier.time, rows.times[0])
        self._seen, self._last_row = earlier[earlier.time < first] + now, rows.times[-1]
        return replace(observed, readings=self._seen)

    def review_columns(self, rows: Rows, position: Position) -> None:
        """A run keeps the columns that it began with, since its method's state is made for them."""
        if not position.windows or self._study.observations.columns is not None:
            return
        offers = self._manifest.get("trial", {}).get("offers")
        for column in rows.unused(channels_in(self._manifest), offers):
            self._warn(
                f"{data_label(self._study)}: the column {column!r} is not used, since the run "
                "began without it. If it observes the model, choose a new --out. To have a run "
                "wait for a column, name it in `columns` from the start, with blank values. "
                f"{AMEND}"
            )

    def note_blanks(self, rows: Rows, observed: Observations, position: Position) -> None:
        """Blank rows count as they were when their window closed."""
        if self._study.observations.totals:
            known, new = self._blanks, np.setdiff1d(rows.times, observed.readings.time)
            known = known[(known <= position.time) | (known < rows.times[0])]
            self._blanks = np.union1d(known, new[new > position.time])

    def driven(self, packets: list[Packet], *, waiting: bool) -> list[Packet]:
        """The packets that the forcing reaches. Unless `waiting`, a gap in it is bad input."""
        if self.forcing is None or not packets:
            return packets
        self._note_first(packets[0])
        reach = self.forcing.reach
        ready = [packet for packet in packets if packet.times[-1] <= reach]
        self.forcing.review_steps(packets[-1].times[-1])
        for packet in packets[len(ready) :][:1]:
            shortfall = self.forcing.shortfall(packet.times[-1], f"window {packet.index}")
            if not waiting and (self.forcing.has_gap or packet.index == 1):
                raise InputError(shortfall)
            self._warn(f"{shortfall} The window waits for that.")
        return ready

    def timeline(self, packet: Packet) -> Timeline:
        self._note_first(packet)
        needed = packet.times[-1], f"window {packet.index}"
        forcing = self.forcing.until(*needed) if self.forcing else None
        return Timeline(forcing, self._blanks[self._blanks <= packet.end])

    def ahead(self, time: float, after: Position, other: Any, *, reread: bool = True) -> Timeline:
        """For a forecast up to `time`: with the study's forcing, or with `other` from now on."""
        forcing = self.forcing if other is None else require(self.forcing)
        if forcing is None:
            return Timeline(None, self._blanks)
        if reread and forcing.has_file:
            # A what-if needs the study's own file only for the rows before its first.
            with suppress(*[InputError] * (other is not None)):
                forcing.read(None, after, keep=True)
        if other is not None:
            forcing = forcing.what_if(other, after)
        ahead = forcing.until(time, "the forecast")
        forcing.review_steps(time)
        return Timeline(ahead, self._blanks)

    @cached_property
    def _manifest(self) -> dict[str, Any]:
        return read_manifest(self._files)

    def _note_first(self, packet: Packet) -> None:
        if self.forcing and packet.index == 1:
            self.forcing.first_reading = packet.times[0]

    def _read_used(self, channels: tuple[Channel, ...], windows: int) -> Readings:
        """A followed file is compared at each change, and each window is read back only once."""
        known, used = self._used or (0, None)
        if used is None or known < windows:
            new = read_readings(self._files, range(known + 1, windows + 1), channels)
            used = new if used is None else used + new
            self._used = windows, used
        return used

    def _review_jump(self, earlier: Floats, first: float) -> None:
        """Warns if the file has moved on further than the run was there to see."""
        last = max(earlier[-1], self._last_row, *self._blanks[-1:])
        if first <= last:
            return
        steps = np.diff(np.unique(earlier))
        if len(steps) and first - last > LONG_STEP * np.median(steps):
            clock = Clock.of(self._study.observations)
            self._warn(
                f"{data_label(self._study)} now begins at {when(first, clock)}, and the run last "
                f"saw {when(last, clock)}. Any rows between them are not used. Run more "
                "often than the file drops its rows."
            )
