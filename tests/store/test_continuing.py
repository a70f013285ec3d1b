"""A run that is cut short, or that gets new rows, goes on to the numbers of an unbroken one."""

import itertools
import pathlib
import shutil
import tempfile

import pandas as pd
import pytest
from decay import command, edit, rows, write_study
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from stored_runs import run_until_rename

import smud_ray as smud

INLINE = ("--address", "inline")
TABLES = ("estimates", "diagnostics", "data", "members", "predicted", "outputs")


@pytest.mark.parametrize("method", ["windowed", "pooled"])
def test_that_a_death_at_any_write_changes_no_number(tmp_path, method):
    study = write_study(tmp_path, method=method, count=6)
    whole = smud.run(study, address="inline").to_dict()
    for count in itertools.count():
        out = tmp_path / f"run{count}"
        if run_until_rename(count, study, out):
            break
        assert smud.run(study, out, address="inline").to_dict() == whole
    assert count > 10


@pytest.mark.parametrize("method", ["windowed", "pooled"])
def test_that_appended_rows_are_taken_up(tmp_path, method):
    study = write_study(tmp_path, method=method, count=6)
    first = smud.run(study, tmp_path / "run", seed=2, address="inline").to_dict()
    (tmp_path / "data.csv").write_text(rows(12))
    later = smud.run(study, tmp_path / "run", address="inline").to_dict()
    assert later == smud.run(study, seed=2, address="inline").to_dict()
    assert later["windows"][:2] == first["windows"]


def test_that_rows_appended_to_a_part_window_are_used_once(tmp_path):
    study = write_study(tmp_path, count=5)
    smud.run(study, tmp_path / "run", address="inline")
    (tmp_path / "data.csv").write_text(rows(12))
    result = smud.run(study, tmp_path / "run", address="inline")
    assert result.diagnostics["end"].tolist() == [3, 5, 6, 9, 12]
    assert pd.read_parquet(tmp_path / "run" / "data")["time"].tolist() == list(range(1, 13))


def test_that_a_changed_old_row_is_reported(tmp_path, capsys):
    study = write_study(tmp_path)
    smud.run(study, tmp_path / "run", address="inline")
    edit(tmp_path / "data.csv", rows().splitlines()[4], "4,99")
    status, _, err = command(capsys, "run", study, "--out", tmp_path / "run", *INLINE)
    assert status == 2
    assert all(part in err for part in ("data.csv", "model time 4", "99"))


def test_that_a_late_row_is_reported_and_left_out(tmp_path, capsys):
    study = write_study(tmp_path)
    before = smud.run(study, tmp_path / "run", address="inline").estimates
    (tmp_path / "data.csv").write_text(rows() + "4.5,6.4\n")
    status, _, err = command(capsys, "run", study, "--out", tmp_path / "run", *INLINE)
    assert status == 0
    assert "late" in err
    assert smud.open_run(tmp_path / "run").estimates.equals(before)


def test_that_pandas_reads_every_table_with_no_help(tmp_path):
    result = smud.run(write_study(tmp_path), tmp_path / "run", address="inline")
    tables = {name: pd.read_parquet(tmp_path / "run" / name) for name in TABLES}
    assert all(set(table["window"]) == {1, 2, 3, 4} for table in tables.values())
    pd.testing.assert_frame_equal(tables["estimates"], result.estimates)
    assert tables["members"].groupby("window")["weight"].sum().tolist() == pytest.approx([1] * 4)
    assert len(tables["outputs"]) == len(tables["predicted"])


def test_that_a_moved_study_and_run_go_on(tmp_path):
    study = write_study(tmp_path / "old", count=6)
    smud.run(study, study.with_name("run"), address="inline")
    study = shutil.move(tmp_path / "old", tmp_path / "new") / "study.toml"
    study.with_name("data.csv").write_text(rows(12))
    result = smud.run(study, study.with_name("run"), address="inline")
    assert result.to_dict() == smud.run(study, address="inline").to_dict()


class RunFolder(RuleBasedStateMachine):
    """In any order of new rows, runs and deaths, the folder holds a start of the whole run."""

    def __init__(self):
        super().__init__()
        self.folder = pathlib.Path(tempfile.mkdtemp())
        self.study, self.out = write_study(self.folder), self.folder / "run"
        self.whole = smud.run(self.study, address="inline").to_dict()["windows"]
        self.available, self.finished = 0, 0
        self.append()

    @rule()
    def append(self):
        self.available = min(self.available + 1, 4)
        (self.folder / "data.csv").write_text(
            "".join(rows().splitlines(True)[: 3 * self.available + 1])
        )

    @rule(count=st.integers(0, 30))
    def run(self, count):
        if run_until_rename(count, self.study, self.out):
            self.finished = self.available

    @invariant()
    def nothing_is_lost(self):
        if self.finished or (self.out / "run.json").exists():
            windows = smud.open_run(self.out).to_dict()["windows"]
            assert self.finished <= len(windows) <= self.available
            assert windows == self.whole[: len(windows)]
            self.finished = len(windows)

    def teardown(self):
        shutil.rmtree(self.folder)


TestRunFolder = RunFolder.TestCase
TestRunFolder.settings = settings(max_examples=8, stateful_step_count=8)
