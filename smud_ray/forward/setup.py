"""Makes a study's model ready to run."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError, suggest
from smud_ray.forward.job import Runner
from smud_ray.forward.joint_prior import joint_prior
from smud_ray.forward.model import MemberError, Model, Sensors
from smud_ray.forward.models.command import CommandModel
from smud_ray.forward.models.function import FunctionModel
from smud_ray.forward.outputs import Observer
from smud_ray.forward.trial import rounding
from smud_ray.forward.trial.restart_check import Findings, RestartCheck
from smud_ray.forward.trial.trial import FEW_TRIES, Venue, candidates, here, try_model
from smud_ray.inference.engine import KnownChange
from smud_ray.settings.clock import Clock
from smud_ray.settings.process_noise import ProcessNoise
from smud_ray.store.step import Failure
from smud_ray.study.channels import channels_of
from smud_ray.study.choices import positions
from smud_ray.study.packets import Channel, Packet, output_names
from smud_ray.study.priors import Parameter
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Forcing, Timeline

if TYPE_CHECKING:
    from smud_ray.forward.models.ensemble import StoredEnsemble
    from smud_ray.study.forcing import ForcingFeed
    from smud_ray.study.observations import Rows

_log = logging.getLogger("smud_ray")
_LOSSES_TOLD = 10


class Setup:
    """A study's model and prior. Making one imports the function, or reads the table of runs.

    Trial runs go through `venue`, which makes them in this process unless it is replaced.
    """

    def __init__(self, study: StudySpec, failed: Path | None = None) -> None:
        self.study, self.settings, self.failed = study, study.model, failed
        self.function: FunctionModel | None = None
        self.ensemble: StoredEnsemble | None = None
        self.forcing: ForcingFeed | None = None  # for trials; the caller reads it
        self.venue: Venue = here
        self.failure: Failure | None = None  # of a trial member, where we insisted and another ran
        self.outputs: Sensors | None = None  # all of the model's, if the data were matched to them
        self.constants = dict(study.constants)  # with those of the experiment that is tried
        self._candidate = 0  # the first trial member that is not known to fail
        parameters = study.parameters
        if self.settings.kind == "python":
            self.function = FunctionModel.of(self.settings, study.folder, bool(study.forcing))
        elif self.settings.kind == "ensemble":
            self.ensemble = _stored_ensemble(study)
            parameters = parameters or {
                name: Parameter(uniform=span) for name, span in self.ensemble.prior_ranges().items()
            }
        self.prior = joint_prior(study, parameters)

    def runner(self, channels: tuple[Channel, ...] | None) -> Runner:
        """With no channels, it serves only to find out what the outputs are."""
        model: Model
        if self.function:
            model = self.function
        elif self.ensemble:
            model = self.ensemble.bind(self.prior, channels, self.study.observations)
        else:
            model = CommandModel.of(self.study, channels, self.failed)
        errors = self.study.forcing.error if self.study.forcing else None
        return Runner(
            model,
            self.prior.names,
            self.prior.sizes,
            Observer.of(channels or ()),
            self.settings.batch_size if self.settings.batched else None,
            self.settings.retries,
            dict(self.constants),
            self.settings.restart,
            getattr(model, "takes_schedule", None) is not False,
            ProcessNoise(
                self.settings.state_noise, tuple((errors or {}).items()), self.settings.stochastic
            ),
        )

    def noise_kinds(self, channels: tuple[Channel, ...]) -> tuple[str, ...]:
        """The kind of each output's noise, in the order of `output_names`."""
        return tuple(map(self.study.observations.noise_kind, output_names(channels)))

    def known_changes(self, channels: tuple[Channel, ...]) -> tuple[KnownChange, ...]:
        """Those of the parameters at one time are one change."""
        study, clock = self.study, Clock.of(self.study.observations)
        columns = {str(each.column): place for place, each in enumerate(channels)}
        named: dict[tuple[float, int | None], list[str]] = {}
        for change in study.changes:
            channel = None if change.column is None else columns.get(str(change.column), -1)
            if channel == -1:
                hint = suggest(str(change.column), columns)
                raise study.error(["changes", "column"], f"no such column is observed. {hint}")
            named.setdefault((clock.to_model(change.time), channel), []).extend(change.parameters)
        found = []
        for (time, channel), names in sorted(named.items(), key=lambda item: item[0][0]):
            own = positions(names, self.prior, ()) if names else np.zeros(0, np.intp)
            found.append(KnownChange(time, own, tuple(self.prior.names[i] for i in own), channel))
        return tuple(found)

    def channels(self, rows: "Rows", *, insist: bool = False) -> tuple[Channel, ...]:
        """What is observed. The model is tried on it, so that a wrong interface is bad input.

        Unless we `insist`, failed trials are let pass: the run itself judges the share of those.
        """
        channels = channels_of(self.study.observations)
        if channels is None:
            self.outputs = self._outputs(*self._trial_times(rows, None))
            channels = rows.channels(self.outputs)
            if not self.function and not insist:  # What comes from a table has the right shape.
                return channels
        # Stored runs are all read when the data are screened.
        if not self.ensemble and len(rows.times_with_readings(channels)):
            try:
                self._try(channels, *self._trial_times(rows, channels), strict=insist)
            except RunError:
                if insist:
                    raise
        return channels

    def restart_check(self, packets: Sequence[Packet], timeline: Timeline) -> RestartCheck:
        packets, timeline = self._of_one_experiment(packets, timeline)
        return RestartCheck(packets, timeline, self.study.observations.window is not None)

    def examine(self, channels: tuple[Channel, ...], restart_check: RestartCheck) -> Findings:
        """If a few members all fail, there are no findings: the run itself judges such a model."""
        runner, members = self._quiet_runner(channels), candidates(self.prior)[self._candidate :]
        failure = ""
        for values in members[:FEW_TRIES]:
            # Half a deviation of the prior away, a model still runs, and gives other outputs.
            other = self.prior.from_scores(self.prior.to_scores(values[:1]) + 0.5)
            try:
                trial = partial(restart_check.findings, values=values[0], other=other[0])
                found: Findings = self.venue(runner, trial)
            except MemberError as error:
                failure = failure or error.reason
            else:
                return replace(found, failure=failure or found.failure)
        return Findings(failure=failure)

    def losses(
        self, channels: tuple[Channel, ...], packet: Packet, timeline: Timeline
    ) -> list[dict[str, str]]:
        """Warnings of values that a program's templates lose, over the prior and this packet."""
        [packet], timeline = self._of_one_experiment([packet], timeline)
        runner = self.runner(channels)
        if not isinstance(runner.model, CommandModel):
            return []
        # Each parameter takes every quantile once, from 0.1% to 99.9%, in an order of its own.
        shares = np.linspace(0.001, 0.999, rounding.MEMBERS)
        scores = np.array([NormalDist().inv_cdf(share) for share in shares])
        spread = np.random.default_rng(0).permuted(np.tile(scores, (len(self.prior), 1)), axis=1)
        members = [runner.params(row[None]) for row in self.prior.from_scores(spread.T)]
        t0 = packet.t0 if runner.restart else 0.0
        forcing = timeline.between(t0, packet.times[-1]).forcing
        found = runner.model.losses(members, t0, packet.times, forcing)
        return [{"kind": "lost_value", "message": message} for message in found[:_LOSSES_TOLD]]

    def still_hold(
        self, channels: tuple[Channel, ...], restart_check: RestartCheck, found: Findings
    ) -> bool:
        try:
            trial = partial(restart_check.still_hold, found=found)
            return bool(self.venue(self._quiet_runner(channels), trial))
        except MemberError:
            return False

    def is_curved(self, channels: tuple[Channel, ...], restart_check: RestartCheck) -> bool:
        """On a line through the prior, a deviation to each side in the scale that is estimated."""
        # Unequal shares keep parameters that act only as a sum or a ratio from cancelling.
        shares = np.cos(np.arange(len(self.prior)))
        ends = self.prior.from_scores(np.outer([-1, 1], shares))
        middle = self.prior.from_standard(self.prior.to_standard(ends).mean(axis=0, keepdims=True))
        try:
            trial = partial(restart_check.is_curved, values=np.vstack([ends, middle]))
            return bool(self.venue(self._quiet_runner(channels), trial))
        except MemberError:
            return False

    def all_channels(self, times: Floats, forcing: Forcing | None) -> tuple[Channel, ...]:
        """Every output of the model, whether observed or not."""
        return tuple(
            Channel(name, sensor, name if sensor is None else f"{name}_{sensor + 1}")
            for name, count in self._outputs(times, forcing).items()
            for sensor in ([None] if count is None else range(count))
        )

    def served(self, packet: Packet, channels: tuple[Channel, ...]) -> Packet:
        """The part of a forecast that stored runs can give. The rest is warned of."""
        if self.ensemble is None:
            return packet
        ensemble = self.ensemble.bind(self.prior, channels, self.study.observations)
        readings, warnings = ensemble.screen(packet.readings)
        if len(readings) < len(packet):
            _log.warning("In the forecast: %s", " ".join(warnings))
        return replace(packet, readings=readings)

    def _of_one_experiment(
        self, packets: Sequence[Packet], timeline: Timeline
    ) -> tuple[Sequence[Packet], Timeline]:
        """Of several experiments, trials take the first, whose constants then hold."""
        if not packets[0].experiments:
            return packets, timeline
        first = packets[0].experiments[0]
        self.constants |= dict(zip(self.study.columns, first.constants.tolist(), strict=True))
        parts = (each for packet in packets for each in packet.experiments)
        return [each.packet for each in parts if each.name == first.name], timeline.of(first.name)

    def _trial_times(
        self, rows: "Rows", channels: tuple[Channel, ...] | None
    ) -> tuple[Floats, Forcing | None]:
        """Times with readings, as far as the forcing reaches, and that forcing."""
        times = rows.times_with_readings(channels)
        if self.forcing is None:
            return times, None
        self.forcing.first_reading = times[0] if channels else np.inf
        times = times[: max(1, times.searchsorted(self.forcing.reach, "right"))]
        return times, self.forcing.until(times[-1], "the first reading")

    def _outputs(self, times: Floats, forcing: Forcing | None) -> Sensors:
        if self.ensemble:
            return self.ensemble.bind(self.prior, None, self.study.observations).outputs()
        return self._try(None, times, forcing)

    def _try(
        self,
        channels: tuple[Channel, ...] | None,
        times: Floats,
        forcing: Forcing | None,
        *,
        strict: bool = False,
    ) -> Sensors:
        runner, plans = self.runner(channels), [[times[:2], times[2:3]]]
        if isinstance(runner.model, CommandModel):
            # No run folder is to hold a trial, and some programs can stop only at a window's end.
            runner = replace(runner, model=replace(runner.model, failed=None))
            first = self._first_window(times)
            rest = times[len(first) :]
            plans.append([first, self._first_window(rest) if len(rest) else rest])
        tried = try_model(runner, self.venue, self.prior, plans, strict=strict, forcing=forcing)
        self._candidate, self.failure = tried.candidate, tried.failure
        return tried.sensors

    def _quiet_runner(self, channels: tuple[Channel, ...]) -> Runner:
        """Some of the restart check's runs are meant to fail."""
        runner = self.runner(channels)
        if isinstance(runner.model, CommandModel):
            return replace(runner, model=replace(runner.model, keeps_failed=False), retries=0)
        return runner

    def _first_window(self, times: Floats) -> Floats:
        window, clock = self.study.observations.window, Clock.of(self.study.observations)
        first = times[:2].max() if times[0] == 0 else times[0]  # Time 0 joins the window after it.
        if isinstance(window, tuple):
            edges = [clock.to_model(edge) for edge in window]
            end = min((edge for edge in edges if edge >= first), default=np.inf)
        else:
            end = np.ceil(first / window) * window if window else np.inf
        return times[: max(1, np.searchsorted(times, end * (1 + 1e-12), side="right"))]


def _stored_ensemble(study: StudySpec) -> "StoredEnsemble":
    # Other kinds of model start sooner.
    from smud_ray.forward.models.ensemble import StoredEnsemble

    return StoredEnsemble.of(study.model, study.folder, study.limits)
