"""Finds where a template loses a value: to too few digits, or to a field that it overflows."""

import re
import string
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jinja2 import nodes
from jinja2.visitor import NodeTransformer

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError
from smud_ray.forward.program import templates

# So many members, evenly spread through the prior, are written into each template.
MEMBERS = 40
# A last digit may be worth this share of the prior's range, which is about 1% of its deviation.
_OF_RANGE = 1 / 400
# A value that is no parameter may be rounded by this share of the largest in its field.
_OF_CONSTANT = 0.01
_PERCENT = re.compile(r"%(?:\((\w+)\))?[-+ #0]*\d*(?:\.\d+)?[a-zA-Z%]")
_SHAPE = re.compile(r"(\d*)[,_]?(?:\.(\d+))?[a-zA-Z]?$")


class _Field(NamedTuple):
    """One placeholder, or one of the several fields of its format."""

    line: int
    node: int
    part: int
    form: str


@dataclass
class _Notes:
    """For each field, the numbers that one filling gave it, with the text that they became."""

    written: dict[_Field, list[tuple[float, str]]] = field(default_factory=dict)

    def __call__(
        self, line: int, node: int, how: str, form: Any, *given: Any, **named: Any
    ) -> None:
        with suppress(TypeError, ValueError, LookupError):
            for part, (shown, value, text) in enumerate(_parts(how, form, given, named)):
                if isinstance(value, Real):
                    found = self.written.setdefault(_Field(line, node, part, shown), [])
                    found.append((float(value), text))


def _parts(
    how: str, form: Any, given: tuple[Any, ...], named: Mapping[str, Any]
) -> Iterator[tuple[str, Any, str]]:
    """Each field's format, its value, and its text."""
    if how == "round":
        digits = given[0] if given else named.get("precision", 0)
        if digits:  # A whole number is meant to be one.
            yield f"round({digits})", form, repr(round(form, digits))
    elif how == "braces":
        fields = [each[1:3] for each in string.Formatter().parse(form) if each[1] is not None]
        for position, (name, spec) in enumerate(fields):
            value = named[name] if name and name in named else given[int(name or position)]
            yield f"{{:{spec}}}", value, format(value, spec or "")
    else:
        if how == "operator":
            named = given[0] if isinstance(given[0], Mapping) else {}
            given = given[0] if isinstance(given[0], tuple) else given
        found = [each for each in _PERCENT.finditer(form) if each[0] != "%%"]
        for position, each in enumerate(found):
            value = named[each[1]] if each[1] else given[position]
            yield each[0], value, each[0] % ({each[1]: value} if each[1] else (value,))


class _Noting(NodeTransformer):
    """Has each expression that formats or rounds a number tell `_note` of it first."""

    count = 0

    def generic_visit(self, node: Any, *_: Any, **__: Any) -> Any:
        node = super().generic_visit(node)
        call: nodes.Call | nodes.Filter
        if isinstance(node, nodes.Filter) and node.name in ("format", "round") and node.node:
            how, form, call = node.name, node.node, node
        elif isinstance(node, nodes.Mod) and not isinstance(getattr(node.left, "value", ""), Real):
            how, form, call = "operator", node.left, nodes.Call(node, [node.right], [], None, None)
        elif isinstance(node, nodes.Call) and getattr(node.node, "attr", "") == "format":
            how, form, call = "braces", getattr(node.node, "node"), node  # noqa: B009
        else:
            return node
        self.count += 1
        given = [*map(nodes.Const, (node.lineno, self.count, how)), form, *call.args]
        note = nodes.Call(nodes.Name("_note", "load"), given, call.kwargs, call.dyn_args, None)
        return nodes.Or(note, node).set_lineno(node.lineno)


def losses(text: str, place: str, runs: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Warnings, from filling the template with each of `runs`, which differ in their parameters."""
    environment, noting = templates.environment_for(text), _Noting()
    tree = noting.visit(environment.parse(text))
    if not noting.count:
        return
    template, members = environment.from_string(tree.set_environment(environment)), []
    for run in runs:
        with suppress(InputError, MemberError):  # The model's own runs report these.
            templates.fill(text, place, {**run, "_note": (notes := _Notes())}, template)
            members.append(notes.written)
    for each in dict.fromkeys(key for written in members for key in written):
        own = [written[each] for written in members if each in written]
        if loss := _overflow(each.form, own) or _too_few_digits(each.form, own):
            yield f"{place}, line {each.line}: {loss}"


def _overflow(form: str, members: list[list[tuple[float, str]]]) -> str:
    shape = _SHAPE.search(form.rstrip("}"))
    width, decimals = (int(part or 0) for part in shape.groups()) if shape else (0, 0)
    value, text = max((pair for pairs in members for pair in pairs), key=lambda pair: len(pair[1]))
    # A width that no number could keep, as in %1.6f, is not meant.
    if width <= decimals + 1 or len(text) <= width:
        return ""
    return (
        f"the field {form} overflows: {value:.6g} is written as {text!r}, which has {len(text)} "
        f"characters and not {width}. A program that reads fixed columns then gets other numbers. "
        "Widen the field, write it with an exponent, or narrow the prior."
    )


def _too_few_digits(form: str, members: list[list[tuple[float, str]]]) -> str:
    size = min(map(len, members))
    values = np.array([[value for value, _ in pairs[:size]] for pairs in members])
    try:
        read = np.array([[float(text) for _, text in pairs[:size]] for pairs in members])
    except ValueError:
        return ""
    meant_whole = form[-1] in "di" and np.ptp(values, axis=0).any()
    if meant_whole or (worst := worst_loss(values, read)) is None:
        return ""
    return (
        f"{form} keeps too few digits: {values[worst]:.6g} is written as "
        f"{members[worst[0]][worst[1]][1].strip()!r}, and the program never sees the difference. "
        "Write more digits, or an exponent, as in %15.8E."
    )


def worst_loss(values: Floats, read: Floats) -> tuple[int, int] | None:
    """Where members' values (k, m) are `read` back most wrongly, if that matters anywhere."""
    errors = np.abs(read - values)
    varies = np.ptp(values, axis=0) > 0
    allowed = np.full(values.shape, _OF_CONSTANT * np.abs(values).max())
    allowed[:, varies] = _local_range(values[:, varies]) * _OF_RANGE / 2
    lost = errors > np.maximum(allowed, 1e-12 * np.abs(values))
    worst = int(np.argmax(lost * errors / np.maximum(allowed, 1e-300)))
    return divmod(worst, values.shape[1]) if lost.any() else None


def _local_range(values: Floats) -> Floats:
    """The range that each column would have if it were everywhere as dense as at each value."""
    order, count = np.argsort(values, axis=0), len(values)
    rank, ordered = np.argsort(order, axis=0), np.take_along_axis(values, order, axis=0)
    low, high = np.maximum(rank - 4, 0), np.minimum(rank + 4, count - 1)
    spans = np.take_along_axis(ordered, high, axis=0) - np.take_along_axis(ordered, low, axis=0)
    return np.asarray(spans * count / np.maximum(high - low, 1))
