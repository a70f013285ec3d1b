"""Tries on one member what the methods take for granted: that runs repeat, and can be split."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import islice

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.forward.engine import LocalEngine
from smud_ray.forward.job import Runner
from smud_ray.forward.model import MemberError, Sensors
from smud_ray.forward.models.command import CommandModel
from smud_ray.forward.program.readout import Reading
from smud_ray.forward.states import dumps, loads
from smud_ray.forward.trial.resolution import NEGLIGIBLE, matters, noise_of, review
from smud_ray.inference.engine import Paths, Runs, States
from smud_ray.study.packets import Packet, Readings
from smud_ray.study.timeline import Timeline

# Rounding and a solver's tolerance, as in a parallel sum, stay far below this share of an output.
_OF_OUTPUT = 1e-3
_ROUNDING = 1e-9
_SAMPLES = 50
_BATCH = 100
_NO_RESTART = "If it cannot hot-start, set `restart = false` under [model]."


@dataclass(frozen=True)
class Findings:
    """What the trial showed, in the plain values that `run.json` keeps.

    Attributes:
        values: Those of the member that was tried; none if every one failed.
        until, outputs: Where its first run ended, and some of that run's outputs.
        jitter: The most that an output changed when the run was repeated.
        split: Whether there were two times of data, and so a run to split.
        ignores_schedule: Whether a program with no restart was seen to.
        failure: Why the first run that should have succeeded did not, if there was one.
        warnings: Each with its `kind` and `message`.
        seconds: For one member and one window.
        offers: All of the model's outputs, if the data's columns were matched to them by name.
    """

    values: list[float] = field(default_factory=list)
    until: float = 0.0
    outputs: list[float] = field(default_factory=list)
    jitter: float = 0.0
    split: bool = False
    ignores_schedule: bool = False
    failure: str = ""
    warnings: list[dict[str, str]] = field(default_factory=list)
    seconds: float = 0.0
    offers: Sensors | None = None


@dataclass(frozen=True)
class RestartCheck:
    """Its methods take the runner, since they are sent to wherever the trial is made.

    Attributes:
        packets: The study's first two, or its only one.
        timeline: For their time.
        windowed: Whether the study has windows, and so needs hot starts.
    """

    packets: Sequence[Packet]
    timeline: Timeline
    windowed: bool

    def findings(self, runner: Runner, values: Floats, other: Floats) -> Findings:
        """Try the member with `values` (p,). `other` values serve for a schedule.

        Raises:
            MemberError: The member fails, and so can show nothing.
        """
        written: list[Reading] = []
        if isinstance(runner.model, CommandModel):
            runner = replace(runner, model=replace(runner.model, witness=written.append))
        found = self._compare_runs(runner, values, other)
        return replace(found, warnings=[*found.warnings, *self._doubts(written[:2])])

    def _doubts(self, written: list[Reading]) -> list[dict[str, str]]:
        """Of the files that a program wrote in its longest run."""
        if not written:
            return []
        readings, last = _joined(self.packets).readings, written[-1]
        coarse = (
            message
            for name, (series, channels) in last.series.items()
            for message in islice(review(name, series, channels, readings), 1)
        )
        doubts = [{"kind": "data", "message": message} for message in last.warnings]
        return doubts + [{"kind": "coarse_output", "message": message} for message in coarse]

    def _compare_runs(self, runner: Runner, values: Floats, other: Floats) -> Findings:
        engine, member = self._engine(runner), Paths.constant(values[None])
        whole, (first, *second) = _joined(self.packets), self._parts()
        began = engine.simulate(member, None, [first])
        if not began.ok[0]:
            raise MemberError(str(engine.tally.failures[0]))
        seconds, early = engine.tally.seconds, began.outputs[0]
        found = Findings(values.tolist(), float(first.times[-1]), _some(early), split=bool(second))
        # This run comes between the two parts, so that a state kept in a global variable shows.
        unsplit = _outputs(engine.simulate(member, None, [whole]))
        if len(self.packets) == 1 and unsplit is not None:
            seconds = engine.tally.seconds - seconds
        found, noise = replace(found, seconds=seconds), noise_of(whole.readings)
        if unsplit is None or not np.array_equal(unsplit[: len(first)], early):
            again = _outputs(engine.simulate(member, None, [first])) if second else unsplit
            if again is None or _exceeds_rounding(first, early, again, noise[: len(first)]):
                return _warned(found, "not_repeatable", _unrepeatable(runner, first, early, again))
            found = replace(found, jitter=float(np.abs(again - early).max()))
        # A model that draws random numbers draws others when its run is split.
        if not second or runner.process.stochastic:
            return found
        if not runner.restart:
            if unsplit is None:
                return replace(found, failure=str(engine.tally.failures[-1]))
            if getattr(runner.model, "takes_schedule", False) is None:
                shifted = Paths(np.stack([other, values])[None], first.times[-1:])
                outputs = _outputs(engine.simulate(shifted, None, [whole]))
                ignores = outputs is None or _same(outputs, unsplit, found.jitter)
                found = replace(found, ignores_schedule=ignores)
            return _compared(runner, found, first, early, unsplit[: len(first)], noise)
        late = _outputs(engine.simulate(member, began.states, second))
        if late is None:
            return replace(found, failure=str(engine.tally.failures[-1]))
        if unsplit is None:  # No method asks a hot-started model for two windows at once.
            return found
        found = _compared(runner, found, whole, np.append(early, late), unsplit, noise)
        if (
            self.windowed
            and not found.warnings
            and _same(late, unsplit[len(first) :], found.jitter)
        ):
            bare = _with_no_files(engine, began.states)
            blind = bare and _outputs(engine.simulate(member, bare, second))
            if isinstance(blind, np.ndarray) and _same(blind, late, found.jitter):
                return _warned(found, "restart_mismatch", _ignores_restart(runner))
        return found

    def still_hold(self, runner: Runner, found: Findings) -> bool:
        """Whether the model gives what it gave. It may read files that the study does not name."""
        if not found.values or any(each["kind"] == "not_repeatable" for each in found.warnings):
            return True
        whole = _joined(self.packets)
        first = replace(whole, readings=whole.readings[whole.readings.time <= found.until])
        engine, member = self._engine(runner), Paths.constant(np.array([found.values]))
        outputs = _outputs(engine.simulate(member, None, [first])) if len(first) else None
        if outputs is None or len(_some(outputs)) != len(found.outputs):
            return False
        return _same(np.array(_some(outputs)), np.array(found.outputs), found.jitter)

    def is_curved(self, runner: Runner, values: Floats) -> bool:
        """Whether the third member misses the mean of the other two by more than the noise."""
        first = self.packets[0]
        runs = self._engine(runner).simulate(Paths.constant(values), None, [first])
        bend = (runs.outputs[2] - runs.outputs[:2].mean(axis=0)) / noise_of(first.readings)
        return bool(runs.ok.all() and np.linalg.norm(bend) > 1)

    def seconds_in_a_batch(self, runner: Runner, values: Floats) -> float:
        """For one member and one window, when a batched model is given many at once."""
        count, began = min(runner.batch_size or 1, _BATCH), time.perf_counter()
        members = Paths.constant(np.tile(values, (count, 1)))
        with suppress(RunError):
            self._engine(runner).simulate(members, None, self.packets[:1])
        return (time.perf_counter() - began) / count

    def _engine(self, runner: Runner) -> LocalEngine:
        engine = LocalEngine(runner, min_success=0.0)
        engine.timeline = self.timeline
        for packet in self.packets:
            engine.open_window(packet)
        return engine

    def _parts(self) -> Sequence[Packet]:
        first, times = self.packets[0], self.packets[0].times
        if len(self.packets) > 1 or len(times[times > 0]) < 2:
            return self.packets
        middle = float(np.quantile(times[times > 0], 0.5, method="lower"))
        return [first.part(first.t0, middle), first.part(middle, float(times[-1]))]


def _joined(packets: Sequence[Packet]) -> Packet:
    parts = [[getattr(p.readings, each.name) for p in packets] for each in fields(Readings)]
    return replace(packets[0], end=packets[-1].end, readings=Readings(*map(np.concatenate, parts)))


def _outputs(runs: Runs) -> Floats | None:
    return runs.outputs[0] if runs.ok[0] else None


def _some(outputs: Floats) -> list[float]:
    return list(
        outputs[np.linspace(0, len(outputs) - 1, min(len(outputs), _SAMPLES)).astype(int)].tolist()
    )


def _same(one: Floats, other: Floats, jitter: float) -> bool:
    """But for rounding, and for ten times what a mere repetition changed."""
    return bool(np.allclose(one, other, rtol=_ROUNDING, atol=10 * jitter))


def _exceeds_rounding(packet: Packet, one: Floats, other: Floats, noise: Floats) -> bool:
    sizes = np.zeros(packet.readings.channel.max() + 1)
    np.maximum.at(sizes, packet.readings.channel, np.abs(one))
    # An output that is itself only rounding error, as a balance is, changes by all of its size.
    allowed = np.clip(
        _OF_OUTPUT * sizes[packet.readings.channel], _ROUNDING * noise, NEGLIGIBLE * noise
    )
    return bool((np.abs(one - other) > allowed).any())


def _compared(
    runner: Runner, found: Findings, packet: Packet, split: Floats, whole: Floats, noise: Floats
) -> Findings:
    misses = np.abs(split - whole) / noise[: len(split)]
    if not matters(misses):
        return found
    worst = int(np.argmax(misses))
    differ = (
        f"{_datum(runner, packet, worst)} is {split[worst]:.6g} and not {whole[worst]:.6g}, a "
        f"difference of {misses[worst]:.2g} times the noise"
    )
    if not runner.restart:
        message = (
            f"{runner.model.label} gives other outputs when its run is shorter: {differ}. Its "
            "steps probably depend on where it ends. Fix their length, or make them smaller."
        )
    else:
        carried = "its hot-start files" if isinstance(runner.model, CommandModel) else "its state"
        message = (
            f"{runner.model.label} gives other outputs when its run is stopped and continued than "
            f"in one go: {differ}. See that {carried} and `t0` carry all that it needs, with "
            f"enough digits. {_NO_RESTART}"
        )
    return _warned(found, "restart_mismatch", message)


def _with_no_files(engine: LocalEngine, states: States) -> States | None:
    """A program's state with an empty restart folder. None for a function."""
    if not isinstance(engine.runner.model, CommandModel):
        return None
    emptied = replace(loads(engine.fetch(states)[0], engine.runner.model.label), files=())
    return replace(states, blocks=(np.array([dumps(emptied)], dtype=object),))


