"""The Ray that smud-ray starts for itself: on loopback, asking no other host, ending with us."""

import atexit
import logging
import os
import re
import secrets
import threading
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import ray

from smud_ray.errors import RunError
from smud_ray.runtime.ray_compat import cleanup
from smud_ray.runtime.ray_compat.freeing import PERIOD_VARIABLE
from smud_ray.runtime.ray_compat.internals import internal, replace_internal, unsupported

_log = logging.getLogger("smud_ray")

# Up to this size Ray sends a value with its task, not through the object store: 100 kB by default.
DIRECT_VARIABLE = "RAY_max_direct_call_object_size"
_DEFAULTS = {
    PERIOD_VARIABLE: "0",
    DIRECT_VARIABLE: "500000",
    # Ray would remember 100,000 tasks, for a dashboard that is not there.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_event_stats": "0",
}
# A monitor runs for weeks. Ray would log its state each minute, and each second that it cannot find
# the dashboard. These are for the processes that Ray starts: ours would announce its log level.
_QUIET = {"RAY_BACKEND_LOG_LEVEL": "error", "RAY_LOGGER_LEVEL": "critical"}
_NODE = "ray._private.node.Node"
_START_PROCESS = "ray._private.services.start_ray_process"
_ATTEMPTS = 3
# A socket's path has 103 bytes at most, and Ray puts up to 64 after the name of its own folder.
_LONGEST_FOLDER = 39
_SHORT_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")
# Ray has no type of error for a start that took too long.
_SLOW = re.compile(r"timed out|timeout|failed to (start|connect to) gcs", re.IGNORECASE)


def start_private() -> None:
    if threading.current_thread() is threading.main_thread():
        _start()
        return
    # Linux ends Ray's processes with the thread that started them, so that thread must stay.
    started: Future[None] = Future()

    def start_and_stay() -> None:
        try:
            _start()
        except BaseException as error:
            started.set_exception(error)
        else:
            started.set_result(None)
            threading.Event().wait()

    threading.Thread(target=start_and_stay, daemon=True).start()
    started.result()


def _start() -> None:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Despite its name, this makes Ray use 127.0.0.1 on Linux too. It is read on import.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    replace_internal("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:  # Else Ray writes a token into the user's home.
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    folder = _short_folder()
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            _start_once(folder)
            return
        except RunError:
            raise
        except (AttributeError, ImportError, TypeError) as error:
            raise unsupported(f"it starts in another way ({error})") from None
        except Exception as error:
            slow = _SLOW.search(f"{type(error).__name__} {error}")
            if slow and attempt < _ATTEMPTS:
                _log.warning("Ray was too slow to start. Trying again.")
                continue
            cure = f"It was too slow {_ATTEMPTS} times. Try again once the machine is less busy"
            raise RunError(
                f"Ray did not start on this machine: {error}\n{cure if slow else 'Mend that'}, or "
                f"run without Ray, with --address inline. {cleanup.KEEP_VARIABLE}=1 keeps "
                "Ray's logs."
            ) from None


def _short_folder() -> str | None:
    """A link to Ray's temporary folder, if its own path leaves no room for the sockets in it."""
    folder = Path(internal("ray._common.utils.get_default_ray_temp_dir")()).absolute()
    if os.name != "posix" or len(bytes(folder)) <= _LONGEST_FOLDER:
        return None
    for place in _SHORT_FOLDERS:
        with suppress(OSError):
            internal("ray._common.utils.try_to_create_directory")(str(folder))
            (link := Path(place, f"smud-ray-{secrets.token_hex(6)}")).symlink_to(folder)
            if not os.environ.get(cleanup.KEEP_VARIABLE):
                atexit.register(link.unlink, missing_ok=True)
            return str(link)
    return None


def _start_once(folder: str | None) -> None:
    """`ray.init` has no switches for what one machine does not need, so that is stubbed out.

    The dashboard process asks the cloud metadata address where it runs, even when the dashboard
    and usage statistics are off. The autoscaler's monitor and the metrics agent only cost time.
    """
    start_head, kill, session_of = (
        internal(f"{_NODE}.{name}")
        for name in ("start_head_processes", "kill_all_processes", "get_session_dir_path")
    )
    start_process = internal(_START_PROCESS)
    quiet = {} if os.environ.get(cleanup.KEEP_VARIABLE) else _QUIET

    def start_quietly(*arguments: Any, **options: Any) -> Any:
        with mock.patch.dict(os.environ, quiet | os.environ):
            return start_process(*arguments, **options)

    with ExitStack() as unless_started, ExitStack() as stubs:

        def start_our_head(node: Any) -> None:
            """Keep hold of the node, since a failed start leaves its processes running."""
            unless_started.callback(kill, node, check_alive=False)
            cleanup.remove_at_exit(Path(session_of(node)))
            start_head(node)

        for name, stub in {
            f"{_NODE}.start_head_processes": start_our_head,
            _START_PROCESS: start_quietly,
            f"{_NODE}.start_api_server": mock.Mock(),
            f"{_NODE}.start_monitor": mock.Mock(),
            "ray._private.utils.get_dashboard_dependency_error": ImportError,
        }.items():
            stubs.callback(replace_internal, name, replace_internal(name, stub))
        unless_started.callback(ray.shutdown)
        ray.init(
            address="local",
            num_cpus=_usable_cpus(),
            include_dashboard=False,
            logging_level=logging.ERROR,
            _temp_dir=folder,
        )
        processes = internal("ray._private.worker.global_worker.node.all_processes")
        unless_started.pop_all()
    with suppress(OSError, AttributeError, KeyError):  # For Linux; elsewhere Ray has a reaper.
        cleanup.end_children_with_us(processes["raylet"][0].process.pid)


def _usable_cpus() -> int | None:
    """Ray counts the machine's CPUs, also those that `taskset` or Slurm keeps us off."""
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) < (os.cpu_count() or 0):
        return len(os.sched_getaffinity(0))
    return None
