"""The laptop's side of a submission: send the study, show the job's progress, fetch its windows."""

import re
import shlex
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TextIO

from smud_ray.errors import InputError, RunError
from smud_ray.report.live import LiveReport
from smud_ray.runtime.transfer.jobs import FORGOTTEN, Cluster, RayJob
from smud_ray.store import reader
from smud_ray.store.files import DiskFiles, Files, MemoryFiles, files_at
from smud_ray.store.outbox import has_pending
from smud_ray.store.writer import require_run_or_nothing
from smud_ray.study.spec import StudySpec
from smud_ray.submission.bundle import RUN, STUDY, Bundle, JobOrder, fingerprint, shipped_name
from smud_ray.submission.download import HEAD_FOLDER, Downloads
from smud_ray.submission.feed import Feeder
from smud_ray.submission.link import Link
from smud_ray.submission.mirror import Mirror, record_print

_POLL_SECONDS, _LONGEST_POLL_SECONDS = 1.0, 10.0
_NOT_FOUND = 127  # the shell's exit status
_RAYS_OWN = ("Running entrypoint for job", "Runtime env is setting up")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_AGAIN = "The same command fetches the results, and continues the run."
_LOST_TOUCH = f"The job may still be running. {_AGAIN}"


@dataclass(frozen=True)
class Request:
    """The options of `smud submit`. Each new window is written to `lines`, if given, as JSON."""

    out: str
    seed: int | None
    wait: bool
    follow: bool
    lines: TextIO | None


def submit(study: StudySpec, address: str, request: Request, say: Callable[[str], None]) -> bool:
    """Run the study on a cluster, or join the job that already does. True once it is done."""
    bundle, files = Bundle.of(study, follow=request.follow), files_at(request.out)
    if local := isinstance(files, DiskFiles):
        require_run_or_nothing(files)
    link = Link(Cluster(address), say, tireless=request.follow and request.wait)
    live = LiveReport(files) if local and request.follow and request.wait else nullcontext()
    with files.locked() if local else nullcontext(), live as report:
        return _Submission(link, study, bundle, files, request, report).see_through()


