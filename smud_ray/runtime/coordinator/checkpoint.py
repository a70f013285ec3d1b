"""A method's state as bytes, with its members' model states fetched from wherever they are."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from smud_ray.errors import InputError
from smud_ray.forward import states
from smud_ray.forward.job import Runner
from smud_ray.forward.outputs import HUGE
from smud_ray.inference.engine import States
from smud_ray.runtime.coordinator import format1
from smud_ray.runtime.coordinator.handover import Handover
from smud_ray.store import codec


@dataclass(frozen=True)
class Accounts:
    """The engine's totals since the study began, or since its state began to be rebuilt."""

    spent: float = 0.0
    ceiling: float = HUGE
    rounds: int = 0
    handover: Handover | None = None


@dataclass(frozen=True)
class Checkpoint:
    """All that the next window depends on, apart from the study and the seed."""

    state: Any = None
    accounts: Accounts = Accounts()


def save(checkpoint: Checkpoint, state_type: Any, fetch: Callable[[States], Any]) -> bytes:
    state = checkpoint.state, state_type | None
    return codec.encode({"state": state, "accounts": (checkpoint.accounts, Accounts)}, fetch)


def blank(handover: Handover, rounds: int) -> bytes:
    """The checkpoint from which a state is rebuilt."""
    accounts = Accounts(rounds=rounds, handover=handover)
    return codec.encode({"accounts": (accounts, Accounts)}, lambda _: None)


def is_readable(saved: bytes, method: str) -> bool:
    """Of an earlier format, only the state of `windowed` can be restored."""
    return saved.startswith(codec.MAGIC) or method == "windowed"


def handover_in(saved: bytes) -> Handover | None:
    """It loads no pickle."""
    if not saved.startswith((codec.MAGIC, codec.MAGIC_2)):
        return None
    accounts: Accounts = codec.decode(saved, {"accounts": Accounts}, lambda _: None)[0]
    return accounts.handover


def edits_before(saved: bytes) -> int:
    """How often the model had been edited when this state was begun."""
    return handover.edits if (handover := handover_in(saved)) else 0


def restore(saved: bytes, state_type: Any, runner: Runner) -> Checkpoint:
    if not saved.startswith((codec.MAGIC, codec.MAGIC_2)):
        state, spent, ceiling = _unpickle(format1.windowed, runner, saved)
        return Checkpoint(state, Accounts(spent, ceiling))
    kinds = {"state": state_type | None, "accounts": Accounts}
    try:
        state, accounts = codec.decode(saved, kinds, partial(_unpickle, pickle.loads, runner))
    except codec.LayoutError as error:
        raise InputError(
            f"The run's last checkpoint does not suit this release's method: {error}. Use the "
            "release that its run.json names, or run the study into a new folder."
        ) from None
    return Checkpoint(state, accounts)


def _unpickle(load: Callable[[Any], Any], runner: Runner, pickled: Any) -> Any:
    """A batched model's states may hold its own classes. It is imported only if they do."""
    try:
        return load(pickled)
    except Exception:  # each type refuses in a way of its own
        with runner.ready():
            try:
                return load(pickled)
            except Exception as error:
                raise states.unreadable(runner.model.label, error) from None
