"""The `[method]` table of `windowed`."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from smud_ray.errors import suggest
from smud_ray.settings.base import Settings

# The paper's Controls 1 to 4.
Control = Literal["reduce_components", "add_samples", "reweight", "redraw"]
CONTROLS: tuple[Control, ...] = get_args(Control)
NEED_NEW_RUNS: tuple[Control, ...] = ("add_samples", "redraw")


class WindowedSettings(Settings):
    """The paper's thresholds, and the controls that are allowed. docs/methods.md explains each."""

    name: Literal["windowed"] = "windowed"
    members: Annotated[int, Field(ge=2)] = 1000
    components: PositiveInt = 3
    choose: Literal["largest", "nearest"] = "largest"
    eps_pred: PositiveFloat = 0.2
    eps_kl: Annotated[float, Field(gt=0, allow_inf_nan=True)] = 3.0
    eps_samples: Annotated[float, Field(ge=0, le=1)] = 0.5
    add_members: Annotated[int, Field(ge=0)] | None = None
    controls: tuple[Control, ...] = CONTROLS

    @field_validator("controls", mode="before")
    @classmethod
    def _check_controls(cls, names: Any) -> Any:
        if not isinstance(names, list | tuple):
            raise ValueError(f"give a list of names, such as {list(CONTROLS)}.")
        for name in names:
            if name not in CONTROLS:
                raise ValueError(f"there is no control {name!r}. {suggest(str(name), CONTROLS)}")
        return names

    @property
    def added(self) -> int:
        """How many members Control 2 adds at a time."""
        return self.members // 2 if self.add_members is None else self.add_members

    def sizes(self, parameters: int, data: int) -> range:
        """The q to try, largest first."""
        largest = min(self.components, parameters, data)
        return range(largest, 0 if "reduce_components" in self.controls else largest - 1, -1)

    def needs_new_runs(self) -> str | None:
        """The key of a setting that the user gave and that a stored ensemble cannot follow."""
        asks = {
            "controls": any(name in NEED_NEW_RUNS for name in self.controls),
            "add_members": bool(self.add_members),
            "eps_samples": self.eps_samples > 0,
        }
        return next((key for key in asks if asks[key] and key in self.model_fields_set), None)
