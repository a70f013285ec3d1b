import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from decay import command, edit

import smud_ray as smud
from smud_ray.forward.call_recorder import CallRecorder
from smud_ray.forward.route import Route
from smud_ray.inference.engine import Paths
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.checking import check
from smud_ray.session.following import arrivals
from smud_ray.study.packets import Channel, blank_packet
from smud_ray.study.study import spec_of
from smud_ray.study.timeline import Forcing, Timeline

MODEL = """
import numpy as np

def advance(params, state, t0, times, forcing):
    fallen = np.cumsum(forcing["rain"] * (forcing["time"] > t0))
    level = (state or 0.0) + params["k"] * fallen[np.searchsorted(forcing["time"], times)]
    return {"y": level}, float(level[-1])
"""
STUDY = """
[model]
python = "model.py:advance"
[parameters]
k = { normal = [1, 2], drifts = false }
[observations]
file = "data.csv"
time = "date"
start = 2024-03-20
end = 2024-03-28
window = 2
sigma = 0.5
[forcing]
file = "rain.csv"
time = "day"
columns = { rain = "Rain [mm]" }
[method]
name = "windowed"
members = 60
"""
RAIN = [3, 0, 1, 4, 0, 2, 5, 1, 0, 7]
DATA = ["date,y\n", *(f"2024-03-{21 + i},{2 * sum(RAIN[: i + 1])}\n" for i in range(8))]
WEATHER = ["day;Rain [mm]\n", *(f"{21 + i}.03.2024;{mm}\n" for i, mm in enumerate(RAIN))]


@pytest.fixture
def folder(tmp_path):
    files = {"model.py": MODEL, "study.toml": STUDY, "data.csv": DATA, "rain.csv": WEATHER}
    for name, text in files.items():
        (tmp_path / name).write_text("".join(text))
    return tmp_path


def run(folder, out="run"):
    return smud.run(folder, out and folder / out, address="inline")


def test_that_each_call_gets_the_rows_that_span_it():
    calls = []

    def model(params, state, t0, times, forcing):
        calls.append((t0, times[-1], tuple(forcing["time"]), tuple(forcing["u"])))
        forcing["u"][:] = -1
        return {"y": params["k"] + 0 * times}, None

    data = {"file": pd.DataFrame({"time": [11, 12.5, 14], "y": 1}), "start": 10, "window": 2.5}
    series = pd.DataFrame({"time": [16, 14, 12, 9, 7], "power": [5, 4, 3, 2, np.nan]})
    forcing = {"file": series, "columns": {"u": "power"}}
    method = {"name": "windowed", "members": 30}
    study = smud.Study(
        model, {"k": {"normal": [1, 1]}}, data | {"sigma": 1}, method, forcing=forcing
    )
    smud.run(study, address="inline")
    calls.remove((0, 4, (-1, 2, 4), (2, 3, 4)))  # the trial's run in one go
    assert set(calls) == {(0, 2.5, (-1, 2, 4), (2, 3, 4)), (2.5, 4, (2, 4), (3, 4))}


def test_that_late_and_rolling_files_give_the_numbers_of_the_finished_ones(folder, caplog):
    whole = run(folder, None)
    assert whole.estimates["mean"].iloc[-1] == pytest.approx(2, abs=0.1)
    feed = [("data.csv", DATA[:6]), ("rain.csv", WEATHER[:4]), ("data.csv", [DATA[0], *DATA[6:]])]
    feed += [("rain.csv", [WEATHER[0], *WEATHER[3:8]]), ("rain.csv", [WEATHER[0], *WEATHER[8:]])]
    for name, lines in (("data.csv", DATA[:2]), ("rain.csv", WEATHER[:2])):
        (folder / name).write_text("".join(lines))
    counts = []
    with Assimilation(spec_of(folder), folder / "run", None, "inline") as live:
        for packets in arrivals(live):
            counts.append(len(list(live.advance(packets))))
            for name, lines in feed[len(counts) - 1 :][:1]:
                (folder / name).write_text("".join(lines))
    assert counts == [0, 0, 1, 0, 2, 1]
    assert "reaches only to 2024-03-23" in caplog.text
    assert smud.open_run(folder / "run").to_dict() == whole.to_dict()
    assert pd.read_parquet(folder / "run/forcing")["rain"].tolist() == RAIN[:8]


