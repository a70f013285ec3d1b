"""A finished window as JSON."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Change, Detectable, Reported
from smud_ray.store.step import Step
from smud_ray.study.experiment_names import own_name
from smud_ray.study.packets import Channel, Packet, Readings, output_names


def record_of(
    step: Step, packet: Packet, names: tuple[str, ...], channels: tuple[Channel, ...]
) -> dict[str, Any]:
    update = step.update
    names = update.experiments.names if update.experiments else names
    estimates = np.column_stack([update.point, *vars(update.estimate).values()]).tolist()
    sigmas = [] if update.sigma is None else update.sigma.tolist()
    return {
        "index": packet.index,
        "end": packet.end,
        "status": "skipped" if update.skipped else "accepted",
        "reason": update.skipped,
        "drift": bool(update.drift),
        "components": int(update.components),
        "expected_ratio": _finite(update.expected_ratio),
        "kl": _finite(update.kl),
        "effective_fraction": _finite(update.effective_fraction),
        "controls": list(update.controls),
        "parameters": {
            name: dict(zip(("mud", "mean", "low", "high"), row, strict=True))
            for name, row in zip(names, estimates, strict=True)
        },
        "sigma": {
            name: sigma
            for name, sigma in zip(output_names(channels), sigmas, strict=False)
            if math.isfinite(sigma)
        },
        "noise": dict(zip(output_names(channels), update.noise, strict=False)),
        "forecast": _forecasts(update.forecast, packet, channels),
        "verification": asdict(update.verification) if update.verification else None,
        "process_noise": dict(update.process_noise),
        "detectable": _detectable(update.detectable, names),
        "warnings": [asdict(notice) for notice in update.notices],
        "changes": [_change(each, packet) for each in update.changes],
        **_experiments(update.experiments, packet),
        "last_time": float(packet.times[-1]),
        "member_windows": math.ceil(step.spent - 1e-6),
        "rounds": step.rounds,
        "failed_runs": step.tally.failed,
        "failures": [asdict(failure) for failure in step.tally.failures],
    } | _predictions(update.outputs, packet.readings, channels)


def _predictions(
    band: Band | None, readings: Readings, channels: tuple[Channel, ...]
) -> dict[str, Any]:
    """An entry only where some readings have no weight."""
    if band is None or not readings.unweighted.any():
        return {}
    rows = [
        {"name": channels[readings.channel[row]].column, "time": float(readings.time[row])}
        | {key: float(values[row]) for key, values in vars(band).items()}
        for row in np.flatnonzero(readings.unweighted)
    ]
    return {"predictions": rows}


def _detectable(found: Detectable | None, names: tuple[str, ...]) -> dict[str, Any] | None:
    if found is None:
        return None
    sizes = zip(names, found.sizes.tolist(), strict=True)
    return {"time": found.time, "shifts": {n: _finite(s) for n, s in sizes if not math.isnan(s)}}


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _change(change: Change, packet: Packet) -> dict[str, Any]:
    found = asdict(change) | {"parameters": list(change.parameters)}
    return {key: value for key, value in found.items() if key != "experiment" or packet.experiments}


def _experiments(reported: Reported | None, packet: Packet) -> dict[str, list[str]]:
    if reported is None:
        return {}
    names = [each.name for each in packet.experiments]
    return {"experiments": names, "common": [*reported.common], "stand_out": [*reported.stand_out]}


def _forecasts(band: Band, packet: Packet, channels: tuple[Channel, ...]) -> dict[str, Any]:
    """By output, or with several experiments by output[experiment]."""
    if not packet.experiments:
        return _by_output(band, packet.readings, channels)
    found, last = dict[str, Any](), 0
    for each in packet.experiments:
        rows = slice(last, last := last + len(each.packet))
        own = Band(*(values[rows] for values in vars(band).values()))
        outputs = _by_output(own, each.packet.readings, channels)
        found |= {own_name(name, each.name): outputs[name] for name in outputs}
    return found


def _by_output(band: Band, readings: Readings, channels: tuple[Channel, ...]) -> dict[str, Any]:
    """Lists shaped like the model's outputs, (T,) or (T, sensors), with None where no datum was."""
    forecast = {}
    for output, name in enumerate(output_names(channels)):
        own = [i for i, channel in enumerate(channels) if channel.output == name]
        rows = np.flatnonzero(readings.output == output)
        times, step = np.unique(readings.time[rows], return_inverse=True)
        forecast[name] = {"time": times.tolist()}
        for key, values in vars(band).items():
            grid = np.full((len(times), len(own)), np.nan)
            grid[step, readings.channel[rows] - own[0]] = values[rows]
            forecast[name][key] = _listed(grid[:, 0] if channels[own[0]].sensor is None else grid)
    return forecast


def _listed(values: Floats) -> Any:
    listed = values.astype(object)
    listed[~np.isfinite(values)] = None
    return listed.tolist()
