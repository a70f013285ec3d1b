"""A run's model times in words: as dates, where its data had dates."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smud_ray.arrays import Floats
from smud_ray.report.text import rounded
from smud_ray.report.ticks import moment
from smud_ray.settings.clock import DAY, MICROSECONDS, Clock
from smud_ray.settings.observations import ObservationSettings

# Methods know no dates, so their warnings name a model time in these words.
_AT_TIME = re.compile(r"\bat time (\d+(?:\.\d+)?(?:e[+-]?\d+)?)")


@dataclass(frozen=True)
class Times:
    """`word` is what the data's time column calls a time; `ends` are those of the windows."""

    clock: Clock
    word: str
    ends: tuple[float, ...]

    @classmethod
    def of(cls, manifest: dict[str, Any], summary: dict[str, Any]) -> Self:
        table = manifest["study"]["observations"]
        column = str(table.get("time")).lower().removesuffix("s")
        word = (
            column if column in (*MICROSECONDS, "month", "step") else table.get("time_unit", "time")
        )
        ends = tuple(window["end"] for window in summary["windows"])
        return cls(Clock.of(ObservationSettings.model_validate(table)), word, ends)

    def places(self, times: ArrayLike) -> Floats:
        """Model times as a time axis counts them."""
        if not self.clock.dated:
            return np.asarray(times, dtype=float)
        return np.asarray(self.clock.to_dates(times).astype("datetime64[us]").astype(float) / DAY)

    def when(self, time: float, width: float | None = None, *, bare: bool = False) -> str:
        """`width` says how well the time is known."""
        if not self.clock.dated:
            number = rounded(time, width) if width else f"{time:.10g}"
            return number if bare else f"{self.word} {number}"
        at = moment(float(self.places(time)))
        day = f"{at.day} {at:%b} {at.year}"
        if self._whole_days or (width or 0) * self.clock.unit > 3 * DAY:
            return day
        return f"{day}, {at:%H:%M:%S}".removesuffix(":00")

    def dated(self, message: str) -> str:
        """With the date after each model time that it names."""
        if not self.clock.dated:
            return message
        return _AT_TIME.sub(lambda found: f"{found[0]} ({self.when(float(found[1]))})", message)

    @cached_property
    def _whole_days(self) -> bool:
        ends = self.places([0, *self.ends])
        return bool((ends % 1 == 0).all() or (len(ends) > 1 and np.diff(ends).min() > 20))