class _Submission:
    """With no `mirror`, the head writes to the object store `files`, and nothing comes back."""

    def __init__(
        self,
        link: Link,
        study: StudySpec,
        bundle: Bundle,
        files: Files,
        request: Request,
        report: LiveReport | None,
    ) -> None:
        self.report = report
        self.link, self.cluster, self.say = link, link.cluster, link.say
        self.study, self.bundle, self.files, self.request = study, bundle, files, request
        self.mirror = Mirror(files, study) if isinstance(files, DiskFiles) else None
        self.run = self.mirror.run if self.mirror else fingerprint(request.out.rstrip("/").encode())
        self.in_step = False  # whether the head is known to have all that this machine has
        self.told = reader.count_windows(files) if request.lines else 0

    def see_through(self) -> bool:
        job = self._due_job()
        while job and self.request.wait:
            job = self._watch(job)
            if job.status != FORGOTTEN or not self.request.follow:
                return self._conclude(job)
            self.say(f"The cluster no longer knows the job {job.name}. Starting another.")
            self.bundle, self.in_step = Bundle.of(self.study, follow=True), False
            job = self._send()
        return self._leave(job) if job else True

    def _due_job(self) -> RayJob | None:
        """The job that does what was asked, started now if need be. None if that is done."""
        request, job = self.request, self.cluster.latest(self.run)
        if not job:
            return self._send()
        same = job.digest == self.bundle.digest(request.seed)
        if not job.running:
            self._look(job)
            if job.status != "SUCCEEDED":
                self.say(f"The last job, {job.name}, {_fate(job)}. Starting another.")
            elif same and self.in_step and not (self.study.alerts and has_pending(self.files)):
                return None
            return self._send()
        self.say(f"The job {job.name} is still running.")
        if not same and job.follows and (request.wait or request.follow):
            change = "the study has changed" if request.follow else "this command has no --follow"
            self.say(f"It follows the data, and {change}. Stopping it, to start another.")
            self.link.patiently(partial(self.cluster.stop, job), _LOST_TOUCH)
        elif same or not request.wait:
            if not same and not job.follows:
                self.say("What has changed since it started is sent once it has ended.")
            if not request.wait:
                self._watch(job, briefly=True)
            return job
        else:
            self.say("What has changed since it started is sent once it has ended.")
        self._watch(job, feed=False)
        self.bundle = Bundle.of(self.study, follow=request.follow)
        return self._send()

    def _send(self) -> RayJob:
        files = self.mirror.files if self.mirror else MemoryFiles()
        windows = reader.count_windows(files)
        order = JobOrder(
            version=version("smud-ray"),
            study=shipped_name(self.bundle.study),
            sources={file: shipped_name(path) for file, path in self.bundle.sources.items()},
            seed=self.request.seed,
            out=None if self.mirror else self.request.out,
            follow=self.request.follow,
            windows=windows,
            last=record_print(files, windows),
        )
        names = self.mirror.to_continue() if self.mirror and not self.in_step else []
        try:
            with tempfile.TemporaryFile() as archive:
                self.bundle.pack(archive, order, files, names)
                self.link.post(self.run, STUDY, archive)
        except OSError as error:
            raise RunError(
                f"Cannot pack the study: {error}. Mend that, and submit again."
            ) from None
        # Where the cluster shares this machine's disk, it need not have the environment activated.
        path = f'PATH="$PATH":{shlex.quote(str(Path(sys.executable).parent))}'
        job = RayJob.new(self.run, self.bundle.digest(order.seed), order.follow)
        start = partial(self.cluster.start, job, self.run, f"{path} smud job {self.run}")
        job = self.link.patiently(start, _AGAIN)
        self.say(f"Submitted the job {job.name}.")
        return job

    def _watch(self, job: RayJob, *, feed: bool = True, briefly: bool = False) -> RayJob:
        """Until the job ends, or `briefly`: in silence, and only until it has all our data.

        The whole log and the run's listing grow for weeks, so they are fetched only once the end
        of the log has changed. The longer nothing happens, the more seldom that is asked.
        """
        sources = self.bundle.sources.values()
        feed = feed and self.request.follow and job.follows and bool(sources)
        feeder = Feeder(self.link, self.run, sources) if feed else None
        shown, seen, stirred, asked = 0, None, time.monotonic(), 0.0
        try:
            while True:
                began = time.monotonic()
                if due := bool(feeder and feeder.due()):
                    stirred = began
                if began - asked >= min((began - stirred) / 20, _LONGEST_POLL_SECONDS):
                    asked = began
                    step = partial(self._step, job, feeder if due else None)
                    job, pulse = self.link.patiently(step, _LOST_TOUCH)
                    if seen != (seen := (job, pulse)):
                        stirred, (job, log) = began, self._look(job)
                        shown = shown if briefly else self._show(job, log, shown)
                if not job.running or (briefly and not (feeder and feeder.due())):
                    return job
                time.sleep(min(max(_POLL_SECONDS, time.monotonic() - began), _LONGEST_POLL_SECONDS))
        except KeyboardInterrupt:
            self._leave(job)
            raise

    def _step(self, job: RayJob, feeder: Feeder | None) -> tuple[RayJob, str]:
        job = self.cluster.now(job)
        if not (job.running and job.node):
            return job, ""
        if feeder:
            feeder.send(job.node)
        return job, self.cluster.last_lines(job)

    def _look(self, job: RayJob) -> tuple[RayJob, str]:
        """The job and its log, with its finished windows fetched and told."""

        def look() -> tuple[RayJob, str]:
            now = self.cluster.now(job)
            log = self.cluster.log(now) if now.node else ""
            if self.mirror and now.node:
                self.in_step = self.mirror.fetch(Downloads(self.link, now.node, self.run))
            return now, log

        try:
            return self.link.patiently(look, _LOST_TOUCH)
        finally:  # Also after Ctrl-C, since the next command tells only of later windows.
            self._tell()

    def _tell(self) -> None:
        if self.request.lines:
            from smud_ray.session.following import tell, unbroken

            for window in range(self.told + 1, reader.count_windows(self.files) + 1):
                with unbroken():
                    tell(self.request.lines, reader.read_record(self.files, window))
                    self.told = window
        if self.report:
            self.report.refresh()

    def _show(self, job: RayJob, log: str, shown: int) -> int:
        """Print the log's whole lines after the first `shown`, with this machine's paths."""
        there = rf"[^\s\"']*/{HEAD_FOLDER}/{self.run}/"
        lines = log.splitlines()[: log.count("\n") if job.running else None]
        for line in lines[shown:]:
            if not any(words in line for words in _RAYS_OWN):
                here = re.sub(there + STUDY, "", _COLOURS.sub("", line))
                self.say(re.sub(there + RUN, lambda _: f"{self.request.out} (on the head)", here))
        return len(lines)

    def _leave(self, job: RayJob) -> bool:
        later = _AGAIN if self.mirror else f"`smud show {self.request.out}` prints its results."
        if job.follows and self.bundle.sources:
            later = f"It gets new data only while `smud submit --follow` runs. {later}"
        stop = f"ray job stop {job.name} --address {self.cluster.address}"
        self.say(f"It goes on without this machine. {later} To stop it:\n  {stop}")
        return False

    def _conclude(self, job: RayJob) -> bool:
        if job.status == "SUCCEEDED":
            return True
        if job.exit_code == _NOT_FOUND:
            raise RunError(
                "The head has no `smud` on its PATH. Install smud-ray on every node, and start Ray "
                "with that environment activated."
            )
        if job.exit_code == 2:
            raise InputError("The cluster refused the study, for the reason above.")
        raise RunError(f"The job {job.name} {_fate(job)}. The finished windows are kept. {_AGAIN}")


def _fate(job: RayJob) -> str:
    if job.status == "STOPPED":
        return "was stopped"
    if job.status == FORGOTTEN:
        return "is no longer known to the cluster, whose head may have been restarted"
    if job.exit_code is None:
        return f"failed ({job.message.strip().rpartition(chr(10))[2][:300]})"
    return f"failed with exit status {job.exit_code}"
