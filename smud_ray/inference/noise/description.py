"""What was learned of an output's noise, for the summary: as numbers, and in a sentence."""

from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood

_FAMILIES = {
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "lognormal": "log-normal",
}


def deviations(likelihood: Likelihood) -> Floats:
    """(outputs,) the root mean square σ of each, or NaN for one that has not been read."""
    output, count = likelihood.record.readings.output, len(likelihood.record.kinds)
    read = ~likelihood.record.readings.unweighted
    with np.errstate(invalid="ignore"):
        squares = np.bincount(output, read * likelihood.sigma**2, count)
        squares /= np.bincount(output, read, count)
    return np.asarray(np.sqrt(squares))


def describe(likelihood: Likelihood) -> tuple[dict[str, Any], ...]:
    record, noise, sigmas = likelihood.record, likelihood.noise, deviations(likelihood)
    gaps = [series.gaps[np.isfinite(series.gaps)] for series in record.series]
    spacings = [float(np.median(each)) if len(each) else 0.0 for each in gaps]
    stated = np.bincount(record.readings.output, record.estimated, len(sigmas)) == 0
    found, relative = [], set(record.readings.output[record.readings.relative > 0].tolist())
    for output, kind in enumerate(record.kinds):
        pattern, counted = noise.pattern(output), kind in ("poisson", "negative_binomial")
        learned = kind != "independent"
        process = pattern.correlation if learned and pattern.correlation.share else None
        entry = {
            "kind": kind,
            "sigma": None if counted or np.isnan(sigmas[output]) else float(sigmas[output]),
            "inflation": float(np.fmax(noise.scale[output], 1)) if stated[output] else None,
            "dispersion": float(noise.dispersion[output]) or None,
            "correlation": process.at(spacings[output % len(spacings)]) if process else 0.0,
            "timescale": process.timescale if process else None,
            "shared": 1 - noise.factors.own if learned else 0.0,
            "growth": pattern.growth.power / 2 if kind == "auto" and pattern.growth.share else 0.0,
            "dof": pattern.tails.dof if learned and not counted and pattern.tails.heavy else None,
        }
        uneven = output in relative or entry["growth"]
        found.append(entry | {"description": _sentence(entry, uneven=bool(uneven))})
    return tuple(found)


def _sentence(entry: dict[str, Any], *, uneven: bool) -> str:
    family = _FAMILIES.get(entry["kind"], "Gaussian")
    if entry["dof"]:
        tails = f"heavy-tailed (Student's t with {entry['dof']:g} degrees of freedom)"
        family = tails if family == "Gaussian" else f"{family} and {tails}"
    independent = not entry["correlation"] and not entry["shared"]
    manner = "taken to be " * (entry["kind"] == "independent") + "independent and " * independent
    first = f"The noise is {manner}{family}"
    if entry["sigma"]:
        first += f", with a deviation of {entry['sigma']:.3g}"
        first += " in the logarithm" if entry["kind"] == "lognormal" else " on average" * uneven
    if entry["dispersion"]:
        first += f", with a dispersion of {entry['dispersion']:.2g}"
    clauses = []
    if (entry["inflation"] or 1) >= 1.05:
        clauses.append(f"is {entry['inflation']:.1f} times as large as stated")
    if entry["growth"]:
        clauses.append(f"grows with {'the root of ' * (entry['growth'] < 1)}the output")
    if entry["correlation"]:
        timescale = float(f"{entry['timescale']:.2g}")
        clauses.append(
            f"is correlated in time ({min(entry['correlation'], 0.99):.2f} between neighbouring "
            f"readings, fading over a time of about {timescale:g})"
        )
    if entry["shared"]:
        clauses.append(f"is shared between sensors ({entry['shared']:.0%} of its variance)")
    if not clauses:
        return f"{first}."
    return f"{first}; it {', '.join(clauses[:-1])}{' and ' * (len(clauses) > 1)}{clauses[-1]}."
