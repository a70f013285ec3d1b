"""A run in progress: rows go in, the coordinator steps, and the run folder is written."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from smud_ray.errors import InputError, TooManyFailures
from smud_ray.feed import Feed
from smud_ray.forward.folders import FAILED, make_room
from smud_ray.forward.setup import Setup
from smud_ray.forward.status import Status, Watcher
from smud_ray.intake import data_label, has_ended, no_data, observe, packets_of
from smud_ray.notices import NOT_FOLLOWED, completed
from smud_ray.resuming import resume
from smud_ray.runtime.coordinator import Plan, Step
from smud_ray.runtime.host import INLINE, Host
from smud_ray.store import journal, reader
from smud_ray.store.files import DiskFiles, MemoryFiles, files_at
from smud_ray.store.timelines import write_timeline
from smud_ray.store.writer import RunWriter, require_run_or_nothing
from smud_ray.study.channels import channels_of
from smud_ray.study.clock import Clock
from smud_ray.study.observations import Observations, Rows, open_rows
from smud_ray.study.packets import Channel, Packet
from smud_ray.study.study import Study
from smud_ray.trying import ensure_trial, on_a_cluster, venue_for

_log = logging.getLogger("smud_ray")

# Up to this size, a window's outputs are written while the next window already runs.
_OVERLAP_BYTES = 50_000_000
_SLOW_SECONDS = 10.0


class Assimilation:
    """Holds the run folder's lock until it is closed.

    All input is checked before the first model is sent anywhere, so bad input never starts Ray.
    """

    def __init__(
        self,
        study: Study,
        out: str | os.PathLike[str] | None,
        seed: int | None,
        address: str | None,
    ) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
        self.study, self.address, self.files = study, address, files_at(out)
        self.clock = Clock.of(study._observations)
        self.ended = False  # whether the data have reached the study's `end`
        self._advancing = False  # Until then, nothing is written.
        self._warned: set[str] = set()
        require_run_or_nothing(self.files)
        failed = self.files.root / FAILED if isinstance(self.files, DiskFiles) else None
        self.setup = Setup(study, failed)
        model = self.setup.settings
        self.setup.venue = venue_for(model, address)
        self._tried = model.kind == "ensemble"
        # Stored runs and a batched function are quick, and no kill is survived in memory.
        self._records = not (self._tried or model.batched or isinstance(self.files, MemoryFiles))
        with ExitStack() as unless_refused:
            unless_refused.enter_context(self.files.locked())
            self.writer = RunWriter(self.files, study, None if seed is None else int(seed))
            self.feed = Feed(study, self.files, self.writer.position.windows, self._warn)
            self.setup.forcing = self.feed.forcing
            self._cleanup = unless_refused.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @cached_property
    def host(self) -> Host:
        return self._cleanup.enter_context(closing(self.open_host(self.writer.channels)))

    def open_host(self, channels: tuple[Channel, ...]) -> Host:
        plan = Plan.of(self.setup, channels, self.writer.manifest["seed"])
        if self._records and self._advancing:
            folder = self.files.root if isinstance(self.files, DiskFiles) else self.files
            plan = replace(plan, folder=str(folder))
        manifest, windows = self.writer.manifest, self.writer.position.windows
        keep = self.writer.keep_rebuilt if self._advancing else None
        return resume(self.files, manifest, windows, plan, self.address, keep)

    def read(
        self, source: Any = None, *, growing: bool = False
    ) -> tuple[Rows, Observations | None]:
        """The study's file, or `source`. There are no observations while it has no rows.

        Any forcing is read first, since the model is tried on it.
        """
        study = self.study
        rows = open_rows(study._observations, study._folder, study._limits, source, growing=growing)
        if not len(rows.times):
            return rows, None
        channels = self._channels(rows)
        observed = observe(self.setup, rows, channels)
        if len(observed.readings):  # Until then, the model has not been tried.
            self.writer.channels = channels
        self.feed.note_blanks(rows, observed, self.writer.position)
        for warning in observed.warnings:
            self._warn(warning)
        return rows, observed

    def pending(self, *, growing: bool = False) -> list[Packet]:
        """The packets in the study's file that this run has not had yet."""
        position, self.writer.warnings = self.writer.position, []
        if self.feed.forcing:
            self.feed.forcing.read(None, position, growing=growing)
        rows, observed = self.read(growing=growing)
        if observed is not None:
            observed = self.feed.merge(rows, observed, self.writer.channels, position)
        if observed is None or not len(observed.readings):
            if growing:
                return []
            raise no_data(self.study, data_label(self.study))
        ended = has_ended(self.study, rows, observed, self.writer.channels)
        packets = packets_of(self.study, rows, observed, position, final=ended or not growing)
        ready = self.feed.driven(packets, waiting=growing)
        self.ended = ended and len(ready) == len(packets)
        return ready

    def advance(
        self, packets: Sequence[Packet], watcher: Watcher | None = None
    ) -> Iterator[dict[str, Any]]:
        """Assimilate the packets. Yields each window's record once it is safely stored."""
        self.writer.start()
        if not self._advancing and "host" in self.__dict__:  # A forecast's, which records no runs.
            self.__dict__.pop("host").close()
        self._advancing = True
        self._forget_stored_runs(idle=True)
        if packets and not self._tried:
            self._try(packets, watcher)
        wait: Callable[[Watcher | None], Step] | None = None
        for packet, following in zip(packets, [*packets[1:], None], strict=False):
            try:
                step = (wait or self._begin(packet))(watcher)
            except TooManyFailures as error:
                self.writer.note_stop(error)
                journal.forget_failures(self.files)
                raise
            step = self._completed(step)
            small = step.update.predicted.outputs.nbytes < _OVERLAP_BYTES
            wait = self._begin(following) if following and small else None
            try:
                write_timeline(self.files, self.study, packet, self.feed.timeline(packet))
                record = self.writer.commit(step, packet, self.setup.prior.names)
            except BaseException:  # The coordinator is now ahead of the folder.
                self.__dict__.pop("host").close()
                raise
            self._forget_stored_runs(idle=not following)
            self._advise(step)
            del step
            yield record

    def _try(self, packets: Sequence[Packet], watcher: Watcher | None) -> None:
        if watcher:
            watcher(Status("trying the model"))
        found = ensure_trial(self.setup, self.writer, self.feed, packets)
        self.writer.start()
        for warning in found.warnings:
            self._say_once(warning["message"])
        # With only one time of data so far, the trial is made again when there are more.
        self._tried = found.split or not found.values
        if found.ignores_schedule and "host" in self.__dict__:
            self.__dict__.pop("host").close()

    def _completed(self, step: Step) -> Step:
        trial, windows = self.writer.manifest.get("trial", {}), self.writer.position.windows
        function = self.setup.function
        blind = not function.takes_schedule if function else trial.get("ignores_schedule")
        changed = False
        if blind and not self.setup.settings.restart:
            earlier = reader.read_record(self.files, windows)["warnings"] if windows else []
            changed = step.update.drift or any(w["kind"] == NOT_FOLLOWED.kind for w in earlier)
        update = completed(step.update, self.writer.channels, not_followed=bool(changed))
        return replace(step, update=update)

    def _forget_stored_runs(self, *, idle: bool) -> None:
        """Those of the windows that are stored. Unless we are `idle`, the next one is running."""
        if self._records:
            journal.forget_through(self.files, self.writer.position.windows)
            if idle and not journal.holds_runs(self.files):
                journal.forget_all(self.files)

    def _begin(self, packet: Packet) -> Callable[[Watcher | None], Step]:
        if self.setup.failed:
            make_room(self.setup.failed)
        timeline = self.feed.timeline(packet)
        return self.host.begin("step", packet, timeline)

    def _channels(self, rows: Rows) -> tuple[Channel, ...]:
        named, used = channels_of(self.study._observations), self.writer.channels
        if not used:
            return named if named and on_a_cluster(self.address) else self.setup.channels(rows)
        if named and [(c.output, c.sensor) for c in named] != [(c.output, c.sensor) for c in used]:
            raise InputError(
                f"{self.files} was made by another study, which observed other outputs. "
                "Restore `columns` under [observations], or choose a new --out."
            )
        return named or used

    def _advise(self, step: Step) -> None:
        """A batched model's groups are fixed, so a slow one can leave all but one CPU idle."""
        model = self.setup.settings
        if not model.batched or "batch_size" in model.model_fields_set or self.address == INLINE:
            return
        if step.seconds > _SLOW_SECONDS and 0.8 < step.tally.seconds / step.seconds <= 1:
            self._say_once(
                f"The model gets up to {model.batch_size} members a call, which keeps only one "
                "CPU busy. To use more, set a smaller `batch_size` under [model]."
            )

    def _warn(self, message: str) -> None:
        if message not in self.writer.warnings:
            self.writer.warnings.append(message)
        self._say_once(message)

    def _say_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)
