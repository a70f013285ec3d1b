"""The report's verdict after each window of a run in progress. It reads each window once."""

from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.report.findings import judged
from smud_ray.report.verdict import Verdict
from smud_ray.report.view import View, weighted
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.tables import read_table

# What takes most of a record's memory, and has no bearing on the verdict.
_BULK = ("forecast", "parameters", "noise", "predictions")


class RunningVerdict:
    """`summary` is that of the windows so far, without their estimates and forecasts."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._records: list[dict[str, Any]] = []
        self._readings: dict[str, Floats] = {}
        self._fitted: dict[int, Floats] = {}
        self._fitted_through = 0
        self.summary: dict[str, Any] = {}

    def catch_up(self, manifest: dict[str, Any], last: dict[str, Any] | None = None) -> None:
        """Take in the windows that are new. Giving the `last` record may spare reading it."""
        known = len(self._records)
        next_one = [last] if last and last["index"] == known + 1 else []
        records = next_one or reader.read_records(self._files, after=known)
        if records:
            new = View(self._files, manifest, {"windows": records}).data
            old = self._readings or {key: column[:0] for key, column in new.items()}
            self._readings = {key: np.append(old[key], column) for key, column in new.items()}
        self._records += [{k: v for k, v in each.items() if k not in _BULK} for each in records]
        self.summary = reader.summarise(manifest, self._records)

    def verdict(self) -> Verdict:
        rows = weighted(self._readings) if self._readings else slice(None)
        readings = {key: column[rows] for key, column in self._readings.items()}
        return judged(self.summary, readings, lambda: self._fit()[rows])

    def _fit(self) -> Floats:
        """As `View.fitted`."""
        stored = {f"fitted/{name}" for name in self._files.names("fitted")}
        windows = len(self._records)
        for window in range(self._fitted_through + 1, windows + 1):
            if reader.numbered("fitted", window, "parquet") in stored:
                table = read_table(self._files, "fitted", [window])
                for number, outputs in zip(table["data_window"], table["outputs"], strict=True):
                    self._fitted[number.as_py()] = outputs.values.to_numpy()
        self._fitted_through, order = windows, sorted(self._fitted)
        values = np.full(len(self._readings["window"]), np.nan)
        if order:
            fitted = np.concatenate([self._fitted[window] for window in order])
            values[np.isin(self._readings["window"], order)] = fitted
        return values
