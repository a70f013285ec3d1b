"""The results of a run. Reading them needs no Ray."""

import copy
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smud_ray.errors import InputError, suggest
from smud_ray.inference.summaries import resample
from smud_ray.report import (
    density_charts,
    experiment_charts,
    field_charts,
    fit_charts,
    forecast_charts,
    history_charts,
)
from smud_ray.report.chart import Chart
from smud_ray.report.experiments import leading
from smud_ray.report.inference_data import inference_data, replicates
from smud_ray.report.view import Truth, View
from smud_ray.store.files import Files, files_at
from smud_ray.store.hindsight import estimates_of, read_hindsight
from smud_ray.store.tables import spare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None

# Draws carry this attribute, with their window, if they do not hold for the whole record.
HOLD_AT = "smud_ray.hold_at"


class Result:
    """The windows that were finished when it was made. `run` and `open_run` make one.

    Each `plot_` method returns a new matplotlib `Figure` with one of the report's figures. In them,
    `names` chooses parameters, and `window` counts from 1 and is the last unless given. `truth`
    holds values to draw beside the estimates: `{"beta": 1.7}`, or from each model time on,
    `{0: {"beta": 1.7}, 25: {"beta": 0.9}}`.
    """

    def __init__(self, files: Files) -> None:
        self._view = View.of(files)

    def to_dict(self) -> dict[str, Any]:
        """What `smud show --json` prints."""
        return copy.deepcopy(self._view.summary)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each window and parameter: the MUD point, the mean and the central 90%."""
        return estimates_of(self._view.windows)

    @cached_property
    def hindsight(self) -> pd.DataFrame:
        """Like `estimates`, but each row rests on all the data so far, also on later windows'."""
        return read_hindsight(self._view.files, self._view.windows)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each window: its status, q, E(r), KL, the controls taken and the cost."""
        frame: pd.DataFrame = self._view.table("diagnostics").to_pandas()
        return frame

    def members(self, window: int | None = None) -> pd.DataFrame:
        """The updated density after a window, the last by default: a `weight` and the values."""
        frame: pd.DataFrame = self._view.table("members", self._view.number(window)).to_pandas()
        frame = frame.drop(columns=spare("window", self._view.names))
        if self._moves(self._view.number(window)):
            frame.attrs[HOLD_AT] = self._view.number(window)
        return frame

    def draws(self, count: int = 1000, window: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Equally weighted draws from `members`, in random order."""
        return self._drawn(count, window, seed).reset_index(drop=True)

    def to_arviz(self, count: int = 1000, window: int | None = None, seed: int = 0) -> Any:
        """`draws` as one chain, with the data up to that window, their replicates and their
        likelihood. It needs the extra `arviz`.
        """
        view, draws = self._view, self._drawn(count, window, seed)
        data = pd.concat(view.table("data", i + 1).to_pandas() for i in range(view.number(window)))
        found = replicates(view.files, view.number(window), draws.index.to_numpy(), data, seed)
        return inference_data(draws, data, view.manifest["study"]["parameters"], found)

    def plot_hindsight(self, names: Names = None, *, truth: Truth | None = None) -> "Figure":
        """Each parameter's history as all the data tell it, with its 90% interval and changes."""
        view = self._drawable(truth)
        if view.has_experiments:
            return _draw(experiment_charts.history(view, _chosen(view, names), revised=True))
        return _draw(history_charts.hindsight(view, view.chosen(names)))

    def plot_fit(self, columns: Names = None) -> "Figure":
        """The fitted curve over the data. `columns` is as for `plot_forecasts`."""
        fit = experiment_charts.fits if self._view.has_experiments else fit_charts.fit
        return _draw(fit(self._drawable(), columns))

    def plot_parameters(self, names: Names = None, *, truth: Truth | None = None) -> "Figure":
        """Each parameter as estimated at the time, with its 90% interval and its changes."""
        view = self._drawable(truth)
        if view.has_experiments:
            return _draw(experiment_charts.history(view, _chosen(view, names)))
        return _draw(history_charts.parameters(view, view.chosen(names)))

    def plot_forecasts(self, columns: Names = None) -> "Figure":
        """The data against the forecasts made before them, with residuals.

        `columns` names columns of the data, or outputs. By default all, or a few out of many.
        """
        if self._view.has_experiments:
            return self.plot_fit(columns)
        return _draw(forecast_charts.forecasts(self._drawable(), columns))

    def plot_residuals(self) -> "Figure":
        """All series at once: their standardised residuals over time, and by series."""
        return _draw(forecast_charts.overview(self._of_one_clock()))

    def plot_densities(
        self, names: Names = None, *, window: int | None = None, truth: Truth | None = None
    ) -> "Figure":
        """Each parameter's initial and updated densities, with the MUD point."""
        view = self._drawable(truth)
        return _draw(density_charts.densities(view, _chosen(view, names), view.number(window)))

    def plot_pairs(
        self, names: Names = None, *, window: int | None = None, truth: Truth | None = None
    ) -> "Figure":
        """Draws of the parameters in pairs. By default, of the five most correlated."""
        view = self._drawable(truth)
        chosen = None if names is None else view.chosen(names)
        return _draw(density_charts.pairs(view, chosen, view.number(window)))

    def plot_field(self, name: str, *, window: int | None = None) -> "Figure":
        """A field's mean, its deviation, and the share of its variance that the data removed."""
        view = self._drawable()
        if name not in view.fields:
            raise InputError(f"There is no field {name!r}. {suggest(str(name), view.fields)}")
        return _draw(field_charts.maps(view, name, view.number(window)))

    def plot_qoi(self, *, window: int | None = None) -> "Figure":
        """The predicted and observed densities of the QoI; by default, of the last QoI there is."""
        view = self._of_one_clock()
        return _draw(density_charts.qoi(view, None if window is None else view.number(window)))

    def plot_diagnostics(self) -> "Figure":
        """E(r), KL, the effective size and q by window, with thresholds and the controls taken."""
        return _draw(history_charts.diagnostics(self._of_one_clock()))

    def plot_cost(self) -> "Figure":
        """The model runs and the seconds that each window took."""
        return _draw(history_charts.cost(self._of_one_clock()))

    def write_report(self, path: str | os.PathLike[str], *, truth: Truth | None = None) -> Path:
        """Write the page of `smud report` to a file, also of a run that is only in memory."""
        from smud_ray.report.page import save_page

        return save_page(self._view.beside(truth), Path(path))

    def __repr__(self) -> str:
        view = self._view
        return f"<Result of {view.summary['method']}: {len(view.windows)} windows, {view.files}>"

    def _repr_html_(self) -> str:
        from smud_ray.report.page import fragment

        return fragment(self._view)

    def _drawn(self, count: int, window: int | None, seed: int) -> pd.DataFrame:
        """Each draw has the index of its member."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count is {count!r}. Ask for a whole number of draws, 1 or more.")
        members, rng = self.members(window), np.random.default_rng(seed)
        weights = members.pop(spare("weight", self._view.names)).to_numpy()
        return members.iloc[rng.permutation(resample(weights, count, rng))]

    def _moves(self, window: int) -> bool:
        """Whether a run with constant values is not what was fitted up to that window."""
        study, lines = self._view.manifest["study"], self._view.manifest["study"]["parameters"]
        drifts = [line.get("drifts") for line in lines.values() if isinstance(line, dict)]
        return bool(
            any(change["window"] <= window for change in self._view.summary["changes"])
            or any(each in ("gradual", "trend") for each in drifts)
            or study["model"].get("state_noise")
        )

    def _of_one_clock(self) -> View:
        if self._view.has_experiments:
            raise InputError(
                "A study with `experiment` has no such figure. Use `plot_fit` or `plot_parameters`."
            )
        return self._drawable()

    def _drawable(self, truth: Truth | None = None) -> View:
        self._view.number(None)
        return self._view.beside(truth)


def open_run(path: str | os.PathLike[str]) -> Result:
    """Read a run folder, also one that is still being written."""
    return Result(files_at(path))


def _chosen(view: View, names: Names) -> list[str]:
    """Of many experiments, by default the population and those that stand out."""
    return leading(view.summary) if names is None else view.chosen(names)


def _draw(chart: Chart) -> "Figure":
    from smud_ray.report.figure import draw  # matplotlib takes half a second to import.

    return draw(chart)
