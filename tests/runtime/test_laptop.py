"""The private Ray, seen from outside: what it talks to, and what it leaves behind."""

import os
import re
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from decay import MODEL, write_study
from needs import need

import smud_ray as smud

# `smud`, on a machine with as many CPUs as the first argument says.
ON_CPUS = """
import sys
from smud_ray import cli
from smud_ray.runtime.ray_compat import private
cpus = int(sys.argv.pop(1))
private._usable_cpus = lambda: cpus
cli.main()
"""
# While the file `hold` exists, members wait in the third window.
HELD = MODEL.replace(
    "    level =",
    """    import os, time
    while times[-1] > 7 and os.path.exists("hold"):
        open("waiting", "w").close()
        time.sleep(0.05)
    level =""",
)


@pytest.fixture
def laptop(tmp_path):
    """An environment with an empty home, and a mark by which to find every process under it."""
    (tmp_path / "home").mkdir()
    clean = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    environment = clean | {"HOME": str(tmp_path / "home"), "TEST_MARK": uuid.uuid4().hex}
    scratch = tmp_path / ("long" * 27)  # By itself too long for a socket's path.
    scratch.mkdir()
    environment["TMPDIR"] = str(scratch)
    yield environment
    for process in marked(environment):
        with suppress(psutil.Error):
            process.kill()
    for link in links(environment):  # A killed run leaves its own.
        link.unlink()


def links(environment):
    folder = Path(environment["TMPDIR"], "ray")
    return [link for link in Path("/tmp").glob("smud-ray-*") if link.resolve() == folder]


def sessions(environment):
    return list(Path(environment["TMPDIR"]).glob("ray/session_*"))


def marked(environment):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TEST_MARK") == environment["TEST_MARK"]:
                found.append(process)
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def smud_run(cpus, study):
    return [sys.executable, "-c", ON_CPUS, str(cpus), "run", study, "--out", study.with_name("run")]


def test_that_a_run_on_four_cpus_names_only_loopback_and_leaves_nothing(tmp_path, laptop):
    need("strace", "on Linux, install it with `apt install strace`")
    study, trace = write_study(tmp_path, method="pooled"), tmp_path / "trace"
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind", "-o", trace]
    subprocess.run([*strace, *smud_run(4, study)], env=laptop, check=True, timeout=240)
    named = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert named
    assert named <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not marked(laptop)
    assert not sessions(laptop)
    assert not links(laptop)
    assert not list((tmp_path / "home").iterdir())
    assert smud.open_run(tmp_path / "run").to_dict() == smud.run(study, address="inline").to_dict()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_that_a_stopped_run_on_one_cpu_ends_its_ray_and_continues(tmp_path, laptop, ending):
    study, hold = write_study(tmp_path, method="pooled", model=HELD), tmp_path / "hold"
    hold.touch()
    with subprocess.Popen(
        smud_run(1, study), env=laptop, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        wait_until(lambda: run.poll() or (tmp_path / "waiting").exists())
        wait_until(lambda: len(smud.open_run(tmp_path / "run").to_dict()["windows"]) == 2)
        children = psutil.Process(run.pid).children(recursive=True)
        (os.killpg if ending == signal.SIGINT else os.kill)(run.pid, ending)
        said = run.communicate(timeout=60)[1]
    wait_until(lambda: not psutil.wait_procs(children, timeout=0)[1], 60)
    if ending == signal.SIGINT:
        assert run.returncode == 130
        assert "Traceback" not in said
    hold.unlink()
    continued = smud.run(study, tmp_path / "run", address="inline")
    assert continued.to_dict() == smud.run(study, address="inline").to_dict()


# The first start fails as Ray's does on a busy machine, with its processes already running.
SLOW_ONCE = """
from ray._private.node import Node
start = Node.start_ray_processes
def too_slow(node):
    Node.start_ray_processes = start
    start(node)
    raise Exception("The current node timed out during startup.")
Node.start_ray_processes = too_slow
"""


def test_that_a_slow_start_is_tried_again_and_a_killed_runs_logs_are_removed(tmp_path, laptop):
    killed, foreign = (Path(laptop["TMPDIR"], "ray", f"session_2000-{n}") for n in (1, 2))
    for session in (killed, foreign):
        session.mkdir(parents=True)
    (killed / "smud.lock").touch()
    command = smud_run(1, write_study(tmp_path, count=3))
    command[2] = SLOW_ONCE + command[2]
    ran = subprocess.run(command, env=laptop, capture_output=True, text=True, timeout=240)
    assert (ran.returncode, ran.stderr.count("Trying again")) == (0, 1), ran.stderr
    assert "log level" not in ran.stdout + ran.stderr
    wait_until(lambda: not marked(laptop), 20)
    assert sessions(laptop) == [foreign]
