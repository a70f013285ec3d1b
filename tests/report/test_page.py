"""What the report says."""

import html
import re
import time
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from decay import command, edit, rows, write_study
from manual.pages import ROOT
from report import runs

import smud_ray as smud
from smud_ray.report import noise, page, verdict
from smud_ray.report.chart import Area, Dots, Rule
from smud_ray.report.live import LiveReport
from smud_ray.session import following
from smud_ray.store.files import files_at


def words(markup):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]+>", " ", markup, flags=re.S)).split()
    )


def said(result, folder):
    return words(result.write_report(folder).read_text(encoding="utf-8"))


def level(values, prior=(0, 10), **observations):
    """A constant, fitted to one value a day from 2 March 2021."""
    dates = pd.date_range("2021-03-02", periods=len(values))
    study = smud.Study(
        {"python": lambda p, _, t0, t: ({"y": p["h"][:, None] + 0 * t}, None), "batched": True},
        {"h": {"uniform": prior, "drifts": False}},
        {"file": pd.DataFrame({"time": dates, "y": values}), "start": "2021-03-01", "sigma": 0.2}
        | observations,
    )
    return smud.run(study, address="inline")


def test_that_a_sound_fit_says_so_before_any_estimate(tmp_path):
    result = level(np.random.default_rng(1).normal(5, 0.2, 30), window=5)
    text = said(result, tmp_path)
    assert text.index("These estimates pass every check") < text.index("h is")
    assert result.to_dict()["windows"][-1]["noise"]["y"]["description"] in text


def test_that_a_failed_fit_opens_with_its_verdict_and_its_warnings(tmp_path, capsys):
    study, out = write_study(tmp_path, method="pooled"), tmp_path / "run"
    edit(study, "[5.0, 15.0]", "[0.5, 1.5]")
    printed = command(capsys, "run", study, "--out", out, "--address", "inline")[1]
    assert printed.splitlines()[-1].startswith("Do not rely on these estimates. The model cannot")
    text = said(smud.open_run(out), tmp_path)
    assert text.index("Do not rely") < text.index("Warning.") < text.index("level is")
    assert "No sudden change" not in text
    assert "have narrowed the" not in text


def test_that_learned_noise_does_not_excuse_a_fit_which_misses_the_pattern(tmp_path):
    waves = 5 + 2 * np.sin(np.arange(120) / 8) + np.random.default_rng(1).normal(0, 0.05, 120)
    assert "Do not rely" in said(level(waves, window=60, sigma="estimate"), tmp_path)


def test_that_missed_forecasts_count_where_the_method_raises_no_warning(tmp_path):
    result = runs.linear(windows=8, sigma=0.03, method=runs.WINDOWED | {"eps_pred": 1e9})
    assert "forecast_misses" not in [each["kind"] for each in result.to_dict()["warnings"]]
    assert re.search(r"Do not rely .*nly \d+% of all readings fell", said(result, tmp_path))


def test_that_every_documented_warning_has_a_place_in_the_verdict():
    manual = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    kinds = set(re.findall(r"^\| `(\w+)` \|", manual, flags=re.M))
    assert kinds == {*verdict._GRAVE, *verdict._MILD, *verdict._HARMLESS}
    grave = re.findall(r"^\| `(\w+)` \| \*\*grave", manual, flags=re.M)
    assert set(grave) == set(verdict._GRAVE)


def test_that_backticks_become_code(tmp_path):
    page = runs.linear(windows=12, method={"budget": 30}).write_report(tmp_path).read_text("utf-8")
    assert "Raise <code>budget</code>" in page
    assert "`" not in page


def test_that_the_noise_of_many_outputs_is_summed_up():
    white = dict.fromkeys(["correlation", "shared", "growth", "dof", "inflation"])
    learned = {f"y{i}": white | {"correlation": 0.8 * (i < 2)} for i in range(9)}
    first = next(noise.sentences([{"noise": learned}, {"noise": {}}]))
    assert first == "Of the 9 outputs, the noise is correlated in time in 2."


