"""A run's finished windows, in the shapes that the charts and the sentences need."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import ndtri

from smud_ray.arrays import Bools, Floats
from smud_ray.errors import InputError, suggest
from smud_ray.inference.contract import INTERVAL, Sample
from smud_ray.inference.summaries import band
from smud_ray.report.chart import Axis, spanning
from smud_ray.report.experiment_priors import with_experiments
from smud_ray.report.experiments import by_value
from smud_ray.report.field_items import long_vectors, summed_up
from smud_ray.report.text import units_of, with_unit
from smud_ray.report.times import Times
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.hindsight import estimates_of, read_fitted, read_hindsight
from smud_ray.store.tables import read_table, spare
from smud_ray.study.packets import NO_WEIGHT
from smud_ray.study.priors import Parameter, Prior

# True values by name; or, where they change, such a mapping from each model time on.
Truth = Mapping[str, float] | Mapping[float, Mapping[str, float]]
# So many quantiles of a prior give its deviation to 0.1%.
_QUANTILES = 1000


def weighted(data: dict[str, Floats]) -> Bools:
    """Which data to draw and to judge by: those with weight, or all while none has any."""
    unweighted = data["floor"] >= NO_WEIGHT
    return np.asarray(~unweighted | unweighted.all())


@dataclass(frozen=True)
class View:
    files: Files
    manifest: dict[str, Any]
    summary: dict[str, Any]
    truth: Mapping[float, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, files: Files) -> Self:
        manifest = reader.read_manifest(files)
        return cls(files, manifest, reader.summarise(manifest, reader.read_records(files)))

    def beside(self, truth: Truth | None) -> Self:
        """The same run, with true values to show beside the estimates."""
        given: dict[Any, Any] = {} if truth is None else dict(truth)
        if not given:
            return self
        if all(isinstance(value, Real) for value in given.values()):
            given = {0.0: given}
        if not all(isinstance(values, Mapping) for values in given.values()):
            raise InputError(
                'Give `truth` as {"beta": 1.7}, or from each time on, as '
                '{0: {"beta": 1.7}, 25: {"beta": 0.9}}.'
            )
        regimes: dict[float, dict[str, float]] = {}
        held: dict[str, float] = {}
        for time in sorted(given, key=self.times.clock.to_model):
            if self.windows:
                self.chosen(given[time].keys() - set(self.names))
            regimes[self.times.clock.to_model(time)] = held = held | dict(given[time])
        return replace(self, truth=regimes)

    @cached_property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The study's tables, with the defaults that the method had when it ran."""
        study, binding = self.manifest["study"], self.manifest["binding"]
        defaults = {key.split()[-1]: binding[key] for key in binding if key.startswith("[method] ")}
        return dict(study, method=defaults | study["method"])

    def true_values(self, window: int) -> Mapping[str, float]:
        """Those that held at the end of a window."""
        earlier = [time for time in self.truth if time < self.windows[window - 1]["end"]]
        return self.truth[max(earlier)] if earlier else {}

    @property
    def windows(self) -> list[dict[str, Any]]:
        windows: list[dict[str, Any]] = self.summary["windows"]
        return windows

    def number(self, window: int | None) -> int:
        """That window if it is finished; the last for None."""
        if not (count := len(self.windows)):
            raise InputError(f"{self.files} has no finished window yet. Run the study first.")
        window = count if window is None else window
        if window not in range(1, count + 1):
            raise InputError(
                f"{self.files} has {count} finished windows, numbered from 1, "
                f"so none is number {window!r}."
            )
        return int(window)

    @cached_property
    def names(self) -> list[str]:
        return list(self.windows[-1]["parameters"]) if self.windows else []

    @property
    def has_experiments(self) -> bool:
        return self.manifest["study"]["observations"].get("experiment") is not None

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return estimates_of(self.windows)

    @cached_property
    def fields(self) -> dict[str, list[str]]:
        """The items of each field, and of each other vector that is too long to list."""
        mapped = self.manifest.get("prior", {}).get("points", {}) if self.windows else {}
        own = {name: [f"{name}[{i}]" for i in range(len(axes[0]))] for name, axes in mapped.items()}
        return own | long_vectors(self.names)

    @cached_property
    def shown(self) -> dict[str, str]:
        """The parameters that tables list, each with a remark if it stands for a field."""
        return summed_up(self.windows[-1]["parameters"]) if self.windows else {}

    @property
    def listed(self) -> list[str]:
        """Those that stand for themselves alone."""
        return [name for name, remark in self.shown.items() if not remark]

    def chosen(self, names: str | Iterable[str] | None) -> list[str]:
        """Scalar parameters, by default those `shown`. `xi` stands for xi[0], xi[1], ..."""
        if names is None:
            return list(self.shown)
        found = []
        for name in [names] if isinstance(names, str) else names:
            own = [each for each in self.names if name in (each, each.rpartition("[")[0])]
            if not own:
                raise InputError(
                    f"There is no parameter {name!r}. {suggest(str(name), self.names)}"
                )
            found += own
        return list(dict.fromkeys(found))

    def series(self, key: str) -> Floats:
        """A number from each window's entry, with NaN where it has none."""
        return np.array([window[key] for window in self.windows], dtype=float)

    def table(self, kind: str, window: int | None = None) -> pa.Table:
        """One of the run folder's tables, for one window or for all."""
        return read_table(self.files, kind, [window] if window else range(1, len(self.windows) + 1))

    def sample(self, kind: str, window: int) -> Sample:
        """The `members` after a window, or those `predicted` before it."""
        table = self.table(kind, window)
        if later := [name for name in self.names if name not in table.column_names]:
            raise InputError(f"Window {window} has no {later[0]} yet. Choose a later window.")
        values = np.column_stack([table[name].to_numpy() for name in self.names])
        return Sample(values, table[spare("weight", self.names)].to_numpy())

    @cached_property
    def readings(self) -> dict[str, Floats]:
        """Every datum with weight, in order of time, with the forecast that was made for it."""
        return {name: column[weighted(self.data)] for name, column in self.data.items()}

    @cached_property
    def data(self) -> dict[str, Floats]:
        """The same, with those that have no weight."""
        columns = ["window", "time", "channel", "value", "floor", "censored", "mean", "low", "high"]
        parts = []
        for window in self.windows:
            part = self.table("data", window["index"])
            if "censored" not in part.column_names:  # format 1
                part = part.append_column("censored", pa.array(np.zeros(len(part), np.int8)))
            parts.append(part.select(columns))
        table = pa.concat_tables(parts)
        return {name: table[name].to_numpy() for name in columns}

    @cached_property
    def fitted(self) -> Floats:
        """The model's output for each of the readings, or NaN where none is stored."""
        stored = read_fitted(self.files, len(self.windows))
        values = np.full(len(self.data["window"]), np.nan)
        values[np.isin(self.data["window"], stored["window"].unique())] = stored["fitted"]
        return values[weighted(self.data)]

    @property
    def revised(self) -> bool:
        """Whether there is hindsight and a fitted curve: not with `windowed`, or in format 1."""
        return bool(np.isfinite(self.fitted).any())

    @cached_property
    def hindsight(self) -> pd.DataFrame:
        return read_hindsight(self.files, self.windows)

    @cached_property
    def units(self) -> dict[str, str]:
        return by_value(units_of(self.manifest), self.summary)

    def labelled(self, name: str) -> str:
        """A parameter's name, with its unit."""
        return with_unit(name, self.units.get(name, ""))

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """Each scalar's prior by itself. A stored ensemble's study may give none."""
        priors: dict[str, Prior] = {}
        for name, line in self.manifest["study"]["parameters"].items():
            if not isinstance(line, dict) or "column" in line:  # a constant
                continue
            spec = Parameter.model_validate(line)
            scalars = [name] if spec.size is None else [f"{name}[{i}]" for i in range(spec.size)]
            alone = Prior.of({name: spec.model_copy(update={"size": None, "guess": None})})
            priors |= dict.fromkeys(scalars, alone)
        for name, spread in self.manifest.get("prior", {}).get("spreads", {}).items():
            priors[name] = replace(priors[name], spread=np.array([spread]))
        return with_experiments(priors, self.summary) if self.has_experiments else priors

    def prior_deviations(self, names: list[str]) -> Floats:
        """Before any data, and of the logarithm where the prior is logarithmic."""
        if not self.priors:
            return np.asarray(self.sample("predicted", 1).values.std(axis=0))[
                [self.names.index(name) for name in names]
            ]
        scores = np.asarray(ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES), float)[:, None]
        distinct = {id(self.priors[name]): self.priors[name] for name in names}
        found = {key: (p.standard_of(scores) * p.spread).std() for key, p in distinct.items()}
        return np.array([found[id(self.priors[name])] for name in names])

    def logarithmic(self, name: str) -> bool:
        return name in self.priors and bool(self.priors[name].logarithmic[0])

    @cached_property
    def first_intervals(self) -> dict[str, tuple[float, float]]:
        """Each parameter's central 90% before any data."""
        scores = ndtri(np.array(INTERVAL))[:, None]
        ends = {name: prior.from_scores(scores)[:, 0] for name, prior in self.priors.items()}
        if not ends.keys() >= set(self.names):
            first = self.sample("predicted", 1)
            spread = band(first.values, first.weights)
            ends = dict(zip(self.names, np.c_[spread.low, spread.high], strict=True)) | ends
        return {name: (float(ends[name][0]), float(ends[name][1])) for name in self.names}

    @cached_property
    def times(self) -> Times:
        return Times.of(self.manifest, self.summary)

    @cached_property
    def start(self) -> float:
        """Where charts begin: after any warm-up, at most a window before the first datum."""
        ends, first = self.series("end"), self.readings["time"].min()
        length = np.median(np.diff(ends)) if len(ends) > 1 else ends[0] - first
        return float(max(first - length, 0)) if length else 0.0

    @cached_property
    def time_axis(self) -> Axis:
        ends = self.times.places([self.start, self.windows[-1]["end"]])
        axis = spanning(self.times.word, ends, pad=0.015)
        if (clock := self.times.clock).dated:
            return replace(axis, label="", scale="date")
        return replace(axis, label=axis.label + f" since {clock.origin:.12g}" * bool(clock.origin))
