"""Whole small studies whose files are easy to misread, each with its right result."""

import json
import shutil
from pathlib import Path

import pytest
from decay import command, edit

import smud_ray as smud
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of


@pytest.fixture
def case(tmp_path):
    def copy(name, *swap):
        folder = shutil.copytree(Path(__file__).with_name("cases") / name, tmp_path / name)
        if swap:
            edit(folder / "study.toml", *swap)
        return folder

    return copy


def adding(line):
    return "[observations]", f"[observations]\n{line}"


def checked(folder):
    found = check(spec_of(folder))
    return found["observations"], [warning["message"] for warning in found["warnings"]]


def fitted(folder, out=None):
    summary = smud.run(folder, out, address="inline").to_dict()
    means = {name: each["mean"] for name, each in summary["windows"][-1]["parameters"].items()}
    kinds = ("data", "coarse_output", "lost_value")
    return means, [each["message"] for each in summary["warnings"] if each["kind"] in kinds]


@pytest.mark.parametrize(
    ("name", "swap", "count", "first", "last", "total"),
    [
        ("probe-header-observations", (), 3, 0.1, 0.3, 5.25),
        ("probe-vectors", (), 3, 0.1, 0.3, 5.25),
        ("epw-minute-60", (), 24, 1, 24, 75),
        ("elapsed-days-prefix", (), 3, 5, 93600, 9.9),
        ("iso-interval", (), 2, 11, 12, 4),
        ("typical-year", adding("typical_year = 2005"), 5, 30 + 23 / 24, 59 + 1 / 24, 15),
        ("forcing-step-two-rows", (), 4, 1, 4, 8.5),
        (
            "forcing-two-clocks",
            ("[forcing]", '[forcing]\nbetween = "total"'),
            5,
            0.625,
            4.625,
            7.857,
        ),
    ],
)
def test_that_the_readings_are_right(case, name, swap, count, first, last, total):
    found, warnings = checked(case(name, *swap))
    read = [found[key] for key in ("count", "first_time", "last_time", "sum")]
    assert read == pytest.approx([count, first, last, total])
    assert not warnings


@pytest.mark.parametrize(
    ("name", "swap", "expected", "tolerance"),
    [
        ("output-date-hour", (), 0.300, 0.003),
        ("output-date-time", (), 0.300, 0.003),
        ("output-event-rows", (), 2.005, 0.02),
        ("forcing-utc-in-header", (), 4.17, 0.1),
        ("totals-where-flag", (), 9.32, 0.4),
        ("nonmem-dose-rows", adding("where = { MDV = 0 }"), 0.101, 0.002),
        ("step-time-restarts", adding('time = "Cumulative Time"'), 0.0996, 0.001),
        ("fort61-seconds", (), 0.100, 0.002),
        ("fort61-seconds", ('"day"', '"minute"'), 0.100, 0.002),
    ],
)
def test_that_the_estimate_is_right(case, name, swap, expected, tolerance):
    means, warnings = fitted(case(name, *swap))
    assert list(means.values()) == [pytest.approx(expected, abs=tolerance)]
    assert not warnings


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("nonmem-dose-rows", "where = { MDV = 0 }"),
        ("typical-year", "typical_year = 2005"),
        ("output-coarse-steps", "its output step is 5"),
        ("field-overflows", "line 1: the field %8.3f overflows"),
        ("counter-reset", "line 18, column 2 ('volume'): the value falls from 160.6 to 10.09"),
        ("step-time-restarts", 'time = "Cumulative Time"'),
        ("forcing-two-clocks", 'between = { rain = "linear", evap = "linear" }'),
    ],
)
def test_that_the_check_names_the_cause(case, capsys, name, words):
    status, out, _ = command(capsys, "check", case(name), "--json")
    [warning] = json.loads(out)["warnings"]
    assert status == 0
    assert words in warning["message"]


@pytest.mark.parametrize("name", ["output-coarse-steps", "field-overflows"])
def test_that_a_run_keeps_what_the_check_finds(case, name):
    folder = case(
        name, "[observations]", '[method]\nname = "windowed"\nmembers = 12\n[observations]'
    )
    assert fitted(folder)[1] == checked(folder)[1] != []


def test_that_a_log_which_begins_late_is_refused(case, capsys):
    folder = case("forcing-begins-late")
    for words in (["check"], ["run", "--address", "inline", "--out", folder / "run"]):
        status, _, error = command(capsys, *words, folder)
        assert (status, "begins at model time 5" in error) == (2, True)
    edit(folder / "power.csv", "5,20", "0,0\n5,20")
    assert fitted(folder) == ({"gain": pytest.approx(0.2016, abs=0.002)}, [])


def test_that_the_doubt_about_a_first_row_outlasts_the_first_run(case):
    folder = case("forcing-begins-late", *adding("window = 6"))
    (folder / "power.csv").write_text("time,power\n4,20\n8,50\n12,50\n")
    first = fitted(folder, folder / "run")[1]
    edit(folder / "d.csv", "12,10.11", "12,10.11\n13,10")
    edit(folder / "power.csv", "12,50", "12,50\n16,50")
    assert fitted(folder, folder / "run")[1] == first
    assert "begins at model time 4" in first[0]


def test_that_a_run_can_wait_for_a_column_that_is_named(case):
    folder = case("sensor-new-column", *adding('columns = { y = "y", z = "z" }'))
    lines = (folder / "later.csv").read_text().splitlines()
    for count in (9, 21):
        (folder / "d.csv").write_text("\n".join(lines[:count]))
        means, warnings = fitted(folder, folder / "run")
    assert (means["b"], warnings) == (pytest.approx(2.018, abs=0.05), [])


@pytest.mark.parametrize("rolled", [0, 8])
def test_that_a_column_which_appears_later_is_named(case, rolled):
    folder = case("sensor-new-column")
    assert not fitted(folder, folder / "run")[1]
    header, *rows = (folder / "later.csv").read_text().splitlines()
    lines = [f"{header},battery", *(f"{row},12" for row in rows[rolled:])]
    (folder / "d.csv").write_text("\n".join(lines))
    for _ in range(2):
        [warning] = fitted(folder, folder / "run")[1]
        assert "'z' is not used" in warning
    assert fitted(folder)[0]["b"] == pytest.approx(2.018, abs=0.05)
