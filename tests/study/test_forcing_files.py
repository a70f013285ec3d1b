"""Forcing in several files: followed, amended, and sent to a cluster."""

import io
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from decay import command, edit
from living import numbers

import smud_ray as smud
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.following import arrivals
from smud_ray.store.files import DiskFiles, MemoryFiles
from smud_ray.study.study import spec_of
from smud_ray.submission import feed, head
from smud_ray.submission.bundle import Bundle, JobOrder, shipped_name
from smud_ray.submission.mirror import Mirror, record_print

MODEL = """
import numpy as np

def advance(params, state, t0, times, forcing):
    fallen = np.cumsum(forcing["rain"] * (forcing["time"] > t0))
    level = (state or 0.0) + params["k"] * fallen[np.searchsorted(forcing["time"], times)]
    return {"y": level + np.interp(times, forcing["time"], forcing["heat"])}, float(level[-1])
"""
STUDY = """
[model]
python = "model.py:advance"
[parameters]
k = { normal = [1, 2], drifts = false }
[observations]
file = "data.csv"
end = 8
window = 2
sigma = 2
[method]
name = "windowed"
members = 60
[forcing]
between = { rain = "total", heat = "linear" }
"""
FORMS = {
    "list": 'file = ["../rain.csv", "HEAT"]\ncolumns = { rain = "rain", heat = "heat" }',
    "own": 'file = "../rain.csv"\ncolumns = { rain = "rain", heat = { file = "HEAT" } }',
    "unused": 'file = "no.csv"\ncolumns.rain.file = "../rain.csv"\ncolumns.heat.file = ["HEAT"]',
}


class Site:
    """Daily rain beside the study's folder, and heat twice a day under an absolute path."""

    def __init__(self, folder, form="own"):
        self.folder, self.study = folder, folder / "study/study.toml"
        self.rain, self.heat = folder / "rain.csv", folder / "far/heat.csv"
        self.data = folder / "study/data.csv"
        for path in (self.study, self.heat):
            path.parent.mkdir(parents=True)
        self.study.write_text(STUDY + FORMS[form].replace("HEAT", self.heat.as_posix()))
        self.study.with_name("model.py").write_text(MODEL)
        self.write_data(8)
        self.write_rain(1, 8)
        self.write_heat(0, 8)

    def write_data(self, last):
        self.data.write_text("time,y\n" + "".join(f"{t},{3 * t}\n" for t in range(1, last + 1)))

    def write_rain(self, first, last):
        rows = (f"{t},{1 + t % 3}\n" for t in range(first, last + 1))
        self.rain.write_text("time,rain\n" + "".join(rows))

    def write_heat(self, first, last):
        rows = (f"{t / 2},{t % 5}\n" for t in range(2 * first, 2 * last + 1))
        self.heat.write_text("time,heat\n" + "".join(rows))

    def run(self, out=None):
        return smud.run(self.study, out and self.folder / out, address="inline").to_dict()

    def amend(self, capsys):
        words = "--out", self.folder / "new", "--from", self.folder / "old", "--address", "inline"
        return command(capsys, "run", self.study, "--json", *words)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize("form", ["list", "unused"])
def test_that_each_file_is_followed(tmp_path, form):
    site, counts, looks = Site(tmp_path, form), [], iter(range(10))
    whole = site.run()
    site.write_rain(1, 4)
    site.write_heat(0, 2)
    steps = [(site.write_heat, 0, 6), (site.write_rain, 1, 8), (site.write_heat, 0, 8)]

    def idle():
        assert next(looks) < 8, "a file has grown unseen"

    with Assimilation(spec_of(site.study), tmp_path / "run", None, "inline") as live:
        for packets in arrivals(live, idle):
            counts.append(len(list(live.advance(packets))))
            for write, *span in steps[len(counts) - 1 :][:1]:
                write(*span)
    assert counts == [1, 1, 1, 1]
    assert smud.open_run(tmp_path / "run").to_dict() == whole


def test_that_rows_for_the_forcing_close_no_window_where_a_list_names_the_data(tmp_path):
    site = Site(tmp_path, "list")
    edit(site.study, "../rain.csv", "data.csv")
    edit(site.study, "sigma", 'columns = { y = "y" }\nsigma')
    rows = (f"{t},{3 * t if t < 4 else ''},2\n" for t in range(1, 9))
    site.data.write_text("time,y,rain\n" + "".join(rows))
    with Assimilation(spec_of(site.study), None, None, "inline") as live:
        assert (len(live.pending(growing=True)), live.ended) == (1, False)


@pytest.mark.parametrize(
    ("file", "old", "new", "kept"),
    [("heat", "5.5,1", "5.5,9", 2), ("rain", "1,2", "1,9", 0)],
)
def test_that_a_correction_in_any_file_is_taken_up(site, capsys, file, old, new, kept):
    site.run("old")
    edit(getattr(site, file), f"\n{old}\n", f"\n{new}\n")
    with pytest.raises(smud.InputError, match=f"has changed in a row.*'{file}'.*--from"):
        site.run("old")
    summary = json.loads(site.amend(capsys)[1])
    assert numbers(summary) == numbers(site.run())
    [amendment] = summary["amendments"]
    assert (amendment["window"], "the forcing" in amendment["changed"][0]) == (kept, True)


