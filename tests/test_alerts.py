"""`[alerts]` and `--strict`. The receiver is a script that appends to a file."""

import itertools
import json
import pathlib
import shutil
import signal
import subprocess
import threading
import time

import pandas as pd
import pytest
from decay import SMUD, command, edit
from living import INLINE, Site
from stored_runs import Killed

import smud_ray as smud
from smud_ray.report import findings
from smud_ray.report.running import RunningVerdict
from smud_ray.report.view import View
from smud_ray.store.files import files_at

RECEIVER = """#!/bin/sh
echo >> attempts
if [ -e hangs ]; then echo $$ > pid; sleep 60; fi
if [ -e down ]; then echo no answer; exit 7; fi
echo this is no result
cat >> received
"""


@pytest.fixture
def site(tmp_path, capsys):
    site = Site(tmp_path, capsys, count=15, shifts={9: 3.0})
    (tmp_path / "notify").write_text(RECEIVER)
    (tmp_path / "notify").chmod(0o755)
    site.study.write_text(site.study.read_text() + '[alerts]\ncommand = ["./notify"]\n')
    return site


def received(site, event="change"):
    log = site.folder / "received"
    lines = log.read_text().splitlines() if log.exists() else []
    return [alert for alert in map(json.loads, lines) if alert["event"] == event]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_that_a_change_is_delivered_once(site):
    [change] = site.run()["changes"]
    site.write_rows(18)
    site.run()
    [alert] = received(site)
    assert (alert["window"], alert["parameters"]) == (change["window"], ["gain"])
    assert alert["time"] == pytest.approx(9, abs=1)
    assert "gain changed" in alert["message"]


def test_that_a_receiver_that_is_down_gets_it_from_a_later_run_even_on_bad_data(site):
    (site.folder / "down").touch()
    assert len(site.run()["windows"]) == 5
    assert "status 7. no answer" in site.said
    assert "could not be delivered" in site.said
    (site.folder / "down").unlink()
    site.set_cell(site.data, 3, "a", "broken")
    assert site.smud("run")[0] == 2
    assert len(received(site)) == 1


def test_that_a_command_that_hangs_is_ended_and_stops_nothing(site):
    site.study.write_text(site.study.read_text() + "timeout = 0.3\n")
    (site.folder / "hangs").touch()
    assert len(site.run()["windows"]) == 5
    assert "timeout" in site.said
    assert not pathlib.Path("/proc", (site.folder / "pid").read_text().strip()).exists()
    (site.folder / "hangs").unlink()
    edit(site.study, "timeout = 0.3", "")
    site.run()
    assert len(received(site)) == 1


def test_that_a_missing_command_is_told_of_and_stops_nothing(site):
    (site.folder / "notify").chmod(0o644)
    assert "chmod +x" in command(site.capsys, "check", site.study)[1]
    assert len(site.run()["windows"]) == 5
    assert "chmod +x" in site.said


@pytest.mark.parametrize("wrong", ['"./notify --now"', "[]", '["./notify"]\ntimeout = 0'])
def test_that_a_wrong_table_is_refused(site, wrong):
    edit(site.study, '["./notify"]', wrong)
    status, _, err = site.smud("run")
    assert (status, "[alerts]" in err, "line" in err) == (2, True, True)


def test_that_a_death_at_any_write_of_the_flagged_window_loses_no_alert(site, monkeypatch):
    site.write_rows(9)
    site.run("before")
    site.write_rows(12)
    replace, ids = pathlib.Path.replace, set()
    for name in ("000004.state", "000004.json", "alerts.json"):
        shutil.copytree(site.folder / "before", site.folder / name)

        def dying(self, target, name=name):
            if target.name == name and threading.current_thread() is threading.main_thread():
                raise Killed
            return replace(self, target)

        with monkeypatch.context() as patch:
            patch.setattr(pathlib.Path, "replace", dying)
            with pytest.raises(Killed):
                site.run(name)
        site.run(name)
        ids |= {alert["id"] for alert in received(site)}
        assert len(received(site)) == len(ids) == 1
        (site.folder / "received").unlink()


def test_that_a_followed_run_that_is_killed_delivers_when_the_receiver_is_back(site):
    (site.folder / "down").touch()
    words = [*SMUD, "run", site.study, "--out", site.folder / "run", *INLINE, "--follow"]
    attempts, outbox = site.folder / "attempts", site.folder / "run/alerts.json"
    for ending in (signal.SIGKILL, signal.SIGTERM):
        attempts.unlink(missing_ok=True)
        process = subprocess.Popen(words, stderr=subprocess.DEVNULL)
        try:
            wait_until(lambda: attempts.exists() and '"change"' in outbox.read_text())
            if ending == signal.SIGTERM:
                (site.folder / "down").unlink()
                wait_until(lambda: received(site))
        finally:
            process.send_signal(ending)
            process.wait(60)
    assert process.returncode == 0
    assert len({alert["id"] for alert in received(site)}) == 1


def test_that_an_estimator_with_no_folder_sends_alerts(site):
    rows = pd.read_csv(site.data)
    with smud.Estimator(site.study, address="inline") as estimator:
        for first in range(0, 15, 3):
            estimator.assimilate(rows[first : first + 3])
        wait_until(lambda: received(site))
    assert len(received(site)) == 1


def test_that_the_past_is_not_told_again(site):
    text = site.study.read_text()
    site.study.write_text(text.partition("[alerts]")[0])
    site.run()
    site.study.write_text(text)
    site.run()
    edit(site.study, "[1.0, 2.0] }", "[1.0, 4.0] }")
    site.shifts[18] = 2.0
    site.write_rows(21)
    assert len(site.run("new", "run")["changes"]) == 2
    assert [alert["window"] for alert in received(site)] == [7]


def test_that_a_damaged_outbox_repeats_the_same_id(site):
    site.run()
    (site.folder / "run/alerts.json").write_text("[")
    site.run()
    first, second = received(site)
    assert first["id"] == second["id"]


def test_that_the_verdict_is_told_when_it_gets_worse_and_when_it_gets_better(site):
    site.write_rows(6)
    site.run()
    for late, level in ((True, "doubtful"), (False, "sound")):
        site.write_rows(6)
        if late:
            site.data.write_text(site.data.read_text() + "4.5,3,6,-3\n")
        assert site.smud("run", "--strict")[0] == 0
        assert received(site, "verdict")[-1]["level"] == level
    told = received(site, "verdict")
    assert all(a["level"] == b["previous"] for a, b in itertools.pairwise(told))
    assert len({alert["id"] for alert in told}) == len(told)


def test_that_a_result_not_to_rely_on_is_told_and_is_status_3(site):
    edit(site.study, "{ normal = [1.0, 2.0] }", "{ uniform = [-3.0, -2.0], drifts = false }")
    edit(site.study, "sigma = 0.1", 'sigma = 0.1\nnoise = "independent"')
    status, out, err = site.smud("run", "--strict", "--json")
    assert (status, len(json.loads(out)["windows"])) == (3, 5)
    assert "Do not rely" in err
    assert received(site, "verdict")[-1]["level"] == "unsound"
    assert site.smud("run")[0] == 0
    view = View.of(files_at(site.folder / "run"))
    (running := RunningVerdict(view.files)).catch_up(view.manifest)
    assert running.verdict() == findings.verdict(view)
    assert running._fit() == pytest.approx(view.fitted, nan_ok=True)
