"""Members of a model that cannot hot-start. Each run begins at time 0, and repeats their past.

Such a member's state is that past: the `times` that it has been run to, how many `windows` lie
before each, and its path, as the `knots` and `values` of `Paths`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.forward.route import Route
from smud_ray.inference.engine import Paths, States
from smud_ray.study.packets import Packet


@dataclass(frozen=True)
class FromZero:
    """A request, extended back to time 0.

    Attributes:
        route: It has the request's data, and no stop but its end.
        windows: (T,) the model work from time 0 to each of its times.
        keep: Where the request wants states, as indices into those times.
    """

    route: Route
    paths: Paths
    windows: Floats
    keep: tuple[int, ...]

    @classmethod
    def of(
        cls, route: Route, paths: Paths, packets: Sequence[Packet], pasts: dict[int, Any]
    ) -> Self:
        """`pasts` has the states of the members that have one, which all stand at `route.t0`."""
        first = next(iter(pasts.values()), {"times": np.empty(0), "windows": np.empty(0)})
        times, earlier = np.append(first["times"], route.times), len(first["times"])
        windows = [first["windows"]]
        for packet in packets:
            done = windows[-1][-1] if len(windows[-1]) else 0.0
            windows.append(done + packet.share * _shares(packet))
        knots = paths.knots[(paths.knots >= route.times[0]) & (paths.knots < route.times[-1])]
        knots = np.unique(np.concatenate([knots, *(past["knots"] for past in pasts.values())]))
        knots = np.union1d(knots, first["times"][-1:])
        ends = np.append(knots, times[-1])
        values = paths.values[:, np.searchsorted(paths.knots, ends)]
        behind = ends < route.times[0]
        for member, past in pasts.items():
            values[member, behind] = past["values"][np.searchsorted(past["knots"], ends[behind])]
        whole = replace(
            route,
            t0=0.0,
            times=times,
            step=route.step + earlier,
            stops=np.arange(len(times)) == len(times) - 1,
            piece=np.searchsorted(knots, times),
            keep=(len(times) - 1,),
        )
        keep = tuple(earlier + index for index in route.keep)
        return cls(whole, Paths(values, knots), np.concatenate(windows), keep)

    def work(self, follows: bool) -> Floats:
        """(k,) member-windows. Unless the model `follows` a schedule, each stretch is a run."""
        ends = np.searchsorted(self.route.times, self.paths.knots)
        runs = self._changes() & (ends >= self.route.step[0]) & (not follows)
        return np.asarray(self.windows[-1] + runs @ self.windows[ends])

    def states(self, ok: Bools) -> list[States]:
        """At each kept time."""
        changes, knots, kept = self._changes(), self.paths.knots, []
        for index in self.keep:
            shared = {"times": self.route.times[: index + 1], "windows": self.windows[: index + 1]}
            block = np.full(len(ok), None)
            for member in np.flatnonzero(ok):
                own = np.flatnonzero(changes[member] & (knots < self.route.times[index]))
                values = self.paths.values[member, np.append(0, own + 1)]
                block[member] = shared | {"knots": knots[own], "values": values}
            kept.append(States((block,), np.where(ok, 0, -1), np.arange(len(ok))))
        return kept

    def _changes(self) -> Bools:
        """(k, knots) where a member's values change."""
        return np.asarray((np.diff(self.paths.values, axis=1) != 0).any(axis=2))


def _shares(packet: Packet) -> Floats:
    length = packet.times[-1] - packet.t0
    return (packet.times - packet.t0) / length if length else np.ones(1)
