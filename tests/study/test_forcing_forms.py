"""Forcing with steps, on several clocks, and in several files."""

import io
from datetime import date

import numpy as np
import pandas as pd
import pytest
from decay import command

import smud_ray as smud
from smud_ray.session.checking import check
from smud_ray.study.forcing import ForcingFeed
from smud_ray.study.study import spec_of

PRIOR = {"k": {"normal": [1, 2], "drifts": False}}


@pytest.fixture
def given(tmp_path):
    """The rows that a run to `until` gets, and the warnings. Spaces part the lines of a file."""

    def given(files, until, clock=None, first=np.inf, **forcing):
        files = {"u.csv": files} if isinstance(files, str) else files
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text if "\n" in text else text.replace(" ", "\n"))
        forcing = {"file": "u.csv", "columns": {"u": "u"}} | forcing
        warnings = []
        study = smud.Study(print, PRIOR, clock, forcing=forcing, folder=tmp_path)
        feed = ForcingFeed(spec_of(study), None, warnings.append)
        feed.first_reading = first
        feed.read()
        rows = feed.until(until, "the test").as_dict()
        feed.review_steps(until)
        return {name: pytest.approx(each.tolist()) for name, each in rows.items()}, " ".join(
            warnings
        )

    return given


@pytest.mark.parametrize(
    ("rows", "times", "values"),
    [
        ("0,0 2,0 2,50 4,50", [0, 2, 2, 4], [0, 0, 50, 50]),
        ("4,50 2,50 2,0 0,0", [0, 2, 2, 4], [0, 0, 50, 50]),
        ("0,0 2,0 2,0 2,50 2,50 4,50", [0, 2, 2, 4], [0, 0, 50, 50]),
        ("0,0 0,5 4,5 4,9 9,9", [0, 4, 4], [5, 5, 9]),
        ("0,0 2,10 2,0 4,10", [0, 2, 2, 4], [0, 10, 0, 10]),
        ("0,1 1,1 1,2 2,2 2,3 3,3 3,4 9,4", [0, 1, 1, 2, 2, 3, 3, 9], [1, 1, 2, 2, 3, 3, 4, 4]),
    ],
)
def test_that_a_step_may_be_two_rows(given, rows, times, values):
    assert given(f"time,u {rows}", 4) == ({"time": times, "u": values}, "")


def test_that_rows_a_millisecond_apart_stay_apart(given):
    rows, warnings = given("time,u 0,0 3600,0 3600.001,5 7200,5 7200.001,0 20000,0", 9000)
    assert np.diff(rows["time"].expected)[[1, 3]] == pytest.approx([0.001, 0.001])
    assert (rows["u"], warnings) == ([0, 0, 5, 5, 0, 0], "")


@pytest.mark.parametrize(
    "rows",
    [
        "0,1 0,7 1,2 1,8 2,3 2,9",
        "0,0 1,0 2,0 0,0 1,5 2,0",
        "0,0 1,0 1,1 1,2 2,2",
        "0,0 0,0 1,0 1,3 2,1 2,4",
    ],
)
def test_that_two_series_are_no_steps(given, rows):
    with pytest.raises(smud.InputError, match="several values"):
        given(f"time,u {rows}", 2)


def test_that_a_second_value_in_an_even_series_draws_a_warning(given):
    rows = "time,u 0,1 1,4 2,3 2,7 3,2 4,5"
    assert "two values at model time 2" in given(rows, 4)[1]
    assert not given(rows, 4, between="linear")[1]


BOTH = {"rain": "rain", "heat": "heat"}
RAIN, HEAT = "time,rain 0,9 2,4 4,8 6,2", "time,heat -1,0 1,10 3,20 5,0 7,5"
LONG = "time,what,value 0,rain,9 2,rain,4 4,rain,8 6,rain,2 0.5,wind,1 " + " ".join(
    row.replace(",", ",heat,") for row in HEAT.split()[1:]
)


