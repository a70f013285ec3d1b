"""Puts the forcing, a program's output and stored runs on the clock of the observations."""

from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any, Self

from smud_ray.settings.clock import MICROSECONDS, Clock, TimeUnit
from smud_ray.settings.observations import ObservationSettings
from smud_ray.settings.titles import unit_in, zone_in


class SharedClock(ObservationSettings):
    """The settings by which the reader of observations reads another of the study's files.

    `time_unit` is set only where it is known what model time counts.

    Attributes:
        counts: What the numbers in the file's time column count, if the study says.
        borrows_zone: `timezone` is that of the observations, so the file's own word comes first.
    """

    counts: TimeUnit | None = None
    borrows_zone: bool = False

    @classmethod
    def of(cls, observations: ObservationSettings, own: Mapping[str, Any]) -> Self:
        """`own` holds the keys that the study gives for the file itself."""
        start, clock = observations.start, Clock.of(observations)
        shared: dict[str, Any] = {"start": start, "borrows_zone": not own.get("timezone")}
        if unit := _model_unit(observations):
            shared["time_unit"] = unit
        if isinstance(start, date):
            moment = start if isinstance(start, datetime) else datetime.combine(start, time())
            zone = moment.tzinfo or (clock.zone if observations.timezone else None)
            # A `start` with no zone is on the clock that the observations are written in.
            zone = zone or zone_in(observations.time_columns)
            zone = zone or (clock.zone if own.get("timezone") else None)
            shared |= {"start": moment.replace(tzinfo=zone), "timezone": observations.timezone}
        return cls(**shared | {key: value for key, value in own.items() if value is not None})


def _model_unit(observations: ObservationSettings) -> str | None:
    """Numbers in the observations' time column are model time, whatever `time_unit` says."""
    if Clock.of(observations).dated:
        return observations.time_unit
    column, *others = observations.time_columns
    if named := None if others else unit_in(column):
        return named if named in MICROSECONDS else None
    return observations.time_unit if "time_unit" in observations.model_fields_set else None
