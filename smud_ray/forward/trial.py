"""Tries a model on one member, before any ensemble is spent on it."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, RunError
from smud_ray.forward.folders import discard
from smud_ray.forward.job import Runner
from smud_ray.forward.model import Failure, MemberError, Sensors, ShapeError
from smud_ray.forward.outputs import HUGE, check_pair, insanity
from smud_ray.study.priors import Prior
from smud_ray.study.timeline import Forcing

_log = logging.getLogger("smud_ray")

# A trial that fails is followed by others: a few in any case, and more for some seconds.
_FEW_TRIES, _TRIES, _PATIENCE = 3, 30, 2.0


def try_model(
    runner: Runner,
    prior: Prior,
    plans: Sequence[Sequence[Floats]],
    *,
    strict: bool = False,
    forcing: Forcing | None = None,
) -> Sensors:
    """The model's outputs, from the first member that succeeds.

    Args:
        plans: Taken in turns. Each lists the times of the calls to make, one after another.
        strict: Whether outputs that are all NaN fail too, and failures are worth a warning.

    Raises:
        InputError: The model returns the wrong names or shapes.
        RunError: Every member that was tried failed.
    """
    label, began = runner.model.label, time.monotonic()
    errors: list[tuple[Floats, MemberError]] = []
    shown: MemberError | None = None
    try:
        for values, calls in zip(_candidates(runner, prior), cycle(plans)):
            try:
                with runner.ready():
                    sensors = _call(runner, values, calls, strict, forcing)
            except MemberError as error:
                errors.append((values[0], error))
            else:
                if strict and errors:
                    shown, failure = errors[0][1], _failure(prior, *errors[0])
                    _log.warning("%s failed in one trial run, not in all: %s", label, failure)
                return sensors
            wrong = [error for _, error in errors if isinstance(error, ShapeError)]
            # Until it is known what the outputs are, the run cannot begin.
            needed = not runner.observer.sensors and not wrong
            if len(errors) >= _FEW_TRIES and not needed and time.monotonic() - began > _PATIENCE:
                break
        shown = wrong[0] if wrong else errors[0][1]
        if wrong:
            raise InputError(f"{label}: {shown.reason}\n{shown.detail}".rstrip())
        first = _failure(prior, *errors[0])
        hint = "\nWith `batched = true`, each parameter is an array with a value for each member."
        raise RunError(
            f"{label} failed in all {len(errors)} trial runs. The first: {first}"
            + hint * bool(runner.batch_size)
        )
    finally:
        for _, unseen in errors:
            if unseen is not shown:
                discard(unseen)


def _candidates(runner: Runner, prior: Prior) -> Iterator[Floats]:
    """The values to try in turn, the prior's middle first."""
    rng = np.random.default_rng(0)
    for attempt in range(_TRIES):
        # Three members and two times, so that a batched model's swapped axes show.
        scores = rng.standard_normal((3 if runner.batch_size else 1, len(prior)))
        yield prior.from_scores(scores * (1 if attempt else 0.1))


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
                    raise insanity(observed.ravel(), times, HUGE, outputs)
            runner.freeze(state if runner.restart else None, len(values))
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
