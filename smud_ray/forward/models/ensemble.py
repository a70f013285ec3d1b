"""Runs that were made beforehand, as a model: a table of parameters, and one output file a run."""

import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError, Sensors
from smud_ray.forward.program.file_errors import blamed
from smud_ray.forward.program.output_clock import OutputClock
from smud_ray.forward.program.series import OutputSeries, all_names, by_output
from smud_ray.forward.trial import resolution
from smud_ray.settings.clock import Clock
from smud_ray.settings.limits import Limits
from smud_ray.settings.model import RUN_NAME, ModelSettings
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.packets import Channel, Readings
from smud_ray.study.priors import Prior
from smud_ray.study.timeline import Forcing
from smud_ray.tables import Table, read_table

# A run that is dry where there is a reading fails. But the reading is left out instead if more
# than the first share of the runs is dry there, or the second would have failed by then.
_MOST_DRY, _MOST_LOST = 0.25, 0.5
# In a study with dates, larger numbers than this in a time column are dates, such as 20180101.
_ELAPSED = 1e7
_CACHE_BYTES = 500_000_000


@dataclass(frozen=True)
class StoredEnsemble:
    """Implements `forward.model.Model`, once it is bound to a study.

    Attributes:
        folder: The study's folder, to which the table and the outputs are relative.
        names: The parameters: every column of numbers that varies or, once bound, the prior's.
        values: (k, p) for `runs` and `names`.
        unused: Columns that vary between the runs, but that the prior does not name.
    """

    folder: Path
    settings: ModelSettings
    limits: Limits
    runs: tuple[str, ...]
    names: tuple[str, ...]
    values: Floats
    unused: tuple[str, ...] = ()
    channels: tuple[Channel, ...] | None = None
    observations: ObservationSettings | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, settings: ModelSettings, folder: Path, limits: Limits) -> Self:
        table = _read_parameters(settings, folder, limits)
        runs = _run_names(table)
        columns = _varying_columns(table)
        if not columns:
            raise InputError(
                f"{table.label}: no column of numbers differs between the runs. "
                "Give one row a run, with a column for each parameter."
            )
        values = np.column_stack(list(columns.values()))
        ensemble = cls(folder.absolute(), settings, limits, runs, tuple(columns), values)
        if not any((folder / ensemble._file(run)).is_file() for run in runs):
            raise InputError(
                f"No run of {table.label} has its output file; the first would be "
                f"{folder / ensemble._file(runs[0])}. Mend `outputs` under [model]. "
                "{run} stands for the text in the `run` column, and {run:03d} pads it with zeros."
            )
        return ensemble

    @property
    def label(self) -> str:
        return f"ensemble {self.settings.ensemble}"

    def prior_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each parameter."""
        ends = zip(np.nanmin(self.values, axis=0), np.nanmax(self.values, axis=0), strict=True)
        return {name: (float(a), float(b)) for name, (a, b) in zip(self.names, ends, strict=True)}

    def bind(
        self,
        prior: Prior,
        channels: tuple[Channel, ...] | None,
        observations: ObservationSettings,
    ) -> Self:
        """The model of one study. Without channels, it returns every column of a run's file."""
        table = _read_parameters(self.settings, self.folder, self.limits)
        values = np.column_stack([table.numbers(name) for name in prior.names])
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                f"{table.place(row, prior.names[column])}: the value is missing. "
                "Fill it in, or remove the run's row."
            )
        if not prior.contains(values).any():
            raise InputError(
                f"No run of {table.label} lies inside the priors. Widen them, or leave "
                "[parameters] out to use the ranges of the runs."
            )
        zero = self.settings.time_zero
        if zero is not None and isinstance(zero, date) != Clock.of(observations).dated:
            raise InputError(
                "`time_zero` under [model] and `start` under [observations] must both be dates, "
                "or both be numbers. Change one of them."
            )
        used = {table.name(name) for name in prior.names}
        return replace(
            self,
            runs=_run_names(table),
            names=prior.names,
            values=values,
            unused=tuple(name for name in (*self.names, *self.unused) if name not in used),
            channels=channels,
            observations=observations,
        )

    def __call__(
        self,
        params: Mapping[str, Any],
        state: None,
        t0: float,
        times: Floats,
        forcing: Forcing | None = None,
        seed: int = 1,
    ) -> tuple[Mapping[str, Floats], None]:
        runs = self._runs_at.get(tuple(np.hstack(list(params.values())).tolist()))
        if runs is None:
            raise InputError(
                f"{self.label} has no run with {dict(params)}, and a stored ensemble cannot make "
                "one. Use `python` or `command` under [model] to run new values."
            )
        # Rows with the same values stand in for each other.
        for run in runs:
            try:
                series = self._series(run)
                with blamed(self._file(run), self._file(run)):
                    return by_output(series.at(times), series.names, self.channels), None
            except MemberError as error:
                failure = error
        raise failure

    def outputs(self) -> Sensors:
        """The columns of the first run that can be read."""
        problems: list[str] = []
        for series in self._readable(problems):
            return dict.fromkeys(series.names)
        raise self._useless(problems)

    def screen(self, readings: Readings) -> tuple[Readings, tuple[str, ...]]:
        """The readings that the runs can serve, and warnings about the rest."""
        warnings = [
            f"The runs of {self.settings.ensemble} also differ in {name!r}, which is not under "
            "[parameters]. If it moves the outputs, add it there."
            for name in self.unused
        ]
        if not len(readings):
            return readings, tuple(warnings)
        problems: list[str] = []
        reached, dry, (first, last) = self._survey(readings, problems)
        beyond, blank = reached == 0, _too_dry(dry, reached)
        if problems:
            warnings.append(
                f"{len(problems):,} of {len(self.runs):,} stored runs cannot be used, and count as "
                f"failed. The first is {problems[0]}"
            )
        if beyond.any():
            warnings.append(
                f"{beyond.sum():,} of {len(readings):,} readings are left out, since the stored "
                f"runs reach only from model time {first:.10g} to {last:.10g}. If the clocks "
                "differ, set `time_zero` under [model]."
            )
        if blank.any():
            warnings.append(
                f"{blank.sum():,} of {len(readings):,} readings are left out, of "
                f"{self._columns(readings, blank)}, since many of the stored runs are dry or blank "
                "there. Choose stations that stay wet."
            )
        if (beyond | blank).all():
            raise InputError(" ".join([f"{self.label} serves none of these times.", *warnings]))
        served = readings[~(beyond | blank)]
        forecast = np.isnan(served.value).all()
        return served, (*warnings, *([] if forecast else self._doubts(served)))

    def _survey(
        self, readings: Readings, problems: list[str]
    ) -> tuple[Ints, Bools, tuple[float, float]]:
        """How many runs reach each of n readings, which are dry there (k, n), and their span."""
        times, step = np.unique(readings.time, return_inverse=True)
        reached, dry, ends = np.zeros(len(readings), dtype=np.intp), [], []
        for series in self._readable(problems):
            values, covered = series.sample(times)
            reached += covered[step]
            dry.append(covered[step] & np.isnan(values[step, readings.channel]))
            ends += [series.time[0], series.time[-1]]
        if not ends:
            raise self._useless(problems)
        return reached, np.array(dry), (min(ends), max(ends))

    def _readable(self, problems: list[str]) -> Iterator[OutputSeries]:
        for run in self.runs:
            try:
                yield self._series(run)
            except MemberError as error:
                problems.append(error.reason)

    def _useless(self, problems: list[str]) -> InputError:
        telling = min(problems, key=lambda problem: "cannot be read" in problem)
        return InputError(f"{self.label}: no run's output can be used. {telling}")

    def _columns(self, readings: Readings, chosen: Bools) -> str:
        names = [(self.channels or ())[i].column for i in np.unique(readings.channel[chosen])]
        return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")

    @cached_property
    def _runs_at(self) -> dict[tuple[float, ...], list[str]]:
        runs: dict[tuple[float, ...], list[str]] = {}
        for run, values in zip(self.runs, self.values.tolist(), strict=True):
            runs.setdefault(tuple(values), []).append(run)
        return runs

    def _file(self, run: str) -> str:
        return RUN_NAME.sub(
            lambda found: run.zfill(int(found[1] or 0)), self.settings.outputs or ""
        )

    def _series(self, run: str) -> OutputSeries:
        path = self.folder / self._file(run)
        try:
            status = path.stat()
        except OSError as error:
            raise MemberError(f"{self._file(run)}: it cannot be read ({error.strerror})") from None
        key = (run, status.st_mtime_ns, status.st_size)
        if (series := _CACHE.get((self.token, self.channels), key)) is None:
            series = self._read(run)[0]
            _CACHE.put(key, series)
        return series

    def _read(self, run: str) -> tuple[OutputSeries, tuple[str, ...]]:
        """A run's times are in the terms of the observations, unless `time_zero` moves them."""
        settings, zero = self.observations or ObservationSettings(), self.settings.time_zero
        path, name = self.folder / self._file(run), self._file(run)
        clock = OutputClock.of(settings, self.settings.output_format, self.limits)
        latest = 0.0 if settings.date_format == "excel" else _ELAPSED
        with blamed(str(path), name):
            table = clock.table(path, all_names(self.channels))
            if not len(table):
                raise MemberError("it holds no values")
            if "time" in clock.format.model_fields_set:
                list(map(table.index, clock.format.time_columns))
            timed = clock.timed(table, latest if zero is None else np.inf, stored=True)
            if timed.elapsed and zero is not None:
                timed = replace(timed, time=timed.time + Clock.of(settings).to_model(zero))
            warnings = tuple(each.replace(str(path), name) for each in timed.warnings)
            return OutputSeries.of(table, timed, self.channels), warnings

    def _doubts(self, readings: Readings) -> list[str]:
        """The first run that can be read stands for all."""
        for run in self.runs:
            with suppress(MemberError):
                series, warnings = self._read(run)
                channels = list(range(len(series.names)))
                return [*warnings, *resolution.review(self._file(run), series, channels, readings)]
        return []


