"""A run's draws and data, laid out as ArviZ wants them."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.store import codec, reader
from smud_ray.store.files import Files
from smud_ray.store.tables import spare

if TYPE_CHECKING:
    from smud_ray.inference.pooled.output.replicates import Replicates

_log = logging.getLogger("smud_ray")

_SAMPLE = ("chain", "draw")
# An error of the emulator that has this share of a reading's variance moves its log likelihood by
# about a third.
_ROUGH = 0.1


def replicates(
    files: Files, window: int, members: Ints, data: pd.DataFrame, seed: int
) -> "Replicates | None":
    """Of the last rows of `data`, from the window's checkpoint. It loads no pickle."""
    from smud_ray.inference.pooled.output.replicates import Replicates
    from smud_ray.inference.pooled.state import PooledState
    from smud_ray.inference.stored import StoredState

    state = None
    for kind in (PooledState, StoredState):
        with suppress(InputError, codec.LayoutError):
            saved = reader.read_checkpoint(files, reader.checkpoint_name(files, window))
            if saved.startswith(codec.MAGIC):
                [whole] = codec.decode(saved, {"state": kind}, lambda _: None)
                state = getattr(whole, "inner", whole)
    values = state.fit.segment.readings.value if state else np.zeros(0)
    if not state or not np.array_equal(values, data["value"].to_numpy()[-len(values) :]):
        _log.warning(
            "Window %d has no checkpoint with an emulator of its readings, so ArviZ gets no "
            "`posterior_predictive` and no `log_likelihood`.",
            window,
        )
        return None
    found = Replicates.of(state, members, np.random.default_rng(seed))
    if len(values) < len(data):
        _log.warning(
            "`posterior_predictive` and `log_likelihood` cover the last %d of the %d readings: "
            "those from window %d on, which the method still replays.",
            *(len(values), len(data), state.fit.segment.first),
        )
    if found.error > _ROUGH:
        _log.warning(
            "`posterior_predictive` and `log_likelihood` are rough. They come from the emulator, "
            "whose error is %.2g times the deviation of a reading.",
            np.sqrt(found.error),
        )
    return found


def inference_data(
    draws: pd.DataFrame,
    data: pd.DataFrame,
    parameters: Mapping[str, Any],
    found: "Replicates | None",
) -> Any:
    """From the run folder's `data`, and the study's `[parameters]`."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise InputError("to_arviz needs ArviZ: pip install 'smud-ray[arviz]'") from None

    lines = {name: line for name, line in parameters.items() if isinstance(line, dict)}
    sizes = {name: line.get("size") for name, line in lines.items() if not line.get("varies")}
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
    groups = {"posterior": posterior, "observed_data": _by_output(data, data["value"].to_numpy())}
    if found:
        last, sample = data[-found.readings.shape[1] :], {key: posterior[key] for key in _SAMPLE}
        tables = {"posterior_predictive": found.readings, "log_likelihood": found.log_likelihood}
        for group, values in tables.items():
            groups[group] = _by_output(last, values[None]).assign_coords(sample)
    tree = xarray.DataTree.from_dict(groups)
    # ArviZ 1, which needs Python 3.12, works on the tree itself.
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _by_output(data: pd.DataFrame, values: Floats) -> Any:
    """A variable for each output, from `values` whose last axis follows the rows of `data`."""
    import xarray

    found = xarray.Dataset()
    for output, rows in data.reset_index(drop=True).groupby("output", sort=False):
        along = f"{(label := _label(str(output)))}_reading"
        found[label] = (*_SAMPLE[: values.ndim - 1], along), values[..., rows.index]
        # Windows that were stored in format 1 have no column `censored`.
        described = rows.reindex(columns=["time", "column", "censored"]).fillna(0)
        for key, kind in zip(described, (float, str, int), strict=True):
            found.coords[f"{label}_{key}"] = along, described[key].to_numpy(kind)
        if "experiment" in rows:
            found.coords[f"{label}_experiment"] = along, rows["experiment"].to_numpy(str)
    return found


def _vector_of(column: str, sizes: Mapping[str, int | None]) -> str:
    """`xi` for xi[0], and a scalar's own name."""
    stem = column.rpartition("[")[0]
    return stem if sizes.get(stem) else column


def _label(name: str) -> str:
    """A tree takes a slash for a path."""
    return name.replace("/", "_")
