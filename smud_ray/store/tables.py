"""A window's Parquet tables. Each kind has a folder, which pandas reads as one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Sample
from smud_ray.store.files import Files
from smud_ray.store.reader import damaged, numbered
from smud_ray.store.step import Step
from smud_ray.study.packets import Channel, ExperimentPacket, Packet, Readings

ESTIMATE = ("mud", "mean", "low", "high")

_ROW_GROUP_BYTES = 8_000_000
_DIAGNOSTICS = pa.schema(
    {
        "window": pa.int64(),
        "end": pa.float64(),
        "status": pa.string(),
        "reason": pa.string(),
        "drift": pa.bool_(),
        "components": pa.int64(),
        "expected_ratio": pa.float64(),
        "kl": pa.float64(),
        "effective_fraction": pa.float64(),
        "controls": pa.list_(pa.string()),
        "member_windows": pa.int64(),
        "failed_runs": pa.int64(),
        "seconds": pa.float64(),
        "model_seconds": pa.float64(),
    }
)
_HINDSIGHT = pa.schema(
    {"window": pa.int64(), "parameter": pa.string(), "first": pa.int64(), "last": pa.int64()}
    | dict.fromkeys(ESTIMATE, pa.float64())
)
_EXPERIMENTS = pa.schema(
    {
        "window": pa.int64(),
        "experiment": pa.string(),
        "own_window": pa.int64(),
        "t0": pa.float64(),
        "end": pa.float64(),
        "readings": pa.int64(),
        "constants": pa.list_(pa.float64()),
    }
)
_FITTED = pa.schema(
    {"window": pa.int64(), "data_window": pa.int64(), "outputs": pa.list_(pa.float64())}
)


def tables_of(
    step: Step, packet: Packet, record: Mapping[str, Any], channels: tuple[Channel, ...]
) -> dict[str, Iterable[pa.Table]]:
    """Each kind of table, as the row groups of its file."""
    update, window, names = step.update, packet.index, list(record["parameters"])
    estimates = [
        {"window": window, "end": packet.end, "parameter": name, **estimate}
        for name, estimate in record["parameters"].items()
    ]
    stretches = [{"window": window, **vars(stretch)} for stretch in update.hindsight] or [
        {"first": window, "last": window, **estimate} for estimate in estimates
    ]
    timings = {"window": window, "seconds": step.seconds, "model_seconds": step.tally.seconds}
    predicted = _members(window, update.predicted.members, names)
    return {
        **({"experiments": [_experiments(packet)]} if packet.experiments else {}),
        "estimates": [pa.Table.from_pylist(estimates)],
        "hindsight": [pa.Table.from_pylist(stretches, _HINDSIGHT)],
        "fitted": [_fitted(window, update.fitted)],
        "diagnostics": [pa.Table.from_pylist([{**record, **timings}], _DIAGNOSTICS)],
        "data": [_data(packet, step, channels)],
        "members": [_members(window, update.members, names)],
        "predicted": [predicted.append_column(spare("qoi", names), _rows(update.predicted.qoi))],
        "outputs": _outputs(window, update.predicted.outputs),
    }


def write_table(files: Files, kind: str, window: int, groups: Iterable[pa.Table]) -> None:
    remaining = iter(groups)
    first = next(remaining)
    repetitive = [field.name for field in first.schema if field.type in (pa.int64(), pa.string())]
    with (
        files.writing(numbered(kind, window, "parquet")) as file,
        pq.ParquetWriter(file, first.schema, use_dictionary=repetitive) as writer,
    ):
        writer.write_table(first)
        for group in remaining:
            writer.write_table(group)


def read_table(files: Files, kind: str, windows: Iterable[int]) -> pa.Table:
    parts = []
    for name in (numbered(kind, window, "parquet") for window in windows):
        try:
            parts.append(pq.ParquetFile(pa.BufferReader(files.read(name))).read(use_threads=False))
        except (OSError, pa.ArrowException) as error:
            raise damaged(files, name, error) from None
    return pa.concat_tables(parts, promote_options="default") if parts else pa.table({})


def read_readings(files: Files, windows: Iterable[int], channels: tuple[Channel, ...]) -> Readings:
    table = read_table(files, "data", windows)
    columns = (table[name].to_numpy() for name in ("time", "channel", "value", "floor", "relative"))
    time, channel, value, floor, relative = columns
    # Windows that were stored in format 1 have no such column.
    sides = table["censored"].fill_null(0).to_numpy() if "censored" in table.column_names else None
    return Readings.of(channels, time, channel, value, floor, relative, sides)


def read_experiments(
    files: Files, window: int, channels: tuple[Channel, ...]
) -> list[ExperimentPacket]:
    """Those that had data in a window."""
    readings, first, found = read_readings(files, [window], channels), 0, []
    for row in read_table(files, "experiments", [window]).to_pylist():
        own, first = readings[first : first + row["readings"]], first + row["readings"]
        packet = Packet(row["own_window"], row["t0"], row["end"], own)
        found.append(ExperimentPacket(row["experiment"], np.array(row["constants"]), packet))
    return found


def read_packet(
    files: Files, window: int, t0: float, end: float | None, channels: tuple[Channel, ...]
) -> Packet:
    """With no `end`, it ends at its last reading."""
    readings = read_readings(files, [window], channels)
    parts = read_experiments(files, window, channels) if files.names("experiments") else []
    end = float(readings.time.max()) if end is None else end
    return Packet.joint(window, end, parts) if parts else Packet(window, t0, end, readings)


def spare(column: str, parameters: Sequence[str]) -> str:
    """Our column's name, with underscores in front if a parameter has taken it."""
    return spare(f"_{column}", parameters) if column in parameters else column


