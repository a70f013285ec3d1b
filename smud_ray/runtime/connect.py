"""Finds a Ray to run on: the one in use, the cluster that was named, or a private one."""

import logging
import os
import re
import signal
import socket
import sys
import threading
from functools import cache
from typing import Any

import ray

from smud_ray.errors import InputError, RunError
from smud_ray.runtime.ray_compat.internals import internal, replace_internal
from smud_ray.runtime.ray_compat.private import start_private

_KNOCK_SECONDS = 20
# Each worker of the private Ray tells its log level. The autoscaler tells of each launch that it
# asks for as done, also of those that the cloud refuses again and again.
_NO_NEWS = re.compile(r"Set ray log level from|Adding \d+ node\(s\) of type|Resized to \d+ CPUs")


def connect(address: str | None) -> None:
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if ray.is_initialized():
        if internal("ray.util.client.ray").is_connected():
            raise _no_client("This process is connected through Ray Client")
        return
    uv = os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    replace_internal("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", uv != "0")
    _print_news_as_log()
    if address == "local":
        start_private()
    elif address.lower().startswith("ray://"):
        raise _no_client(f"{address} is an address of Ray Client")
    elif address.startswith(("http://", "https://")):
        raise InputError(
            f"{address} is a Jobs API address. Use it with `smud submit`, or give the "
            "cluster's own address, as in --address auto."
        )
    else:
        try:
            _knock(address)
            ray.init(address=address, logging_level=logging.ERROR)
        except (OSError, OverflowError, ValueError, ray.exceptions.RayError) as error:
            raise RunError(
                f"Cannot reach Ray at {address}: {error}\nCheck the address and the cluster's "
                "token, or leave the address out to run on this machine."
            ) from None
    # Ray wraps Python's handler in one that first prints a stack trace, as for a crash.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _no_client(finding: str) -> InputError:
    return InputError(
        f"{finding}, through which the study's files would not reach the workers. Send the study "
        "with `smud submit --address http://127.0.0.1:8265`, which is the cluster's Jobs API, or "
        "run on one of its nodes with --address auto."
    )


def _knock(address: str) -> None:
    """Fail soon if the address's port is closed. Ray itself would try it for many minutes."""
    resolve = internal("ray._private.services.canonicalize_bootstrap_address")
    if "://" not in address and (found := resolve(address)):
        host, _, port = found.rpartition(":")
        socket.create_connection((host.strip("[]"), int(port)), _KNOCK_SECONDS).close()


@cache
def _print_news_as_log() -> None:
    """Ray prints its news at any moment, and standard output is for results."""

    def to_stderr(data: Any, _: Any, *rest: Any, **options: Any) -> None:
        lines = [line for line in data.get("lines", ()) if not _NO_NEWS.search(line)]
        print_logs(data | {"lines": lines}, sys.stderr, *rest, **options)

    print_logs = replace_internal("ray._private.worker.print_worker_logs", to_stderr)
