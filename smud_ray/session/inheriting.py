"""What an amended study takes over from the run before it: the rows that its files have dropped."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from smud_ray.errors import InputError
from smud_ray.inference.noise.record import join
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.feed import Feed
from smud_ray.settings.clock import Clock
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.manifest import amended_settings, channels_in
from smud_ray.store.tables import read_readings
from smud_ray.store.timelines import read_timeline
from smud_ray.study.forcing import ForcingFeed
from smud_ray.study.observations import Observations, Rows
from smud_ray.study.packets import Channel, Readings, output_names
from smud_ray.study.revisions import when
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position

# After a change in one of these, a stored row means something else.
_CLOCK = {
    *(f"[observations] {key}" for key in ("start", "time_unit", "include_start", "totals")),
    "[forcing] columns",
}


@dataclass(frozen=True)
class OldRun:
    """A run folder that is only read, up to the first window that has `damage`."""

    files: Files
    manifest: dict[str, Any]
    records: list[dict[str, Any]]
    by_window: list[Readings]
    damage: str | None

    @classmethod
    def of(cls, files: Files) -> Self:
        manifest, records, readings, damage = reader.read_manifest(files), [], [], None
        for window in range(1, reader.count_windows(files) + 1):
            try:
                record = reader.read_record(files, window)
                readings.append(read_readings(files, [window], channels_in(manifest)))
            except InputError:
                damage = f"window {window}, which is damaged there"
                break
            records.append(record)
        return cls(files, manifest, records, readings, damage)

    @staticmethod
    def print_of(files: Files, window: int) -> str | None:
        """Tells one run from another: a window's numbers depend on all that came before it."""
        try:
            record = reader.read_record(files, window)
        except InputError:
            return None
        return hashlib.sha256(json.dumps(record).encode()).hexdigest()[:16]

    @property
    def channels(self) -> tuple[Channel, ...]:
        return channels_in(self.manifest)

    @cached_property
    def readings(self) -> Readings:
        return join(self.by_window)

    def has_the_clock_of(self, manifest: dict[str, Any]) -> bool:
        return _CLOCK.isdisjoint(amended_settings(self.manifest, manifest))

    def timeline(self, study: StudySpec) -> Timeline:
        return read_timeline(self.files, study, len(self.records))


class InheritedFeed(Feed):
    """It has seen the old run's rows. Those before the first of the study's files stay known.

    Attributes:
        first_own_time: From when on the study's files have every row, if they have dropped any.
    """

    def __init__(self, run: Assimilation, old: OldRun) -> None:
        study, windows = run.study, run.writer.position.windows
        super().__init__(study, run.files, windows, run.warn)
        self.first_own_time: float | None = None
        self._manifest = run.writer.manifest
        usable = old.records and old.has_the_clock_of(self._manifest)
        self._old = old if usable else None
        if not self._old:
            return
        stored, position = old.timeline(study), run.writer.position
        self._blanks = np.union1d(self._blanks, stored.blanks[stored.blanks > position.time])
        if self.forcing and stored.forcing:
            own = ForcingFeed(study, None, lambda _: None)
            own.read(growing=True)
            if own.has_dropped(stored.forcing):
                known = self.forcing.known
                later = stored.forcing.time > known.time.max(initial=-np.inf)
                self.forcing.known = known + stored.forcing[later]
                self.first_own_time = own.begins if len(own.known) else None

    def merge(
        self, rows: Rows, observed: Observations, channels: tuple[Channel, ...], position: Position
    ) -> Observations:
        if old := self._old:
            if ((stored := _as_read_by(channels, old)).time < rows.times[0]).any():
                self._seen = stored
                self._require_same_noise(old, float(rows.times[0]))
                self.first_own_time = max(float(rows.times[0]), self.first_own_time or -np.inf)
            self._old = None
        return super().merge(rows, observed, channels, position)

    def _require_same_noise(self, old: OldRun, first: float) -> None:
        """A stored reading has the σ that the old study gave it."""
        for key in ("[observations] sigma", "[observations] noise"):
            for output in output_names(old.channels):
                was, now = (
                    value.get(output, value if "relative" in value else None)
                    if isinstance(value := manifest["binding"].get(key), dict)
                    else value
                    for manifest in (old.manifest, self._manifest)
                )
                if key in old.manifest["binding"] and was != now:
                    clock = Clock.of(self._study.observations)
                    raise InputError(
                        f"The study's data begin at {when(first, clock)}. {old.files} has "
                        f"earlier readings, but with another {key}. Put those rows back into the "
                        "file, or leave --from out to do without them."
                    )


def _as_read_by(channels: tuple[Channel, ...], old: OldRun) -> Readings:
    """The old readings of these channels."""
    places = {(each.output, each.sensor): place for place, each in enumerate(channels)}
    moved = np.array([places.get((each.output, each.sensor), -1) for each in old.channels])
    kept = old.readings[moved[old.readings.channel] >= 0]
    kept = kept[np.lexsort((moved[kept.channel], kept.time))]
    parts = kept.value, kept.floor, kept.relative, kept.censored
    return Readings.of(channels, kept.time, moved[kept.channel], *parts)
