"""Reads a run's output files by PEST's instructions, as series at the times of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, suggest
from smud_ray.forward.model import MemberError, ShapeError
from smud_ray.forward.pest.instructions import Instructions, places_of
from smud_ray.forward.pest.text import read_text
from smud_ray.forward.program.readout import Earlier, Reading, written_to
from smud_ray.forward.program.series import by_output, names_of
from smud_ray.settings.clock import Clock
from smud_ray.settings.limits import Limits
from smud_ray.settings.pest_dates import DatePattern
from smud_ray.study.packets import Channel

if TYPE_CHECKING:
    from smud_ray.study.spec import StudySpec

# A series' observations by model time. One under None has no time in its name.
_Names = dict[float | None, str]


@dataclass(frozen=True)
class InstructionReadout:
    """It stands in for `forward.program.readout.Readout`.

    Attributes:
        instructions: Each with the output file that it reads.
        series: One for each of the `channels`, or else for each of the `labels`.
        dated: Whether the study takes times from the names.
    """

    files: tuple[str, ...]
    instructions: tuple[tuple[str, Instructions], ...]
    delimiters: str
    limits: Limits
    channels: tuple[Channel, ...] | None
    labels: tuple[str, ...]
    series: tuple[_Names, ...]
    dated: bool

    @classmethod
    def of(cls, study: "StudySpec", channels: tuple[Channel, ...] | None) -> Self:
        model, place = study.model, study.place("model", "instructions")
        instructions = tuple(
            (output, Instructions.parse(read_text(study.folder / name, place), name))
            for output, names in model.instructions.items()
            for name in names
        )
        known = _series(places_of([each for _, each in instructions]), study)
        if not known:
            raise InputError(f"{place}: they read no observation. Name one, as in l1 !head!.")
        labels = [_label(channel, known, place) for channel in channels or ()] or list(known)
        return cls(
            files=model.output_files,
            instructions=instructions,
            delimiters=model.pest.delimiters,
            limits=study.limits,
            channels=channels,
            labels=tuple(labels),
            series=tuple(known[label] for label in labels),
            dated=model.pest.dates is not None,
        )

    def read(self, folder: Path, earlier: Sequence[Earlier], t0: float, times: Floats) -> Reading:
        """Raises `MemberError`."""
        asked = self._require_named(times)
        found: dict[str, float] = {}
        before = dict(zip(self.files, earlier, strict=True))
        for name, instructions in self.instructions:
            output = written_to(folder, name, before[name], self.limits)
            found |= instructions.read(output, name, self.delimiters)
        values = np.array(
            [
                [found.get(names.get(time) or names.get(None, ""), np.nan) for names in self.series]
                for time in asked
            ]
        )
        outputs, count = by_output(values, self.labels, self.channels), len(self.files)
        return Reading(outputs, (None,) * count, (b"",) * count, "", {}, ())

    def _require_named(self, times: Floats) -> list[float]:
        """The times as the series hold them."""
        if not self.dated and len(times) > 1:
            raise ShapeError(
                "its instructions give each name one value, but the data have several times. If "
                'the names hold the times, say how under [model.pest], as in dates = "_%Y%m%d" '
                'or "_{time}". Otherwise give all readings one time.'
            )
        asked, known = list(map(_key, times)), set().union(*self.series)
        for time in asked if known != {None} else ():
            if time not in known:
                raise MemberError(f"its instructions name no observation at time {time:.10g}")
        return asked


def _key(time: float) -> float:
    """`Clock` keeps 12 digits of a time, so two ways to one time agree in 11."""
    return float(f"{time:.11g}")


def _series(places: dict[str, str], study: "StudySpec") -> dict[str, _Names]:
    if (given := study.model.pest.dates) is None:
        return {name: {None: name} for name in places}
    pattern, clock = DatePattern.of(given), Clock.of(study.observations)
    if pattern.dated and not clock.dated:
        raise study.error(
            ["model", "pest", "dates"], "it gives dates, so give `start` as a date too."
        )
    series: dict[str, _Names] = {}
    for name, place in places.items():
        try:
            label, moment = pattern.split(name)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        time = None if moment is None else _key(_model_time(moment, clock))
        if (other := series.setdefault(label, {}).setdefault(time, name)) != name:
            raise InputError(
                f"{place}: {name!r} and {other!r} are one series at one time. Rename one."
            )
    return series


def _model_time(moment: datetime | float, clock: Clock) -> float:
    if isinstance(moment, datetime):
        return clock.to_model(moment)
    return float(clock.from_numbers(np.array([moment]))[0])


def _label(channel: Channel, known: dict[str, _Names], place: str) -> str:
    for name in names_of(channel):
        if name.lower() in known:
            return name.lower()
    raise InputError(
        f"{place}: they read no observation {channel.column!r}, which `columns` names. "
        f"{suggest(channel.column, known)}"
    )
