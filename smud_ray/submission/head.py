"""The head's side of a submission. It keeps each run in ~/smud-runs/ID, for the next one."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

from smud_ray.errors import InputError, RunError
from smud_ray.runtime.transfer import jobs, kv_upload
from smud_ray.session.assimilation import Assimilation
from smud_ray.store.files import DiskFiles
from smud_ray.study.spec import StudySpec
from smud_ray.submission.bundle import RUN, STUDY, JobOrder, renamed, unpack
from smud_ray.submission.download import HEAD_FOLDER
from smud_ray.submission.feed import fed
from smud_ray.submission.mirror import record_print

_log = logging.getLogger("smud_ray")

_JOB_VARIABLE = "RAY_ADDRESS"  # Ray sets it for each job.


@contextmanager
def submitted(run: str) -> Iterator[tuple[Assimilation, bool]]:
    """The run, and whether it is to be followed."""
    if _JOB_VARIABLE not in os.environ:
        raise InputError("This command is for the jobs that `smud submit` starts. Use that.")
    place = Path.home() / HEAD_FOLDER / run
    with DiskFiles(place).locked(), ExitStack() as feeding:
        try:
            order = settle(run, place)
            jobs.expose(run, place / RUN)
            sources = {file: place / STUDY / name for file, name in order.sources.items()}
            if order.follow:
                feeding.enter_context(fed(run, place / STUDY, [*sources.values()], place / "feed"))
        except OSError as error:
            raise RunError(
                f"Cannot unpack the submission in {place} on the head: {error.strerror}. The "
                "finished windows are safe. Free some space there, then submit again."
            ) from None
        if order.version != (here := version("smud-ray")):
            _log.warning("The cluster has smud-ray %s, and the laptop %s.", here, order.version)
        study = StudySpec.load(place / STUDY / order.study)
        _point_at(sources, study)
        with Assimilation(study, order.out or place / RUN, order.seed, None) as assimilation:
            yield assimilation, order.follow


def _point_at(copies: dict[str, Path], study: StudySpec) -> None:
    """Make the study read the `copies` of its data."""

    def here(file: str) -> str:
        # A relative path leads to the copy by itself, unless it is in Windows's form.
        if file not in copies or os.path.normpath(study.folder / file) == str(copies[file]):
            return file
        return str(copies[file])

    for table in ("observations", "forcing"):
        if settings := getattr(study, table):
            given = {key: getattr(settings, key) for key in settings.model_fields_set}
            setattr(study, table, settings.model_copy(update=renamed(given, here)))


def settle(run: str, place: Path) -> JobOrder:
    """Unpack the submission. The laptop's run replaces the head's, unless that continues it."""
    arrived = place / "arrived"
    shutil.rmtree(arrived, ignore_errors=True)
    try:
        with tempfile.TemporaryFile(dir=place) as whole:
            if not kv_upload.collect(run, STUDY, whole):
                raise RunError(
                    "The study's files have not reached the head. Install the same version of "
                    "smud-ray on the laptop and on the cluster, and submit again."
                )
            unpack(whole, arrived)
        order = JobOrder.read(arrived)
        replaced = [STUDY]
        if record_print(DiskFiles(place / RUN), order.windows) != order.last:
            if not (arrived / RUN).is_dir():
                raise RunError(f"{place / RUN} changed during the submission. Submit again.")
            replaced.append(RUN)
        for name in replaced:
            if (place / name).exists():
                (place / name).rename(arrived / f"old-{name}")
            (arrived / name).rename(place / name)
        return order
    finally:
        shutil.rmtree(arrived, ignore_errors=True)
