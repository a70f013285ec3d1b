"""All that is known after a window.

An experiment's unknowns are the scores of the p parameters at its time 0, and then the jumps in
those scores at each shift that it has had, in the order in which the shifts were flagged.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.inference.experiments.stencil import Stencil
from smud_ray.inference.noise.model import Noise
from smud_ray.study.packets import ExperimentPacket, Packet, Readings

# A shift is dated anew, and an outlier is judged anew, in so many later windows of its experiment.
RECENT_WINDOWS = 3


@dataclass(frozen=True)
class Experiment:
    """
    Attributes:
        constants: Those that are read from the data.
        used: (n,) false for an outlier.
        windows, counts: The study's windows in which it had data, and its readings up to each.
        places: Where it stood among the experiments of each of those windows.
        stencil: None until it has been run.
    """

    name: str
    constants: Floats
    readings: Readings
    used: Bools
    windows: Ints
    counts: Ints
    places: Ints
    stencil: Stencil | None = None

    @classmethod
    def of(cls, first: ExperimentPacket, window: int, place: int) -> Self:
        readings = first.packet.readings
        used, numbers = np.ones(len(readings), dtype=bool), np.c_[[window, len(readings), place]]
        return cls(first.name, first.constants, readings, used, *numbers)

    def plus(self, packet: Packet, window: int, place: int) -> Self:
        """A recent outlier is judged anew, since it may have been part of a shift."""
        readings = self.readings + packet.readings
        used = np.ones(len(readings), dtype=bool)
        settled = self.counts[-1 - RECENT_WINDOWS] if len(self.counts) > RECENT_WINDOWS else 0
        used[:settled] = self.used[:settled]
        windows, counts = np.append(self.windows, window), np.append(self.counts, len(readings))
        places = np.append(self.places, place)
        return replace(
            self, readings=readings, used=used, windows=windows, counts=counts, places=places
        )

    @property
    def runs(self) -> Stencil:
        assert self.stencil
        return self.stencil

    @property
    def stops(self) -> Floats:
        """The last time of each of its windows."""
        return self.readings.time[self.counts - 1]

    @property
    def packets(self) -> list[Packet]:
        stops, edges = [0.0, *self.stops.tolist()], [0, *self.counts.tolist()]
        return [
            Packet(i + 1, stops[i], stops[i + 1], self.readings[edges[i] : edges[i + 1]])
            for i in range(len(self.counts))
        ]


@dataclass(frozen=True)
class ExperimentShift:
    """After the `date`, the `parameters` jump in one `experiment`, or for None in all alike."""

    experiment: int | None
    parameters: Ints
    date: float
    report: Change

    def reaches(self, experiment: int) -> bool:
        return self.experiment in (None, experiment)


@dataclass(frozen=True)
class ExperimentFit:
    """
    Attributes:
        spreads: (h,) the likeliest deviation of each population's scores.
    """

    experiments: tuple[Experiment, ...]
    shifts: tuple[ExperimentShift, ...]
    noise: Noise
    spreads: Floats

    @cached_property
    def rows(self) -> list[slice]:
        """Each experiment's among all the readings."""
        edges = np.cumsum([0, *(len(each.used) for each in self.experiments)]).tolist()
        return list(map(slice, edges, edges[1:]))

    def shifts_of(self, experiment: int) -> list[ExperimentShift]:
        return [shift for shift in self.shifts if shift.reaches(experiment)]

    def jumps(self, experiment: int, shift: int, parameters: int) -> slice:
        """Where a shift's jumps are among the unknowns of an experiment that it reaches."""
        before = (each for each in self.shifts[:shift] if each.reaches(experiment))
        first = parameters + sum(len(each.parameters) for each in before)
        return slice(first, first + len(self.shifts[shift].parameters))

    def having(self, changed: Mapping[int, Experiment]) -> Self:
        experiments = tuple(changed.get(i, each) for i, each in enumerate(self.experiments))
        return replace(self, experiments=experiments)

    def with_stencils(self, stencils: Mapping[int, Stencil]) -> Self:
        return self.having({i: replace(self.experiments[i], stencil=stencils[i]) for i in stencils})


@dataclass(frozen=True)
class Draws:
    """k equally likely draws of the posterior.

    Attributes:
        common: (k, g) the shared scores and the centres, then the jumps that all have had.
        spreads: (k, h).
        unknowns: (k, experiments, d), padded with zeros.
    """

    common: Floats
    spreads: Floats
    unknowns: Floats

    def __getitem__(self, chosen: slice) -> Self:
        return type(self)(self.common[chosen], self.spreads[chosen], self.unknowns[chosen])


@dataclass(frozen=True)
class ExperimentsState:
    """
    Attributes:
        ends: Of the study's windows.
        searched: The number of readings when other peaks were last sought.
        ambiguous: One that fits about as well was found then.
    """

    fit: ExperimentFit
    draws: Draws
    ends: Floats
    searched: int
    ambiguous: bool