def test_that_rows_which_are_there_for_their_forcing_close_no_window(folder):
    def write(readings):
        flows = [2 * sum(RAIN[: i + 1]) if i < readings and i != 7 else "" for i in range(10)]
        rows = (f"2024-03-{21 + i},{RAIN[i]},{flows[i]}\n" for i in range(10))
        (folder / "data.csv").write_text("".join(["date,Rain [mm],y\n", *rows]))

    edit(folder / "study.toml", 'file = "rain.csv"\ntime = "day"\n', "")
    edit(folder / "study.toml", "sigma", 'columns = { y = "y" }\nsigma')
    write(0)
    with Assimilation(spec_of(folder), folder / "run", None, "inline") as live:
        for count, packets in enumerate(arrivals(live), start=1):
            list(live.advance(packets))
            write(count + (count >= 8))
    assert smud.open_run(folder / "run").to_dict() == run(folder, None).to_dict()


def test_that_a_run_goes_on_from_the_forcing_that_it_kept(folder):
    edit(folder / "study.toml", 'name = "windowed"\nmembers = 60', "")
    whole = run(folder, None)
    (folder / "rain.csv").write_text("".join(WEATHER[:6]))
    part = run(folder).to_dict()
    assert len(part["windows"]) == 2
    assert "window 3 needs it" in part["warnings"][0]["message"]
    (folder / "rain.csv").write_text("".join([WEATHER[0], *WEATHER[5:]]))
    assert run(folder).to_dict() == whole.to_dict()


def test_that_changed_forcing_stops_the_run_unless_the_first_is_kept(folder, caplog):
    whole = run(folder, None)
    (folder / "data.csv").write_text("".join(DATA[:5]))
    run(folder)
    (folder / "data.csv").write_text("".join(DATA))
    edit(folder / "rain.csv", "23.03.2024;1", "23.03.2024;9")
    with pytest.raises(smud.InputError, match=r"2024-03-23.* was 1 and is now 9.*\[forcing\]"):
        run(folder)
    edit(folder / "study.toml", "[method]", 'revised = "keep"\n[method]')
    pd.testing.assert_frame_equal(run(folder).estimates, whole.estimates)
    assert "keeps the first value" in caplog.text


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("rain.csv", "25.03.2024;0", "25.03.2024;", r"gap: 'Rain \[mm\]'.*2024-03-25"),
        ("rain.csv", "25.03.2024;0", "25.03.2024;T", r"line 6.*under \[forcing\]"),
        ("rain.csv", "25.03.2024;0", "25.03.2024;<1", "only a limit"),
        ("rain.csv", "25.03.2024;0", "24.03.2024;0", "several values"),
        ("rain.csv", ".03.", ".01.", "reaches only to 2024-01-30"),
        ("study.toml", "2024-03-20", "2024-03-18", "begins at 2024-03-21"),
        ("study.toml", "rain = ", "time = ", "cannot be called 'time'"),
        ("study.toml", 'time = "day"', "start = 1", r"line 15.*clock of \[observations\]"),
        ("study.toml", 'columns = { rain = "Rain [mm]" }', "", "name the series"),
        ("model.py", ", forcing):", "):", "five arguments"),
    ],
)
def test_that_faulty_forcing_is_refused_by_check_and_run(folder, file, old, new, words):
    edit(folder / file, old, new)
    for attempt in (lambda: check(spec_of(folder)), lambda: run(folder)):
        with pytest.raises(smud.InputError, match=words):
            attempt()


def test_that_a_missing_row_draws_a_warning(folder):
    edit(folder / "rain.csv", "25.03.2024;0\n", "")
    [warning] = check(spec_of(folder))["warnings"]
    assert "no row between 2024-03-24" in warning["message"]


