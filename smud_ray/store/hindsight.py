"""The past as all the data so far tell it.

No finished window is written again. Each window stores what it revises, and these readers put the
revisions together.
"""

from typing import Any

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.store.files import Files
from smud_ray.store.tables import ESTIMATE, read_table


def estimates_of(windows: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each parameter in each of the summary's windows."""
    rows = [
        {"window": window["index"], "end": window["end"], "parameter": name, **estimate}
        for window in windows
        for name, estimate in window["parameters"].items()
    ]
    return pd.DataFrame(rows, columns=["window", "end", "parameter", *ESTIMATE])


def read_hindsight(files: Files, windows: list[dict[str, Any]]) -> pd.DataFrame:
    """The estimates of the summary's windows, with each revision in its place."""
    table, columns = estimates_of(windows), list(ESTIMATE)
    if not windows:
        return table
    # A window lacks the parameters of experiments that came after it.
    places, names = pd.factorize(table["parameter"])
    cells = table["window"].to_numpy() - 1, places
    values, place_of = (
        np.empty((len(windows), len(names), len(columns))),
        {n: i for i, n in enumerate(names)},
    )
    values[cells] = table[columns]
    for row in read_table(files, "hindsight", _stored(files, "hindsight", len(values))).to_pylist():
        stretch = slice(row["first"] - 1, row["last"])
        values[stretch, place_of[row["parameter"]]] = [row[key] for key in columns]
    table[columns] = values[cells]
    return table


def read_fitted(files: Files, windows: int) -> pd.DataFrame:
    """The latest fit of each datum that has one: `window`, `time`, `channel` and `fitted`."""
    found: dict[int, Floats] = {}
    for window in reversed(_stored(files, "fitted", windows)):
        if window not in found:  # Otherwise a later window has revised all that this one said.
            table = read_table(files, "fitted", [window])
            for number, outputs in zip(table["data_window"], table["outputs"], strict=True):
                found.setdefault(number.as_py(), outputs.values.to_numpy())
    columns = ["window", "time", "channel"]
    parts: list[pd.DataFrame] = [
        read_table(files, "data", [window]).select(columns).to_pandas().assign(fitted=found[window])
        for window in sorted(found)
    ]
    if not parts:
        return pd.DataFrame(columns=[*columns, "fitted"])
    return pd.concat(parts, ignore_index=True)


def _stored(files: Files, kind: str, windows: int) -> list[int]:
    """The finished windows that have such a table. Those of format 1 have none."""
    stems = (name.removesuffix(".parquet") for name in files.names(kind))
    return [int(stem) for stem in stems if stem.isdigit() and int(stem) <= windows]
