"""A run that has finished is not made again after a stop."""

import os
import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import ray

import smud_ray
from smud_ray.errors import RunError
from smud_ray.session.assimilation import Assimilation
from smud_ray.store.files import DiskFiles, MemoryFiles
from smud_ray.store.journal import FAILURE, Journal
from smud_ray.study.study import spec_of

WINDOWED = {"name": "windowed", "members": 30, "eps_pred": 0.9, "controls": []}
# It logs each call. It is stopped in a call whose line in that log is named in the file `stops`.
MODEL = """
import os, signal, time
from pathlib import Path
import helper

def advance(params, state, t0, times):
    with open("log", "a") as log:
        print(params["a"], t0, times[-1], state and state[0], file=log)
    stop = Path("stops", str(len(Path("log").read_text().splitlines())))
    if stop.exists():
        victim, _ = stop.read_text(), stop.unlink()
        if not victim:
            raise KeyboardInterrupt
        os.kill(int(victim), signal.SIGKILL)
        time.sleep(60)
    time.sleep(helper.PAUSE)
    assert params["a"] < float(Path("limit").read_text()), "too steep"
    y = (state[0] if state else 0.0) + helper.GAIN * float(Path("gain").read_text()) * (
        params["a"] * (times - t0)
    )
    return {"y": y}, (y[-1], bytes(helper.BALLAST))
"""


@pytest.fixture
def case(line, tmp_path):
    class Case:
        out = tmp_path / "run"

        def __init__(self, method=WINDOWED, pause=0, ballast=0, **model):
            files = {"model.py": MODEL, "gain": "1", "limit": "0.9", "log": ""}
            files["helper.py"] = f"GAIN = 1\nPAUSE = {pause}\nBALLAST = {ballast}\n"
            for name, text in files.items():
                (tmp_path / name).write_text(text)
            (tmp_path / "stops").mkdir(exist_ok=True)
            self.study = line({"python": "model.py:advance", **model}, method, columns={"y": "y"})

        def calls(self):
            """Since this was last asked."""
            found = Counter((tmp_path / "log").read_text().splitlines())
            (tmp_path / "log").write_text("")
            return found

        def unbroken(self):
            self.calls()
            return smud_ray.run(self.study, address="inline").to_dict(), self.calls()

        def stop_at(self, *calls, victim=""):
            for call in calls:
                (tmp_path / "stops" / str(call)).write_text(str(victim))

        def run(self):
            return smud_ray.run(self.study, self.out, address="inline").to_dict()

        def run_until_stopped(self, call):
            self.calls(), self.stop_at(call)
            with pytest.raises(KeyboardInterrupt):
                self.run()

    return Case


def repeated(calls, unbroken):
    """How many calls were made twice, apart from the trial's, which are near the prior's middle."""
    trial = next(iter(calls)).split()[0]
    return sum(count for call, count in (calls - unbroken).items() if call.split()[0] != trial)


@pytest.mark.parametrize(
    "settings", [{}, {"ballast": 200_000}, {"restart": False}, {"method": {"members": 30}}]
)
def test_that_five_stops_repeat_only_the_runs_under_way(case, settings):
    case = case(**settings)
    expected, needed = case.unbroken()
    case.stop_at(12, 19, 26, 33, 40, needed.total() + 15)
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt):
            case.run()
    assert (case.out / "pending").is_dir()
    assert case.run() == expected
    assert repeated(case.calls(), needed) <= 6
    assert not (case.out / "pending").exists()


def test_that_a_program_killed_with_its_study_keeps_its_hot_starts(program, line, tmp_path):
    body = """
        print(a, t0, file=open(log := sys.argv[1], "a"), flush=True)
        if len(open(log).readlines()) in (10, 17) and "OWNER" in os.environ:
            os.kill(os.getppid(), 9)
        y = float(open("hot").read()) if restart else 0.0
        write((t, y + a * (t - t0)) for t in times)
        open("hot", "w").write(repr(y + a * (times[-1] - t0)))
    """
    model, method = program(body, restart_files=["hot"]), WINDOWED | {"members": 6}
    model["command"].append("log")  # It grows, but is no change of the model.
    (tmp_path / "log").touch()
    study = line(model, method)
    tables = model, {"a": {"uniform": [0, 1], "drifts": False}}
    tables += {"file": "data.csv", "time": "time", "window": 3, "sigma": 0.3}, method
    code = f"import smud_ray as s; s.run(s.Study(*{tables!r}), 'run', address='inline')"
    for _ in range(2):
        ran = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"OWNER": ""}
        )
        assert ran.returncode == -signal.SIGKILL
    found = smud_ray.run(study, tmp_path / "run", address="inline").to_dict()
    calls = Counter((tmp_path / "log").read_text().splitlines())
    (tmp_path / "log").write_text("")
    assert found == smud_ray.run(study, address="inline").to_dict()
    assert repeated(calls, Counter((tmp_path / "log").read_text().splitlines())) == 2


