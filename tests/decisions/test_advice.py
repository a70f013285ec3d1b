import re
import shutil
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from decay import command
from scipy.linalg import solve
from stored_runs import FORMATS

import smud_ray as smud
from smud_ray.store.advice import read_advice
from smud_ray.store.files import files_at


def advise(capsys, run, *options, until=14):
    status, out, err = command(
        capsys, "advise", run, "--until", until, "--address", "inline", *options
    )
    return pd.read_csv(StringIO(out)) if status == 0 else (status, err)


def in_order(table):
    return table.sort_values(["time", "column"], ascending=[True, False])["gain"].to_numpy()


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ([], [0, 1, 2]),
        (["--for", "inflow"], [0]),
        (["--for", "wave"], [1, 2]),
        (["--for", "wave[1]", "--for", "inflow"], [0, 2]),
    ],
)
def test_that_gains_match_the_closed_form(run, exact_gains, capsys, options, chosen):
    table = advise(capsys, run, *options)
    assert list(table) == ["time", "output", "column", "gain"]
    assert table["gain"].is_monotonic_decreasing
    assert in_order(table) == pytest.approx(exact_gains(range(9, 15), chosen), rel=0.01)


def test_that_gains_stay_exact_where_many_readings_leave_room_for_few_draws(run, exact_gains):
    times = np.linspace(9, 14, 10_000)
    with smud.Estimator(run.parent / "study.toml", out=run, address="inline") as estimator:
        found = in_order(estimator.advise(times, "wave[0]"))
    exact = exact_gains(times, [1])
    assert found == pytest.approx(exact, abs=0.01 * exact.max())


def test_that_each_picked_reading_adds_the_most_to_those_before_it(run, exact_gains, capsys):
    table, taken = advise(capsys, run, "--for", "wave", "--pick", 4), []
    for row in table.itertuples():
        exact = exact_gains(range(9, 15), [1, 2], taken)
        exact[taken] = 0
        taken.append(2 * int(row.time - 9) + (row.column == "lower"))
        assert exact[taken[-1]] == exact.max() == pytest.approx(row.gain, rel=0.01)
    assert len(set(taken)) == 4


def test_that_no_more_can_be_picked_than_there_are_and_no_fewer_than_one(run, capsys):
    assert len(advise(capsys, run, "--pick", 99).drop_duplicates(["time", "column"])) == 12
    status, err = advise(capsys, run, "--pick", 0)
    assert status == 2
    assert "1 or more" in err


def test_that_the_report_names_the_best_readings(run, capsys, tmp_path):
    table = advise(capsys, run, "--for", "inflow", "--pick", 3)
    table["gain"] = table["gain"].cumsum()
    page = smud.open_run(run).write_report(tmp_path).read_text(encoding="utf-8")
    section = page.partition('<section id="advice">')[2].partition("</section>")[0]
    assert "the variance of inflow." in section
    named = re.findall(r">time (\d+)</th><td.*?>(\w+)</td><td>(\d+)%", section)
    assert named == [
        (f"{row.time:g}", row.column, f"{100 * row.gain:.0f}") for row in table.itertuples()
    ]


def test_that_windowed_advises_from_its_members(tank, capsys):
    run = tank('name = "windowed"')
    table, members = advise(capsys, run, "--for", "inflow"), smud.open_run(run).members()
    variance = np.cov(members["inflow"], aweights=members["weight"], ddof=0) * 14**2
    assert table.loc[0, ["time", "column"]].tolist() == [14, "upper"]
    assert table["gain"][0] == pytest.approx(variance / (variance + 0.25), rel=0.05)


def test_that_correlated_noise_is_allowed_for():
    times, coming = np.arange(1.0, 201), np.arange(201.0, 221)

    def level(params, state, t0, times):
        return {"y": params["level"][:, None] + 0 * times}, None

    errors = np.random.default_rng(0).multivariate_normal(
        0 * times, np.exp(-abs(times - times[:, None]) / 4)
    )
    priors, observations = {"level": {"normal": [0, 5], "drifts": False}}, {"time": "t"}
    study = smud.Study({"python": level, "batched": True}, priors, observations)
    with smud.Estimator(study, address="inline") as estimator:
        estimator.assimilate(pd.DataFrame({"t": times, "y": errors}))
        found = in_order(estimator.advise(coming))

    def information(times):
        return solve(np.exp(-abs(times - times[:, None]) / 4), 1 + 0 * times).sum()

    exact = [1 - information(times) / information(np.append(times, time)) for time in coming]
    # The noise's settings are learned. Independent noise would make the first as good as the last.
    assert found[0] / found[-1] == pytest.approx(exact[0] / exact[-1], rel=0.6)
    assert found[-1] == pytest.approx(exact[-1], rel=0.5)


def test_that_the_best_are_kept_until_the_next_window(run, capsys):
    table = advise(capsys, run, "--for", "wave", "--pick", 5)
    advise(capsys, run, "--for", "wave")
    kept = read_advice(files_at(run), 2)
    assert kept.parameters == ["wave[0]", "wave[1]"]
    pd.testing.assert_frame_equal(kept.table, table)
    assert read_advice(files_at(run), 3) is None
    (run / "advice.json").write_text("[")
    assert read_advice(files_at(run), 2) is None


def test_that_a_folder_which_cannot_be_written_still_gets_its_answer(run, tmp_path, capsys):
    copy = shutil.copytree(run.parent, tmp_path / "copy") / "run"
    (copy / ".advice.json.draft").mkdir()
    assert len(advise(capsys, copy)) == 12


def test_that_python_advises_before_any_data_and_leaves_nothing(run, tmp_path):
    with smud.Estimator(run.parent / "study.toml", out=tmp_path, address="inline") as estimator:
        best = estimator.advise([1, 2], "inflow").iloc[0]
    assert (best["time"], best["column"]) == (2, "upper")
    assert best["gain"] == pytest.approx(1 / (1 + 0.25), rel=0.02)
    assert not files_at(tmp_path).names()


@pytest.mark.parametrize(("name", "said"), [("inflw", "Did you mean"), ("offset", "a constant")])
def test_that_a_wrong_name_is_bad_input(run, capsys, name, said):
    status, err = advise(capsys, run, "--for", name)
    assert status == 2
    assert said in err


@pytest.mark.parametrize("kind", ["ensemble", "gradual", "command"])
def test_that_other_kinds_of_study_are_advised(kind, tmp_path, capsys):
    run = shutil.copytree(FORMATS / "2" / kind, tmp_path / kind) / "run"
    gains = advise(capsys, run, "--for", "rate", until=9)["gain"]
    assert len(gains) == 3
    assert gains.between(0.01, 1).all()
