import math
import tomllib

import numpy as np
import pandas as pd
import pytest
from decay import command, edit
from needs import need

import smud_ray
from smud_ray.forward.setup import Setup
from smud_ray.pest.importing import import_study
from smud_ray.study.study import spec_of


def imported(control, **options):
    import_study(control, out := control.parent.parent / "study", **options)
    return out, tomllib.loads((out / "study.toml").read_text())


@pytest.mark.parametrize("name", ["classic.pst", "two.pst"])
def test_that_tied_fixed_and_scaled_parameters_reach_the_program(case, name):
    out, study = imported(case / name)
    level, rate = study["parameters"]["level"], study["parameters"]["rate"]
    assert level["lognormal"] == pytest.approx([math.log(8), math.log(2)])
    assert (rate["normal"], rate["bounds"]) == ([0.25, 0.1], [0.05, 0.45])
    found = smud_ray.simulate(out, {"level": [20.0], "rate": [0.1]}, [1], "inline")
    assert np.ravel(list(found.values())) == pytest.approx(20 * np.exp(-0.1 * np.r_[1:9]) + 2 + 2)
    assert pd.read_csv(out / "observations.csv")["sigma"].tolist() == [0.05] * 6 + [np.inf] * 2


def test_that_what_is_not_carried_over_is_listed_by_name(case, capsys, tmp_path):
    status, said, _ = command(capsys, "import", case / "classic.pst", "--out", tmp_path / "study")
    kept = (tmp_path / "study" / "not-carried-over.txt").read_text()
    assert status == 0
    for name in ("pi1", "ies_num_reals", "tpl_force_decimal", "parameter groups"):
        assert name in said
        assert name in kept


def test_that_a_pattern_takes_dates_from_the_names(case):
    out, study = imported(case / "classic.pst", dates="_%Y%m%d")
    assert study["observations"]["columns"] == {"heads": ["y"]}
    days = ["2020-01-02", "2020-01-05"]
    found = smud_ray.simulate(out, {"level": [10.0], "rate": [0.2]}, days, "inline")["y"]
    assert found.ravel() == pytest.approx(10 * np.exp([-0.4, -1]) + 3)


def test_that_deviations_and_inequalities_are_carried_over(case):
    edit(case / "two.pst", "noptmax 3", "par_sigma_range 8")
    edit(case / "observations.txt", "-9999 0 heads none\nY", "4 1 less_than_x 0.5\nY")
    out, study = imported(case / "two.pst")
    assert study["parameters"]["rate"]["normal"] == [0.25, 0.05]
    assert "y_20200107,<4.0,0.5\n" in (out / "observations.csv").read_text()


def test_that_a_covariance_of_decimal_logarithms_becomes_the_prior(case, caplog):
    matrix = "3 3 1\n0.01 0.004 0\n0.004 0.0025 0\n0 0 1\n* row and column names\n"
    (case / "p.cov").write_text(matrix + "LEVEL\nrate\ntwin\n")
    edit(case / "two.pst", "noptmax 3", "parcov p.cov")
    prior = Setup(spec_of(imported(case / "two.pst")[0])).prior
    assert prior.spread == pytest.approx([0.1 * math.log(10), 0.05])
    assert (prior.score_root.T @ prior.score_root)[0, 1] == pytest.approx(0.8, abs=1e-5)
    assert not caplog.records


def test_that_files_from_windows_are_read(case):
    (case / "Files").mkdir()
    (case / "sim.tpl").rename(case / "Files" / "SIM.TPL")
    edit(case / "classic.pst", "sim.tpl", r'"files\sim.tpl"')
    for name in ("classic.pst", "sim.ins", "Files/SIM.TPL"):
        text = (case / name).read_text().replace("\n", "\r\n")
        (case / name).write_bytes(text.encode("utf-8-sig"))
    out, _ = imported(case / "classic.pst")
    found = smud_ray.simulate(out, {"level": [10.0], "rate": [0.2]}, [1], "inline")
    assert found["y_20200105"].item() == pytest.approx(10 / math.e + 3)


