"""What Ray and the coordinator cost on the clock: `python -m benchmarks.overhead [PART ...]`."""

import argparse
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import ray

import smud_ray as smud
from benchmarks.measure import ratios, report, seconds
from smud_ray.examples import Example
from smud_ray.inference.engine import Paths
from smud_ray.runtime.connect import connect
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.pool.pool import RayEngine
from smud_ray.runtime.ray_compat import private
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.intake import packets_of
from smud_ray.study.study import spec_of

_MODEL: dict[str, Any] = {}


def wall(work: Callable[[], object]) -> float:
    return seconds(work, time.perf_counter)


@contextmanager
def ray_with(cpus: int | None = None) -> Iterator[None]:
    with mock.patch.object(private, "_usable_cpus", return_value=cpus):
        connect("local")
    try:
        yield
    finally:
        ray.shutdown()


def commands(folder: Path) -> None:
    def timed(*words: object) -> float:
        line = [sys.executable, *map(str, words)]
        return wall(partial(subprocess.run, line, check=True, capture_output=True, cwd=folder))

    def demo() -> float:
        return timed("-m", "smud_ray", "demo", "flu", "--out", tempfile.mkdtemp(dir=folder))

    timed("-m", "smud_ray", "demo", "seirs", "--out", "year", "--address", "inline")
    imports = partial(timed, "-c", "import ray, pandas, scipy.stats")
    for words in (["--help"], ["show", "year"]):
        found = ratios(partial(timed, "-m", "smud_ray", *words), imports)
        report(f"smud {words[0]} / importing ray, pandas and scipy.stats", found)
    bare = partial(timed, "-c", "import ray; ray.init(); ray.shutdown()")
    report("smud demo flu, cold / bare ray.init and shutdown", ratios(demo, bare, 3))


def seirs(folder: Path) -> None:
    Example.named("seirs").write(folder, 0, None)
    with ray_with():
        for file in ("study.toml", "windowed.toml"):
            on_ray = partial(wall, partial(smud.run, folder / file))
            inline = partial(wall, partial(smud.run, folder / file, address="inline"))
            on_ray(), inline()
            found = ratios(on_ray, inline, 3)
            report(f"the SEIRS year, {file}: warm Ray / inline", found)


def heat(folder: Path) -> None:
    """The time for each solve in windows 2 to 6 of a run, beside that in a bare pool."""
    Example.named("heat").write(folder, 0, None)
    times = pd.read_csv(folder / "observations.csv")["time"].to_numpy().reshape(6, -1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    workers = multiprocessing.get_context("spawn").Pool(None, _load, [folder / "model.py"])

    def ours(method: dict[str, Any]) -> float:
        priors = {"xi": {"normal": [0, 2**0.5], "size": 10}}
        data = {"file": "observations.csv", "window": 0.5, "sigma": 0.05}
        study = smud.Study({"python": "model.py:advance"}, priors, data, method, folder=folder)
        with Assimilation(spec_of(study), tempfile.mkdtemp(dir=folder), 0, None) as run:
            ends = [(time.perf_counter(), r["member_windows"]) for r in run.advance(run.pending())]
            run.host.retire()
        return (ends[-1][0] - ends[0][0]) / (ends[-1][1] - ends[0][1])

    def bare(count: int) -> float:
        members = np.random.default_rng(0).normal(0, 2**0.5, (count, 10))
        states, ends = [None] * count, []
        for window, own in enumerate(times):
            jobs = [(xi, state, window / 2, own) for xi, state in zip(members, states, strict=True)]
            states = [state for _, state in workers.starmap(_solve, jobs)]
            ends.append(time.perf_counter())
        return (ends[-1] - ends[0]) / (count * (len(times) - 1))

    windowed = {"name": "windowed", "controls": ["reduce_components"]}
    with ray_with():
        for method, count in [({"name": "pooled"}, 200), ({"name": "pooled"}, 14), (windowed, 100)]:
            found = ratios(partial(ours, method | {"members": count}), partial(bare, count), 3)
            label = f"a window of heat, {method['name']}, {count} members / a bare pool"
            report(label, found)
    workers.close()  # PETSc would take the pool's usual SIGTERM for a crash.
    workers.join()


def _load(file: Path) -> None:
    _MODEL.update(runpy.run_path(str(file)))


def _solve(xi: Any, state: Any, t0: float, times: Any) -> Any:
    return _MODEL["advance"]({"xi": xi}, state, t0, times)


def busy(folder: Path) -> None:
    """From the first sleep's start to the last one's end, over three windows, on warm workers."""
    log = folder / "sleeps"

    def sleeper(params: Any, state: Any, t0: float, times: Any) -> Any:
        if ray.is_initialized() and ray.get_runtime_context().worker.mode == ray.WORKER_MODE:
            began = time.time()
            time.sleep(np.random.default_rng().uniform(0.1, 0.5))
            with log.open("a") as file:
                file.write(f"{began} {time.time()} {os.getpid()}\n")
        return {"y": params["level"] + params["slope"] * times}, None

    times = np.arange(1.0, 13.0)
    data = pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(1 + times / 10, 0.5)})
    priors = {"level": {"normal": [0, 1]}, "slope": {"normal": [0, 0.2]}}
    observations = {"file": data, "time": "t", "window": 4, "sigma": 0.5, "columns": {"y": "y"}}

    def share(name: str, workers: int) -> float:
        log.unlink()
        study = smud.Study(sleeper, priors, observations, {"name": name, "members": 30 * workers})
        smud.run(study, tempfile.mkdtemp(dir=folder))
        began, ended, _ = np.loadtxt(log).T
        return float((ended - began).sum() / (workers * (ended.max() - began.min())))

    for workers in (8, 32):
        with ray_with(workers):
            warm = pd.DataFrame({"level": np.zeros(10 * workers), "slope": 0.0})
            log.unlink(missing_ok=True)
            while not log.exists() or len(set(np.loadtxt(log)[:, 2])) < workers:
                smud.simulate(smud.Study(sleeper, priors, observations), warm, [1.0])
            for name in ("windowed", "pooled"):
                label = f"{name}, {30 * workers} members on {workers} workers: share of time busy"
                report(label, [share(name, workers) for _ in range(3)])


def dispatch(folder: Path) -> None:
    """The coordinator's CPU time for a task: what limits the size of a cluster."""
    data = pd.DataFrame({"t": [1.0, 2.0, 3.0, 4.0], "y": 0.0})

    def brief(params: Any, state: Any, t0: float, times: Any) -> Any:
        return {"y": params["a"] * times}, 0.0

    study = smud.Study(brief, {"a": {"normal": [0, 1]}}, {"time": "t", "sigma": 5})
    with ray_with():
        with Assimilation(spec_of(study), None, 0, None) as run:
            packets = packets_of(spec_of(study), *run.read(data), run.writer.position)
            engine = RayEngine(
                SerializedPlan.of(Plan.of(run.setup, run.writer.channels, 0)).posted()
            )
        engine.pace.batch_size = lambda *_: 1
        work = partial(engine.simulate, Paths.constant(np.zeros((1000, 1))), None, packets)
        work()
        report("the coordinator's CPU time for a task, ms", [seconds(work) for _ in range(3)])


def main() -> None:
    parts = {part.__name__: part for part in (commands, seirs, heat, busy, dispatch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
