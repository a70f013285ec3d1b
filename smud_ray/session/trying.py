"""The trial before a run's ensembles: where it is made, and when an earlier one still holds."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

from smud_ray.forward.fingerprint import agree, fingerprint
from smud_ray.forward.setup import Setup
from smud_ray.forward.trial.restart_check import Findings
from smud_ray.forward.trial.trial import Venue, here
from smud_ray.runtime.coordinator.host import INLINE
from smud_ray.runtime.sandbox import try_apart
from smud_ray.session.feed import Feed
from smud_ray.settings.model import ModelSettings
from smud_ray.store import journal
from smud_ray.store.tables import read_packet
from smud_ray.store.writer import RunWriter
from smud_ray.study.packets import Packet

_log = logging.getLogger("smud_ray")


def on_a_cluster(address: str | None) -> bool:
    return (address or os.environ.get("RAY_ADDRESS") or "local") not in (INLINE, "local")


def venue_for(settings: ModelSettings, address: str | None) -> Venue:
    if on_a_cluster(address):  # Its head runs no models, and may lack what they need.
        from smud_ray.runtime.pool.demand import try_on_a_worker

        return partial(try_on_a_worker, settings, address)
    if settings.kind == "python" and (address or os.environ.get("RAY_ADDRESS")) != INLINE:
        return partial(try_apart, settings)
    return here


def ensure_trial(setup: Setup, writer: RunWriter, feed: Feed, coming: Sequence[Packet]) -> Findings:
    """Make the trial, unless the manifest has one of this model. Other models' runs are dropped."""
    files, channels, settings = writer.files, writer.channels, setup.settings
    digests = partial(fingerprint, setup.study, setup.runner(channels).model, channels)
    now, patience = digests(), [settings.timeout, settings.retries]
    stored = dict(writer.manifest.get("trial", {}))
    if writer.position.windows and not stored:  # An earlier release has begun this run.
        stored = {"model": now, "split": True}
    model, same_patience = stored.pop("model", {}), stored.pop("patience", None) == patience
    found = Findings(**stored) if agree(model, now) else None
    resumed = journal.holds_runs(files)
    if not found or not found.split or resumed:
        packets = _first_packets(writer, coming)
        restart_check = setup.restart_check(packets, feed.timeline(packets[-1]))
        if resumed and not (found and setup.still_hold(channels, restart_check, found)):
            _log.warning("The model has changed, so the open window's runs are made again.")
            journal.forget_all(files)
            found = None
        elif resumed and not same_patience:
            journal.forget_failures(files)
        if not found or not found.split:
            found = replace(setup.examine(channels, restart_check), seconds=0.0, failure="")
            losses = setup.losses(channels, coming[-1], feed.timeline(coming[-1]))
            found = replace(found, warnings=[*found.warnings, *losses])
            # A file that the runs themselves have changed, such as a log, is no part of the model.
            model = {name: digest for name, digest in digests().items() if now.get(name) == digest}
    found = replace(found, offers=setup.outputs or stored.get("offers"))
    writer.manifest["trial"] = {"model": model, "patience": patience} | asdict(found)
    return found


def _first_packets(writer: RunWriter, coming: Sequence[Packet]) -> list[Packet]:
    packets: list[Packet] = []
    for window in range(1, min(writer.position.windows, 2) + 1):
        t0 = float(packets[-1].times[-1]) if packets else 0.0
        packets.append(read_packet(writer.files, window, t0, None, writer.channels))
    return [*packets, *coming][:2]
