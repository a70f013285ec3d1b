"""Sequential Maximal Updated Density (sMUD) parameter estimation on Ray.

Only the names in `__all__` are public. Each is imported on first use, so that the command line
and Ray's workers load no more than they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smud_ray.api import run, simulate
    from smud_ray.errors import InputError, RunError
    from smud_ray.estimator import Estimator
    from smud_ray.inference.dci.mud import linear_mud, mud
    from smud_ray.inference.dci.wdci import wdci
    from smud_ray.result import Result, open_run
    from smud_ray.study.study import Study

__all__ = [
    "Estimator",
    "InputError",
    "Result",
    "RunError",
    "Study",
    "linear_mud",
    "mud",
    "open_run",
    "run",
    "simulate",
    "wdci",
]

_HOMES = {
    "Estimator": "estimator",
    "InputError": "errors",
    "Result": "result",
    "RunError": "errors",
    "Study": "study.study",
    "linear_mud": "inference.dci.mud",
    "mud": "inference.dci.mud",
    "open_run": "result",
    "run": "api",
    "simulate": "api",
    "wdci": "inference.dci.wdci",
}

if not TYPE_CHECKING:  # Hidden from type checkers, so that they still catch a misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
