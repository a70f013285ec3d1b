"""`smud run --from`. With one seed, an amended run has the very numbers of a fresh one."""

import itertools
import pathlib
import shutil

import pytest
from decay import command, edit
from living import Site, numbers
from stored_runs import FORMATS, Killed, contents

from smud_ray.store.files import MemoryFiles
from smud_ray.store.reader import numbered, windows_with_a_checkpoint
from smud_ray.store.writer import thin_checkpoints


@pytest.fixture
def site(tmp_path, capsys):
    return Site(tmp_path, capsys)


def amended(site, kept, changed):
    before = contents(site.folder / "old")
    summary = site.run("new", "old")
    assert numbers(summary) == numbers(site.fresh())
    assert contents(site.folder / "old") == before
    assert summary["amendments"][-1]["window"] == kept
    assert changed in " ".join(summary["amendments"][-1]["changed"])
    assert site.said.index(changed) < site.said.index("Keeping") < site.said.index("window 4 to")
    return summary


@pytest.mark.parametrize(
    ("file", "time", "column", "text", "kept", "changed"),
    [
        pytest.param("data", 10, "a", "3.5", 3, "readings from model time 10", id="corrected"),
        pytest.param("data", 9, "b", "", 2, "readings from model time 9", id="dropped"),
        pytest.param("data", 1, "a", "", 0, "readings from model time 1", id="the first"),
        pytest.param("drive", 7, "drive", "2.6", 2, "forcing from model time 7", id="forcing"),
    ],
)
def test_that_other_data_keep_the_windows_before_them(
    site, file, time, column, text, kept, changed
):
    site.run("old")
    site.set_cell(getattr(site, file), time, column, text)
    status, _, err = site.smud("old")
    assert (status, "--from" in err) == (2, True)
    amended(site, kept, changed)


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("[1.0, 2.0] }", "[1.0, 4.0] }", "[parameters] gain"),
        ("[1.0, 2.0] }", "[1.0, 2.0], drifts = false }", "[parameters] gain"),
        ("[parameters]", "[parameters]\nspare = { normal = [0.0, 1.0] }", "[parameters] spare"),
        ("[forcing]", "[method]\nfalse_alarm_rate = 0.01\n[forcing]", "false_alarm_rate"),
        ('["a", "b"] }', '["a", "b"], z = "c" }', "readings from model time 1"),
        ('{ y = ["a", "b"] }', '{ z = "c", y = ["a", "b"] }', "observed outputs"),
        ("sigma = 0.1", "sigma = 0.2", "[observations] sigma"),
    ],
)
def test_that_another_setting_redoes_every_window(site, old, new, changed):
    site.run("old")
    edit(site.study, old, new)
    status, _, err = site.smud("old")
    assert (status, "--from" in err) == (2, True)
    amended(site, 0, changed)


def test_that_a_new_sensor_keeps_the_windows_before_its_first_reading(site):
    edit(site.study, '["a", "b"]', '["a"]')
    edit(site.model, "np.stack([y, 2 * y], axis=2)", "np.stack([y, 2 * y][:SENSORS], axis=2)")
    site.model.write_text(site.model.read_text() + "SENSORS = int(open('sensors').read())\n")
    (site.folder / "sensors").write_text("1")
    site.run("old")
    (site.folder / "sensors").write_text("2")
    edit(site.study, '["a"]', '["a", "b"]')
    for time in range(1, 11):
        site.set_cell(site.data, time, "b", "")
    summary = site.run("new", "old")
    assert summary["amendments"][-1]["window"] == 3
    assert summary["windows"][-1] == site.fresh()["windows"][-1]
    assert command(site.capsys, "report", site.folder / "new")[0] == 0


@pytest.mark.parametrize(
    "more", ["", 'noise = { z = "independent" }', "[method]\nname = 'windowed'"]
)
def test_that_a_new_output_keeps_the_windows_before_its_first_reading(site, more):
    noise, method = (more, "") if more.startswith("noise") else ("", more)
    edit(site.study, "[forcing]", f"{method}\n[forcing]")
    site.run("old")
    edit(site.study, '["a", "b"] }', f'["a", "b"], z = "c" }}\n{noise}')
    for time in range(1, 11):
        site.set_cell(site.data, time, "c", "")
    summary = site.run("new", "old")
    assert summary["amendments"][-1]["window"] == 3
    assert summary["windows"][-1] == site.fresh()["windows"][-1]
    assert command(site.capsys, "report", site.folder / "new")[0] == 0


@pytest.mark.parametrize(("shifts", "kept"), [({}, 7), ({19: 3.0}, 6)])
def test_that_a_stricter_alarm_rate_keeps_the_windows_before_the_first_flag(
    tmp_path, capsys, shifts, kept
):
    site = Site(tmp_path, capsys, 24, shifts)
    site.run("old")
    edit(site.study, "[forcing]", "[method]\nfalse_alarm_rate = 1e-5\n[forcing]")
    summary, fresh = site.run("new", "old"), site.fresh()
    assert summary["amendments"][-1]["window"] == kept
    assert (
        [c["time"] for c in summary["changes"]]
        == [c["time"] for c in fresh["changes"]]
        == [*shifts]
    )
    ours, theirs = (each["windows"][-1]["parameters"]["gain"] for each in (summary, fresh))
    assert ours == pytest.approx(theirs, abs=0.05 * (theirs["high"] - theirs["low"]))