def _ignores_restart(runner: Runner) -> str:
    return (
        f"{runner.model.label} ignores its restart: it gives the same outputs when the files of "
        "its previous run are withheld. So it is launched once a window for nothing, and a shift "
        f"of its parameters would also rewrite its past. {_NO_RESTART}"
    )


def _unrepeatable(runner: Runner, packet: Packet, one: Floats, other: Floats | None) -> str:
    finding = "it succeeded once, and then failed"
    if other is not None:
        worst = int(np.argmax(np.abs(one - other)))
        finding = f"{_datum(runner, packet, worst)} was {one[worst]:.6g}, then {other[worst]:.6g}"
    cause = "changes a global array, or a default argument, in place"
    if isinstance(runner.model, CommandModel):
        cause = "writes to a file that its runs share"
    return (
        f"{runner.model.label} does not repeat itself: with the same parameters, {finding}. The "
        f"estimates cannot be trusted until it does. Perhaps it draws random numbers with no fixed "
        f"seed, or {cause}."
    )


def _datum(runner: Runner, packet: Packet, row: int) -> str:
    column = runner.observer.columns[packet.readings.channel[row]]
    return f"the output for column {column!r} at time {packet.readings.time[row]:.10g}"


def _warned(found: Findings, kind: str, message: str) -> Findings:
    return replace(found, warnings=[{"kind": kind, "message": message}])
