"""A run in progress: rows go in, the coordinator steps, and the run folder is written."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from smud_ray.alerts.raising import Alerts, missing_program
from smud_ray.errors import InputError, TooManyFailures
from smud_ray.forward.program.folders import FAILED, make_room
from smud_ray.forward.setup import Setup
from smud_ray.forward.status import Status, Watcher
from smud_ray.report.text import listed
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.coordinator.host import INLINE, Host
from smud_ray.session.edits import OUTPUTS, edited_parts, gives_the_same, parts_of, without_logs
from smud_ray.session.experiment_feed import ExperimentFeed, feed_of
from smud_ray.session.feed import Feed
from smud_ray.session.intake import data_label, has_ended, no_data, observe, packets_of
from smud_ray.session.notices import NOT_FOLLOWED
from smud_ray.session.resuming import resume
from smud_ray.session.trying import ensure_trial, on_a_cluster, venue_for
from smud_ray.settings.clock import Clock
from smud_ray.store import journal, reader
from smud_ray.store.earlier_run import prior_entry
from smud_ray.store.files import DiskFiles, MemoryFiles, files_at
from smud_ray.store.manifest import findings_in, model_in
from smud_ray.store.step import Step
from smud_ray.store.tables import read_packet
from smud_ray.store.timelines import write_timeline
from smud_ray.store.writer import RunWriter, require_run_or_nothing
from smud_ray.study.channels import channels_of
from smud_ray.study.observations import Observations, Rows, open_rows
from smud_ray.study.packets import Channel, Packet
from smud_ray.study.revisions import AMEND
from smud_ray.study.spec import StudySpec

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
        study: StudySpec,
        out: str | os.PathLike[str] | None,
        seed: int | None,
        address: str | None,
    ) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
        self.study, self.address, self.files = study, address, files_at(out)
        self.clock = Clock.of(study.observations)
        self.ended = False  # whether the data have reached the study's `end`
        self._advancing = False  # Until then, nothing is written.
        self._warned: set[str] = set()
        require_run_or_nothing(self.files)
        self._load_model()
        model, self._inherits = self.setup.settings, False
        # Stored runs and a batched function are quick, and no kill is survived in memory.
        self._records = not (self._tried or model.batched or isinstance(self.files, MemoryFiles))
        with ExitStack() as unless_refused:
            unless_refused.enter_context(self.files.locked())
            self.writer = RunWriter(self.files, study, None if seed is None else int(seed))
            self.writer.manifest["prior"] = prior_entry(study, self.setup.prior)
            self._alerts: Alerts | None = None
            if study.alerts:  # Alerts that are due go out, whatever is wrong with the new data.
                self._alerts = unless_refused.enter_context(Alerts(study, self.files))
                self._alerts.review(self.writer.opened_with or self.writer.manifest)
            if warning := missing_program(study):
                self._say_once(warning)
            self.feed = feed_of(study, self.files, self.writer.position.windows, self.warn)
            self.setup.forcing = self.feed.forcing
            self._cleaner = unless_refused.enter_context(journal.JournalCleaner(self.files))
            self._cleanup = unless_refused.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._cleanup.__exit__(*error)

    def use(self, feed: Feed) -> None:
        """One that also knows the rows of the run from which this one is begun."""
        self.feed, self.setup.forcing, self._inherits = feed, feed.forcing, True

    @cached_property
    def host(self) -> Host:
        host = self.open_host(self.writer.channels, writes=self._advancing)
        return self._cleanup.enter_context(closing(host))

    def open_host(self, channels: tuple[Channel, ...], *, writes: bool = False) -> Host:
        plan = Plan.of(self.setup, channels, self.writer.manifest["seed"])
        if self._records and writes:
            folder = self.files.root if isinstance(self.files, DiskFiles) else self.files
            plan = replace(plan, folder=str(folder))
        manifest, windows = self.writer.manifest | self.writer.edit, self.writer.position.windows
        keep = self._keep_rebuilt if writes else None
        windows -= bool(writes and self.writer.lost)
        return resume(self.files, self.study, manifest, windows, plan, self.address, keep)

    def read(
        self, source: Any = None, *, growing: bool = False
    ) -> tuple[Rows, Observations | None]:
        """The study's file, or `source`. There are no observations while it has no rows.

        Any forcing is read first, since the model is tried on it.
        """
        study = self.study
        rows = open_rows(study.observations, study.folder, study.limits, source, growing=growing)
        if not len(rows.times):
            return rows, None
        channels = self.channels_in(rows)
        observed = observe(self.setup, rows, channels)
        if len(observed.readings):  # Until then, the model has not been tried.
            self.writer.channels = channels
        self.feed.review_columns(rows, self.writer.position)
        self.feed.note_blanks(rows, observed, self.writer.position)
        for warning in observed.warnings:
            self.warn(warning)
        return rows, observed

    def pending(self, *, growing: bool = False) -> list[Packet]:
        """The packets in the study's file that this run has not had yet."""
        position, self.writer.warnings = self.writer.position, []
        needed_until = self.writer.manifest.get("origin", {}).get("needed_until", 0.0)
        if position.time < needed_until and not self._inherits:
            raise InputError(
                f"{self.files} still needs rows that only the run before it has. "
                "Give --from again, as when it was begun."
            )
        if isinstance(self.feed, ExperimentFeed):
            return self.feed.pending(self.setup, self.writer, self.channels_in, growing=growing)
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
        if self._alerts:
            self._alerts.begin(self.writer.manifest)
        if not self._advancing:  # A forecast's coordinator records no runs.
            self._close_host()
        self._advancing = True
        if lost := self.writer.lost:
            self._say_once(f"The record of window {lost.index} is damaged, so it is made again.")
            packets = [lost, *packets]
        if not packets:
            self._forget_runs(self.writer.position.windows)
            if self._alerts:  # A warning about the data may have come or gone.
                self._alerts.review(self.writer.manifest)
            self._tell_of_edit()
        else:
            self._review_model(packets, watcher)
        wait: Callable[[Watcher | None], Step] | None = None
        for packet, following in zip(packets, [*packets[1:], None], strict=False):
            try:
                step = (wait or self._begin(packet))(watcher)
                if self._may_have_mixed():
                    self._review_model(packets[packet.index - packets[0].index :], watcher)
                    step = self._begin(packet)(watcher)
            except TooManyFailures as error:
                stopped = self.writer.note_stop(error)
                journal.forget_failures(self.files)
                if self._alerts:
                    self._alerts.review(stopped)
                raise
            step = self._completed(step, packet.index - 1)
            small = step.update.predicted.outputs.nbytes < _OVERLAP_BYTES
            wait = self._begin(following) if following and small else None
            try:
                write_timeline(self.files, self.study, packet, self.feed.timeline(packet))
                record = self.writer.commit(step, packet, self.setup.prior.names)
            except BaseException:  # The coordinator is now ahead of the folder.
                self._close_host()
                raise
            if self._alerts:
                self._alerts.review(self.writer.manifest, record)
            self._forget_runs(packet.index)
            self._advise(step)
            del step
            if packet is not lost:
                yield record

    def _load_model(self) -> None:
        failed = self.files.root / FAILED if isinstance(self.files, DiskFiles) else None
        self.setup = Setup(self.study, failed)
        self.setup.venue = venue_for(self.setup.settings, self.address)
        self._imported = parts_of(self.setup.function) if self.setup.function else {}
        self._tried = self.setup.settings.kind == "ensemble"

    def _review_model(self, packets: Sequence[Packet], watcher: Watcher | None) -> None:
        """Try the model. If it was edited, no state that its old runs made is used again."""
        if self.setup.function and edited_parts(self._imported, self.setup.function):
            self._close_host()
            self._load_model()
            self.setup.forcing = self.feed.forcing
        writer, model = self.writer, self.setup.runner(self.writer.channels).model
        known, parts = model_in(writer.manifest | writer.edit), parts_of(model)
        windows = packets[0].index - 1
        edited = edited_parts(known["files"], model)
        if windows and not edited and not self._tried:
            for warning in known["trial"].get("warnings", []):
                self._say_once(warning["message"])
            edited = [] if self._gives(known["trial"]) else [OUTPUTS]
        if edited:
            self._close_host()
            if "trial" in writer.manifest:  # It is made again, as for any other model.
                writer.manifest["trial"] = writer.manifest["trial"] | {"model": {}}
        if not self._tried or (edited and not self.setup.ensemble):
            self._try(packets, watcher)
        files = without_logs(parts, model, writer.manifest.get("trial", {}))
        now = known | {"files": files, "trial": findings_in(writer.manifest)}
        if edited and windows:
            writer.note_edit(now, edited, windows)
        else:
            (writer.edit or writer.manifest)["model"] = now
            writer.start()

    def _gives(self, trial: dict[str, Any]) -> bool:
        first = read_packet(self.files, 1, 0.0, None, self.writer.channels)
        restart_check = self.setup.restart_check([first], self.feed.timeline(first))
        return gives_the_same(self.setup, self.writer.channels, restart_check, trial)

    def edited(self) -> list[str]:
        """The parts of the model that are not those with which the method's state was made."""
        known = model_in(self.writer.manifest | self.writer.edit)["files"]
        return edited_parts(known, self.setup.runner(self.writer.channels).model) if known else []

    def _may_have_mixed(self) -> bool:
        """Whether an edit may have reached the runs of the window that has just ended."""
        read_once = self.setup.ensemble or (self.setup.function and self.address == INLINE)
        return not read_once and bool(self.edited())

    def _tell_of_edit(self) -> None:
        if self.writer.position.windows and (edited := self.edited()):
            self._say_once(
                f"The model has changed ({listed(edited)}), and the results are those of the old "
                "one. With the next window, the method's state is rebuilt with the new one. To "
                "redo the finished windows, choose a new --out, with --from this folder."
            )

    def _close_host(self) -> None:
        if host := self.__dict__.pop("host", None):
            host.close()

    def _try(self, packets: Sequence[Packet], watcher: Watcher | None) -> None:
        if watcher:
            watcher(Status("trying the model"))
        found = ensure_trial(self.setup, self.writer, self.feed, packets)
        self.writer.start()
        for warning in found.warnings:
            self._say_once(warning["message"])
        # With only one time of data so far, the trial is made again when there are more.
        self._tried = found.split or not found.values
        if found.ignores_schedule:
            self._close_host()

    def _completed(self, step: Step, windows: int) -> Step:
        """The step after so many windows."""
        trial, function = self.writer.manifest.get("trial", {}), self.setup.function
        blind = not function.takes_schedule if function else trial.get("ignores_schedule")
        changed = False
        if blind and not self.setup.settings.restart:
            earlier = reader.read_record(self.files, windows)["warnings"] if windows else []
            moved = any(each.kind != "sensor" for each in step.update.changes)
            changed = moved or any(w["kind"] == NOT_FOLLOWED.kind for w in earlier)
        notices = step.update.notices + (NOT_FOLLOWED,) * bool(changed)
        return replace(step, update=replace(step.update, notices=notices))

    def _keep_rebuilt(self, window: int, saved: bytes) -> None:
        self.writer.keep_rebuilt(window, saved)
        self._forget_runs(window)

    def _forget_runs(self, through: int) -> None:
        if self._records:
            self._cleaner.forget_through(through)

    def _begin(self, packet: Packet) -> Callable[[Watcher | None], Step]:
        if self.setup.failed:
            make_room(self.setup.failed)
        timeline = self.feed.timeline(packet)
        return self.host.begin("step", packet, timeline)

    def channels_in(self, rows: Rows) -> tuple[Channel, ...]:
        named, used = channels_of(self.study.observations), self.writer.channels
        if not used:
            return named if named and on_a_cluster(self.address) else self.setup.channels(rows)
        if named and [(c.output, c.sensor) for c in named] != [(c.output, c.sensor) for c in used]:
            raise InputError(
                f"{self.files} was made by another study, which observed other outputs. "
                f"Restore `columns` under [observations], or choose a new --out. {AMEND}"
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

    def warn(self, message: str) -> None:
        if message not in self.writer.warnings:
            self.writer.warnings.append(message)
        self._say_once(message)

    def _say_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)
