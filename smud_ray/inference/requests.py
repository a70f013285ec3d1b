"""Several requests for runs that go out as one round."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from smud_ray.inference.engine import Engine, Paths, Runs, States
from smud_ray.study.packets import Packet


@dataclass(frozen=True)
class RunRequest:
    """The arguments of `Engine.simulate`, and the experiment whose forcing the runs get."""

    paths: Paths
    states: States | None
    packets: Sequence[Packet]
    keep: Sequence[float] = ()
    experiment: str | None = None


class ConcurrentEngine(Engine, Protocol):
    def simulate_each(self, requests: Sequence[RunRequest]) -> list[Runs]:
        """The runs of all the requests are made side by side."""