def test_that_the_last_tenth_of_a_long_record_costs_under_a_quarter(site):
    site.write_rows(93)
    site.run("old")
    site.set_cell(site.data, 85, "a", "")
    fresh = site.cost()
    summary = site.run("new", "old")
    assert 0 < site.cost() < fresh / 4
    assert len(summary["windows"]) == 31


def test_that_few_checkpoints_reach_back_to_any_window():
    files = MemoryFiles()
    for last in range(1, 1200):
        files.contents[numbered("checkpoints", last, "state")] = b""
        thin_checkpoints(files, last, 1000)
        kept = [0, *windows_with_a_checkpoint(files)]
        assert len(kept) <= 21
        for earlier, later in itertools.pairwise(kept):  # The worst case goes back to later - 1.
            assert last - earlier <= 5 / 3 * (last - later + 1)
    thin_checkpoints(files, last, 400_000_000)
    assert windows_with_a_checkpoint(files) == [1196, 1197, 1198, 1199]


def test_that_a_larger_budget_redoes_the_windows_that_it_had_cut_short(site):
    edit(site.study, "[forcing]", "[method]\nbudget = 1e9\n[forcing]")
    first = site.fresh()["member_windows"]
    edit(site.study, "1e9", str(first // 4))
    old = site.run("old")
    edit(site.study, f"budget = {first // 4}", "")
    summary = site.run("new", "old")
    short = [w["status"] == "skipped" or "budget" in str(w["warnings"]) for w in old["windows"]]
    assert summary["amendments"][-1]["window"] == short.index(True)
    assert {window["status"] for window in summary["windows"]} == {"accepted"}


def test_that_rows_which_a_live_file_has_dropped_are_taken_over(site):
    site.run("old")
    edit(site.study, "[1.0, 2.0] }", "[1.0, 4.0] }")
    site.write_rows(15)
    fresh = site.fresh()
    site.write_rows(15, first=8)
    edit(site.model, "    drive =", "    assert t0 < float(open('limit').read())\n    drive =")
    (site.folder / "limit").write_text("3")
    assert site.smud("new", "--from", site.folder / "old")[0] == 1
    (site.folder / "limit").write_text("99")
    status, _, err = site.smud("new")
    assert (status, "Give --from again" in err) == (2, True)
    assert numbers(site.run("new", "old")) == numbers(fresh)
    edit(site.study, "sigma = 0.1", "sigma = 0.2")
    status, _, err = site.smud("newer", "--from", site.folder / "new")
    assert (status, "Put those rows back" in err) == (2, True)


def test_that_a_death_at_any_write_of_the_copy_changes_no_number(site, monkeypatch):
    site.write_rows(9)
    site.run("old")
    site.set_cell(site.data, 8, "a", "")
    whole, replace = site.run("whole", "old"), pathlib.Path.replace
    written = len(contents(site.folder / "old", "*/00000[12].*"))
    for count in (1, written - 1, written, written + 1, written + 2):
        renames = itertools.count()

        def dying(self, target, count=count, renames=renames):
            if next(renames) == count:
                raise Killed
            return replace(self, target)

        with monkeypatch.context() as patch:
            patch.setattr(pathlib.Path, "replace", dying)
            with pytest.raises(Killed):
                site.run(f"new{count}", "old")
        assert site.run(f"new{count}", "old") == whole
        assert "rebuilt" not in site.said


def test_that_the_same_command_goes_on_when_the_old_folder_is_gone(site):
    site.run("old")
    site.run("new", "old")
    shutil.rmtree(site.folder / "old")
    site.write_rows(15)
    assert numbers(site.run("new", "old")) == numbers(site.fresh())


def test_that_wrong_folders_are_refused(site):
    site.run("old"), site.run("new", "old")
    assert site.smud("other", "--seed", 5)[0] == 0
    before = contents(site.folder, "*/**/*")
    for out, source, words in [
        ("old", "old", "cannot be that folder"),
        ("old/inner", "old", "cannot be that folder"),
        ("fresh", "absent", "not a run folder"),
        ("other", "old", "already holds a run"),
        ("new", "other", "begun from another run"),
    ]:
        status, _, err = site.smud(out, "--from", site.folder / source)
        assert (status, words in err) == (2, True), err
    assert contents(site.folder, "*/**/*") == before


@pytest.mark.parametrize(("name", "kept"), [("1/windowed", 2), ("2/windowed", 2), ("2/forcing", 0)])
def test_that_an_older_format_can_be_amended(name, kept, tmp_path, capsys):
    site = Site(tmp_path, capsys)
    shutil.copytree(FORMATS / name, tmp_path, dirs_exist_ok=True)
    shutil.copy(tmp_path / "later.csv", site.data)
    summary = site.run("new", "run")
    assert (summary["seed"], len(summary["windows"])) == (1, 4)
    assert summary["amendments"][-1]["window"] == kept
