"""Python without the names that Windows lacks. This is no run on Windows itself."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import decay
import numpy as np
import pandas as pd
import pytest

import smud_ray as smud

# The libraries choose their own way on Windows, so they are imported before the names go.
AS_ON_WINDOWS = """
import asyncio, filelock, importlib, json, multiprocessing.util, os, pkgutil, signal, sys, uuid
import matplotlib.figure, numba, pandas, ray.job_submission, scipy.stats, threadpoolctl

for name in (
    "fork forkpty register_at_fork killpg getsid setsid getpgid setpgid getpgrp uname getuid "
    "geteuid getgid sysconf nice wait wait3 wait4 WNOHANG mkfifo pidfd_open sched_getaffinity "
    "getloadavg pread pwrite statvfs chown fdatasync posix_fadvise O_DIRECTORY"
).split():
    vars(os).pop(name, None)
for name in set(dir(signal)) - {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM"}:
    if name.startswith(("ITIMER", "pthread", "pidfd", "sigw")) or name.rstrip("12").isalpha() and (
        name.startswith("SIG") or name in ("alarm", "setitimer", "getitimer", "pause")
    ):
        delattr(signal, name)
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "termios"]))

import smud_ray
from smud_ray import cli

for module in pkgutil.walk_packages(smud_ray.__path__, "smud_ray."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
print(json.dumps([cli.execute(command.split()) for command in sys.argv[1:]]))
"""
ENDLESS = decay.MODEL.replace(
    "    level =", '    while params["level"] > 14.5:\n        pass\n    level ='
)


def test_that_functions_and_stored_runs_work_and_programs_point_to_wsl(tmp_path):
    study = decay.write_study(tmp_path / "function", count=3, model=ENDLESS)
    decay.edit(study, "[parameters]", "timeout = 0.2\n[parameters]")
    study = decay.write_study(tmp_path / "program")
    decay.edit(study, 'python = "model.py:advance"', 'command = ["./simulate.exe"]')
    decay.write_study(tmp_path / "pooled", method="pooled", count=3)
    study = decay.write_study(tmp_path / "stored", count=3)
    stored = 'ensemble = "runs.csv"\noutputs = "{run}.csv"'
    decay.edit(study, 'python = "model.py:advance"', stored)
    runs = pd.DataFrame(np.random.default_rng(0).uniform([5, 0], [15, 0.3], (40, 2)))
    runs.to_csv(study.with_name("runs.csv"), header=["level", "rate"], index_label="run")
    for run, level, rate in runs.itertuples():
        rows = "".join(f"{t},{level * np.exp(-rate * t)}\n" for t in (1, 2, 3))
        study.with_name(f"{run}.csv").write_text(f"time,y\n{rows}")
    commands = [
        "run function --out run --address inline",
        "check pooled",
        "run pooled --out pooled/run --address inline",
        "forecast pooled/run --until 5 --address inline",
        "report pooled/run",
        "check stored",
        "run stored --out stored/run --address inline",
        "check program",
    ]
    ran = subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS, *commands],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout.splitlines()[-1]) == [0] * 7 + [2], ran.stderr
    assert "WSL" in ran.stderr.rpartition("Error:")[2]
    failures = smud.open_run(tmp_path / "run").to_dict()["failures"]
    assert {failure["reason"] for failure in failures} == {"it ran past the timeout of 0.2 s"}


@pytest.mark.parametrize("waits", [False, True])
def test_that_a_timeout_holds_outside_the_main_thread(waits):
    def advance(params, state, t0, times):
        for _ in range(500 * (params["x"] > 0.9)):
            time.sleep(0.5 if waits else 0.01)
        return {"y": params["x"] * times}, None

    model = {"python": advance, "timeout": 0.2}
    study = smud.Study(model, {"x": {"uniform": [0, 1]}}, {"time": "t", "sigma": 1})
    with ThreadPoolExecutor(1) as thread:
        values = pd.DataFrame({"x": [0.5, 1.0, 0.25]})
        outputs = thread.submit(smud.simulate, study, values, [2], "inline").result()
    np.testing.assert_array_equal(outputs["y"][:, 0], [1, np.nan, 0.5])
