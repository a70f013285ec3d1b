"""A finished window and its model runs, as the run folder takes them."""

from dataclasses import dataclass, field

from smud_ray.inference.contract import Update


@dataclass(frozen=True)
class Failure:
    """A failed member, as the run folder records it."""

    parameters: dict[str, float]
    t0: float
    reason: str
    detail: str

    def __str__(self) -> str:
        pairs = [f"{name} = {value!r}" for name, value in self.parameters.items()]
        values = ", ".join(pairs[:60]) + f" and {len(pairs) - 60:,} more" * (len(pairs) > 60)
        return f"{self.reason}\nwith {values}, from time {self.t0:g}\n{self.detail}".rstrip()


@dataclass
class Tally:
    """The model runs of one window."""

    done: int = 0
    failed: int = 0
    seconds: float = 0.0
    failures: list[Failure] = field(default_factory=list)


@dataclass(frozen=True)
class Step:
    """A finished window. Since the study began, `spent` member-windows have run in `rounds`."""

    update: Update
    tally: Tally
    spent: float
    seconds: float
    checkpoint: bytes
    rounds: int = 0
