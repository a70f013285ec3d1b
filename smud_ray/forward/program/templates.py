"""Fills a simulator's own input files, and its arguments, with the values of one run."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import meta

from smud_ray.errors import InputError, suggest
from smud_ray.forward.model import MemberError


def _guarded(function: Callable[..., float]) -> Callable[..., float]:
    """A value outside a function's domain is one member's, and so fails that member alone."""

    def call(*values: Any) -> float:
        try:
            return function(*values)
        except (ValueError, OverflowError):
            shown = ", ".join(map(str, values))
            raise MemberError(f"its template cannot take {function.__name__}({shown})") from None

    return call


_MATHS = "exp log log10 log2 sqrt pow floor ceil sin cos tan asin acos atan atan2 sinh cosh tanh"
_FUNCTIONS = {
    name: _guarded(getattr(math, name)) for name in (*_MATHS.split(), "radians", "degrees")
}
# A parameter of the same name comes first.
_BUILT_IN = _FUNCTIONS | {"abs": abs, "min": min, "max": max, "pi": math.pi}


class _Group:
    """The parameters whose names begin with `prefix`, so that `soil.k` reads as it is written."""

    def __init__(self, params: Mapping[str, Any], prefix: str = "") -> None:
        self._params, self._prefix = params, prefix

    def __getitem__(self, part: str | int) -> Any:
        name = f"{self._prefix}{part}"
        if name in self._params:
            return self._params[name]
        if not any(other.startswith(f"{name}.") for other in self._params):
            raise ValueError(f"nothing is called {name!r}. {suggest(name, self._params)}")
        return _Group(self._params, f"{name}.")

    def __str__(self) -> str:
        name = self._prefix[:-1]
        raise ValueError(f"nothing is called {name!r}. {suggest(name, self._params)}")


def read(path: Path, place: str) -> str:
    """A template's text. Bytes that are not UTF-8 pass through unchanged."""
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise InputError(
            f"{place}: {path} cannot be read ({error.strerror}). Under [model], write "
            'templates = { "file that the program reads" = "its template" }.'
        ) from None


def check(text: str, place: str) -> None:
    _compile(text, place)


def names_in(text: str) -> frozenset[str]:
    return _compile(text, "`command`")[1]


def fill(text: str, place: str, run: Mapping[str, Any], form: jinja2.Template | None = None) -> str:
    """`run` holds `params` and the run's other values. Each parameter also goes by its name.

    `form` is another compiled form of the text, to be filled in its place.
    """
    template, used = _compile(text, place)
    params = run["params"]
    groups = {name.partition(".")[0] for name in params} & used
    known = {**params, **{name: _Group(params)[name] for name in groups}, **run}
    if twofold := sorted(used & run.keys() & run["params"].keys()):
        raise InputError(
            f"{place}: {twofold[0]!r} is both a parameter and a value that every run is given. "
            "Rename the parameter."
        )
    if unknown := sorted(used - known.keys() - _BUILT_IN.keys()):
        hint = suggest(unknown[0], known)
        if unknown[0] == "schedule":
            hint = "There is a schedule only with `restart = false` under [model]."
        elif unknown[0] == "forcing":
            hint = "There is forcing only if the study has a [forcing] table."
        raise InputError(f"{place}: nothing is called {unknown[0]!r}. {hint}")
    try:
        return (form or template).render(_BUILT_IN | known)
    except (jinja2.TemplateError, TypeError, ValueError, ArithmeticError) as error:
        cause = f"{error}" if f"{error}".endswith((".", "?")) else f"{error}."
        raise InputError(f"{place} cannot be filled: {cause} Mend that placeholder.") from None


def environment_for(text: str) -> jinja2.Environment:
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
        finalize=_plain,
    )
    environment.filters |= _FUNCTIONS
    return environment


@lru_cache(maxsize=256)
def _compile(text: str, place: str) -> tuple[jinja2.Template, frozenset[str]]:
    """The template, and the names that it uses."""
    environment = environment_for(text)
    try:
        tree = environment.parse(text)
        return environment.from_string(text), frozenset(meta.find_undeclared_variables(tree))
    except jinja2.TemplateSyntaxError as error:
        raise InputError(
            f"{place}, line {error.lineno}: {error.message} Write a placeholder as {{{{ name }}}}, "
            "and put the program's own braces between {% raw %} and {% endraw %}."
        ) from None


def _plain(value: Any) -> Any:
    """Python prints a float with the digits that read back exactly. Lists lose their brackets."""
    if isinstance(value, list):
        return " ".join(map(str, value))
    return "" if value is None else value
