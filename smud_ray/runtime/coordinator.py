"""The coordinator: it holds the sequential state and takes one step for each packet.

This class knows no Ray. `runtime.actor` makes an actor of it, and the address `inline` calls it
directly, so both give the same numbers.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.forward.engine import LocalEngine, Tally
from smud_ray.forward.job import Runner
from smud_ray.inference.contract import Band, Method, Paths, Update
from smud_ray.inference.methods import build_method
from smud_ray.runtime.checkpoint import Checkpoint, restore, save
from smud_ray.runtime.threads import limit_threads
from smud_ray.study.model_settings import ModelSettings
from smud_ray.study.packets import Channel, Packet

if TYPE_CHECKING:
    from smud_ray.forward.setup import Setup

# Called now and then with the window's model runs: done, and asked for so far.
Watcher = Callable[[int, int], None]


class Purpose(IntEnum):
    STEP = 0
    FORECAST = 1


@dataclass(frozen=True)
class Plan:
    """What stays fixed through a run."""

    method: Method[Any]
    runner: Runner
    settings: ModelSettings
    seed: int
    stored: Floats | None = None

    @classmethod
    def of(cls, setup: "Setup", channels: tuple[Channel, ...], seed: int) -> Self:
        runner = setup.runner(channels)
        stored = getattr(runner.model, "values", None)
        method = build_method(
            setup.prior,
            setup.study._method,
            stored=stored is not None,
            noise=setup.noise_kinds(channels),
        )
        return cls(method, runner, setup.settings, seed, stored)


@dataclass(frozen=True)
class Step:
    """A finished window. Since the study began, `spent` member-windows have run in `rounds`."""

    update: Update
    tally: Tally
    spent: float
    seconds: float
    checkpoint: bytes
    rounds: int = 0


class Coordinator:
    def __init__(self, plan: Plan, engine: LocalEngine, checkpoint: bytes | None) -> None:
        self.plan = plan
        self.engine = engine
        self.now = Checkpoint(None, engine.spent, engine.ceiling)
        if checkpoint:
            self.now = restore(checkpoint)

    def step(self, packet: Packet) -> Step:
        began = time.perf_counter()
        rng = self._open(packet, Purpose.STEP)
        # The order of a sum, and so its last digit, depends on the number of threads.
        with limit_threads(1), self.engine.explaining():
            state, update = self.plan.method.step(self.now.state, packet, self.engine, rng)
        self.engine.require_successes()
        engine = self.engine
        saved = save(Checkpoint(state, engine.spent, engine.ceiling, engine.rounds), engine)
        # Going on from the saved bytes makes a resumed run the same as an unbroken one. It also
        # moves the members' states to this node, which leaves the workers free to stop.
        self.now = restore(saved)
        seconds = time.perf_counter() - began
        return Step(update, engine.tally, self.now.spent, seconds, saved, self.now.rounds)

    def forecast(self, packet: Packet) -> Band:
        rng = self._open(packet, Purpose.FORECAST)
        with limit_threads(1), self.engine.explaining():
            return self.plan.method.forecast(self.now.state, packet, self.engine, rng)

    def simulate(self, values: Floats, packet: Packet) -> Floats:
        """Outputs (k, n) of given members from time 0; NaN for those that fail."""
        self._open(packet, Purpose.FORECAST)
        self.engine.ceiling = np.inf  # A dry station must not hide the others.
        runs = self.engine.simulate(Paths.constant(values), None, [packet])
        self.engine.require_successes()
        return np.where(runs.ok[:, None], runs.outputs, np.nan)

    def status(self) -> tuple[int, int]:
        """The current window's model runs: done, and asked for so far."""
        return self.engine.tally.done, self.engine.tally.asked

    def _open(self, packet: Packet, purpose: Purpose) -> np.random.Generator:
        self.engine.spent, self.engine.ceiling = self.now.spent, self.now.ceiling
        self.engine.rounds = self.now.rounds
        self.engine.open_window(packet)
        return np.random.default_rng([self.plan.seed, packet.index, purpose])
