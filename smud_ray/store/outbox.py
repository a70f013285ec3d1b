"""`alerts.json`: what a run has raised alerts for, and the alerts that are not yet delivered."""

import json
import logging
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from smud_ray.store.files import Files

_log = logging.getLogger("smud_ray")

OUTBOX = "alerts.json"


@dataclass
class Outbox:
    """
    Attributes:
        changes: Those that need no further alert. Each is known by the `end` of the window that
            flagged it and its place among that window's changes, which no later window revises.
        verdict: The level that the receiver takes to hold. It hears nothing while all is well.
        since: Only a window that ends at this time or later can turn the verdict.
        turns: How often the verdict has turned.
        pending: The alerts to deliver, oldest first.
    """

    changes: list[list[float]] = field(default_factory=list)
    verdict: str = "sound"
    since: float = 0.0
    turns: int = 0
    pending: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def read(cls, files: Files) -> Self | None:
        """None for a run that has never had `[alerts]`."""
        try:
            stored = json.loads(files.read(OUTBOX))
            return cls(**{key: type(value)(stored[key]) for key, value in asdict(cls()).items()})
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError):
            _log.warning("%s/%s is damaged, so each change is sent again.", files, OUTBOX)
            return cls()

    def write(self, files: Files) -> None:
        with files.writing(OUTBOX) as file:
            file.write(json.dumps(asdict(self), indent=1).encode())


def has_pending(files: Files) -> bool:
    return bool((outbox := Outbox.read(files)) and outbox.pending)