class _Cache:
    """The files that this process has parsed for one study.

    Each window reads the runs in order, so when it is full, keeping the first beats eviction.
    """

    def __init__(self) -> None:
        self._token: object = None
        self._bytes = 0
        self._series: dict[tuple[str, int, int], OutputSeries] = {}

    def get(self, token: object, key: tuple[str, int, int]) -> OutputSeries | None:
        if token != self._token:
            self._token, self._bytes, self._series = token, 0, {}
        return self._series.get(key)

    def put(self, key: tuple[str, int, int], series: OutputSeries) -> None:
        if self._bytes < _CACHE_BYTES:
            self._bytes += series.time.nbytes + series.values.nbytes
            self._series[key] = series


_CACHE = _Cache()


def _too_dry(dry: Bools, reached: Ints) -> Bools:
    """The readings to leave out. Each is judged in turn, so that later data change no verdict."""
    counts, lost = dry.sum(axis=0), np.zeros(len(dry), dtype=bool)
    left_out = counts > _MOST_DRY * reached
    for reading in np.flatnonzero((counts > 0) & ~left_out).tolist():
        if (more := lost | dry[:, reading]).mean() > _MOST_LOST:
            left_out[reading] = True
        else:
            lost = more
    return np.asarray(left_out)


def _read_parameters(settings: ModelSettings, folder: Path, limits: Limits) -> Table:
    table = read_table(folder / (settings.ensemble or ""), limits=limits, wanted=("run",))
    limits.enforce("members", len(table), f"{table.label} lists {len(table):,} runs")
    return table


def _run_names(table: Table) -> tuple[str, ...]:
    runs = table.text("run")
    counts = Counter(runs)
    for row, run in enumerate(runs):
        if not run or counts[run] > 1:
            problem = f"the name {run!r} is used twice" if run else "the run has no name"
            raise InputError(f"{table.place(row, 'run')}: {problem}. Give each run its own.")
    return tuple(runs)


def _varying_columns(table: Table) -> dict[str, Floats]:
    """Other columns, such as notes or a setting that all runs share, are no parameters."""
    found = {
        name: _numbers_or_none(table, name) for name in table.names if name != table.name("run")
    }
    return {
        name: values
        for name, values in found.items()
        if values is not None and len(np.unique(values[np.isfinite(values)])) > 1
    }


def _numbers_or_none(table: Table, column: str | int) -> Floats | None:
    try:
        return table.numbers(column)
    except InputError:
        return None
