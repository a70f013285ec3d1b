"""A Python process of its own for a function's trial runs, so that a crash is survived."""

import atexit
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

from smud_ray.errors import InputError, RunError
from smud_ray.forward.job import Runner
from smud_ray.forward.model import CrashError, MemberError
from smud_ray.forward.models.function import FunctionModel
from smud_ray.settings.model import ModelSettings

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from smud_ray.runtime.sandbox import serve; serve(sys.argv[1])"
)
_FRAMES = 4


def try_apart(settings: ModelSettings, runner: Runner, trial: Callable[[Runner], Any]) -> Any:
    """Raises `CrashError` if the trial ends its process."""
    assert isinstance(runner.model, FunctionModel)
    if isinstance(runner.model.source, str):
        expendable = replace(runner, model=replace(runner.model, expendable=True))
        return _SANDBOX.call(partial(trial, expendable))
    # Only Ray's pickler can send any function.
    from smud_ray.runtime.transfer.serialized_plan import SerializedPlan

    return _SANDBOX.call(partial(_on_serialized, SerializedPlan.for_trial(runner, settings), trial))


def _on_serialized(serialized: Any, trial: Callable[[Runner], Any]) -> Any:
    return trial(serialized.open().runner)


class _Sandbox:
    """The trial's process. It is used again and again, since a model may take seconds to import."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._report = ""

    def call(self, work: Callable[[], Any]) -> Any:
        with self._lock:
            if self._process and self._process.poll() is not None:
                self.close()
            process = self._process = self._process or self._start()
            assert process.stdin
            assert process.stdout
            try:
                _send(process.stdin, (dict(os.environ), sys.path, pickle.dumps(work)))
                raised, result = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                raise self._crash(process.wait()) from None
            except BaseException:
                process.kill()
                process.wait()
                self.close()
                raise
        if raised:
            raise result
        return result

    def close(self) -> None:
        """An idle process ends when its input does, and its output then ends too."""
        if (process := self._process) and process.stdin and process.stdout:
            self._process = None
            with suppress(OSError):
                process.stdin.close()
            if process.poll() is None:
                process.stdout.read()
            process.stdout.close()
            with suppress(OSError):
                os.unlink(self._report)  # noqa: PTH108

    def _start(self) -> subprocess.Popen[bytes]:
        handle, self._report = tempfile.mkstemp(prefix="smud-trial-")
        os.close(handle)
        words = [sys.executable, "-c", _START, self._report]
        process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert process.stdin
        assert process.stdout
        with suppress(EOFError, OSError):  # The first call then finds that it has ended.
            _send(process.stdin, sys.path)
            pickle.load(process.stdout)
        return process

    def _crash(self, status: int) -> CrashError:
        with open(self._report, encoding="utf-8", errors="replace") as report:  # noqa: PTH123
            frames = [line.rstrip() for line in report if line.startswith("  File")]
        self.close()
        cause = (
            f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
        )
        own = [line for line in frames if f"smud_ray{os.sep}" not in line and '"<' not in line]
        return CrashError(f"it crashed Python ({cause})", "\n".join(own[:_FRAMES]))


_SANDBOX = _Sandbox()
atexit.register(_SANDBOX.close)


def serve(report: str) -> None:
    """The trial process's loop. It keeps its pipes from the model, and ends with its parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    faulthandler.enable(os.open(report, os.O_WRONLY), all_threads=False)
    replies, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)

    def listen(pipe: IO[bytes]) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(pipe))
        with suppress(OSError):
            os.unlink(report)  # noqa: PTH108
        os._exit(0)

    pipe = os.fdopen(os.dup(0), "rb")
    for source in (os.devnull, "CONIN$" if os.name == "nt" else "/dev/tty"):
        with suppress(OSError):  # `breakpoint()` in the model reads from the terminal, if any.
            os.dup2(os.open(source, os.O_RDONLY), 0)
    threading.Thread(target=listen, args=[pipe], daemon=True).start()
    _send(replies, None)
    while True:
        environment, sys.path[:], work = requests.get()
        os.environ.update(environment)
        try:
            _send(replies, (False, pickle.loads(work)()))
        except (MemberError, InputError, RunError) as error:
            _send(replies, (True, error))


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