@pytest.mark.parametrize(
    ("files", "forcing"),
    [
        (LONG, {"name_column": "what", "value_column": "value"}),
        ("time,rain,heat -1,,0 0,9, 1,,10 2,4, 3,,20 4,8, 5,,0 6,2, 7,,5", {}),
        ({"a.csv": RAIN, "b.csv": HEAT}, {"file": ["a.csv", "b.csv"]}),
        ({"w/a.csv": RAIN, "w/b.csv": HEAT}, {"file": "w"}),
        (
            {"u.csv": RAIN, "b.txt": "t;T -1;0 1;10 3;20 5;0 7;5"},
            {"columns": {"rain": "rain", "heat": {"file": "b.txt", "time": "t", "column": "T"}}},
        ),
    ],
)
def test_that_series_on_two_clocks_are_joined(given, files, forcing):
    def read(until=4, **more):
        return given(files, until, **{"columns": BOTH} | forcing | more)

    rows, warnings = read()
    assert rows == {"time": [0, 1, 2, 3, 4], "rain": [9, 6.5, 4, 6, 8], "heat": [5, 10, 15, 20, 10]}
    assert warnings.count("interpolated") == 1
    rows, warnings = read(between={"rain": "total", "heat": "hold"})
    assert (rows["rain"].expected[1:], rows["heat"]) == ([2, 2, 4, 4], [0, 10, 10, 20, 20])
    assert not warnings
    with pytest.raises(smud.InputError, match="'rain' reaches only to model time 6"):
        read(6.5)


def test_that_a_missing_value_is_still_a_gap_on_its_own_clock(given):
    rows = " ".join(f"{t},{'' if t % 2 or t == 6 else t},1" for t in range(13))
    with pytest.raises(smud.InputError, match="gap: 'rain'"):
        given(f"time,rain,heat {rows}", 10, columns=BOTH)


def test_that_a_step_in_one_series_leaves_the_others_whole(given):
    files = {"a.csv": RAIN, "b.csv": "time,heat 0,0 3,0 3,5 6,5"}
    between = {"rain": "total", "heat": "linear"}
    rows, _ = given(files, 4, file=[*files], columns=BOTH, between=between)
    assert (rows["time"], rows["heat"]) == ([0, 2, 3, 3, 4], [0, 0, 0, 5, 5])
    assert rows["rain"].expected[1:] == [4, 4, 0, 4]


@pytest.mark.parametrize(
    ("rows", "first", "between", "outcome"),
    [
        ("1,5 2,6 3,7 9,8", 1, "total", ""),
        ("1,5 2,6 3,7 4,8", 1, None, ""),
        ("1,5 2,6 3,7 4,8", 0.5, None, "warning"),
        ("1,5 2,6 3,7 4,8", 0.5, "total", ""),
        ("1,5 2,6 3,7 4,8", 1, "hold", "error"),
        ("2,5 3,6 4,7 5,8", 2, None, "error"),
        ("2,5 24,6", 1, None, "error"),
        ("24,6", 1, None, "error"),
        ("2,5 3,6 24,7", 2, None, "warning"),
    ],
)
def test_that_a_late_first_row_is_judged_by_what_needs_it(given, rows, first, between, outcome):
    if outcome == "error":
        with pytest.raises(smud.InputError, match="begins at"):
            given(f"time,u {rows}", 3, first=first, between=between)
    else:
        assert ("begins at" in given(f"time,u {rows}", 3, first=first, between=between)[1]) == bool(
            outcome
        )


def test_that_one_of_two_series_may_not_begin_late(given):
    with pytest.raises(smud.InputError, match="'heat' begins at model time 5"):
        given(
            {"a.csv": RAIN, "b.csv": "time,heat 5,1 6,1 7,1"},
            6,
            file=["a.csv", "b.csv"],
            columns=BOTH,
        )


@pytest.mark.parametrize(
    ("name", "clock", "hour"),
    [
        ("Time (UTC)", {"timezone": "Europe/London"}, 1),
        ("time_utc", {"timezone": "Europe/Rome"}, 2),
        ("Zeit [MEZ]", {"timezone": "Europe/Rome"}, 1),
        ("Time GMT+1", {"start": "2024-07-01T00:00+02:00"}, 1),
        ("Time (UTC)", {"time": "Time (EDT)"}, -4),
        ("Time (EDT)", {}, 0),
    ],
)
def test_that_a_zone_in_the_name_of_the_time_counts(given, name, clock, hour):
    stamps = pd.date_range("2024-06-30 12:00", periods=24, freq="h")
    text = f"{name},u\n" + "".join(f"{t},{i - 12}\n" for i, t in enumerate(stamps))
    clock = {"start": date(2024, 7, 1), "time_unit": "hour"} | clock
    assert given(text, 1, clock, time=name) == ({"time": [0, 1], "u": [-hour, 1 - hour]}, "")


@pytest.mark.parametrize("clock", [{"time_unit": "hour"}, {"time": "Time [h]"}])
def test_that_a_unit_in_the_name_of_the_time_counts(given, clock):
    assert given("t_min,u 0,1 30,2 60,3", 1, clock, time="t_min")[0]["time"] == [0, 0.5, 1]


