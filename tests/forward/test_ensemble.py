import numpy as np
import pandas as pd
import pytest

import smud_ray
from smud_ray.errors import InputError
from smud_ray.forward.models.ensemble import _too_dry
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

TIMES = 600.0 * np.arange(1, 13)
VALUES = np.linspace(0, 1, 41)
TRUE = 0.51
WINDOWED = {"name": "windowed", "components": 1, "eps_pred": 0.5}


def levels(a, times=TIMES):
    return pd.DataFrame({"time": times, "station_1": a * times / 3600, "station_2": a + 0 * times})


def write(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix != ".61":
        return (table.to_csv if path.suffix == ".csv" else table.to_parquet)(path, index=False)
    lines = ["a title", f" {len(TIMES)} 2 0.6000000E+003 100 1 FileFmtVersion: 1050624"]
    for time, *stations in table.fillna(-99999).itertuples(index=False):
        lines.append(f" {time:.10E} {int(time / 6)}")
        lines += [f" {i} {level:.10E}" for i, level in enumerate(stations, start=1)]
    return path.write_text("\n".join(lines) + "\n")


@pytest.fixture
def stored(tmp_path):
    """A study on 41 runs. `spoil(number, table)` may change a run, or return None to omit it."""

    def study(name="fort.61", spoil=None, data=None, model=None, method=None, **observations):
        names = [f"{number:03d}" for number in range(len(VALUES))]
        runs = pd.DataFrame({"run": names, "a": VALUES, "mesh": 7, "note": "calm"})
        runs.to_csv(tmp_path / "parameters.csv", index=False)
        for number, a in enumerate(VALUES):
            if (table := spoil(number, levels(a)) if spoil else levels(a)) is not None:
                write(table, tmp_path / "runs" / names[number] / name)
        write(levels(TRUE) if data is None else data, tmp_path / "data.csv")
        return smud_ray.Study(
            {"ensemble": "parameters.csv", "outputs": f"runs/{{run}}/{name}"} | (model or {}),
            None,
            {"file": "data.csv", "time": "time", "window": 3600, "sigma": 0.1} | observations,
            method,
            folder=tmp_path,
        )

    return study


def estimate(study, tolerance=0.02):
    summary = smud_ray.run(study, address="inline").to_dict()
    found = summary["windows"][-1]["parameters"]
    assert list(found) == ["a"]
    assert found["a"]["mud"] == pytest.approx(TRUE, abs=tolerance)
    return summary


def warnings(summary):
    return " ".join(warning["message"] for warning in summary["warnings"])


@pytest.mark.parametrize("name", ["fort.61", "out.csv", "out.parquet"])
def test_that_data_between_output_times_are_served_from_each_format(stored, name):
    study = stored(name, data=levels(TRUE, TIMES[:-1] + 217), method=WINDOWED)
    assert estimate(study)["failed_runs"] == 0
    served = smud_ray.simulate(study, {"a": [0.5]}, [817.0], "inline")["station_1"]
    assert served[0, 0] == pytest.approx(0.5 * 817 / 3600)


@pytest.mark.parametrize("method", [None, WINDOWED])
def test_that_missing_short_dry_and_absurd_runs_fail_and_the_rest_serve(stored, method):
    def spoil(number, table):
        late = table["time"] > 5000
        return {
            0: None,
            1: table[:0],
            5: table[:3],
            18: table[:8],
            23: table.assign(station_2=table["station_2"].mask(late)),
            30: table.assign(station_1=1e19),
        }.get(number, table)

    summary = estimate(stored(spoil=spoil, method=method))
    assert summary["failed_runs"] == 6
    reasons = {round(each["parameters"]["a"] * 40): each["reason"] for each in summary["failures"]}
    assert "runs/000/fort.61" in reasons[0]
    assert "stops at time 4800" in reasons[18]
    assert "2 of 41 stored runs" in warnings(summary)


def test_that_a_station_that_is_dry_in_many_runs_is_left_out(stored):
    study = stored(spoil=lambda number, run: run.assign(station_2=np.nan) if number < 25 else run)
    summary = estimate(study)
    assert summary["failed_runs"] == 0
    assert "12 of 24 readings are left out, of station_2" in warnings(summary)


def test_that_a_forecast_covers_what_the_runs_can_serve(stored):
    study = stored(spoil=lambda _, run: run.assign(station_2=np.nan))
    with smud_ray.Estimator(study, address="inline") as estimator:
        estimator.assimilate(levels(TRUE)[:6])
        forecast = estimator.forecast([4500, 7200, 9000])
        with pytest.raises(InputError, match="reach only from model time 600 to 7200"):
            estimator.forecast([9000])
    assert forecast["output"].tolist() == ["station_1"] * 2
    np.testing.assert_allclose(forecast["mean"], TRUE * np.array([1.25, 2]), rtol=0.1)


def test_that_scattered_dry_spells_cost_at_most_half_of_the_runs_whatever_data_follow():
    dry = np.random.default_rng(0).random((100, 200)) < 0.05
    left_out = _too_dry(dry, np.full(200, 100))
    assert dry[:, ~left_out].any(axis=1).mean() <= 0.5
    np.testing.assert_array_equal(left_out[:50], _too_dry(dry[:, :50], np.full(50, 100)))


def test_that_data_before_and_after_the_runs_are_left_out(stored):
    summary = estimate(stored(data=levels(TRUE, 200.0 * np.arange(1, 40))))
    assert "10 of 78 readings are left out" in warnings(summary)


def test_that_dated_data_meet_runs_that_count_seconds_from_their_own_start(stored):
    data = levels(TRUE)
    data["time"] = pd.Timestamp("2017-12-31") + pd.to_timedelta(data["time"], unit="s")
    study = stored(
        data=data,
        model={"time_zero": "2017-12-31"},
        start="2017-12-30T23:00:00",
        time_unit="hour",
        window=1,
    )
    assert "left out" not in warnings(estimate(study))


def test_that_names_which_lost_their_zeros_can_be_padded(stored, tmp_path):
    padded = stored(model={"outputs": "runs/{run:03d}/fort.61"})
    plain = stored()
    pd.read_csv(tmp_path / "parameters.csv").to_csv(tmp_path / "parameters.csv", index=False)
    assert check(spec_of(padded))["observations"]["count"] == 24
    with pytest.raises(InputError, match="run:03d"):
        check(spec_of(plain))


@pytest.mark.parametrize(
    "asked", [{"controls": ["redraw"]}, {"add_members": 5}, {"eps_samples": 1}]
)
def test_that_a_control_that_needs_new_runs_is_refused(stored, asked):
    with pytest.raises(InputError, match="needs new model runs"):
        stored(method=WINDOWED | asked)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("name,a\n000,0\n001,1\n", "no column 'run'"),
        ("run,a\n000,0\n000,1\n", "used twice"),
        ("run,a\n000,0\n001,\n002,1\n", "missing"),
        ("run,a\n000,1\n001,1\n", "differs between the runs"),
    ],
)
def test_that_a_wrong_table_of_runs_is_bad_input(stored, tmp_path, table, words):
    study = stored()
    (tmp_path / "parameters.csv").write_text(table)
    with pytest.raises(InputError, match=words):
        check(spec_of(study))


def test_that_a_column_that_no_run_has_is_bad_input(stored):
    with pytest.raises(InputError, match="no column 'depth' or 'gauge'"):
        check(spec_of(stored(data=levels(TRUE).assign(gauge=1.0), columns={"depth": "gauge"})))
