"""Tries a model on one member, before any ensemble is spent on it."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, RunError
from smud_ray.forward.job import Runner
from smud_ray.forward.model import CrashError, MemberError, Sensors, ShapeError
from smud_ray.forward.numeric_state import read_numbers
from smud_ray.forward.outputs import HUGE, check_pair, insanity
from smud_ray.forward.program.folders import discard
from smud_ray.store.step import Failure
from smud_ray.study.priors import Prior
from smud_ray.study.timeline import Forcing

# A trial that fails is followed by others: a few in any case, and more for some seconds.
FEW_TRIES, _TRIES = 3, 30
_PATIENT, _INSISTENT = (FEW_TRIES, 2.0), (2 * FEW_TRIES, 60.0)

# Calls the function on the runner, here or elsewhere. A crash there is raised as a `MemberError`.
Venue = Callable[[Runner, Callable[[Runner], Any]], Any]


def here(runner: Runner, trial: Callable[[Runner], Any]) -> Any:
    return trial(runner)


class Tried(NamedTuple):
    """The model's outputs, the candidate that gave them, and a failure that is worth telling."""

    sensors: Sensors
    candidate: int
    failure: Failure | None


def try_model(
    runner: Runner,
    venue: Venue,
    prior: Prior,
    plans: Sequence[Sequence[Floats]],
    *,
    strict: bool = False,
    forcing: Forcing | None = None,
) -> Tried:
    """Try members until one succeeds.

    Args:
        plans: Taken in turns. Each lists the times of the calls to make, one after another.
        strict: Whether outputs that are all NaN fail too, and a failure is worth telling.

    Raises:
        InputError: The model returns the wrong names or shapes.
        RunError: Every member that was tried failed.
    """
    label, began = runner.model.label, time.monotonic()
    errors: list[tuple[Floats, MemberError]] = []
    shown: MemberError | None = None
    try:
        for values, calls in zip(candidates(prior), cycle(plans)):
            members = values[: 3 if runner.batch_size else 1]
            try:
                sensors = venue(
                    runner,
                    partial(_try, values=members, calls=calls, strict=strict, forcing=forcing),
                )
            except MemberError as error:
                errors.append((values[0], error))
            else:
                shown = errors[0][1] if strict and errors else None
                return Tried(sensors, len(errors), _failure(prior, *errors[0]) if shown else None)
            wrong = [error for _, error in errors if isinstance(error, ShapeError)]
            # Until it is known what the outputs are, the run cannot begin.
            tries, seconds = _INSISTENT if not (runner.observer.sensors or wrong) else _PATIENT
            crashes = sum(isinstance(error, CrashError) for _, error in errors)
            if crashes >= tries or (len(errors) >= tries and time.monotonic() - began > seconds):
                break
        shown = wrong[0] if wrong else errors[0][1]
        if wrong:
            raise InputError(f"{label}: {shown.reason}\n{shown.detail}".rstrip())
        first = _failure(prior, *errors[0])
        hint = "\nWith `batched = true`, each parameter is an array with a value for each member."
        hint *= bool(runner.batch_size)
        if not runner.observer.sensors and len(errors) < _TRIES:
            hint += (
                "\nIf it fails only in a part of the prior, name `columns` under [observations]. "
                "`smud run` then begins without a trial member."
            )
        raise RunError(f"{label} failed in all {len(errors)} trial runs. The first: {first}{hint}")
    finally:
        for _, unseen in errors:
            if unseen is not shown:
                discard(unseen)


def candidates(prior: Prior) -> list[Floats]:
    """The values (3, p) to try in turn, the prior's middle first.

    A batched model gets all three members, and two times, so that swapped axes show.
    """
    scores = np.random.default_rng(0).standard_normal((3, _TRIES, len(prior)))
    return [prior.from_scores(scores[:, i] * (1 if i else 0.1)) for i in range(_TRIES)]


def _try(runner: Runner, **arguments: Any) -> Sensors:
    with runner.ready():
        return _call(runner, **arguments)


def _call(
    runner: Runner, values: Floats, calls: Sequence[Floats], strict: bool, forcing: Forcing | None
) -> Sensors:
    state, t0, sensors = None, 0.0, {}
    for times in filter(len, calls if runner.restart else calls[:1]):
        if not runner.restart:
            state = runner.schedule([(0.0, values)])
        try:
            own = None if forcing is None else forcing.between(t0, times[-1])
            returned = runner.model(runner.params(values), state, t0, times.copy(), own)
            outputs, state = check_pair(returned)
            shape = (len(values), len(times)) if runner.batch_size else (len(times),)
            sensors = _sensors(outputs, len(shape))
            if runner.observer.sensors:
                observed = runner.observer(outputs, shape)
                # A station may be dry, and the data may be huge. Only this is surely wrong.
                if strict and not np.isfinite(observed).any():
                    raise insanity(observed.ravel(), times, runner.observer.columns, HUGE, outputs)
            block = runner.freeze(state if runner.restart else None, len(values))
            if runner.process:
                parts = read_numbers(runner, block, len(values)).parts
                if runner.process.state:
                    runner.process.state.sizes(parts)
        except MemberError as error:
            error.t0 = t0
            raise
        t0 = float(times[-1])
    return sensors


def _sensors(outputs: Mapping[str, Any], axes: int) -> Sensors:
    sensors: Sensors = {}
    for name, values in outputs.items():
        with suppress(ValueError):  # a ragged one, which does no harm unless it is observed
            shape = np.shape(values)
            sensors[str(name)] = shape[axes] if len(shape) > axes else None
    return sensors


def _failure(prior: Prior, values: Floats, error: MemberError) -> Failure:
    named = dict(zip(prior.names, values.tolist(), strict=True))
    return Failure(named, error.t0, error.reason, error.detail)