def test_that_on_ray_a_lost_coordinator_loses_no_finished_run(case, shared_ray):
    case = case(WINDOWED | {"members": 16}, pause=0.03, ballast=200_000, max_concurrent=1)
    expected, needed = case.unbroken()
    with Assimilation(spec_of(case.study), case.out, None, None) as run:
        packets = run.pending()
        list(run.advance(packets[:1]))
        coordinator = ray.get(run.host.actor.__ray_call__.remote(lambda _: os.getpid()))
        case.stop_at(needed.total() - 8, victim=coordinator)
        list(run.advance(packets[1:]))
    assert smud_ray.open_run(case.out).to_dict() == expected
    assert 1 <= repeated(case.calls(), needed) <= 2


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("model.py", "(times - t0)", "(times - t0) * (1 + (params['a'] > 0.6))"),
        ("helper.py", "GAIN = 1", "GAIN = 1.25"),
        ("gain", "1", "1.25"),
    ],
)
def test_that_a_changed_model_reuses_no_run(case, tmp_path, caplog, file, old, new):
    case = case()
    case.run_until_stopped(25)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    assert case.run() == case.unbroken()[0]
    assert "The model has changed" in caplog.text


def test_that_failures_are_kept_unless_they_have_stopped_the_study(case, tmp_path):
    case = case(min_success=0.8)
    (tmp_path / "limit").write_text("0.6")
    with pytest.raises(RunError, match="too steep"):
        case.run()
    (tmp_path / "limit").write_text("2")
    case.calls()
    found, calls = case.run(), case.calls()
    expected, needed = case.unbroken()
    assert found == expected
    assert calls.total() < needed.total() - 10


def test_that_a_log_that_was_cut_short_gives_its_whole_entries(tmp_path):
    journal = Journal(DiskFiles(tmp_path), 3)
    for key in ("a", "b", f"c{FAILURE}"):
        journal.keep(key, key.encode() * 3)
    journal.close()
    [log] = tmp_path.glob("pending/*.runs")
    whole = log.read_bytes()
    for size in range(len(whole) // 2, len(whole)):
        log.write_bytes(whole[:size] + bytes(size % 3 * 8))
        again = Journal(DiskFiles(tmp_path), 3)
        again.close()
        assert again.known.keys() == {"a", f"c{FAILURE}"}


def test_that_a_store_with_no_appending_gets_every_entry():
    files, entries = (
        MemoryFiles(),
        {f"{i:x}": np.random.default_rng(i).bytes(4**i) for i in range(10)},
    )
    journal = Journal(files, 1)
    for key, entry in entries.items():
        journal.keep(key, entry)
    journal.close()
    again, other = Journal(files, 1), Journal(files, 2)
    again.close(), other.close()
    assert {key: again.recall(key) for key in entries} == entries
    assert not other.known


def test_that_a_record_that_cannot_be_written_does_not_stop_the_study(case, caplog):
    case = case()
    case.run_until_stopped(8)
    (case.out / "pending").rename(case.out / "aside")
    (case.out / "pending").touch()
    assert case.run() == case.unbroken()[0]
    assert "not recorded" in caplog.text


def test_that_a_member_that_ended_its_workers_is_not_tried_again(line, tmp_path, shared_ray):
    def advance(params, state, t0, times):
        if params["a"] > 0.97:
            with (tmp_path / "crashes").open("a") as log:
                log.write("x")
            os._exit(1)
        return {"y": params["a"] * times}, None

    study, summaries = line(advance, WINDOWED | {"members": 6}, end=3), []
    crashes = []
    with Assimilation(spec_of(study), tmp_path / "run", None, None) as run:
        [packet], run._advancing = run.pending(), True
        for _ in range(2):  # The window is never stored, as after a kill.
            summaries.append(run.host.begin("step", packet)(None).tally.failures)
            crashes.append(len((tmp_path / "crashes").read_text()))
            run.__dict__.pop("host").retire()
    assert len(summaries[0]) == 1
    assert summaries[0] == summaries[1]
    # Three tries alone, after some more if the measured pace had put it into a batch.
    assert crashes[1] == crashes[0] >= 3