def test_that_forcing_in_another_zone_is_on_the_same_clock(folder):
    edit(folder / "study.toml", "sigma", 'timezone = "+06:00"\nsigma')
    edit(folder / "study.toml", 'time = "day"', 'time = "day"\ntimezone = "UTC"')
    described = check(spec_of(folder))["observations"]["read_as"]["forcing"]
    assert "2024-03-21 (model time 1.25)" in described


def test_that_a_forecast_takes_the_forcing_or_a_what_if(folder, capsys):
    def forecast(*words):
        words = "forecast", folder / "run", "--address", "inline", "--until", *words
        status, out, error = command(capsys, *words)
        return error if status else pd.read_csv(io.StringIO(out))["mean"].tolist()

    run(folder)
    assert forecast("2024-03-30") == pytest.approx([32, 46], abs=1.5)
    assert "reaches only to 2024-03-30 (model time 10), and the forecast" in forecast("2024-03-31")
    (folder / "storm.csv").write_text("day;Rain [mm]\n29.03.2024;10\n")
    storm = "--forcing", folder / "storm.csv"
    assert forecast("2024-03-29", *storm) == pytest.approx([52], abs=1.5)
    assert "storm.csv: the forcing reaches only" in forecast("2024-03-30", *storm)


@pytest.mark.parametrize("beside", [False, True])
def test_that_an_estimator_and_simulate_take_forcing(folder, beside):
    whole, data = run(folder, None), pd.read_csv(folder / "data.csv")
    rain = pd.read_csv(folder / "rain.csv", sep=";")
    (folder / "rain.csv").unlink()
    if beside:
        edit(folder / "study.toml", 'file = "rain.csv"\ntime = "day"\n', "")
        rain = rain.rename(columns={"day": "date"})
        data["Rain [mm]"] = RAIN[:8]
    with smud.Estimator(folder, address="inline") as estimator:
        for first in range(0, 8, 2):
            piece = None if beside else rain[first : first + 2]
            estimator.assimilate(data[first : first + 2], forcing=piece)
        pd.testing.assert_frame_equal(estimator.result.estimates, whole.estimates)
        assert estimator.forecast([10], forcing=rain)["mean"][0] == pytest.approx(46, abs=1.5)
        with pytest.raises(smud.InputError, match="reaches only"):
            estimator.forecast([10])
    found = smud.simulate(folder, {"k": [1, 2]}, [3, 10], address="inline", forcing=rain)
    assert found["y"].tolist() == [[4, 23], [8, 46]]


def test_that_a_run_on_record_is_not_taken_for_one_with_other_forcing():
    packet = blank_packet((Channel("y", None, "y"),), 1, 0.0, np.array([1.0]), np.zeros((1, 2)))
    paths = Paths.constant(np.zeros((1, 1)))

    def key(*rain):
        forcing = Forcing(("rain",), np.array([1.0, 2.0]), np.array(rain)[:, None])
        route = replace(Route.of(paths, [packet], (), np.inf), timeline=Timeline(forcing))
        return CallRecorder({}).key(route, route.hot_starts(paths.values)[0], paths.values, None)

    assert key(1.0, 5.0) == key(1.0, 6.0) != key(2.0, 5.0)


PROGRAM = """
import csv, json
given, rows = json.load(open("input.json")), list(csv.DictReader(open("forcing.csv")))
assert open("rain.txt").read().split() == [row["rain"] for row in rows]
with open("output.csv", "w") as out:
    print("time,y", file=out)
    for time in given["times"]:
        fallen = sum(float(row["rain"]) for row in rows if float(row["time"]) <= time)
        print(time, fallen, sep=",", file=out)
"""


def test_that_a_program_gets_a_file_and_a_template_gets_lists(folder):
    (folder / "program.py").write_text(PROGRAM)
    (folder / "rain.in").write_text("{{ forcing.rain }}")
    model = f"command = ['{sys.executable}', '-S', 'program.py']\nrestart = false\n"
    edit(
        folder / "study.toml",
        'python = "model.py:advance"',
        model + "templates = { 'rain.txt' = 'rain.in' }",
    )
    assert smud.simulate(folder, {"k": [1]}, [3, 10], address="inline")["y"].tolist() == [[4, 23]]
