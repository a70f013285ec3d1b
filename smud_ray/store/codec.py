"""Dataclasses as JSON and named arrays, led by their annotations. No class's name is stored.

The bytes are `MAGIC`, the arrays and the pickled model states end to end, the JSON, and the JSON's
length. An `.npz` file would do as well, but its zip entries are slow for hundreds of small arrays.
"""

import io
import json
import math
import operator
import pickle
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from smud_ray.inference.engine import States

MAGIC = b"smud-ray state 3\n"
# Format 2 has the same parts, with another state for `pooled`.
MAGIC_2 = b"smud-ray state\n"
_LENGTH_BYTES = 8
_SCALARS: dict[Any, Callable[[Any], Any]] = {
    bool: bool,
    int: operator.index,
    float: lambda value: float(value) if math.isfinite(value) else str(float(value)),
    str: str.__str__,
}


class LayoutError(ValueError):
    """What is stored lacks a field that has no default, or has another shape than its type."""


def encode(parts: dict[str, tuple[Any, Any]], fetch: Callable[[States], Any]) -> bytes:
    """Store each part's value as its type. `fetch` gives members' model states as one block."""
    encoder = _Encoder(fetch)
    tree = {name: encoder.node(value, kind, name) for name, (value, kind) in parts.items()}
    text = json.dumps({"parts": tree, "arrays": encoder.arrays}, separators=(",", ":")).encode()
    encoder.buffer.write(text + len(text).to_bytes(_LENGTH_BYTES, "little"))
    return encoder.buffer.getvalue()


def decode(saved: bytes, kinds: dict[str, Any], load: Callable[[memoryview], Any]) -> list[Any]:
    """The parts with these names and types. `load` unpickles a block of model states."""
    length = int.from_bytes(saved[-_LENGTH_BYTES:], "little")
    index = json.loads(saved[-_LENGTH_BYTES - length : -_LENGTH_BYTES])
    decoder = _Decoder(memoryview(saved), index["arrays"], load)
    return [decoder.value(index["parts"].get(name), kind) for name, kind in kinds.items()]


def gathered(states: States, fetch: Callable[[States], Any]) -> tuple[Any, Any]:
    """A block that holds each state once, and each member's row in it, or -1 if it has failed."""
    # After resampling, many members share a state.
    places = np.where(states.block >= 0, states.block * 2**32 + states.row, -1)
    distinct, first, inverse = np.unique(places, return_index=True, return_inverse=True)
    return fetch(states[first]), inverse - int((distinct < 0).sum())


def spread(block: Any, row: Any) -> States:
    """The inverse of `gathered`."""
    return States((block,), np.where(row >= 0, 0, -1), np.maximum(row, 0))


@cache
def _form(kind: Any) -> tuple[str, Any]:
    """How a type is stored, and the types inside it."""
    origin, inside = get_origin(kind), get_args(kind)
    if kind in _SCALARS:
        return "scalar", kind
    if origin is Literal:
        return "scalar", type(inside[0])
    if origin in (np.ndarray, NDArray):
        return "array", None
    if kind is States:
        return "states", None
    if origin in (Union, UnionType) and len(inside) == 2 and NoneType in inside:
        return "optional", inside[inside[0] is NoneType]
    if origin is tuple:
        return ("sequence", inside[0]) if inside[-1] is ... else ("tuple", inside)
    if is_dataclass(kind):
        hints = get_type_hints(kind)
        return "dataclass", {field.name: hints[field.name] for field in fields(kind) if field.init}
    raise TypeError(f"A method's state cannot hold {kind}. `Method` lists what it can.")


class _Encoder:
    def __init__(self, fetch: Callable[[States], Any]) -> None:
        self.fetch = fetch
        self.buffer = io.BytesIO()
        self.buffer.write(MAGIC)
        self.arrays: dict[str, tuple[str, tuple[int, ...], int]] = {}
        # What occurs twice is stored once. Holding each value keeps its `id` from being reused.
        self.seen: dict[int, tuple[Any, Any]] = {}

    def node(self, value: Any, kind: Any, name: str) -> Any:
        form, inside = _form(kind)
        if form == "optional":
            return None if value is None else self.node(value, inside, name)
        if value is None or (form in ("dataclass", "states") and type(value) is not kind):
            raise TypeError(f"{name} is annotated as {kind}, but holds {type(value)}.")
        match form:
            case "scalar":
                return _SCALARS[inside](value)
            case "dataclass":
                return {
                    key: self.node(getattr(value, key), part, f"{name}.{key}")
                    for key, part in inside.items()
                }
            case "sequence" | "tuple":
                kinds = inside if form == "tuple" else [inside] * len(value)
                pairs = enumerate(zip(value, kinds, strict=True))
                return [self.node(item, part, f"{name}.{i}") for i, (item, part) in pairs]
        if id(value) not in self.seen:
            write = self.array if form == "array" else self.states
            self.seen[id(value)] = value, write(value, name)
        return self.seen[id(value)][1]

    def array(self, value: Any, name: str) -> str:
        array = np.asarray(value, order="C")
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold numbers or booleans, but holds {array.dtype}.")
        self.arrays[name] = array.dtype.str, array.shape, self.buffer.tell()
        self.buffer.write(array.data)
        return name

    def states(self, value: States, name: str) -> dict[str, Any]:
        block, row = gathered(value, self.fetch)
        start = self.buffer.tell()
        pickle.dump(block, self.buffer, protocol=5)
        return {"pickle": [start, self.buffer.tell()], "row": self.array(row, f"{name}.row")}


class _Decoder:
    def __init__(
        self, saved: memoryview, arrays: dict[str, Any], load: Callable[[memoryview], Any]
    ) -> None:
        self.saved, self.arrays, self.load = saved, arrays, load
        self.seen: dict[str | int, Any] = {}

    def value(self, node: Any, kind: Any) -> Any:
        form, inside = _form(kind)
        match form, node:
            case "optional", _:
                return None if node is None else self.value(node, inside)
            case "scalar", int() | float() | str():
                return inside(node)
            case "array", str():
                return self.array(node)
            case "states", {"pickle": [start, stop], "row": row}:
                if start not in self.seen:
                    self.seen[start] = spread(self.load(self.saved[start:stop]), self.array(row))
                return self.seen[start]
            case "sequence", list():
                return tuple(self.value(item, inside) for item in node)
            case "tuple", list() if len(node) == len(inside):
                return tuple(map(self.value, node, inside))
            case "dataclass", dict():
                if missing := _required(kind) - node.keys():
                    raise LayoutError(f"it has no {min(missing)!r}")
                return kind(
                    **{key: self.value(node[key], inside[key]) for key in node if key in inside}
                )
        raise LayoutError(f"it has {json.dumps(node):.60} in place of {kind}")

    def array(self, name: str) -> Any:
        if name not in self.seen:
            dtype, shape, start = self.arrays[name]
            # A copy is aligned and writable, and does not keep the whole checkpoint in memory.
            self.seen[name] = np.ndarray(shape, dtype, self.saved, start).copy()
        return self.seen[name]


@cache
def _required(kind: Any) -> set[str]:
    return {f.name for f in fields(kind) if f.init and f.default is f.default_factory is MISSING}
