import json
import signal
import subprocess
from types import SimpleNamespace

import decay
import numpy as np
import psutil
import pytest
from cluster.hosts import wait_until
from cluster.studies import held, numbers, set_gate, write_study

import smud_ray as smud
from smud_ray.report import live
from smud_ray.session import following
from smud_ray.session.assimilation import Assimilation
from smud_ray.store import reader
from smud_ray.store.files import files_at
from smud_ray.study.study import spec_of


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(following, "_POLL_SECONDS", 0.001)
    monkeypatch.setattr(following, "_STILL_SECONDS", 0.05)


def follow_steps(study, out, steps, monkeypatch):
    """Follow in this process. Each pause of the watcher takes the next step of the writer."""
    steps = iter(steps)

    def pause(seconds):
        if next(steps, "done") == "done":
            raise KeyboardInterrupt

    monkeypatch.setattr(following, "time", type("", (), {"sleep": pause, "monotonic": float}))
    with pytest.raises(KeyboardInterrupt):
        following.follow(study, str(out), None, "inline", None)
    return smud.open_run(out).to_dict()


def appended(file, pieces):
    for piece in pieces:
        with file.open("ab") as growing:
            growing.write(piece)
        yield


def cut_anywhere(content, seed):
    cuts = np.unique(np.random.default_rng(seed).integers(0, len(content), len(content) // 3))
    return [content[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]


FORMS = {
    "plain": decay.rows().encode(),
    "windows": decay.rows().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": decay.rows().replace(",", "\t").encode("utf-16"),
    "decimal commas": decay.rows().replace(",", ";").replace(".", ",").encode(),
    "quoted notes": decay.rows().replace("\n", ',"é,\nb"\n').encode(),
    "replicates": "".join(
        line * (1 + (i > 0)) for i, line in enumerate(decay.rows().splitlines(True))
    ).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_that_a_file_in_awkward_pieces_gives_the_numbers_of_the_whole(tmp_path, monkeypatch, form):
    study, data = decay.write_study(tmp_path), tmp_path / "data.csv"
    data.unlink()
    pieces = appended(data, cut_anywhere(FORMS[form], seed=len(form)))
    followed = follow_steps(study, tmp_path / "run", pieces, monkeypatch)
    assert len(followed["windows"]) == 4
    assert followed == numbers(study)


def test_that_a_window_waits_for_replicates_that_may_yet_come(tmp_path, monkeypatch):
    study, data = decay.write_study(tmp_path), tmp_path / "data.csv"
    decay.edit(study, "window = 3", "window = 1\nend = 3")
    data.write_text("t,y\n")
    rows = [b"%d,9.%d\n" % (t, i) for i, t in enumerate([1, 1, 2, 3, 3, 3])]
    followed = follow_steps(study, tmp_path / "run", appended(data, rows), monkeypatch)
    assert followed["windows"] == numbers(study)["windows"][:2]
    assert not any("late" in warning["message"] for warning in followed["warnings"])


def test_that_dates_that_read_two_ways_wait_for_one_that_does_not(tmp_path, monkeypatch, caplog):
    study, data = decay.write_study(tmp_path), tmp_path / "data.csv"
    decay.edit(study, "window = 3", 'window = 3\nstart = 2020-03-01\ntime_unit = "day"')
    header, *lines = decay.rows().splitlines(True)
    dated = [f"{day:02d}/03/2020,{line.split(',')[1]}" for day, line in enumerate(lines, 2)]
    data.write_text(header)
    monkeypatch.setattr(following, "_STILL_SECONDS", -1)
    pieces = appended(data, [line.encode() for line in dated])
    assert follow_steps(study, tmp_path / "run", pieces, monkeypatch) == numbers(study)
    assert "Waiting for more" in caplog.text


def test_that_packets_behind_one_with_no_line_end_are_not_held_for_ever(tmp_path, monkeypatch):
    study, folder = decay.write_study(tmp_path, count=6), tmp_path / "incoming"
    decay.edit(study, "data.csv", "incoming")
    header, *lines = decay.rows(6).splitlines(True)
    folder.mkdir()
    (folder / "1.csv").write_text("".join([header, *lines[:3]]).rstrip())
    (folder / "2.csv").write_text("".join([header, *lines[3:]]))
    monkeypatch.setattr(following, "_STILL_SECONDS", 1.5)
    monkeypatch.setattr("smud_ray.tables.folder._REST_SECONDS", 1.0)
    with Assimilation(spec_of(study), None, None, "inline") as run:
        arrivals = following.arrivals(run)
        assert len(next(arrivals) or next(arrivals)) == 2


def test_that_a_folder_of_packets_gives_the_numbers_of_one_file(tmp_path, monkeypatch):
    study = decay.write_study(tmp_path)
    expected = numbers(study)
    decay.edit(study, "data.csv", "incoming")
    header, *lines = decay.rows().splitlines(True)

    def dropped():
        (tmp_path / "incoming").mkdir()
        yield
        for number, first in enumerate(range(0, 12, 2), start=7):  # 10.csv sorts before 9.csv
            (tmp_path / "incoming/.next.tmp").write_text("t,y\n99,")
            content = "".join([header, *lines[first : first + 2]]).encode()
            yield from appended(tmp_path / f"incoming/{number}.csv", cut_anywhere(content, number))

    assert follow_steps(study, tmp_path / "run", dropped(), monkeypatch) == expected
    assert numbers(study) == expected


@pytest.mark.parametrize("folder", ["working_dir_files/_ray_pkg_1", "live"])
def test_that_following_a_ray_jobs_snapshot_draws_a_warning(tmp_path, monkeypatch, caplog, folder):
    follow_steps(decay.write_study(tmp_path / folder, count=1), tmp_path / "run", [], monkeypatch)
    assert ("smud submit --follow" in caplog.text) == (folder != "live")


def test_that_a_costly_page_is_put_off_and_written_once_it_is_due(tmp_path, monkeypatch):
    study, clock, pages = decay.write_study(tmp_path, count=4), [0.0], []

    def write_report(files, live):
        clock[0] += 1
        pages.append((reader.count_windows(files), live))

    def steps():
        for count in (7, 10):
            (tmp_path / "data.csv").write_text(decay.rows(count))
            yield from range(2)
        assert pages == [(1, True)]
        clock[0] += 10
        yield from range(2)

    monkeypatch.setattr(live, "write_report", write_report)
    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    follow_steps(study, tmp_path / "run", steps(), monkeypatch)
    assert pages == [(1, True), (3, True), (3, False)]


def test_that_a_long_runs_page_is_made_in_another_process(tmp_path, monkeypatch, caplog):
    smud.run(decay.write_study(tmp_path, count=3), out := tmp_path / "run", address="inline")
    monkeypatch.setattr(live, "_MANY_WINDOWS", 1)
    monkeypatch.setattr(live, "write_report", None)
    (out / "report.html").mkdir()
    report = live.LiveReport(files_at(out))
    report.refresh()
    assert "could not be brought up to date. Cannot write" in caplog.text
    (out / "report.html").rmdir()
    report.refresh()
    assert 'http-equiv="refresh"' in (out / "report.html").read_text()


def test_that_a_late_row_is_reported_and_not_used(tmp_path, monkeypatch, caplog):
    study = decay.write_study(tmp_path)
    expected = numbers(study)
    (tmp_path / "data.csv").write_text(decay.rows(7))
    rest = decay.rows().removeprefix(decay.rows(7)).encode()
    pieces = appended(tmp_path / "data.csv", [b"2.5,7.7\n", rest])
    followed = follow_steps(study, tmp_path / "run", pieces, monkeypatch)
    assert followed["windows"] == expected["windows"]
    assert "1 late reading" in caplog.text
    assert any("late" in warning["message"] for warning in followed["warnings"])


def test_that_a_file_may_be_rewritten_while_it_is_followed(tmp_path, monkeypatch):
    study, data = decay.write_study(tmp_path, count=7), tmp_path / "data.csv"

    def rewritten():
        data.unlink()
        yield
        yield from appended(data, cut_anywhere(decay.rows().encode(), 0))

    assert follow_steps(study, tmp_path / "run", rewritten(), monkeypatch) == numbers(study)


def test_that_a_bad_row_that_stays_ends_the_watch_with_its_place(tmp_path, quick):
    study = decay.write_study(tmp_path, count=3)
    with Assimilation(spec_of(study), tmp_path / "run", None, "inline") as run:
        arrivals = following.arrivals(run)
        list(run.advance(next(arrivals)))
        (tmp_path / "data.csv").write_text(decay.rows(3) + "four,1.0\n")
        with pytest.raises(smud.InputError, match=r"data\.csv.*line 5"):
            next(arrivals)
    assert len(smud.open_run(tmp_path / "run").to_dict()["windows"]) == 1


@pytest.mark.parametrize("end", [8, 8.5])
def test_that_following_ends_at_the_end_of_the_study(tmp_path, quick, end):
    study = decay.write_study(tmp_path)
    decay.edit(study, "window = 3", f"window = 3\nend = {end}")
    words = ["run", study, "--out", tmp_path / "run", "--address", "inline", "--follow", "--json"]
    lines = subprocess.run([*decay.SMUD, *words], capture_output=True, timeout=60, check=True)
    told = [json.loads(line) for line in lines.stdout.splitlines()]
    assert [window.pop("changes") for window in told] == [[], [], []]
    assert told == numbers(study)["windows"]


@pytest.mark.parametrize(
    ("number", "address", "busy"),
    [
        (signal.SIGINT, "inline", True),
        (signal.SIGTERM, "inline", False),
        (signal.SIGTERM, "local", True),
    ],
)
def test_that_a_signal_stops_it_cleanly(tmp_path, number, address, busy):
    study, log = write_study(tmp_path / "study", tmp_path, count=9 if busy else 7), tmp_path / "log"
    set_gate(tmp_path, 6)
    words = ["run", study, "--out", tmp_path / "run", "--address", address, "--follow", "--json"]
    with log.open("w") as errors:
        process = subprocess.Popen([*decay.SMUD, *words], stdout=subprocess.PIPE, stderr=errors)
    try:
        assert [json.loads(process.stdout.readline())["index"] for _ in range(2)] == [1, 2]
        wait_until(lambda: held(tmp_path) or not busy, "the third window")
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        assert process.communicate(timeout=60)[0] == b""
    finally:
        process.kill()
    assert process.returncode == 0
    assert "Traceback" not in log.read_text()
    assert not psutil.wait_procs(children, timeout=30)[1]
    set_gate(tmp_path, None)
    write_study(tmp_path / "study", tmp_path)
    assert smud.run(study, tmp_path / "run", address="inline").to_dict() == numbers(study)
