"""The σ that a study states for each output, and so for each reading."""

from collections.abc import Sequence

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.settings.observations import (
    COUNT_KINDS,
    Noise,
    ObservationSettings,
    RelativeNoise,
)
from smud_ray.study.packets import NO_WEIGHT
from smud_ray.tables import Table


def noise_by_output(settings: ObservationSettings, outputs: Sequence[str]) -> dict[str, Noise]:
    sigma = settings.sigma
    if not isinstance(sigma, dict):
        return dict.fromkeys(outputs, sigma)
    for name in [name for name in sigma if name not in outputs]:
        hint = suggest(name, [*outputs, *RelativeNoise.model_fields])
        raise InputError(f"[observations] sigma: {name!r} is no observed output. {hint}")
    sigma = {
        name: "estimate" for name in outputs if settings.noise_kind(name) in COUNT_KINDS
    } | sigma
    for name in [name for name in outputs if name not in sigma]:
        raise InputError(
            f'[observations] sigma: the output {name!r} has none. Add a number, or "estimate".'
        )
    return sigma


def sigma_of(
    table: Table, noise: Noise, column: str | int, rows: Ints, values: Floats
) -> tuple[Floats | float, float]:
    """The absolute and the relative part of σ."""
    if isinstance(noise, RelativeNoise):
        if not noise.floor and (values == 0).any():
            raise InputError(
                f"{table.place(int((values == 0).argmax()), column, rows)}: the value is 0, so "
                f"its σ would be 0. Write sigma = {{ relative = {noise.relative:g}, floor = "
                "... } with a floor above 0."
            )
        return noise.floor, noise.relative
    if not isinstance(noise, str) or noise == "estimate":
        return (np.nan if isinstance(noise, str) else noise), 0.0
    if noise.replace(".", "", 1).isdecimal() and not table.has(noise):
        raise InputError(f'{table.label} has no column "{noise}". Write sigma = {noise}.')
    sigma = table.numbers(noise, rows)
    faulty = ~np.isnan(values) & ~(sigma > 0)
    if faulty.any():
        row = int(faulty.argmax())
        found = "missing" if np.isnan(sigma[row]) else f"{sigma[row]:g}"
        raise InputError(
            f"{table.place(row, noise, rows)}: σ is {found}, and must be above 0 wherever "
            "there is a value. Correct it, or give `sigma` as a number."
        )
    return np.minimum(sigma, NO_WEIGHT), 0.0