@pytest.mark.parametrize(
    ("file", "old", "new", "place", "said"),
    [
        ("classic.pst", "pcf", "pfc", "classic.pst, line 1", "begins with pcf"),
        ("classic.pst", "4 8 1", "5 8 1", "classic.pst, line 4", "NPAR is 5"),
        ("classic.pst", "1 1 double", "2 1 double", "classic.pst, line 5", "NTPLFLE"),
        ("classic.pst", "8 2 32", "8 0 32", "classic.pst, line 9", "above 0"),
        ("classic.pst", "8 2 32", "80 2 32", "classic.pst, line 9", "outside its bounds"),
        ("classic.pst", "8 2 32", "8 two 32", "classic.pst, line 9", "PARLBND is 'two'"),
        ("classic.pst", "8 2 32 g 1 0 1", "8 2", "classic.pst, line 9", "5 entries"),
        ("classic.pst", "level log", "level ln", "classic.pst, line 9", "PARTRANS"),
        ("classic.pst", "base fixed", "Level fixed", "classic.pst, line 11", "also at"),
        ("classic.pst", "twin level\n", "", "classic.pst, line 12", "tied to nothing"),
        ("classic.pst", "twin level", "twin base", "classic.pst, line 13", "no adjustable"),
        ("classic.pst", "-9999 0", "-9999 -1", "classic.pst, line 23", "weight"),
        ("classic.pst", "run.sh\n", "", "classic.pst, line 25", "model command line"),
        ("classic.pst", "run.sh", 'run.sh "a', "classic.pst, line 26", "quote"),
        ("classic.pst", "sim.tpl", "gone.tpl", "classic.pst, line 28", "gone.tpl"),
        ("classic.pst", "tpl sim.in", "tpl ../sim.in", "classic.pst, line 28", "not inside"),
        ("classic.pst", "(50)", "(50", "classic.pst, line 33", "++name(value)"),
        ("sim.tpl", "ptf ~", "ptg ~", "sim.tpl, line 1", "Write ptf"),
        ("sim.tpl", "~base~", "~bass~", "sim.tpl, line 3", "Did you mean 'base'"),
        ("sim.tpl", "~base~", "2", "classic.pst, line 11", "no template has base"),
        ("sim.ins", "0103!", "0102!", "sim.ins, line 5", "also read in"),
        ("sim.ins", "0103!", "0109!", "sim.ins, line 5", "no observation"),
        ("sim.ins", "!y_20200103!", "", "classic.pst, line 19", "no instruction reads"),
        ("parameters.csv", ",32,", ",32,,", "parameters.csv, line 2", "12 cells"),
        ("parameters.csv", ",32,", ",,", "parameters.csv, line 2", "PARUBND is missing"),
        ("two.pst", "sep w", "sepp w", "two.pst, line 7", "sep w"),
    ],
)
def test_that_a_malformed_file_is_refused_with_its_line(case, capsys, file, old, new, place, said):
    edit(case / file, old, new)
    control = case / ("two.pst" if file in ("two.pst", "parameters.csv") else "classic.pst")
    status, _, error = command(capsys, "import", control, "--out", case.parent / "study")
    assert (status, (case.parent / "study").exists()) == (2, False)
    assert f"{place}: " in error
    assert said in error


def test_that_a_folder_with_files_is_not_written_to(case, capsys):
    before = sorted(case.iterdir())
    status, _, error = command(capsys, "import", case / "classic.pst", "--out", case)
    assert (status, sorted(case.iterdir())) == (2, before)
    assert "not an empty folder" in error


@pytest.mark.parametrize("name", ["freyberg6_run_glm.pst", "freyberg6_run_ies.pst"])
def test_that_freyberg_has_its_objective_at_the_initial_values(real_data, tmp_path, name):
    need("mf6", "models/aquifer/README.md says how to get it")
    import_study(real_data / "freyberg" / name, tmp_path)
    study = tomllib.loads((tmp_path / "study.toml").read_text())
    initial = pd.DataFrame([{key: line["guess"] for key, line in study["parameters"].items()}])
    outputs = smud_ray.simulate(tmp_path, initial, [1], "inline")
    data = pd.read_csv(tmp_path / "observations.csv", index_col="name")
    misses = (data["value"] - [outputs[name].item() for name in data.index]) / data["sigma"]
    assert (misses**2).sum() == pytest.approx(381.85, abs=0.005)
