"""The `[[changes]]` tables: changes that the user knows of."""

from datetime import date, datetime
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, field_validator, model_validator

from smud_ray.settings.base import Settings
from smud_ray.settings.clock import as_moment
from smud_ray.settings.observations import as_column


class ChangeSettings(Settings):
    """After `time`, the `parameters` have new values, or the sensor of a `column` has an offset."""

    time: Annotated[float | datetime | date, BeforeValidator(as_moment)]
    parameters: tuple[str, ...] = ()
    column: Annotated[str | int, BeforeValidator(as_column)] | None = None

    @field_validator("parameters", mode="before")
    @classmethod
    def _list_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.parameters) == (self.column is not None):
            raise ValueError(
                'give either parameters = ["name"], or for a sensor column = "name". '
                "For both, write two [[changes]]."
            )
        return self
