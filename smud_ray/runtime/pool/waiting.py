"""Explains a wait for a node that can run the model."""

import logging
import math
import re
import time
from contextlib import suppress
from pathlib import Path

import ray

from smud_ray.runtime.pool.resources import asked_by, fitting_nodes
from smud_ray.settings.model import ModelSettings

_log = logging.getLogger("smud_ray")

# A launch that the cloud refuses is in the autoscaler's log well within this time.
_FIRST_SECONDS = 30.0
_LONGEST_PAUSE_SECONDS = 3600.0
_LOOK_SECONDS = 5.0
_LOG_TAIL_BYTES = 200_000
# Ray's second autoscaler gives the cloud's reason only in its log, and not in `ray status`.
_REFUSAL = re.compile(r"Failed to launch \d+ node\S* of type .*")


class NodeWait:
    """Call `check` whenever tasks have brought no answer for a moment."""

    def __init__(self, settings: ModelSettings) -> None:
        self.settings, self.looked = settings, -math.inf
        self.since, self.due = 0.0, _FIRST_SECONDS

    def check(self) -> None:
        now = time.monotonic()
        if (gap := now - self.looked) < _LOOK_SECONDS:
            return
        self.looked = now
        # During a longer gap, tasks have been answering.
        if gap > 2 * _LOOK_SECONDS or fitting_nodes(self.settings):
            self.since, self.due = now, _FIRST_SECONDS
        if (waited := now - self.since) < self.due:
            return
        self.due = waited + min(2 * waited, _LONGEST_PAUSE_SECONDS)
        wanted = ", ".join(f"{key} = {amount:g}" for key, amount in asked_by(self.settings).items())
        _log.warning(
            "Waiting for a node that can hold a model run (%s). There has been none for %s. %s "
            "On AWS, the quota 'All Standard Spot Instance Requests' must cover a worker's vCPUs, "
            "and the head costs money meanwhile. `ray status` on the head shows the launches.",
            wanted,
            f"{waited:.0f} s" if waited < 120 else f"{waited / 60:.0f} min",
            _last_refusal() or "A new machine may take ten minutes to join.",
        )


def _last_refusal() -> str:
    """The cloud's last refusal of a launch, from the autoscaler's log, which only the head has."""
    context = ray.get_runtime_context()
    log = Path(context.get_temp_dir(), context.get_session_name(), "logs", "monitor.log")
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_TAIL_BYTES, 0))
        if found := _REFUSAL.findall(file.read().decode(errors="replace")):
            return f"The autoscaler's last error was: {found[-1][:400].rstrip('. ')}."
    return ""
