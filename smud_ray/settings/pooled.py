"""The `[method]` table of `pooled`."""

from typing import Annotated, Literal

from pydantic import Field

from smud_ray.settings.base import Settings


class PooledSettings(Settings):
    """Every setting is optional.

    Attributes:
        update: "bayesian" leaves π_pred out of the target density.
        members: How many runs to make at once. Unless given, as few as the model allows.
        false_alarm_rate: The probability that a window with no change is flagged.
        budget: The most member-windows that the whole study may spend.
        window_budget: The most member-windows that any one window may spend.
    """

    name: Literal["pooled"] = "pooled"
    update: Literal["data_consistent", "bayesian"] = "data_consistent"
    members: Annotated[int, Field(ge=2)] | None = None
    false_alarm_rate: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    budget: Annotated[float, Field(ge=1)] | None = None
    window_budget: Annotated[float, Field(ge=1)] | None = None
