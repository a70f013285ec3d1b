"""Forecasts, what-ifs and advice for each of several experiments, also for a new one."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, suggest
from smud_ray.forward.setup import Setup
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.coordinator.host import Host
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.experiment_feed import ExperimentFeed, named
from smud_ray.session.forecasting import Horizon, Sources, each_of, model_times, times_ahead
from smud_ray.session.resuming import resume
from smud_ray.settings.clock import Clock
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in, study_in
from smud_ray.store.tables import spare
from smud_ray.study.channels import channels_of
from smud_ray.study.choices import numbers_for
from smud_ray.study.packets import Channel, ExperimentPacket, Packet
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

Names = str | int | Iterable[str | int] | None
Connect = Callable[[], AbstractContextManager[Host]]


@dataclass(frozen=True)
class OwnHorizon(Horizon):
    """That of one experiment. Its `position` has the study's windows, and its own time."""

    name: str
    constants: Floats

    @cached_property
    def _packet(self) -> Packet:
        own = super()._packet
        return Packet.joint(own.index, own.end, [ExperimentPacket(self.name, self.constants, own)])


@dataclass(frozen=True)
class Horizons:
    """Answers as `Horizon` does, with the rows of one experiment after those of another.

    Attributes:
        times: The coming ones of each experiment that is asked about.
        forcing: That of a what-if.
    """

    setup: Setup
    files: Files
    channels: tuple[Channel, ...]
    windows: int
    feed: ExperimentFeed
    times: Mapping[str, Floats]
    forcing: Sources | None
    connect: Connect

    @classmethod
    def of_folder(
        cls,
        files: Files,
        until: str | None,
        step: float | None,
        address: str | None,
        forcing: Sources | None,
        names: Names,
    ) -> Self:
        """By default each has the spacing of its own readings, and a new one that of all."""
        manifest, windows = reader.read_manifest(files), reader.count_windows(files)
        if not windows or until is None:
            raise InputError(f"{files} has no finished window yet. Run the study first.")
        study, channels = study_in(manifest, files), channels_in(manifest)
        setup, feed = Setup(study), ExperimentFeed(study, files, windows, _log.warning)
        feed.catch_up(windows, channels)
        gaps = {
            name: np.diff(np.concatenate([[0], *(each.packet.times for each in own.used)]))
            for name, own in feed.own.items()
        }
        times = {}
        for name, wanted in _later(feed, [until], names, Clock.of(study.observations)).items():
            own = gaps.get(name, np.concatenate(list(gaps.values())))
            spacing = step or float(np.median(own)) or 1.0
            times[name] = times_ahead(feed.of(name).position.time, wanted[0], spacing, channels)

        def connect() -> AbstractContextManager[Host]:
            plan = Plan.of(setup, channels, manifest["seed"])
            return closing(resume(files, study, manifest, windows, plan, address))

        return cls(setup, files, channels, windows, feed, times, forcing, connect)

    @classmethod
    def of_run(
        cls,
        run: Assimilation,
        feed: ExperimentFeed,
        times: Iterable[Any],
        forcing: Sources | None,
        names: Names,
    ) -> Self:
        known, windows = run.writer.channels, run.writer.position.windows
        if not (channels := known or channels_of(run.study.observations)):
            raise InputError(
                "Before the first packet, nothing says which outputs will be observed. Name them "
                "with `columns` under [observations]."
            )
        feed.catch_up(windows, channels)

        def connect() -> AbstractContextManager[Host]:
            kept = known and not run.edited()
            return nullcontext(run.host) if kept else closing(run.open_host(channels))

        later = _later(feed, times, names, run.clock)
        return cls(run.setup, run.files, channels, windows, feed, later, forcing, connect)

    def forecast(
        self,
        values: Mapping[str, Any] | None = None,
        above: float | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        return self._tables(values, lambda own, held: own.forecast(held, above, below))

    def trajectories(self, count: int, values: Mapping[str, Any] | None = None) -> pd.DataFrame:
        return self._tables(values, lambda own, held: own.trajectories(count, held))

    def advise(
        self, names: str | Iterable[str] | None = None, pick: int | None = None
    ) -> pd.DataFrame:
        """A gain is for the values of that row's experiment. `pick` picks so many in each."""
        chosen = names if names is None or isinstance(names, str) else list(names)
        table = self._tables(None, lambda own, _: own.advise(chosen, pick))
        if pick:
            return table
        return table.sort_values("gain", ascending=False, kind="stable", ignore_index=True)

    def _tables(
        self, values: Any, answer: Callable[[Horizon, Mapping[str, Any] | None], pd.DataFrame]
    ) -> pd.DataFrame:
        columns, given = self.setup.study.columns, {}
        if isinstance(values, Mapping):
            given = {key: numbers_for(key, values[key], 1)[0] for key in values if key in columns}
            values = {key: value for key, value in values.items() if key not in given}
        with ExitStack() as opened:
            host = cache(lambda: opened.enter_context(self.connect()))
            horizons = [self._own(name, given, lambda: nullcontext(host())) for name in self.times]
            tables = [answer(each, values) for each in horizons]
        table = pd.concat(tables, ignore_index=True)
        names = np.repeat(list(self.times), [len(each) for each in tables])
        table.insert(0, spare("experiment", list(table.columns)), names)
        return table

    def _own(self, name: str, given: Mapping[str, float], connect: Connect) -> OwnHorizon:
        feed, columns, times = self.feed.of(name), self.setup.study.columns, self.times[name]
        if feed.used and given:
            raise InputError(
                f"{next(iter(given))!r} is a constant of the experiment {name!r}, which has begun. "
                "It can be set only for a new experiment, named with --experiment or `experiment`."
            )
        if not feed.used and (lacking := [key for key in columns if key not in given]):
            known = [each for each, own in self.feed.own.items() if own.used]
            raise InputError(
                f"The experiment {name!r} has no readings yet. To forecast it from the population, "
                f"set its constants, as in --set {lacking[0]}=1 or set={{{lacking[0]!r}: 1}}. "
                + (f"Otherwise: {suggest(name, known)}" if known else "")
            )
        if not feed.used:
            _log.warning("The experiment %r is new, so it is forecast from the population.", name)
        constants = feed.used[0].constants if feed.used else np.array([given[k] for k in columns])
        with named(name):
            timelines = [
                Timeline(
                    experiments={
                        name: feed.ahead(times[-1], feed.position, each, reread=feed.rereads)
                    }
                )
                for each in each_of(self.forcing)
            ]
        position = Position(self.windows, feed.position.time)
        # With no forcing of its own, a horizon stores nothing for the report.
        return OwnHorizon(
            self.setup,
            self.files,
            self.channels,
            position,
            times,
            timelines,
            connect,
            False,
            name,
            constants,
        )


def horizon_of_folder(
    files: Files,
    until: str | None,
    step: float | None,
    address: str | None,
    forcing: Sources | None = None,
    experiments: Sequence[str] | None = None,
) -> Horizon | Horizons:
    if reader.read_manifest(files)["study"]["observations"].get("experiment") is not None:
        return Horizons.of_folder(files, until, step, address, forcing, experiments or None)
    refuse_names(experiments or None)
    return Horizon.of_folder(files, until, step, address, forcing)


def refuse_names(names: Names) -> None:
    """For a study that has one experiment."""
    if names is not None:
        raise InputError(
            "An experiment was named, but the study has no `experiment` under [observations]. "
            "Leave the name out."
        )


def _later(feed: ExperimentFeed, times: Any, names: Names, clock: Clock) -> dict[str, Floats]:
    """Of the times, those that each experiment has yet to reach. Unless named, it may have none."""
    wanted = model_times(times, clock, 0.0)
    begun = {name: own.position.time for name, own in feed.own.items() if own.used}
    if names is None and not begun:
        raise InputError("No experiment has readings yet. Name one, to forecast it from the prior.")
    chosen = [names] if isinstance(names, str | int) else begun if names is None else names
    found = {name: wanted[wanted > begun.get(name, 0.0)] for name in map(str, chosen)}
    if names is None and any(map(len, found.values())):
        return {name: own for name, own in found.items() if len(own)}
    if not found:
        raise InputError("The list of experiments is empty. Name one, or leave it out for all.")
    for name in sorted(found, key=lambda each: begun.get(each, 0.0)):
        with named(name):
            model_times(wanted[-1], clock, begun.get(name, 0.0))
    return found
