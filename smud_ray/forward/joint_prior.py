"""A study's whole prior: its lines of `[parameters]`, joined by its fields and by `[prior]`."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.inference.contract import INTERVAL
from smud_ray.inference.methods import takes_an_ensemble
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.settings.methods import DEFAULT
from smud_ray.store.earlier_run import EarlierRun
from smud_ray.study.correlation import Correlated, DenseRoot, FieldRoot
from smud_ray.study.covariance_file import read_covariance
from smud_ray.study.priors import Parameter, Prior
from smud_ray.study.spec import StudySpec

_log = logging.getLogger("smud_ray")

# A matrix that was written with four digits may have eigenvalues this far below 0.
_ROUNDING = 1e-3
# With k draws of m parameters, the least variance comes out (1 − √(m / k))² times too small. So
# many draws for each parameter keep that factor above 0.3.
_DRAWS_A_PARAMETER = 5
# A Gaussian stands for an estimate if the ends of their intervals differ by less than this share
# of the interval's width. That is four times the sampling error of 200 draws.
_MISMATCH = 0.2
# Without an ensemble, `pooled` holds matrices of all the parameters: 2.3 GB for 2,000. Independent
# priors keep the limit that they have always had.
_MOST_CORRELATED, _MOST_INDEPENDENT = 2_000, 10_000


def joint_prior(study: StudySpec, parameters: Mapping[str, Parameter]) -> Prior:
    prior, fields = Prior.of(parameters), []
    for name, points in study.points.items():
        given = parameters[name].correlation
        assert given is not None
        root = FieldRoot((points - points.min(axis=0)) / given.length, given.kernel)
        fields.append(Correlated(name, prior.lines[name], root))
    prior, settings = replace(prior, correlated=tuple(fields)), study.prior
    key = "covariance"
    try:
        if settings and settings.covariance:
            prior = _with_covariance(prior, study.folder / settings.covariance, study)
        key = "from"
        if settings and settings.earlier:
            prior = _with_earlier(prior, EarlierRun.at(settings.earlier, study.folder), study)
    except InputError as error:
        raise study.error(["prior", key], str(error)) from None
    _refuse_unsupported(prior, study)
    return prior


def _by_ensemble(prior: Prior, study: StudySpec) -> bool:
    pooled = study.method.name == DEFAULT and study.model.kind != "ensemble"
    return pooled and takes_an_ensemble(prior)


def _refuse_unsupported(prior: Prior, study: StudySpec) -> None:
    if prior.correlated:
        study.require_pooled(["prior" if study.prior else "parameters"], "correlate priors")
    many, model, forcing = f"{len(prior):,} parameters", study.model, study.forcing
    if not _by_ensemble(prior, study):
        most = _MOST_CORRELATED if prior.correlated else _MOST_INDEPENDENT
        if study.method.name == DEFAULT and len(prior) > most:
            raise study.error(
                ["parameters"],
                f"{many} are linearised by an ensemble, which takes neither stored runs nor a "
                f"parameter that drifts gradually. Do without those, or with {most:,} parameters.",
            )
        return
    given = [["model", key] for key in ("state_noise", "stochastic") if getattr(model, key)]
    given += [["forcing", "error"]] * bool(forcing and forcing.error)
    given += [["changes", "column"] for each in study.changes if each.column is not None]
    for keys in given:
        raise study.error(
            keys,
            f"{many} are linearised by an ensemble, which cannot allow for that. Remove it, or "
            f"estimate at most {ENSEMBLE.directions}, with no field of over {ENSEMBLE.items}.",
        )


def _with_covariance(prior: Prior, path: Path, study: StudySpec) -> Prior:
    """Its variances replace those of normal and log-normal lines. Others take its correlations."""
    found = read_covariance(path, study.limits)
    fold = str.lower if found.pest else str
    places = {fold(name): place for place, name in enumerate(prior.names)}
    constants = set(map(fold, study.constants))
    for name in (name for name in found.names if name not in places and name not in constants):
        raise InputError(f"{path} names {name!r}, which is no parameter. {suggest(name, places)}")
    rows = np.flatnonzero([name in places for name in found.names])
    own = np.array([places[found.names[row]] for row in rows], dtype=np.intp)
    for field in (each for each in prior.correlated if np.isin(each.parameters, own).any()):
        raise InputError(
            f"{path} names items of {field.name}, which has a `correlation`. Keep one."
        )
    decimal = prior.logarithmic[own] & found.pest
    deviations, spread = (
        found.deviations[rows] * np.where(decimal, math.log(10), 1),
        prior.spread.copy(),
    )
    spread[own] = np.where(prior.gaussian[own], deviations, spread[own])
    if len(other := np.flatnonzero(~np.isclose(spread, prior.spread, rtol=0.01, atol=0))):
        _log.warning(
            "The variances in %s replace those of %d line(s) under [parameters]. So %s has the "
            "deviation %.4g, and not %.4g.",
            *(path, len(other), prior.names[other[0]], spread[other[0]], prior.spread[other[0]]),
        )
    prior = replace(prior, spread=spread)
    if found.correlation is None:
        return prior
    correlation = found.correlation[np.ix_(rows, rows)]
    linked = np.count_nonzero(correlation, axis=1) > 1
    if not linked.any():
        return prior
    root = _root(correlation[np.ix_(linked, linked)], path)
    return replace(prior, correlated=(*prior.correlated, _named(prior, own[linked], root)))


def _root(correlation: Floats, path: Path) -> DenseRoot:
    try:
        return DenseRoot.of(correlation)
    except np.linalg.LinAlgError:
        least = float(np.linalg.eigvalsh(correlation)[0])
    if least < -_ROUNDING:
        raise InputError(
            f"{path} is no covariance: its correlations contradict one another (an eigenvalue is "
            f"{least:.2g}). Check them, or write them with more digits."
        )
    return DenseRoot.of((correlation - least * np.eye(len(correlation))) / (1 - least))


def _named(prior: Prior, own: Ints, root: DenseRoot) -> Correlated:
    """It has a name if its parameters are the items of one line."""
    whole = (name for name, line in prior.lines.items() if np.array_equal(line, np.sort(own)))
    return Correlated(next(whole, ""), own, root)


def _with_earlier(prior: Prior, run: EarlierRun, study: StudySpec) -> Prior:
    """The parameters that the run has too start from its estimate."""
    if run.doubt:
        _log.warning("The prior comes from %s, which warned: %s", run.files, run.doubt)
    values, weights = run.members(prior.names)
    own = np.flatnonzero(np.isfinite(values[0]))
    if not len(own):
        raise InputError(f"{run.files} has none of these parameters. Give them the same names.")
    if _by_ensemble(prior, study) and run.has_priors_of(study) and (ensemble := run.ensemble()):
        return replace(prior, ensemble=ensemble)
    shared, values = prior[own], values[:, own]
    if len(np.unique(values, axis=0)) < _DRAWS_A_PARAMETER * len(own):
        raise InputError(
            f"{run.files} has too few draws for the covariance of {len(own):,} parameters. A "
            "field's ensemble is carried over whole: give this study the same [parameters], in "
            "the same order, and the same covariance."
        )
    outside = (values < shared.low) | (values > shared.high) | (shared.logarithmic & (values <= 0))
    for i in np.flatnonzero(weights @ outside > INTERVAL[0])[:1]:
        raise InputError(
            f"in {run.files}, the estimate of {shared.names[i]} reaches beyond this study's prior "
            f"({shared.low[i]:g} to {shared.high[i]:g}). Widen that under [parameters]."
        )
    inside = ~outside.any(axis=1)
    learned = _gaussian(shared, shared.to_scores(values[inside]), weights[inside], run)
    kept = [each for each in prior.correlated if not np.isin(each.parameters, own).all()]
    if any(np.isin(each.parameters, own).any() for each in kept):
        raise InputError(
            f"{run.files} has only some of the parameters that this study correlates. Correlate "
            "the new ones only among themselves."
        )
    return replace(prior, correlated=(*kept, replace(learned, parameters=own)))


def _gaussian(shared: Prior, scores: Floats, weights: Floats, run: EarlierRun) -> Correlated:
    mean = np.average(scores, axis=0, weights=weights)
    covariance = np.atleast_2d(np.cov(scores.T, aweights=weights))
    ends = np.quantile(scores, INTERVAL, axis=0, weights=weights, method="inverted_cdf")
    for i in np.flatnonzero(ends[0] == ends[1])[:1]:
        raise InputError(f"in {run.files}, {shared.names[i]} has no spread. Make it a constant.")
    normal = mean + 1.645 * np.outer([-1, 1], np.sqrt(covariance.diagonal()))
    for i in np.flatnonzero((np.abs(normal - ends) > _MISMATCH * np.ptp(ends, axis=0)).any(0))[:1]:
        _log.warning(
            "In %s, the estimate of %s is far from a Gaussian, so the prior keeps only its mean "
            "and covariance. To keep its shape, make one run over all the data.",
            *(run.files, shared.names[i]),
        )
    return Correlated("", np.arange(len(mean)), DenseRoot.of(covariance), mean, learned=True)
