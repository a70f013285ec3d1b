"""How the names of columns, sheets and stations are compared."""

import unicodedata
from collections.abc import Sequence


def fold(name: str, case: bool = False) -> str:
    """A name without its letter case, spaces, accents and the mark of a commented header.

    With `case`, the letter case is kept.
    """
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf"))
    name = "".join((name if case else name.casefold()).split())
    return name.lstrip("#").strip("'") or name


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among `names`: exactly, or else folded."""
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if fold(other) == fold(name)]