def _members(window: int, sample: Sample, names: list[str]) -> pa.Table:
    columns = {
        spare("window", names): np.full(len(sample.weights), window),
        spare("weight", names): sample.weights,
    }
    return pa.table(columns | dict(zip(names, sample.values.T, strict=True)))


def _data(packet: Packet, step: Step, channels: tuple[Channel, ...]) -> pa.Table:
    readings = packet.readings
    kinds = {"output": pa.string(), "sensor": pa.int64(), "column": pa.string()}
    described = {
        key: pa.array([getattr(channel, key) for channel in channels], kind).take(readings.channel)
        for key, kind in kinds.items()
    }
    if parts := packet.experiments:
        owners = np.arange(len(parts)).repeat([len(each.packet) for each in parts])
        described["experiment"] = pa.array([each.name for each in parts]).take(owners)
    return pa.table(
        {
            "window": np.full(len(readings), packet.index),
            "time": readings.time,
            "channel": readings.channel,
            **described,
            "value": readings.value,
            "floor": readings.floor,
            "relative": readings.relative,
            "censored": readings.censored,
            **vars(step.update.forecast),
        }
    )


def _experiments(packet: Packet) -> pa.Table:
    rows = [
        (packet.index, part.name, own.index, own.t0, own.end, len(own), part.constants.tolist())
        for part, own in ((each, each.packet) for each in packet.experiments)
    ]
    return pa.table([list(column) for column in zip(*rows, strict=True)], schema=_EXPERIMENTS)


def _fitted(window: int, fitted: Sequence[Floats]) -> pa.Table:
    revised = np.arange(window - len(fitted), window) + 1
    return pa.table([np.full(len(fitted), window), revised, list(fitted)], schema=_FITTED)


def _outputs(window: int, outputs: Floats) -> Iterator[pa.Table]:
    """In pieces, so that writing never holds a second copy of a large matrix."""
    height = max(1, _ROW_GROUP_BYTES // (8 * outputs.shape[1]))
    for first in range(0, max(len(outputs), 1), height):
        part = outputs[first : first + height]
        yield pa.table({"window": np.full(len(part), window), "outputs": _rows(part)})


def _rows(matrix: Floats) -> pa.ListArray:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, np.ravel(matrix).astype(float, copy=False))
