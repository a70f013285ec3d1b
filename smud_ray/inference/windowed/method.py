"""The method `windowed`: Algorithm 3 of the paper (arXiv:2405.08307), one window at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.errors import InputError
from smud_ray.inference.advice import variance_removed
from smud_ray.inference.contract import Aim, Gains, Trajectories, Update
from smud_ray.inference.dci.diagnostics import Diagnosis
from smud_ray.inference.engine import Engine
from smud_ray.inference.windowed.members import InitialDensity, Members
from smud_ray.inference.windowed.outcome import Outcome, WindowedState, accepts
from smud_ray.inference.windowed.trial import Trial
from smud_ray.settings.windowed import NEED_NEW_RUNS, Control, WindowedSettings
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# The most times that Control 2 enlarges one ensemble.
_ADDITIONS = 4


@dataclass(frozen=True)
class Windowed:
    """Implements `Method`."""

    prior: Prior
    settings: WindowedSettings
    state_type = WindowedState
    takes_more_outputs = True

    def step(
        self, state: WindowedState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[WindowedState, Update]:
        """One pass of the loop of Algorithm 3, whose lines the comments name."""
        settings, drift, used = self.settings, False, list[Control]()
        initial, members = self._begin(state, engine, rng)  # lines 17-19 of the pass before
        engine.announce("advancing the members", len(members.values))
        trial = first = kept = Trial.run(members, packet, engine)  # line 5
        controls = self._against_error(len(members.values), engine)

        # Lines 7 and 8, Diagnostic 1. Control 1 is in `_best`, which tries each q side by side.
        while not accepts(settings, best := self._best(trial, "add_samples" in controls)):
            if not drift and self._shifted(state, trial, best):  # line 9, Diagnostic 3
                drift, controls = True, self._against_shift(engine)
                initial = InitialDensity(self.prior, self.prior.shifts, members)
            if not controls:
                break
            used.append(controls.pop(0))
            match used[-1]:
                case "add_samples":  # line 11, Control 2
                    engine.announce("adding members", settings.added)
                    trial = trial.enlarged(initial, settings.added, rng)
                case "reweight":  # line 13, Control 3
                    trial = kept = trial.reweighted(initial)
                case "redraw":  # line 14, Control 4
                    engine.announce("drawing new members after a shift", settings.members)
                    trial = kept = Trial.run(initial.draw(settings.members, rng), packet, engine)
                    controls += self._against_error(settings.members, engine)

        before = state or WindowedState.of_prior(first.survivors)
        if isinstance(best, Diagnosis) and accepts(settings, best):
            updated = trial.survivors.updated(best.log_ratios)  # line 21
            collapsed = engine.stored is None and self._collapsed(updated)  # line 16, Diagnostic 2
            after = WindowedState.of_update(updated, packet.t0, collapsed)
        else:  # The window is skipped, and members that were added in vain are dropped.
            after = before.skipping(kept.survivors, drift, reset=kept is not first)
        outcome = Outcome(self.prior, settings, trial, best, tuple(used), drift)
        return after, outcome.update(before, after, first.forecast(rng))

    def trajectories(
        self,
        state: WindowedState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        return self._ahead(state, packet, engine, rng, held).trajectories(count, rng)

    def advise(
        self,
        state: WindowedState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        trial = self._ahead(state, packet, engine, rng)
        members, weights = trial.survivors, trial.survivors.weights
        values = self.prior.to_standard(members.values[weights > 0])[:, aim.parameters]
        outputs, weights = trial.runs.outputs[weights > 0], weights[weights > 0]
        noise = packet.readings.noise(weights @ outputs) ** 2
        return variance_removed(values, outputs, noise, weights, aim.count)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """Each window runs the members once, and those that Control 2 adds."""
        settings = self.settings
        added = _ADDITIONS * settings.added * ("add_samples" in settings.controls)
        each = packets if restart else packets * (packets + 1) / 2
        return settings.members * each, (settings.members + added) * each

    def _ahead(
        self,
        state: WindowedState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        held: Mapping[int, float] | None = None,
    ) -> Trial:
        members = self._begin(None, engine, rng)[1] if state is None else state.members
        if held:
            if engine.stored is not None:
                raise InputError(
                    "`windowed` uses stored runs only as they are, so it cannot set a parameter. "
                    "Run the study with `pooled`, which interpolates between them."
                )
            members = replace(members, values=members.values.copy())
            members.values[:, list(held)] = list(held.values())
        return Trial.run(members, packet, engine)

    def _begin(
        self, state: WindowedState | None, engine: Engine, rng: np.random.Generator
    ) -> tuple[InitialDensity, Members]:
        """This window's π_init, and members that stand for it."""
        reset = np.full(len(self.prior), state is None)
        initial = InitialDensity(self.prior, reset, state.members if state else None)
        if state is not None and not state.collapsed:
            return initial, state.members
        if engine.stored is not None:
            return initial, Members.stored(engine.stored, self.prior)
        return initial, initial.draw(self.settings.members, rng)

    def _against_error(self, count: int, engine: Engine) -> list[Control]:
        """Control 2, as often as an ensemble of `count` members has room for."""
        if not self._allows("add_samples", engine) or not self.settings.added:
            return []
        return ["add_samples"] * (
            _ADDITIONS - (count - self.settings.members) // self.settings.added
        )

    def _against_shift(self, engine: Engine) -> list[Control]:
        """Controls 3 and 4, the one that costs no runs first."""
        resets: list[Control] = ["reweight", "redraw"]
        return [name for name in resets if self._allows(name, engine)]

    def _allows(self, name: Control, engine: Engine) -> bool:
        return name in self.settings.controls and (
            engine.stored is None or name not in NEED_NEW_RUNS
        )

    def _best(self, trial: Trial, can_add: bool) -> Diagnosis | str:
        """The candidate to accept; or else the miss to work on; or else why there is none.

        Control 2 comes before Control 1 where the largest q may have missed by chance alone.
        """
        candidates = trial.candidates(self.settings.sizes(len(self.prior), len(trial.packet)))
        solved = [found for found in candidates if isinstance(found, Diagnosis)]
        valid = [found for found in solved if accepts(self.settings, found)]
        if valid and self.settings.choose == "largest":
            worth_adding = can_add and trial.is_plausible(solved[0], self.settings.eps_pred)
            return solved[0] if worth_adding else valid[0]
        if solved:
            return min(valid or solved, key=lambda found: abs(found.expected_ratio - 1))
        return candidates[-1]

    def _shifted(self, state: WindowedState | None, trial: Trial, best: Diagnosis | str) -> bool:
        """Only parameters that may shift can do so, and only away from something learned."""
        if state is None or not state.informed or not self.prior.shifts.any():
            return False
        if isinstance(best, str) or trial.is_plausible(best, self.settings.eps_pred):
            return False
        return trial.gain(best) >= self.settings.eps_kl

    def _collapsed(self, members: Members) -> bool:
        threshold = self.settings.eps_samples
        return threshold == 1 or members.effective_fraction < threshold
