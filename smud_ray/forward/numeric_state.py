"""A model's state as a row of numbers, which process noise kicks and the readings correct."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward.job import Runner
from smud_ray.forward.models.command import CommandModel, Restart
from smud_ray.forward.states import dumps, loads
from smud_ray.inference.engine import StateNumbers, States

_NUMBER = re.compile(r"(?<![\w.\"])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?(?![\w.\"])")
# A column with one of these names is the program's clock, and no part of its state.
_TIME = ("t", "time")


def read_numbers(runner: Runner, block: Any, count: int) -> StateNumbers:
    """Those of the `count` states in a block."""
    label = runner.model.label
    if runner.batch_size:
        parts = [
            (key, part.reshape(count, -1), part.shape[1:]) for key, part in _parts(block, label)
        ]
    else:
        members = [list(_own_parts(runner, loads(each, label))) for each in block]
        if len({tuple((key, part.shape) for key, part in each) for each in members}) > 1:
            raise _no_numbers(label, "has other keys or shapes from one run to the next")
        parts = [
            (key, np.array([each[i][1] for each in members]).reshape(count, -1), first.shape)
            for i, (key, first) in enumerate(members[0])
        ]
    values = np.hstack([np.zeros((count, 0)), *(part for _, part, _ in parts)])
    shapes, ok = tuple((key, shape) for key, _, shape in parts), np.ones(count, dtype=bool)
    return StateNumbers(values, shapes, lambda new: States.of(_written(runner, block, new), ok))


def _written(runner: Runner, block: Any, values: Floats) -> Any:
    """The block, with these numbers (k, s) in the place of its own."""
    if runner.batch_size:
        return _rebuilt(block, values, [0])
    states = (loads(each, runner.model.label) for each in block)
    rebuilt = (
        _rewritten(runner, state, row) if isinstance(state, Restart) else _rebuilt(state, row, [0])
        for state, row in zip(states, values, strict=True)
    )
    return np.array([dumps(each) for each in rebuilt], dtype=object)


def _own_parts(runner: Runner, state: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(state, Restart):
        yield from _parts(state, runner.model.label)
        return
    for _, text, columns in _tables(runner, state):
        numbers = np.array(
            [float(each.lower().replace("d", "e")) for each in _NUMBER.findall(text)]
        )
        yield from ((key, numbers[places]) for key, places in columns.items())


def _parts(state: Any, label: str, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(state, Mapping) and not key:
        for name, part in state.items():
            yield from _parts(part, label, str(name))
    elif isinstance(state, tuple | list) and len({np.shape(each) for each in state}) > 1:
        raise _no_numbers(label, "holds arrays of several shapes in a list or a tuple")
    elif state is not None:
        array = np.asarray(state)
        if array.dtype.kind not in "iuf":
            raise _no_numbers(
                label, f"holds a {type(state).__name__}" + f" under {key!r}" * bool(key)
            )
        # A batched model's tuple has the members on its second axis.
        yield key, np.moveaxis(array, 0, -1) if _is_stacked(state) else array


def _is_stacked(state: Any) -> bool:
    return isinstance(state, tuple) and np.ndim(state) > 1


def _rebuilt(state: Any, values: Floats, used: list[int]) -> Any:
    """A state of the same form. `used` counts the numbers that have been placed."""
    if state is None:
        return None
    if isinstance(state, Mapping):
        return {key: _rebuilt(part, values, used) for key, part in state.items()}
    [(_, old)] = _parts(state, "")
    size = old.size // (len(values) if values.ndim > 1 else 1)
    new = values[..., used[0] : used[0] + size].reshape(old.shape)
    new, used[0] = (new if old.dtype.kind == "f" else new.round()).astype(old.dtype), used[0] + size
    if isinstance(state, tuple | list):
        items = np.moveaxis(new, -1, 0) if _is_stacked(state) else new
        return getattr(state, "_make", type(state))(items if items.ndim > 1 else items.tolist())
    return new if isinstance(state, np.ndarray) else type(state)(new)


def _tables(runner: Runner, state: Restart) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each file of the state, with its text, and which of its numbers go by which key.

    The keys are the names in a header, or else the file's own name.
    """
    assert isinstance(runner.model, CommandModel)
    for place, entry in enumerate(state.files):
        if entry.name in runner.model.readout.files or not entry.content:
            continue
        text = entry.content.decode("latin-1")
        if "\0" in text or not (count := len(_NUMBER.findall(text))):
            raise _no_numbers(runner.model.label, f"is in {entry.name}, which is no text table")
        head, places = text.lstrip().partition("\n")[0], np.arange(count)
        names = re.findall(r"[^\s,;\"#]+", head)
        if _NUMBER.search(head) or not head[:1].strip("{[") or count % max(len(names), 1):
            yield place, text, {entry.name: places}
        else:
            columns = {name: places[i :: len(names)] for i, name in enumerate(names)}
            yield place, text, {n: own for n, own in columns.items() if n.lower() not in _TIME}


def _rewritten(runner: Runner, state: Restart, values: Floats) -> Restart:
    """A number that has not changed keeps its text."""
    files, rest = list(state.files), values.tolist()
    for place, text, columns in _tables(runner, state):
        words, between = _NUMBER.findall(text), _NUMBER.split(text)
        for own in np.concatenate([np.zeros(0, int), *columns.values()]):
            if (value := rest.pop(0)) != float(words[own].lower().replace("d", "e")):
                words[own] = repr(value)
        text = "".join(a + b for a, b in zip(between, [*words, ""], strict=True))
        files[place] = replace(files[place], content=text.encode("latin-1"))
    return replace(state, files=tuple(files))


def _no_numbers(label: str, finding: str) -> InputError:
    return InputError(
        f"{label}: its state {finding}. With process noise the readings correct the state, so it "
        "must be an array of numbers or a dict of such arrays. For a program it is a table that "
        "the program writes and reads back, and that `restart_files` names. Make it one, or remove "
        "`state_noise`, `stochastic` and the forcing's `error`."
    )
