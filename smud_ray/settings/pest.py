"""The `[model.pest]` table."""

from pydantic import field_validator

from smud_ray.settings.base import Settings
from smud_ray.settings.pest_dates import DatePattern


class PestSettings(Settings):
    """What a PEST control file says of its templates and instructions.

    Attributes:
        transforms: The table of tied and scaled parameters.
        dates: How the name of an observation holds its time.
        delimiters: Characters that part an output's numbers, besides space, tab and comma.
    """

    transforms: str | None = None
    dates: str | None = None
    delimiters: str = ""

    @field_validator("dates")
    @classmethod
    def _check_dates(cls, pattern: str | None) -> str | None:
        if pattern is not None:
            DatePattern.of(pattern)
        return pattern
