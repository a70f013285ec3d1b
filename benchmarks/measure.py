"""What all benchmarks share: timing side by side, and printing ratios with their spread."""

import json
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

PEERS = Path(__file__).with_name("peers")


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """The time of one call: CPU time of this process, unless another clock is given."""
    began = clock()
    work()
    return clock() - began


def ratios(above: Callable[[], float], below: Callable[[], float], repeats: int = 5) -> list[float]:
    """Ratios of two measurements, taken in turns so that both meet the same load."""
    return [above() / below() for _ in range(repeats)]


def spread(values: Sequence[float]) -> str:
    """The median, and the range if there are several values."""
    middle = _short(float(np.median(values)))
    return f"{middle} ({_short(min(values))} to {_short(max(values))})" if values[1:] else middle


def report(work: str, values: Sequence[float]) -> None:
    """Print one row: what was measured, and its median and range."""
    print(f"{work:<72} {spread(list(values))}", flush=True)


def run_peer(python: Path | str, script: str, *arguments: object) -> Any:
    """Run a script of `peers/` in the peers' own environment. Its last line of output is JSON."""
    command = [str(python), str(PEERS / script), *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
