"""The `[alerts]` table."""

from typing import Any

from pydantic import PositiveFloat, field_validator

from smud_ray.settings.base import Settings


class AlertSettings(Settings):
    """
    Attributes:
        command: A program and its arguments. It runs in the study's folder, with no shell.
        timeout: The seconds after which it is ended, to be tried again later.
    """

    command: tuple[str, ...]
    timeout: PositiveFloat = 20.0

    @field_validator("command", mode="before")
    @classmethod
    def _check_command(cls, words: Any) -> Any:
        if not isinstance(words, list | tuple) or not words or not words[0]:
            raise ValueError(
                'give the program and its arguments as a list, as in ["./notify", "--urgent"]. '
                "No shell is used."
            )
        if any("\0" in str(word) for word in words):
            raise ValueError("no argument can hold a null character. Remove it.")
        return words
