"""From a study's rows to the packets that its model and method can take."""

from dataclasses import replace

import numpy as np

from smud_ray.errors import InputError
from smud_ray.forward.setup import Setup
from smud_ray.inference.methods import METHODS
from smud_ray.settings.clock import Clock
from smud_ray.settings.methods import DEFAULT
from smud_ray.study.observations import Observations, Rows
from smud_ray.study.packets import Channel, Packet
from smud_ray.study.spec import StudySpec
from smud_ray.study.windows import Position, cut, last_time_is_full


def observe(setup: Setup, rows: Rows, channels: tuple[Channel, ...]) -> Observations:
    study, observed = setup.study, rows.observe(channels)
    if observed.readings.unweighted.any():
        study.require_predictions()
    if not METHODS[study.method.name].estimates_noise:
        observed = _with_given_noise(setup, observed, channels)
    if setup.ensemble:
        ensemble = setup.ensemble.bind(setup.prior, channels, study.observations)
        readings, warnings = ensemble.screen(observed.readings)
        observed = replace(observed, readings=readings, warnings=observed.warnings + warnings)
    return observed


def _with_given_noise(
    setup: Setup, observed: Observations, channels: tuple[Channel, ...]
) -> Observations:
    """For a method that knows only the paper's noise."""
    study, readings, kinds = setup.study, observed.readings, setup.noise_kinds(channels)
    keeps = f"{study.method.name} keeps the paper's noise, which is independent and Gaussian"
    other = f'name = "{DEFAULT}" under [method]'
    for kind in [kind for kind in kinds if kind not in ("auto", "independent")]:
        raise study.error(
            ["observations", "noise"], f'{keeps}, not "{kind}". Remove `noise`, or set {other}.'
        )
    if readings.censored.any():
        raise study.error(
            ["method", "name"],
            f"{keeps}, and cannot use the censored readings of {data_label(study)}, such as <0.5. "
            f"List them under `missing` to leave them out, or set {other}.",
        )
    if np.isnan(readings.floor).any():
        raise study.error(
            ["observations", "sigma"],
            f"{study.method.name} cannot estimate σ. Give the noise, as in sigma = 0.1.",
        )
    described = {key: text for key, text in observed.described.items() if key != "noise"}
    asked = "noise" in study.observations.model_fields_set and "auto" in kinds
    said = (f'{keeps}, so noise = "auto" learns nothing. To learn it, set {other}.',) * asked
    return replace(observed, described=described, warnings=observed.warnings + said)


def packets_of(
    study: StudySpec, rows: Rows, observed: Observations, after: Position, *, final: bool = True
) -> list[Packet]:
    seen = _last_time(study, rows, observed)
    return cut(observed.readings, edges_of(study), study.limits, after, seen, final=final)


def edges_of(study: StudySpec) -> float | list[float] | None:
    """The study's `window` in model time."""
    window, clock = study.observations.window, Clock.of(study.observations)
    return [clock.to_model(edge) for edge in window] if isinstance(window, tuple) else window


def has_ended(
    study: StudySpec, rows: Rows, observed: Observations, channels: tuple[Channel, ...]
) -> bool:
    """Whether the data have reached the study's `end`."""
    if rows.has_readings_after_end(channels) if _runs_ahead(study) else rows.ended:
        return True
    reached = _last_time(study, rows, observed) >= Clock.of(study.observations).last
    return reached and last_time_is_full(observed.readings)


def _runs_ahead(study: StudySpec) -> bool:
    """Whether a row may be there for its forcing alone, with its readings yet to come."""
    forcing, file = study.forcing, study.observations.file
    if forcing is None:
        return False
    return forcing.is_beside_observations or (isinstance(file, str) and file in forcing.files)


def _last_time(study: StudySpec, rows: Rows, observed: Observations) -> float:
    return float((observed.readings.time if _runs_ahead(study) else rows.times)[-1])


def data_label(study: StudySpec) -> str:
    file = study.observations.file
    return file if isinstance(file, str) else "The DataFrame"


def no_data(study: StudySpec, source: str) -> InputError:
    return study.error(
        ["observations"],
        f"{source} has no values to use. Rows count only after `start` (0 unless "
        "given), up to `end`, and where `where` holds. Check those and `columns`.",
    )
