"""Memory, and growth with the problem's size: `python -m benchmarks.scaling [PART ...]`."""

import argparse
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import psutil

import smud_ray as smud
from benchmarks.measure import report, seconds

METHODS = ("windowed", "pooled")
PRIORS = {name: {"normal": [0, 1]} for name in ("a", "b", "c")}


def waves(params: Any, state: Any, t0: float, times: Any) -> Any:
    weights = np.column_stack([params[name] for name in PRIORS])
    return {"y": weights @ np.array([np.sin(times), np.cos(times), np.ones(len(times))])}, None


def in_use() -> int:
    """Bytes of this process and all under it. A shared page counts once."""
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def one_window(method: str, members: int, count: int) -> tuple[float, float]:
    """Seconds and peak bytes above idle, through Ray and into a run folder."""

    def run(members: int, count: int) -> None:
        times = np.arange(1, count + 1) * 10 / count
        noise = count**0.5 / 3  # So that the data say as much at every size.
        values = np.random.default_rng(0).normal(0.5 * np.sin(times), noise)
        data = {"file": pd.DataFrame({"t": times, "y": values}), "time": "t", "sigma": noise}
        model = {"python": waves, "batched": True}
        with tempfile.TemporaryDirectory() as out:
            smud.run(smud.Study(model, PRIORS, data, {"name": method, "members": members}), out)

    run(4000, 20)
    peak = idle = in_use()
    worker = threading.Thread(target=run, args=(members, count))
    worker.start()
    while worker.is_alive():
        peak = max(peak, in_use())
    began = time.perf_counter()
    run(members, count)
    return time.perf_counter() - began, peak - idle


def fresh_window(method: str, members: int, count: int) -> tuple[float, float]:
    """In a new process and Ray, since both keep memory that they once used."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(one_window, method, members, count).result()


def size() -> None:
    shapes = [(10_000, 5_000), (1_000, 5_000), (10_000, 500)]
    for method in METHODS:
        rounds = [[fresh_window(method, *shape) for shape in shapes] for _ in range(3)]
        large, *smaller = np.transpose(rounds, (1, 2, 0))
        peaks = list(large[1] / 4e8)
        report(f"{method}, 10,000 × 5,000: peak memory / the matrix", peaks)
        for what, small in zip(("members", "data"), smaller, strict=True):
            for cost, found in zip(("time", "memory"), large / small, strict=True):
                report(f"{method}, 10 × the {what}: {cost}", list(found))


def level(params: Any, state: Any, t0: float, times: Any) -> Any:
    start = np.zeros(len(params["a"])) if state is None else state
    path = params["a"][:, None] + (start - params["a"])[:, None] * np.exp(t0 - times)
    return {"y": path}, path[:, -1]


def stream() -> None:
    """A level that jumps every 25 windows.

    The last 100 windows take turns with the first 100 of a second run, so both meet the same load.
    """
    rng, state, parts = np.random.default_rng(0), None, []
    times = np.arange(1.0, 5001.0)
    for stretch in times.reshape(-1, 125):
        outputs, state = level({"a": rng.normal(size=1)}, state, stretch[0] - 1, stretch)
        parts.append(outputs["y"][0])
    data = pd.DataFrame({"t": times, "y": rng.normal(np.concatenate(parts), 0.1)})
    packets = [data[first : first + 5] for first in range(0, len(data), 5)]
    for method in METHODS:
        model, settings = {"python": level, "batched": True}, {"time": "t", "sigma": 0.1}
        study = smud.Study(model, {"a": PRIORS["a"]}, settings, {"name": method})
        with (
            tempfile.TemporaryDirectory() as out,
            smud.Estimator(study, out=f"{out}/old") as old,
            smud.Estimator(study, out=f"{out}/young") as young,
        ):
            for window, packet in enumerate(packets[:900], 1):
                old.assimilate(packet)
                if window == 100:
                    coordinator = _coordinator()
                    early = coordinator.memory_full_info().uss
            took = [
                [_timed(old, late), _timed(young, first)]
                for late, first in zip(packets[900:], packets, strict=False)
            ]
            grown = coordinator.memory_full_info().uss / early
        for middle in (np.mean, np.median):
            slower = np.divide(*middle(took[1:], axis=0))
            label = f"{method}, windows 902-1,000 / 2-100: {middle.__name__} time a window"
            report(label, [slower])
        report(f"{method}, window 1,000 / 100: coordinator's memory", [grown])


def _timed(estimator: smud.Estimator, packet: pd.DataFrame) -> float:
    return seconds(lambda: estimator.assimilate(packet), time.perf_counter)


def _coordinator() -> psutil.Process:
    children = psutil.Process().children(recursive=True)
    return next(child for child in children if "CoordinatorActor" in "".join(child.cmdline()))


def main() -> None:
    parts = {part.__name__: part for part in (size, stream)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
