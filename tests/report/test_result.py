"""A Result's figures, tables and notebook display."""

import io

import matplotlib as mpl
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.figure import Figure
from report import runs

import smud_ray as smud

PLOTS = [name for name in vars(smud.Result) if name.startswith("plot_") and name != "plot_field"]


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


@pytest.mark.parametrize("plot", PLOTS)
def test_that_a_figure_saves_as_pdf_with_markup_as_text(plot, marked_up):
    figure = getattr(marked_up, plot)()
    assert isinstance(figure, Figure)
    assert all(axes.has_data() for axes in figure.axes)
    figure.savefig(pdf := io.BytesIO(), format="pdf")  # Mathtext would fail on these names.
    assert pdf.getvalue().startswith(b"%PDF")


def test_that_names_are_drawn_letter_for_letter(marked_up):
    with mpl.rc_context({"svg.fonttype": "none"}):
        marked_up.plot_forecasts().savefig(svg := io.StringIO(), format="svg")
    assert "&lt;u&gt;$y^$&lt;/u&gt; (output &lt;i&gt;y&lt;/i&gt;)" in svg.getvalue()
    assert marked_up.plot_parameters().axes[0].get_title() == runs.MARKUP


def test_that_the_history_shows_the_estimates_on_dates(shifting):
    [axes] = shifting.plot_parameters("height", truth={0: {"height": 2}, 20: {"height": 6}}).axes
    dates, points = line(axes, "MUD point").get_data()
    assert points.tolist() == shifting.estimates.query("parameter == 'height'")["mud"].tolist()
    assert dates[-1] == np.datetime64("2021-04-10")
    assert line(axes, "truth").get_ydata().tolist() == [2, 2, 6, 6]
    changed = line(axes, "change").get_xdata()[0]
    assert abs(changed - np.datetime64("2021-03-21")) <= np.timedelta64(1, "D")


def test_that_hindsight_steps_at_the_date_of_the_change_and_has_the_unit(shifting):
    [axes] = shifting.plot_hindsight("height").axes
    dates, points = line(axes, "MUD point").get_data()
    [step] = np.flatnonzero(np.abs(np.diff(points)) > 1)
    assert dates[step] == dates[step + 1] == line(axes, "change").get_xdata()[0]
    assert points[[0, -1]] == pytest.approx([2, 6], abs=0.15)
    assert axes.get_ylabel() == "m"


def test_that_the_fitted_curve_follows_a_change_that_the_forecast_missed(shifting):
    fitted = line(shifting.plot_fit().axes[0], "fitted curve").get_ydata()
    assert fitted == pytest.approx(np.repeat([2, 6], 20), abs=0.15)


def test_that_residuals_are_the_data_less_the_earlier_forecast(small):
    data, residuals = (line(axes, "data").get_ydata() for axes in small.plot_forecasts().axes)
    means = [window["forecast"]["level"]["mean"] for window in small.to_dict()["windows"]]
    assert residuals == pytest.approx(data - np.ravel(means))


def test_that_a_drawn_density_holds_all_the_weight(shifting):
    x, density = line(shifting.plot_densities("height").axes[0], "updated").get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.02)
    assert np.trapezoid(x * density, x) == pytest.approx(6, abs=0.15)


def test_that_the_thresholds_drawn_are_the_studys(small):
    drawn = small.plot_diagnostics().axes[0].lines
    assert [each.get_ydata()[0] for each in drawn if each.get_label() == "threshold"] == [0.5, 1.5]


def test_that_a_vector_name_stands_for_its_elements(small):
    assert [axes.get_title() for axes in small.plot_densities("x").axes] == ["x[0]", "x[1]"]


@pytest.mark.parametrize("window", [1, None])
def test_that_draws_follow_the_weighted_members(window, small):
    members, draws = small.members(window), small.draws(20_000, window)
    assert list(members) == ["weight", "x[0]", "x[1]"]
    assert members["weight"].sum() == pytest.approx(1)
    means = small.estimates.query(f"window == {window or 4}")["mean"].to_numpy()
    assert members.pop("weight").to_numpy() @ members.to_numpy() == pytest.approx(means)
    assert draws.shape == (20_000, 2)
    assert draws.mean().to_numpy() == pytest.approx(means, abs=0.005)
    assert draws[:2000].mean().to_numpy() == pytest.approx(means, abs=0.06)
    assert small.draws(50).equals(small.draws(50))
    assert not small.draws(50).equals(small.draws(50, seed=1))


def test_that_a_notebook_shows_a_result_and_its_figures(marked_up):
    formatter = DisplayFormatter()
    shown = formatter.format(marked_up)[0]["text/html"]
    assert "90% interval" in shown
    assert "&lt;img src=x" in shown
    assert "<img" not in shown
    assert formatter.format(marked_up.plot_cost())[0]["image/png"]


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda result: result.plot_parameters("hieght"), "Did you mean 'height'"),
        (lambda result: result.plot_forecasts("levl"), "Did you mean 'level'"),
        (lambda result: result.plot_pairs("height"), "needs two parameters"),
        (lambda result: result.plot_parameters(truth={"height": [1]}), "Give `truth` as"),
        (lambda result: result.members(0), "numbered from 1"),
        (lambda result: result.draws(0), "1 or more"),
        (lambda result: result.write_report(f"{__file__}/report.html"), "Choose another file"),
    ],
)
def test_that_a_wrong_argument_names_its_cure(call, cure, shifting):
    with pytest.raises(smud.InputError, match=cure):
        call(shifting)
