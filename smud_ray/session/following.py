"""Live data: watches the study's files, or their folders of packets, for complete windows."""

import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from smud_ray.errors import InputError
from smud_ray.report.live import LiveReport
from smud_ray.report.progress import WindowProgress
from smud_ray.session.assimilation import Assimilation
from smud_ray.store import reader
from smud_ray.store.files import SNAPSHOT
from smud_ray.study.packets import Packet
from smud_ray.study.spec import StudySpec
from smud_ray.tables.table import Undecided

_log = logging.getLogger("smud_ray")

_POLL_SECONDS = 0.2
# A file that does not read may be half rewritten. It is bad input once it has stood still this
# long, or has grown for this long without mending, unless all it lacks is more rows.
_STILL_SECONDS, _GROWING_SECONDS = 6.0, 60.0

Look = frozenset[tuple[str, int, int, int]]


def follow(
    study: Path,
    out: str,
    seed: int | None,
    address: str | None,
    lines: TextIO | None,
    opener: Callable[..., Assimilation] = Assimilation,
) -> None:
    """Assimilate each window once it is complete, write it to `lines` as JSON, and report it."""
    with redirect_stdout(sys.stderr), opener(StudySpec.load(study), out, seed, address) as run:
        keep_up(run, lines)


def keep_up(run: Assimilation, lines: TextIO | None) -> None:
    """As `follow`, for a run that is open."""
    told = run.writer.position.windows
    try:
        # Ray prints its own news on standard output, which is for results.
        with redirect_stdout(sys.stderr), LiveReport(run.files) as report:
            for packets in arrivals(run, report.catch_up):
                with WindowProgress(told, len(packets), every_line=True) as progress:
                    for record in run.advance(packets, progress.model_runs):
                        with unbroken():
                            tell(lines, record)
                            told += 1
                        progress.window_done(record)
                        report.refresh(now=record["drift"])
                report.refresh(now=False)
    except (KeyboardInterrupt, SystemExit):
        # The next run starts after the last stored window, so an alarm for it is due now.
        if reader.count_windows(run.files) > told:
            tell(lines, reader.read_record(run.files, told + 1))
        raise


@contextmanager
def unbroken() -> Iterator[None]:
    """Puts off one signal, so that a line is neither cut nor printed twice."""
    came = []

    def note(number: int, _: object) -> None:
        came.append(number)
        if len(came) > 1:  # Nobody may be reading the lines.
            raise KeyboardInterrupt

    handlers = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if came:
        raise KeyboardInterrupt


def tell(lines: TextIO | None, record: dict[str, Any]) -> None:
    if lines:
        lines.write(json.dumps(reader.window_entry(record) | {"changes": record["changes"]}) + "\n")
        lines.flush()


def arrivals(
    assimilation: Assimilation, idle: Callable[[], None] = lambda: None
) -> Iterator[list[Packet]]:
    """The new packets, perhaps none, after each change to the data. It ends at the study's `end`.

    The caller assimilates each list before it asks for the next. `idle` is called at each look.
    """
    study = assimilation.study
    if not isinstance(study.observations.file, str):
        raise study.error(["observations"], "it names no `file` to follow. Give one.")
    sources = [study.folder / Path(file).expanduser() for file in study.data_files]
    for source in sources:
        if SNAPSHOT in source.resolve().parts:
            _log.warning(
                "%s is a snapshot that Ray uploaded with the job, and will not get what the "
                "original gains. To follow a file on your own machine, use `smud submit --follow`.",
                source.name,
            )
    seen: list[Look | None] = [frozenset()] * len(sources)
    fault: InputError | None = None
    changed = sound = read = time.monotonic()
    doubt = ""
    while True:
        now, moment, pause = list(map(_look, sources)), time.monotonic(), _POLL_SECONDS
        # Packets behind a half-written one are held back only until that has come to rest.
        rested = read <= changed + _STILL_SECONDS < moment
        for source, look, before in zip(sources, now, seen, strict=True):
            if look is None and before is not None:
                _log.warning("%s does not exist. Waiting for it.", source)
        if fresh := now != seen:
            seen, changed, fault = now, moment, None
        if all(now) and (fresh or (rested and any(map(Path.is_dir, sources)))):
            read, fault = moment, None
            try:
                packets = assimilation.pending(growing=True)
            except InputError as error:
                fault = error
            else:
                # Each change costs a reading of the whole file. That gets a fifth of the time.
                pause = 0 if packets else min(max(pause, 4 * (time.monotonic() - read)), 10)
                yield packets
                if assimilation.ended:
                    return
                if packets:
                    assimilation.host.retire()
        if not fault:
            sound = time.monotonic()
        elif moment > min(changed + _STILL_SECONDS, sound + _GROWING_SECONDS):
            if not isinstance(fault, Undecided):
                raise fault
            if doubt != (doubt := str(fault)):
                _log.warning("%s Waiting for more of it.", doubt)
        idle()
        time.sleep(pause)


def _look(source: Path) -> Look | None:
    """What tells of a change. Asking the disk works on network drives too, unlike its notices."""
    try:
        paths = list(source.iterdir()) if source.is_dir() else [source]
    except OSError:
        return None
    found = set()
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            found.add((path.name, status.st_ino, status.st_size, status.st_ctime_ns))
    return frozenset(found) if found or source.is_dir() else None