MODEL = """
import numpy as np

def advance(params, state, t0, times, forcing):
    rows = forcing["time"].searchsorted(times, "right") - 1
    fallen = (state or 0.0) + np.cumsum(forcing["rain"] * (forcing["time"] > t0))[rows]
    return {"y": params["k"] * (fallen + forcing["heat"][rows])}, float(fallen[-1])
"""
STUDY = """
[model]
python = "model.py:advance"
[parameters]
k = { normal = [1, 2], drifts = false }
[observations]
file = "data.csv"
window = 2
sigma = 0.5
[forcing]
between = { rain = "total", heat = "hold" }
columns.rain = { file = "rain.csv" }
columns.heat = { file = "heat.csv", time = "t", column = "T" }
[method]
name = "windowed"
members = 40
"""
FILES = {
    "data.csv": ["time,y", *(f"{t},{2 * (t + 5 * (t >= 4))}" for t in range(1, 9))],
    "rain.csv": ["time,rain", *(f"{t},3" for t in range(0, 13, 3))],
    "heat.csv": ["t,T", *(f"{t},0" for t in range(5)), *(f"{t},5" for t in range(4, 13))],
}


def write(folder, **spans):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    for name, (header, *rows) in FILES.items():
        (folder / name).write_text(
            "\n".join([header, *rows[spans.get(name[:-4], slice(None))], ""])
        )


def test_that_growing_and_rolling_files_on_two_clocks_give_the_whole_ones_numbers(tmp_path):
    write(tmp_path)
    assert not check(spec_of(tmp_path))["warnings"]
    whole = smud.run(tmp_path, tmp_path / "whole", address="inline").to_dict()
    assert whole["windows"][-1]["parameters"]["k"]["mean"] == pytest.approx(2, abs=0.1)
    counts = []
    for rain, heat in [((0, 2), (0, 4)), ((0, 3), (2, 7)), ((1, 3), (5, 9)), ((2, 5), (7, 14))]:
        write(tmp_path, rain=slice(*rain), heat=slice(*heat))
        part = smud.run(tmp_path, tmp_path / "run", address="inline").to_dict()
        counts.append(len(part["windows"]))
    assert counts == [1, 2, 3, 4]
    assert part == whole


def test_that_a_total_which_has_lost_its_beginning_is_refused(tmp_path):
    write(tmp_path, heat=slice(6))
    smud.run(tmp_path, tmp_path / "run", address="inline")
    write(tmp_path, rain=slice(2, None))
    with pytest.raises(smud.InputError, match="'rain' now begins at model time 6"):
        smud.run(tmp_path, tmp_path / "run", address="inline")


def test_that_the_second_row_of_a_step_may_come_after_its_window(tmp_path):
    for heat in (5, 9, 14):
        write(tmp_path, heat=slice(heat))
        summary = smud.run(tmp_path, tmp_path / "run", address="inline").to_dict()
    assert not [each for each in summary["warnings"] if each["kind"] == "data"]
    kept = pd.read_parquet(tmp_path / "run/forcing")
    assert kept["heat"][kept["time"] == 4].tolist() == [0, 5]


def test_that_a_what_if_may_replace_the_series_of_one_file(tmp_path, capsys):
    write(tmp_path)
    smud.run(tmp_path, tmp_path / "run", address="inline")
    (tmp_path / "storm.csv").write_text("time,rain\n12,33\n")
    words = "forecast", tmp_path / "run", "--address", "inline", "--until", 12
    plain = pd.read_csv(io.StringIO(command(capsys, *words)[1]))["mean"]
    storm = pd.read_csv(
        io.StringIO(command(capsys, *words, "--forcing", tmp_path / "storm.csv")[1])
    )
    assert (storm["mean"] / plain).tolist() == pytest.approx(
        [1, 25 / 15, 36 / 16, 47 / 17], rel=0.1
    )


@pytest.mark.parametrize(
    ("forcing", "words"),
    [
        ({"between": "sum"}, "unknown kind 'sum'"),
        ({"between": {"v": "hold"}}, "`between` names 'v'"),
        ({"columns": {"u": {"file": "a.csv", "colum": "x"}}}, "Did you mean 'column'"),
        ({"columns": {"u": {"file": 3}}}, "give the path"),
        ({"file": ["u.csv", "absent.csv"]}, "absent.csv does not exist"),
    ],
)
def test_that_a_faulty_table_is_refused(given, forcing, words):
    with pytest.raises(smud.InputError, match=words):
        given("time,u 0,1 1,1", 1, **forcing)