def test_that_a_censored_reading_counts_as_inside_a_forecast_beyond_its_limit(tmp_path):
    values = [f"{value:.2f}" for value in np.random.default_rng(1).normal(5, 0.05, 10)]
    text = said(level([*values[:9], "<9"], window=5), tmp_path)
    assert "5 of 5 readings (100%)" in text
    assert "limit of a censored reading" in text


def test_that_a_run_of_format_1_is_reported_with_no_hindsight(tmp_path):
    text = said(smud.open_run(ROOT / "tests/store/formats/1/shift/run"), tmp_path)
    assert "Parameters as estimated at the time" in text
    assert "hindsight" not in text.lower()


def test_that_following_keeps_the_page_current(tmp_path, monkeypatch):
    study, path, pages = write_study(tmp_path, count=7), tmp_path / "run/report.html", []

    def wait(_):
        pages.append(path.read_text(encoding="utf-8"))
        if len(pages) == 2:
            raise KeyboardInterrupt
        (tmp_path / "data.csv").write_text(rows(10))

    clock = SimpleNamespace(sleep=wait, monotonic=time.monotonic)
    monkeypatch.setattr(following, "time", clock)
    monkeypatch.setattr("smud_ray.report.live._SHARE", np.inf)  # No page is put off.
    with pytest.raises(KeyboardInterrupt):
        following.follow(study, str(path.parent), 0, "inline", None)
    pages.append(path.read_text(encoding="utf-8"))
    assert [re.search(r"after (\d) windows", page)[1] for page in pages] == ["2", "3", "3"]
    assert ['http-equiv="refresh"' in page for page in pages] == [True, True, False]


def test_that_a_page_which_cannot_be_written_stops_no_run(tmp_path, caplog):
    runs.linear(out=tmp_path)
    (tmp_path / "report.html").mkdir()
    with LiveReport(files_at(tmp_path)) as report:
        report.refresh()
    assert caplog.text.count("could not be brought up to date") == 1


def test_that_the_opening_gives_the_values_their_certainty_and_the_change(shifting, tmp_path):
    text, height = (
        said(shifting, tmp_path),
        shifting.to_dict()["windows"][-1]["parameters"]["height"],
    )
    assert "40 readings of level, from 2 Mar 2021 to 10 Apr 2021" in text
    stated = re.search(r"On 10 Apr 2021, .*? height is (\S+) m \(90%: (\S+) to (\S+)\)", text)
    expected = [height[key] for key in ("mud", "low", "high")]
    assert list(map(float, stated.groups())) == pytest.approx(expected, abs=0.006)
    assert "say little about idle" in text
    assert re.search(
        r"Around 2[12] Mar 2021 .*? height changed; this was flagged in window 5", text
    )


def test_that_parameters_which_the_data_cannot_tell_apart_are_named(tmp_path):
    study = smud.Study(
        {
            "python": lambda p, _, t0, t: ({"y": np.outer(p["a"] + p["b"], t)}, None),
            "batched": True,
        },
        {name: {"normal": [0, 1]} for name in "ab"},
        {"file": pd.DataFrame({"time": [1, 2, 3], "y": [1.0, 2.0, 3.0]}), "sigma": 0.1},
    )
    assert "hardly tell a from b" in said(smud.run(study, address="inline"), tmp_path)


def test_that_an_earlier_outlier_stays_a_warning_and_is_dated(tmp_path):
    values = np.random.default_rng(1).normal(5, 0.2, 30)
    values[14] = 50
    text = said(level(values, window=10), tmp_path)
    assert re.search(r"Warning\. In window 2: .*?at time 15 \(16 Mar 2021\)", text)


