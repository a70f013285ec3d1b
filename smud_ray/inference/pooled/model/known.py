"""The terms that a packet adds by itself: the known changes in it, and the grid of its times."""

from dataclasses import replace

import numpy as np

from smud_ray.inference.contract import Change, ChangeKind
from smud_ray.inference.engine import KnownChange, Traits
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.model.terms import Jump, Sensor, Terms
from smud_ray.study.packets import Packet

# A sensor's offset is thought to be at least so many times its stated noise.
_LEAST_OFFSET = 10.0


def sensor_of(channel: int, segment: Segment) -> Sensor:
    """A priori an offset is as large as the range of its readings, or a factor of e."""
    own = segment.readings[segment.readings.channel == channel]
    if len(own) and segment.kinds[own.output[0]] not in ("auto", "independent"):
        return Sensor(int(channel), 1.0, logarithmic=True)
    values = own.value[np.isfinite(own.value)]
    sizes = [np.ptp(values) if len(values) else 0.0, *(_LEAST_OFFSET * own.sigma)]
    return Sensor(int(channel), float(np.nanmax(sizes)) or 1.0, logarithmic=False)


def with_packet(terms: Terms, packet: Packet, segment: Segment, traits: Traits, most: int) -> Terms:
    """The `segment` ends with the packet, over which a slope takes at `most` so many steps."""
    times = packet.times
    grid = times[
        np.unique(np.linspace(-1, len(times) - 1, most + 1)[1:].clip(0).round().astype(int))
    ]

    def jump(change: KnownChange) -> Jump:
        # Values change only at times of data, so the date is that of the last reading before.
        date, time = float(times[times <= change.time].max(initial=packet.t0)), change.time
        column = None if change.channel is None else traits.columns[change.channel]
        kind: ChangeKind = "shift" if column is None else "sensor"
        report = Change(packet.index, time, time, time, change.names, kind, column, known=True)
        sensor = None if change.channel is None else sensor_of(change.channel, segment)
        return Jump(change.parameters, date, report, sensor=sensor)

    known = (jump(each) for each in traits.changes if packet.t0 <= each.time < times[-1])
    return replace(terms, known=(*terms.known, *known), grid=np.union1d(terms.grid, grid))
