"""The coordinator: it holds the sequential state and takes one step for each packet.

This class knows no Ray. `runtime.coordinator.actor` makes an actor of it, and the address `inline`
calls it directly, so both give the same numbers.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.forward.engine import LocalEngine
from smud_ray.forward.job import Runner
from smud_ray.inference.contract import Aim, Gains, Method, Trajectories, Update
from smud_ray.inference.engine import Engine, Paths, Traits
from smud_ray.inference.methods import build_method
from smud_ray.runtime.coordinator.checkpoint import Accounts, Checkpoint, restore, save
from smud_ray.runtime.coordinator.experiments import for_experiments
from smud_ray.runtime.coordinator.handover import Handover
from smud_ray.runtime.threads import limit_threads
from smud_ray.settings.model import ModelSettings
from smud_ray.store.files import files_at
from smud_ray.store.journal import Journal
from smud_ray.store.step import Step
from smud_ray.study.packets import Channel, Packet, output_names
from smud_ray.study.timeline import Timeline

if TYPE_CHECKING:
    from smud_ray.forward.setup import Setup

T = TypeVar("T")

_PLAIN = Timeline()


class Purpose(IntEnum):
    STEP = 0
    FORECAST = 1


@dataclass(frozen=True)
class Plan:
    """What stays fixed through a run. Finished model runs are recorded in the run `folder`."""

    method: Method[Any]
    runner: Runner
    settings: ModelSettings
    seed: int
    stored: Floats | None = None
    folder: str | None = None

    @classmethod
    def of(cls, setup: "Setup", channels: tuple[Channel, ...], seed: int) -> Self:
        runner = setup.runner(channels)
        stored = getattr(runner.model, "values", None)
        traits = Traits(
            noise=setup.noise_kinds(channels),
            batched=runner.batch_size is not None,
            restart=runner.restart,
            stored=stored is not None,
            columns=tuple(str(each.column) for each in channels),
            outputs=tuple(output_names(channels).index(each.output) for each in channels),
            changes=setup.known_changes(channels),
            process=runner.process,
        )
        if setup.study.observations.experiment is not None:
            method, runner = for_experiments(setup.study, setup.prior, traits, runner)
        else:
            method = build_method(setup.prior, setup.study.method, traits)
        return cls(method, runner, setup.settings, seed, stored)


class Coordinator:
    def __init__(self, plan: Plan, engine: LocalEngine, checkpoint: bytes | None) -> None:
        self.plan = plan
        self.engine = engine
        self.files = files_at(plan.folder, proven=True) if plan.folder else None
        self.now = Checkpoint()
        if checkpoint:
            self.now = restore(checkpoint, plan.method.state_type, plan.runner)

    def step(self, packet: Packet, timeline: Timeline = _PLAIN) -> Step:
        self.engine.timeline = timeline
        began, engine, kind = time.perf_counter(), self.engine, self.plan.method.state_type
        state, update = self._assimilate(packet)
        handover = self.now.accounts.handover
        if handover and packet.index <= len(handover.ends):
            if update.skipped and handover.owed[packet.index - 1] and self.now.accounts.spent:
                handover = handover.written_off(engine.spent, engine.tally.failed)
                self.now = Checkpoint(self.now.state, self._accounts(0.0, handover))
                state, update = self._assimilate(packet)
            handover = handover.rebuilt(update, engine.tally.failed)
        elif handover:
            engine.tally.failed += handover.failed
            handover, update = handover.reported(update, packet.index, self.now.accounts.spent)
        saved = save(Checkpoint(state, self._accounts(engine.spent, handover)), kind, engine.fetch)
        # Going on from the saved bytes makes a resumed run the same as an unbroken one. It also
        # moves the members' states to this node, which leaves the workers free to stop.
        self.now = restore(saved, kind, self.plan.runner)
        spent = engine.spent + (handover.spent if handover else 0)
        return Step(update, engine.tally, spent, time.perf_counter() - began, saved, engine.rounds)

    def trajectories(
        self, packet: Packet, timeline: Timeline, count: int, held: Mapping[int, float], member: int
    ) -> Trajectories:
        """Each `member` of an ensemble of forcing gets random numbers of its own."""

        def question(
            state: Any, packet: Packet, engine: Engine, rng: np.random.Generator
        ) -> Trajectories:
            return self.plan.method.trajectories(
                state, packet, engine, rng.spawn(member + 1)[-1], count, held
            )

        return self._look_ahead(question, packet, timeline)

    def advise(self, packet: Packet, timeline: Timeline, aim: Aim) -> Gains:
        return self._look_ahead(self.plan.method.advise, packet, timeline, aim)

    def simulate(self, values: Floats, packet: Packet, timeline: Timeline = _PLAIN) -> Floats:
        """Outputs (k, n) of given members from time 0; NaN for those that fail."""
        self.engine.timeline = timeline
        self._open(packet, Purpose.FORECAST)
        self.engine.ceiling = np.inf  # A dry station must not hide the others.
        if self.plan.runner.process.stochastic:  # Each row is a replica, with a seed of its own.
            values = np.column_stack([values, np.arange(len(values))])
        runs = self.engine.simulate(Paths.constant(values), None, [packet])
        self.engine.require_successes()
        return np.where(runs.ok[:, None], runs.outputs, np.nan)

    def _look_ahead(
        self, question: Callable[..., T], packet: Packet, timeline: Timeline, *details: Any
    ) -> T:
        self.engine.timeline = timeline
        rng = self._open(packet, Purpose.FORECAST)
        with limit_threads(1), self.engine.explaining():
            answer = question(self.now.state, packet, self.engine, rng, *details)
        self.engine.require_successes()
        return answer

    def _assimilate(self, packet: Packet) -> tuple[Any, Update]:
        rng = self._open(packet, Purpose.STEP)
        # The order of a sum, and so its last digit, depends on the number of threads.
        with limit_threads(1), self.engine.explaining(), self._recording(packet.index):
            outcome = self.plan.method.step(self.now.state, packet, self.engine, rng)
        self.engine.require_successes()
        return outcome

    @contextmanager
    def _recording(self, window: int) -> Iterator[None]:
        if self.files is None:
            yield
            return
        with closing(Journal(self.files, window)) as journal:
            self.engine.keep_runs_in(journal)
            try:
                yield
            finally:
                self.engine.keep_runs_in(None)

    def _accounts(self, spent: float, handover: Handover | None) -> Accounts:
        return Accounts(spent, self.engine.ceiling, self.engine.rounds, handover)

    def _open(self, packet: Packet, purpose: Purpose) -> np.random.Generator:
        accounts = self.now.accounts
        self.engine.spent, self.engine.ceiling = accounts.spent, accounts.ceiling
        self.engine.rounds = accounts.rounds
        self.engine.open_window(packet)
        return np.random.default_rng([self.plan.seed, packet.index, purpose])
