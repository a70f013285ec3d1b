import shutil

import numpy as np
import pandas as pd
import pytest
from decay import write_study
from stored_runs import FORMATS

import smud_ray as smud
from smud_ray.store.files import files_at
from smud_ray.store.hindsight import read_fitted

TIMES = np.arange(1, 41)
TRUTH = np.where(TIMES > 14, 2.0, 0.0)


def level(params, state, t0, times):
    return {"y": params["level"][:, None] + 0 * times}, None


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    data = pd.DataFrame({"t": TIMES, "y": np.random.default_rng(1).normal(TRUTH, 0.3)})
    observations = {"file": data, "time": "t", "window": 4, "sigma": 0.3, "noise": "independent"}
    study = smud.Study(
        {"python": level, "batched": True}, {"level": {"normal": [0, 2]}}, observations
    )
    out = tmp_path_factory.mktemp("shifted")
    smud.run(study, out=out, address="inline")
    return out, data


def test_that_each_side_of_a_shift_rests_on_all_of_its_data(shifted):
    result, y = smud.open_run(shifted[0]), shifted[1]["y"]
    table = result.hindsight
    pd.testing.assert_frame_equal(table.iloc[:, :3], result.estimates.iloc[:, :3])
    assert list(table) == list(result.estimates)
    before = table["end"] <= 14
    assert table["mean"].to_numpy() == pytest.approx(
        np.where(before, y[:14].mean(), y[14:].mean()), abs=0.03
    )
    widths = 2 * 1.645 * 0.3 / np.sqrt(np.where(before, 14, 26))
    assert (table["high"] - table["low"]).to_numpy() == pytest.approx(widths, rel=0.2)
    assert table.iloc[-1, 3:].tolist() == pytest.approx(result.estimates.iloc[-1, 3:].tolist())


def test_that_the_fitted_curve_is_the_latest_and_steps_inside_a_window(shifted):
    fitted = read_fitted(files_at(shifted[0]), 10)
    assert fitted["time"].tolist() == TIMES.tolist()
    assert fitted["fitted"].to_numpy() == pytest.approx(TRUTH, abs=0.15)
    assert fitted["fitted"].round(9).nunique() == 2


def test_that_pandas_reads_the_revisions(shifted):
    assert set(pd.read_parquet(shifted[0] / "hindsight")["window"]) == set(range(1, 11))
    assert len(pd.read_parquet(shifted[0] / "fitted").query("window == 10")) == 10


def test_that_an_unfinished_window_revises_nothing(shifted, tmp_path):
    folder = shutil.copytree(shifted[0], tmp_path / "run")
    (folder / "windows" / "000010.json").unlink()
    result = smud.open_run(folder)
    assert result.hindsight["mean"].iloc[-2] == pytest.approx(result.estimates["mean"].iloc[-1])
    assert read_fitted(files_at(folder), 9)["time"].max() == 36


def test_that_windowed_and_format_1_fall_back_on_the_estimates(tmp_path):
    smud.run(write_study(tmp_path), out=tmp_path / "run", address="inline")
    for folder in (tmp_path / "run", FORMATS / "1" / "pooled" / "run"):
        result = smud.open_run(folder)
        pd.testing.assert_frame_equal(result.hindsight, result.estimates)
        assert read_fitted(files_at(folder), 2).empty
