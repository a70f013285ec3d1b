"""A sensor that jumps: from one date on, its readings have an offset. The model does not feel it.

With one sensor, an offset cannot be told from a change in the system, so none is proposed.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import ChangeKind
from smud_ray.inference.pooled.changes.kinds import Kind
from smud_ray.inference.pooled.changes.proposal import Proposal, fitted_from
from smud_ray.inference.pooled.changes.scan import Linearised, Scan, candidate_dates, views_of
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.model.dates import anchor_dates
from smud_ray.inference.pooled.model.known import sensor_of
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit

# Of more sensors, those are scanned whose residuals have the largest step.
_MOST_SCANNED = 4


@dataclass(frozen=True)
class SensorOffset(Kind):
    name: ClassVar[ChangeKind] = "sensor"
    most: ClassVar[int] = 1
    columns: tuple[str, ...]

    @classmethod
    def of(cls, view: Linearised, dates: Floats, context: Context) -> Self:
        record, residual = view.fit.segment.record, view.residual
        channels = np.unique(record.readings.channel)
        if len(channels) > _MOST_SCANNED:
            cells = np.searchsorted(dates, record.readings.time), record.readings.channel
            sums, counts = np.zeros((2, len(dates) + 1, channels[-1] + 1))
            np.add.at(sums, cells, residual)
            np.add.at(counts, cells, record.used)
            after, count = (each[:0:-1].cumsum(axis=0) for each in (sums, counts))
            steps = (after**2 / np.maximum(count, 1)).max(axis=0)[channels]
            channels = np.sort(channels[np.argsort(-steps, kind="stable")[:_MOST_SCANNED]])
        return cls(channels if len(channels) > 1 else channels[:0], context.traits.columns)

    def guesses(self, view: Linearised, dates: Floats) -> list[Floats]:
        """The one guess is exact."""
        segment, level = view.fit.segment, view.fit.fitted
        effects = [
            sensor.scale * (segment.readings.channel == sensor.channel) * level**sensor.logarithmic
            for sensor in (sensor_of(channel, segment) for channel in self.members)
        ]
        return [(segment.readings.time > dates[:, None])[:, None] * np.array(effects)]

    def scan(self, view: Linearised, dates: Floats, responses: Floats) -> Scan:
        """The prior is shared among all sensors, also those that are not scanned."""
        share = len(self.members) / len(np.unique(view.fit.segment.readings.channel))
        return super().scan(replace(view, offset=view.offset + np.log(share)), dates, responses)

    def measured(self, guessed: Scan, dates: Floats, context: Context) -> tuple[Floats, Floats]:
        return guessed.dates, self.guesses(guessed.view, guessed.dates)[0]

    def jump(self, fit: Fit, date: float) -> Jump:
        jump, [channel] = super().jump(fit, date), self.members
        return replace(
            jump,
            parameters=self.members[:0],
            sensor=sensor_of(channel, fit.segment),
            report=replace(jump.report, column=self.columns[channel]),
        )


def propose_sensor(calm: Solution, before: Fit, context: Context) -> Proposal | None:
    dates, sensors = candidate_dates(calm.fit), len(np.unique(calm.fit.segment.readings.channel))
    if not len(dates) or sensors < 2:
        return None
    views = views_of(calm, before, context)
    kind = SensorOffset.of(views[-1], dates, context)
    if not (guessed := kind.guessed(views, dates)).gives_cause(context.settings.false_alarm_rate):
        return None
    every, kind = kind.measured(guessed, dates, context), (wide := kind).narrowed(guessed)
    scan = kind.scan(guessed.view, *kind.measured(guessed, dates, context))

    def p_value(log_factor: float, changed: Solution) -> float:
        noises = changed.likelihood, calm.likelihood
        return max(wide.scan(scan.view.under(n), *every).p_value(log_factor) for n in noises)

    if not (found := fitted_from(*kind.starts(scan, None, context), context)):
        return None
    times = found.segment.times
    anchors = anchor_dates(context.latent(found), times, scan.dates, scan.log_weights[:, 0])
    return Proposal(found, anchors, -float(np.log(times[-1] - dates[0])), p_value)
