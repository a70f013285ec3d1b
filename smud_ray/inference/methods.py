"""The methods that a study can name. A new one is a new file and a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from smud_ray.inference.contract import Method
from smud_ray.inference.emulator import Emulated
from smud_ray.inference.pooled import Pooled, PooledSettings
from smud_ray.inference.windowed.method import Windowed
from smud_ray.inference.windowed.settings import WindowedSettings
from smud_ray.study.priors import Prior
from smud_ray.study.settings import Settings


class Entry(NamedTuple):
    """`redraws`: the method needs runs at new values, which a stored ensemble must interpolate."""

    settings: type[Settings]
    build: Callable[[Prior, Any], Method[Any]]
    redraws: bool
    estimates_noise: bool


DEFAULT = "pooled"
METHODS = {
    "pooled": Entry(PooledSettings, Pooled, redraws=True, estimates_noise=True),
    "windowed": Entry(WindowedSettings, Windowed, redraws=False, estimates_noise=False),
}


def build_method(
    prior: Prior, settings: Any, *, stored: bool, noise: tuple[str, ...] = ()
) -> Method[Any]:
    """`noise` names the kind of each output's noise, in the order of `output_names`."""
    entry = METHODS[settings.name]
    if not (stored and entry.redraws):
        return entry.build(prior, settings)
    # Interpolated members cost no model work.
    free = {key: None for key in ("budget", "window_budget") if hasattr(settings, key)}
    return Emulated(prior, entry.build(prior, settings.model_copy(update=free)))
