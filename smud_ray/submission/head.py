"""The head's side of a submission. It keeps each run in ~/smud-runs/ID, for the next one."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

from smud_ray.assimilation import Assimilation
from smud_ray.errors import InputError, RunError
from smud_ray.runtime import jobs, letters
from smud_ray.store.files import DiskFiles
from smud_ray.study.study import Study
from smud_ray.submission.cargo import RUN, STUDY, Order, data_files, unpack
from smud_ray.submission.feed import fed
from smud_ray.submission.mirror import HEAD_FOLDER, record_print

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
            sources = {table: place / STUDY / name for table, name in order.sources.items()}
            if order.follow:
                feeding.enter_context(fed(run, place / STUDY, [*sources.values()], place / "feed"))
        except OSError as error:
            raise RunError(
                f"Cannot unpack the submission in {place} on the head: {error.strerror}. The "
                "finished windows are safe. Free some space there, then submit again."
            ) from None
        if order.version != (here := version("smud-ray")):
            _log.warning("The cluster has smud-ray %s, and the laptop %s.", here, order.version)
        study = Study.load(place / STUDY / order.study)
        for table, file in data_files(study).items():
            # A relative path leads to the copy by itself, unless it is in Windows's form.
            if table in sources and os.path.normpath(study._folder / file) != str(sources[table]):
                moved = getattr(study, f"_{table}").model_copy(update={"file": str(sources[table])})
                setattr(study, f"_{table}", moved)
        with Assimilation(study, order.out or place / RUN, order.seed, None) as assimilation:
            yield assimilation, order.follow


def settle(run: str, place: Path) -> Order:
    """Put the study in place. Our run stays if it continues the laptop's, and else gives way."""
    arrived = place / "arrived"
    shutil.rmtree(arrived, ignore_errors=True)
    try:
        with tempfile.TemporaryFile(dir=place) as whole:
            if not letters.collect(run, STUDY, whole):
                raise RunError(
                    "The study's files have not reached the head. Install the same version of "
                    "smud-ray on the laptop and on the cluster, and submit again."
                )
            unpack(whole, arrived)
        order = Order.read(arrived)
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