def test_that_a_warning_which_later_data_settle_is_set_apart(tmp_path):
    def advance(params, state, t0, times):
        return {"y": np.outer(params["late"], times > 5)}, None

    study = smud.Study(
        {"python": advance, "batched": True},
        {"late": {"uniform": [0, 2]}},
        {"file": pd.DataFrame({"time": range(1, 11), "y": [0.1] * 5 + [1.0] * 5})}
        | {"window": 5, "sigma": 0.1},
    )
    text = said(smud.run(study, address="inline"), tmp_path)
    assert "1 earlier warning" in text
    assert "Warning." not in text


def test_that_the_time_axis_leaves_out_a_warm_up():
    result = level([np.nan] * 365 + [5.0, 5.1, 4.9, 5.0] * 5, window=5)
    low, high = result.plot_forecasts().axes[0].get_xlim()
    assert 20 <= high - low <= 26


def test_that_a_vast_first_forecast_does_not_flatten_the_residuals():
    result = level(np.random.default_rng(1).normal(5, 0.2, 30), prior=(0, 1000), window=5)
    residuals = result.plot_forecasts().axes[1]
    assert np.ptp(residuals.get_ylim()) < 5
    assert "off the scale" in [line.get_label() for line in residuals.lines]


@pytest.mark.parametrize("run", ["shifting", "small", "marked_up"])
def test_that_colour_is_never_the_only_cue(run, request):
    result = request.getfixturevalue(run)
    view = result._view.beside(dict.fromkeys(result._view.names, 0.3))

    def shape(mark):
        if isinstance(mark, Dots):
            return mark.style.marker
        if isinstance(mark, Rule):
            return mark.axis, mark.until is None, mark.style.dashes
        return "area" if isinstance(mark, Area) else mark.style.dashes

    for charts in page._sections(view).values():
        for chart in charts:
            for first, second in combinations(chart.legend, 2):
                assert shape(first) != shape(second), (first.label, second.label)


def test_that_a_run_in_progress_is_reported_from_its_first_moment(tmp_path, capsys):
    study, out = write_study(tmp_path), tmp_path / "run"
    with smud.Estimator(study, out=out, address="inline") as estimator:
        assert estimator.result.estimates.empty
        assert command(capsys, "report", out)[:2] == (0, f"{out / 'report.html'}\n")
        assert "No window has finished yet" in words((out / "report.html").read_text())
        estimator.assimilate(pd.read_csv(tmp_path / "data.csv")[:3])
        assert command(capsys, "report", out)[0] == 0
    text = words((out / "report.html").read_text())
    assert "after 1 window of data" in text
    assert "--seed 0" in text
    assert f"numpy {np.__version__}" in text
    assert str(tmp_path) not in text


def test_that_a_stopped_run_says_why(tmp_path, capsys):
    study, out = write_study(tmp_path), tmp_path / "run"
    edit(tmp_path / "model.py", "    level =", "    assert t0 < 3, 'the pump broke'\n    level =")
    assert command(capsys, "run", study, "--out", out, "--address", "inline")[0] == 1
    text = said(smud.open_run(out), tmp_path)
    assert "The run stopped in window 2" in text
    assert "the pump broke" in text


def test_that_the_terminal_gives_dates_where_the_data_had_them(tmp_path, capsys):
    runs.shifting(tmp_path / "run")
    printed = command(capsys, "show", tmp_path / "run")[1]
    assert "10 Apr 2021" in printed
    assert "height (m)" in printed
    assert re.search(r"height moved around 2[12] Mar 2021", printed)


def test_that_a_single_window_explains_its_wide_forecast(tmp_path):
    text = said(level([5.0]), tmp_path)
    assert "1 reading of y, at 2 Mar 2021" in text
    assert "the only forecast is that of the priors" in text


def test_that_a_run_which_used_no_window_claims_no_estimate(tmp_path):
    result = runs.linear(method=runs.WINDOWED | {"eps_pred": 1e-9, "controls": []})
    text = said(result, tmp_path)
    assert "There is no estimate Every window was skipped" in text
    assert "x[0] is" not in text
