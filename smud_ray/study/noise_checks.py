"""Whether the readings and `sigma` suit the kind of noise that the study names."""

from collections.abc import Mapping, Sequence

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.settings.observations import (
    COUNT_KINDS,
    Noise,
    ObservationSettings,
    RelativeNoise,
)
from smud_ray.study.packets import Readings
from smud_ray.tables import Table

# Below this mean a Poisson count is visibly skewed (by 1/√30, about 0.2), and no longer normal.
_SMALL_COUNT = 30


def of_settings(settings: ObservationSettings, sigmas: Mapping[str, Noise]) -> None:
    """`sigmas` has an entry for each observed output."""
    for name in settings.noise if isinstance(settings.noise, dict) else ():
        if name not in sigmas:
            hint = suggest(name, sigmas)
            raise InputError(f"[observations] noise: {name!r} is no observed output. {hint}")
    for name, sigma in sigmas.items():
        kind = settings.noise_kind(name)
        if kind in COUNT_KINDS and sigma != "estimate":
            raise InputError(
                f'[observations] sigma: the noise of {name!r} is "{kind}", whose size follows '
                "from the counts. Remove `sigma`, or give it as a table of the other outputs."
            )
        if kind == "lognormal" and isinstance(sigma, RelativeNoise):
            raise InputError(
                f'[observations] sigma: the noise of {name!r} is "lognormal", which is relative '
                "already. Give the deviation of the logarithm, as in sigma = 0.1 for about 10%."
            )


def of_values(
    table: Table, column: str | int, rows: Ints, values: Floats, sides: Ints, kind: str
) -> None:
    """Refuses a value that this kind of noise cannot give."""
    if kind in COUNT_KINDS:
        wrong = (values < 0) | (values > np.floor(values)) | ((values == 0) & (sides < 0))
        need = "counts, which are whole and not negative"
        cure = "Correct it, list it under `missing`, or choose another `noise`."
    elif kind == "lognormal":
        wrong, need = values <= 0, "values above 0"
        cure = (
            "If it is too small to measure, write it as censored at the least value that can be "
            "measured, as in <0.01. Otherwise list it under `missing`, or choose another `noise`."
        )
    else:
        return
    for row in np.flatnonzero(wrong)[:1]:
        cell = table.strings(column, rows[row : row + 1])[0].as_py()
        raise InputError(
            f'{table.place(row, column, rows)}: the value is {cell}, and noise = "{kind}" needs '
            f"{need}. {cure}"
        )


def described(
    settings: ObservationSettings, outputs: Sequence[str], readings: Readings
) -> dict[str, str]:
    """What `smud check` says of censored readings, and of those that look like counts."""
    found = {}
    if censored := np.count_nonzero(readings.censored):
        found["censored"] = f"{censored:,} readings are known only to lie beyond a limit"
    if unweighted := np.count_nonzero(readings.unweighted):
        found["predictions"] = f"{unweighted:,} readings have no weight, and are only predicted"
    whole = (readings.value == np.floor(readings.value)) & ~readings.unweighted
    counts = []
    for index in np.unique(readings.output[whole]):
        values = readings.value[own := readings.output == index]
        small = values.min() >= 0 and 4 * np.count_nonzero(values < _SMALL_COUNT) >= len(values)
        if small and whole[own].all() and settings.noise_kind(outputs[index]) == "auto":
            counts.append(outputs[index])
    if counts:
        found["noise"] = (
            f"{', '.join(counts[:5])}: small whole numbers. If they are counts, try noise = "
            '"poisson" or "negative_binomial", with no `sigma`'
        )
    return found
