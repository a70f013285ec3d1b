"""Errors meant for users. Each message names the place and the cure."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The study, the data, the model's interface or the run folder is wrong. Exit status 2."""


class ReadError(InputError):
    """A table cannot be read, or an input is beyond a limit.

    Attributes:
        of_study: The cure lies in the study's keys for times or in its limits, and not in this
            one file. So every member's output would be refused alike.
    """

    def __init__(self, message: str, *, of_study: bool = False) -> None:
        super().__init__(message)
        self.of_study = of_study


class RunError(RuntimeError):
    """The run could not go on. Its finished windows are kept. Exit status 1."""


class TooManyFailures(RunError):
    """Too few of a window's model runs succeeded. `count` failed; `failures` holds the first."""

    count = 0
    failures: tuple[Any, ...] = ()


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    folded = {candidate.casefold(): candidate for candidate in words}
    if nearest := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = f" and {len(words) - 12} more" if len(words) > 12 else ""
    return f"Choose from {', '.join(map(repr, words[:12]))}{more}."
