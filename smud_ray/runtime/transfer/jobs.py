"""A cluster's Jobs API, and files on its head.

The Jobs API takes files (see `kv_upload.py`), and gives none back. But the same server, behind the
same token, serves the head's log folder, and follows links there. So a job puts a link to its run
folder among the logs.
"""

import logging
import os
import uuid
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from unittest import mock

import ray
import requests
from ray.exceptions import AuthenticationError
from ray.job_submission import JobSubmissionClient

from smud_ray.errors import InputError, RunError
from smud_ray.runtime.connect import connect
from smud_ray.runtime.ray_compat.internals import internal, unsupported

# The status of a job that the cluster has no record of.
FORGOTTEN = "FORGOTTEN"
_SILENCE_SECONDS = 60
# Unless told otherwise, the head ends a download after 30 s. Its proxy allows no more than this.
_DOWNLOAD_SECONDS = 300


class Unreachable(RunError):
    """The cluster did not answer, or could not serve a request."""


@dataclass(frozen=True)
class RayJob:
    """A Ray job. `digest` identifies what it was sent. `node` is where it runs, once it does."""

    name: str
    digest: str
    follows: bool
    status: str = FORGOTTEN
    exit_code: int | None = None
    message: str = ""
    node: str | None = None

    @classmethod
    def new(cls, run: str, digest: str, follows: bool) -> Self:
        return cls(f"smud-{run}-{uuid.uuid4().hex[:6]}", digest, follows)

    @property
    def running(self) -> bool:
        return self.status in ("PENDING", "RUNNING")


class _Client(JobSubmissionClient):
    def _do_request(self, method: str, endpoint: str, **options: Any) -> Any:
        """Ray's client would wait for ever on a head that has lost its power."""
        return super()._do_request(method, endpoint, timeout=_SILENCE_SECONDS, **options)


class Cluster:
    def __init__(self, address: str) -> None:
        if not address.startswith(("http://", "https://")):
            raise InputError(
                f"{address!r} is no Jobs API address. Open the tunnel with `ray dashboard "
                "cluster.yaml`, and give --address http://127.0.0.1:8265."
            )
        self.address = address
        internal("ray.job_submission.JobSubmissionClient._do_request")
        for handler in logging.getLogger("ray").handlers:
            handler.addFilter(_only_errors)
        # Ray's client prefers RAY_ADDRESS to its argument, and this variable to both.
        with self._asking(), mock.patch.dict(os.environ, RAY_API_SERVER_ADDRESS=address):
            self.client = _Client(address)
        if not hasattr(self.client, "_headers"):
            raise unsupported("its JobSubmissionClient has no _headers")

    def latest(self, run: str) -> RayJob | None:
        with self._asking():
            jobs = [j for j in self.client.list_jobs() if (j.metadata or {}).get("smud_run") == run]
        jobs.sort(key=lambda job: (not job.status.is_terminal(), job.start_time or 0))
        return _job(jobs[-1]) if jobs else None

    def put(self, package: str, content: bytes) -> None:
        with self._asking():
            self._request("PUT", f"/api/packages/gcs/{package}", data=content)

    def start(self, job: RayJob, run: str, entrypoint: str) -> RayJob:
        """Submit the job unless the cluster knows it, so that a repeated call does no harm."""
        if self.now(job).status == FORGOTTEN:
            marks = {"smud_run": run, "smud_digest": job.digest, "smud_follows": "1" * job.follows}
            with self._asking():
                self.client.submit_job(
                    entrypoint=entrypoint, submission_id=job.name, metadata=marks
                )
        return replace(job, status="PENDING")

    def stop(self, job: RayJob) -> None:
        with self._asking():
            self.client.stop_job(job.name)

    def now(self, job: RayJob) -> RayJob:
        with self._asking():
            try:
                return _job(self.client.get_job_info(job.name))
            except RuntimeError as error:
                if "status code 404" not in str(error):
                    raise
        return RayJob(job.name, job.digest, job.follows)

    def log(self, job: RayJob) -> str:
        """All that the job has printed."""
        with self._asking():
            return str(self.client.get_job_logs(job.name))

    def last_lines(self, job: RayJob) -> str:
        with self._asking():
            log = f"job-driver-{job.name}.log"
            return self._get("/file", node_id=job.node, filename=log, lines=5).text

    def names(self, node: str, run: str, pattern: str) -> list[str]:
        """The matching files in the run folder that a job has `exposed`."""
        with self._asking():
            found = self._get("", node_id=node, glob=f"{_link(run)}/{pattern}").json()
        names = (name for group in found["data"]["result"].values() for name in group)
        return sorted(name.removeprefix(f"{_link(run)}/") for name in names if name[-1] != "/")

    def read(self, node: str, run: str, name: str) -> Generator[bytes, None, None]:
        whole = {"filename": f"{_link(run)}/{name}", "lines": -1, "timeout": _DOWNLOAD_SECONDS}
        with self._asking(), self._get("/file", node_id=node, **whole) as reply:
            yield from reply.iter_content(1_000_000)

    def _get(self, endpoint: str, **query: Any) -> requests.Response:
        return self._request("GET", f"/api/v0/logs{endpoint}", params=query, stream=True)

    def _request(self, method: str, endpoint: str, **options: Any) -> requests.Response:
        url, headers = self.address.rstrip("/") + endpoint, self.client._headers
        reply = requests.request(method, url, headers=headers, timeout=_SILENCE_SECONDS, **options)
        reply.raise_for_status()
        return reply

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except AuthenticationError:
            raise InputError(
                f"The cluster at {self.address} and this machine do not share a token. Submit from "
                "where `ray up` ran, or copy its ~/.ray/auth_token here, or set RAY_AUTH_TOKEN. "
                "For a cluster that has no token, set RAY_AUTH_MODE=disabled."
            ) from None
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            silent = isinstance(
                error, ConnectionError | requests.ConnectionError | requests.Timeout
            )
            cause = "no answer" if silent else str(error).strip().rpartition("\n")[2][:300]
            raise Unreachable(
                f"Cannot use the Jobs API at {self.address}: {cause}. Check that the cluster is "
                "up and that the tunnel (`ray dashboard cluster.yaml`) is open."
            ) from None


def expose(run: str, folder: Path) -> None:
    connect(None)
    context = ray.get_runtime_context()
    link = Path(context.get_temp_dir(), context.get_session_name(), "logs", _link(run))
    if not link.is_symlink():
        link.symlink_to(folder)


def _link(run: str) -> str:
    return f"smud-run-{run}"


def _job(details: Any) -> RayJob:
    return RayJob(
        details.submission_id,
        details.metadata["smud_digest"],
        bool(details.metadata.get("smud_follows")),
        str(details.status.value),
        details.driver_exit_code,
        details.message or "",
        details.driver_node_id,
    )


def _only_errors(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR
