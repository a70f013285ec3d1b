"""A run's draws and data, laid out as ArviZ wants them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smud_ray.errors import InputError
from smud_ray.store.tables import spare

_SAMPLE = ("chain", "draw")


def inference_data(draws: pd.DataFrame, data: pd.DataFrame, parameters: Mapping[str, Any]) -> Any:
    """From the run folder's `data`, and the study's `[parameters]`."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise InputError("to_arviz needs ArviZ: pip install 'smud-ray[arviz]'") from None

    sizes = {name: line.get("size") for name, line in parameters.items() if isinstance(line, dict)}
    posterior = xarray.Dataset(coords={"chain": [0], "draw": np.arange(len(draws))})
    for name in dict.fromkeys(_vector_of(column, sizes) for column in draws.columns):
        label = _label(spare(name, _SAMPLE))
        if size := sizes.get(name):
            values = draws[[f"{name}[{i}]" for i in range(size)]].to_numpy()
            posterior[label] = (*_SAMPLE, f"{label}_dim_0"), values[None]
            posterior.coords[f"{label}_dim_0"] = np.arange(size)
        else:
            posterior[label] = _SAMPLE, draws[name].to_numpy()[None]
        if name in sizes and (unit := parameters[name].get("unit")):
            posterior[label].attrs["units"] = unit
    observed = xarray.Dataset()
    for output, rows in data.groupby("output", sort=False):
        along = f"{(label := _label(str(output)))}_reading"
        observed[label] = along, rows["value"].to_numpy()
        # Windows that were stored in format 1 have no column `censored`.
        described = rows.reindex(columns=["time", "column", "censored"]).fillna(0)
        for key, kind in zip(described, (float, str, int), strict=True):
            observed.coords[f"{label}_{key}"] = along, described[key].to_numpy(kind)
    tree = xarray.DataTree.from_dict({"posterior": posterior, "observed_data": observed})
    # ArviZ 1, which needs Python 3.12, works on the tree itself.
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _vector_of(column: str, sizes: Mapping[str, int | None]) -> str:
    """`xi` for xi[0], and a scalar's own name."""
    stem = column.rpartition("[")[0]
    return stem if sizes.get(stem) else column


def _label(name: str) -> str:
    """A tree takes a slash for a path."""
    return name.replace("/", "_")