@pytest.mark.parametrize("file", ["rain", "heat"])
def test_that_the_rows_which_one_file_has_dropped_are_inherited(site, capsys, file):
    site.run("old")
    edit(site.data, "\n3,9\n", "\n3,10\n")
    expected = site.run()
    getattr(site, f"write_{file}")(6, 8)
    _, printed, said = site.amend(capsys)
    assert numbers(json.loads(printed)) == numbers(expected)
    assert "dropped rows before model time 6" in said


def test_that_a_correction_is_noticed_where_another_file_has_dropped_its_rows(site, capsys):
    whole = site.run("old")
    site.write_rain(6, 8)
    assert site.run("old") == whole
    edit(site.heat, "\n2.5,0\n", "\n2.5,9\n")
    with pytest.raises(smud.InputError, match=r"'heat' at model time 2.5 was 0 and is now 9"):
        site.run("old")
    status, _, said = site.amend(capsys)
    assert (status, "'heat' has changed around model time 2.5" in said) == (2, True)


def test_that_forcing_which_grows_or_moves_is_no_edit_of_the_model(site):
    whole = site.run()
    site.write_rain(1, 4)
    site.write_heat(0, 5)
    site.run("run")
    site.write_rain(3, 8)
    site.write_heat(0, 8)
    edit(site.study, "heat.csv", site.heat.rename(site.heat.with_name("moved.csv")).name)
    assert site.run("run") == whole


def test_that_an_edited_model_is_rebuilt_with_the_forcing_as_it_first_came(site):
    """The second row of a step at a window's end is stored twice."""
    edit(site.heat, "\n2.0,4\n", "\n2.0,3\n2.0,7\n")
    model = site.study.with_name("model.py")
    edit(model, "    fallen", '    assert (forcing["time"] == 2).sum() <= 2\n    fallen')
    site.write_data(4)
    site.run("run")
    site.write_data(8)
    edit(model, "or 0.0", "or 0.5")
    summary = site.run("run")
    assert "model.py" in summary["amendments"][0]["changed"]
    assert summary["windows"][-1]["parameters"] == site.run()["windows"][-1]["parameters"]


@pytest.mark.parametrize("form", ["list", "own"])
def test_that_each_file_is_submitted_and_fed(tmp_path, monkeypatch, capsys, form):
    site = Site(tmp_path / "laptop", form)
    whole, study = site.run(), smud.Study.load(site.study)
    site.write_rain(1, 2)
    site.write_heat(0, 2)
    bundle, archive = Bundle.of(spec_of(study), follow=True), io.BytesIO()
    sources = {file: shipped_name(path) for file, path in bundle.sources.items()}
    last = record_print(MemoryFiles(), 0)
    order = JobOrder("0", shipped_name(bundle.study), sources, None, None, True, 0, last)
    bundle.pack(archive, order, MemoryFiles(), [])
    letters = {"study": archive.getvalue()}

    def collect(run, kind, into):
        found = into.write(letters.pop(kind, b""))
        into.seek(0)
        return bool(found)

    def post(run, kind, letter):
        letter.seek(0)
        letters[kind] = letter.read()

    place = tmp_path / "head/smud-runs/id"
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "head")
    monkeypatch.setenv("RAY_ADDRESS", "inline")
    monkeypatch.setattr(head, "Assimilation", lambda *given: Assimilation(*given[:3], "inline"))
    monkeypatch.setattr(head.kv_upload, "collect", collect)
    monkeypatch.setattr(head.jobs, "expose", lambda *_: None)
    desk = SimpleNamespace(
        names=lambda node, run, name: [name],
        read=lambda node, run, name: [(place / "feed" / name).read_bytes()],
    )
    feeder = feed.Feeder(SimpleNamespace(cluster=desk, post=post), "id", bundle.sources.values())
    counts, looks = [], iter(range(100))

    def idle():
        assert next(looks) < 98, "a file has not arrived"

    away = site.folder.rename(tmp_path / "away")  # The head does not see the laptop's disk.
    with head.submitted("id") as (run, _):
        for packets in arrivals(run, idle):
            counts.append(len(list(run.advance(packets))))
            if len(counts) == 1:
                away.rename(site.folder)
                site.write_rain(1, 8)
                site.write_heat(0, 8)
                feeder.send("node")
                site.folder.rename(away)
    assert (counts[0], sum(counts)) == (1, 4)
    assert smud.open_run(place / "run").to_dict() == whole

    away.rename(site.folder)
    shutil.copytree(place / "run", tmp_path / "copy")
    Mirror(DiskFiles(tmp_path / "copy"), spec_of(study))._fetch_manifest(DiskFiles(place / "run"))
    shutil.rmtree(place)
    site.write_rain(1, 10)
    site.write_heat(0, 10)
    assert (
        command(capsys, "forecast", tmp_path / "copy", "--until", 10, "--address", "inline")[0] == 0
    )


def test_that_a_missing_file_of_one_series_stops_a_submission(site):
    site.rain.unlink()
    with pytest.raises(smud.InputError, match=r"\[forcing\].*rain.csv does not exist"):
        Bundle.of(spec_of(site.study), follow=False)
