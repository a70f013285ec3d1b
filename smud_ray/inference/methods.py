"""Builds the method that a study names. `settings.methods` has their keys."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from smud_ray.inference.contract import Method
from smud_ray.inference.engine import Traits
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.settings.pooled import PooledSettings
from smud_ray.settings.windowed import WindowedSettings
from smud_ray.study.correlation import FieldRoot
from smud_ray.study.priors import Prior


class MethodEntry(NamedTuple):
    """`build` imports its method, so that a run loads no other."""

    build: Callable[[Prior, Any, Traits], Method[Any]]
    estimates_noise: bool


def takes_an_ensemble(prior: Prior) -> bool:
    """Whether `pooled` linearises by an ensemble, which costs less than waves would."""
    fields = (each for each in prior.correlated if isinstance(each.root, FieldRoot))
    large = any(len(each.parameters) > ENSEMBLE.items for each in fields)
    return (large or len(prior) > ENSEMBLE.directions) and not prior.gradual.any()


def _pooled(prior: Prior, settings: PooledSettings, traits: Traits) -> Method[Any]:
    from smud_ray.inference.pooled.ensemble.method import PooledEnsemble
    from smud_ray.inference.pooled.method import Pooled
    from smud_ray.inference.stored import Stored

    if takes_an_ensemble(prior) and not traits.stored:
        return PooledEnsemble(prior, settings, traits)
    if traits.process:
        from smud_ray.inference.filtering.method import Filtering

        return Filtering.around(Pooled(prior, settings, traits), traits.process)
    if not traits.stored:
        return Pooled(prior, settings, traits)
    # Interpolated members cost no model work.
    free = settings.model_copy(update={"budget": None, "window_budget": None})
    return Stored(Pooled(prior, free, replace(traits, batched=True)))


def _windowed(prior: Prior, settings: WindowedSettings, traits: Traits) -> Method[Any]:
    from smud_ray.inference.windowed.method import Windowed

    return Windowed(prior, settings)


METHODS = {
    "pooled": MethodEntry(_pooled, estimates_noise=True),
    "windowed": MethodEntry(_windowed, estimates_noise=False),
}


def build_method(prior: Prior, settings: Any, traits: Traits) -> Method[Any]:
    return METHODS[settings.name].build(prior, settings, traits)
