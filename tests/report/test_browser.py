"""The report as Chromium lays it out."""

import pytest
from decay import command
from needs import need_dolfinx
from report import runs

import smud_ray as smud

DESKTOP, PHONE = 1200, 360

# What a reader would call broken, as a list of complaints.
FLAWS = """() => {
  const flaws = [], box = node => node.getBoundingClientRect();
  const width = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > width) flaws.push("the page scrolls sideways");
  for (const figure of document.querySelectorAll("figure"))
    if (!figure.querySelector(".plot, img")) flaws.push(`empty: ${figure.ariaLabel}`);
  for (const image of document.images)
    if (!image.naturalWidth) flaws.push(`not drawn: ${image.alt}`);
  for (const plot of document.querySelectorAll(".plot > svg")) {
    const frame = box(plot), name = plot.ariaLabel;
    const inside = [...plot.querySelectorAll(".marks path")].map(box).some(mark =>
      mark.width + mark.height > 0 && mark.right >= frame.left && mark.left <= frame.right &&
      mark.bottom >= frame.top && mark.top <= frame.bottom);
    if (!inside) flaws.push(`not drawn: ${name}`);
    if (frame.width < 130 || frame.height < 30) flaws.push(`cramped: ${name}`);
    const labels = [...plot.querySelectorAll("text.x")].map(box).filter(label => label.width);
    labels.forEach((a, i) => {
      if (a.left < 0 || a.right > width) flaws.push(`a label is cut off: ${name}`);
      if (labels.slice(i + 1).some(b => a.top === b.top && a.right > b.left))
        flaws.push(`labels overlap: ${name}`);
    });
  }
  const table = document.querySelector(".estimates")?.parentElement;
  if (table && table.scrollWidth > table.clientWidth) flaws.push("the estimates are cut off");
  return flaws;
}"""

FIGURES = [
    "Parameters over time",
    "Series by series",
    "Initial and updated densities",
    "Pairs of parameters",
    "Diagnostics by window",
    "Predicted and observed densities of the QoI",
    "Cost by window",
]


def assert_readable(page):
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    for width in (DESKTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FLAWS) == [], width


def figures(page):
    return page.locator("figure[aria-label]").evaluate_all("all => all.map(f => f.ariaLabel)")


@pytest.mark.parametrize("run", ["shifting", "small"])
def test_that_every_figure_is_drawn_with_no_error_and_no_request(run, request, visit, tmp_path):
    page = visit(request.getfixturevalue(run).write_report(tmp_path))
    assert figures(page) == ["Parameters in hindsight", "The fit"] * (run == "shifting") + FIGURES
    assert not page.locator("#diagnostics figure").first.is_visible()
    assert_readable(page)


def test_that_the_heat_demo_shows_the_truth_and_the_three_fields(visit, tmp_path, capsys):
    need_dolfinx()
    status, printed, _ = command(capsys, "demo", "heat", "--out", tmp_path, "--address", "inline")
    assert status == 0
    assert str(tmp_path / "report.html") in printed
    page = visit(tmp_path / "report.html")
    titles = page.locator("img").evaluate_all("all => all.map(image => image.alt)")
    assert [title.split()[0] for title in titles] == ["True", "Estimated", "Estimated"]
    assert "truth" in page.locator(".estimates thead").inner_text()
    assert "truth" in page.locator("#parameters .legend").inner_text()
    assert_readable(page)


def test_that_markup_stays_text_in_the_page(marked_up, visit, tmp_path):
    page = visit(marked_up.write_report(tmp_path))
    assert page.locator("script, img, b, i, u").count() == 0
    assert runs.MARKUP in page.locator("#parameters h4").all_inner_texts()
    assert page.title() == "Calibration report: <b>data.csv"
    text = page.locator("body").text_content()
    for literal in (
        "<u>$y^$</u> (output <i>y</i>)",
        "</pre></details><script>alert(2)</script>\\x1b[2J",
        "# </pre><script>alert(3)</script>",
    ):
        assert literal in text
    assert_readable(page)


@pytest.mark.parametrize(
    ("size", "panels"),
    [
        (
            {"sensors": 500, "parameters": 50, "windows": 3, "rows": 10},
            3,
        ),  # A long vector is summed up.
        ({"windows": 500, "rows": 10}, 2),
    ],
    ids=["500 sensors and 50 parameters", "500 windows"],
)
def test_that_a_large_run_stays_readable_and_small(size, panels, visit, tmp_path):
    method = runs.WINDOWED | {"members": 60, "components": 1}
    path = runs.linear(**size, method=method).write_report(tmp_path)
    assert path.stat().st_size < 10_000_000
    page = visit(path)
    assert set(FIGURES) <= set(figures(page))
    assert page.locator("#parameters .plot").count() == panels
    assert page.locator("#forecasts .plot").count() <= 20
    assert_readable(page)


def test_that_the_flaws_of_a_broken_page_are_seen(small, visit, tmp_path):
    page = visit(small.write_report(tmp_path))
    page.add_style_tag(content=".marks { display: none } text { font-size: 150px }")
    flaws = {flaw.partition(":")[0] for flaw in page.evaluate(FLAWS)}
    assert {"not drawn", "labels overlap"} <= flaws


def test_that_stored_runs_with_no_priors_are_drawn(real_data, visit, tmp_path):
    study = smud.Study(
        {"ensemble": "parameters.csv", "outputs": "runs/{run}.csv"},
        observations={"file": "observations.csv", "window": 18_000, "sigma": 0.05},
        method={"name": "windowed", "eps_pred": 1.0},
        folder=real_data / "adcirc",
    )
    page = visit(smud.run(study, address="inline").write_report(tmp_path))
    assert figures(page) == FIGURES
    assert_readable(page)


def test_that_windows_beyond_the_budget_are_drawn_and_explained(visit, tmp_path):
    result = runs.linear(windows=12, method={"budget": 30})
    assert "skipped" in set(result.diagnostics["status"])
    page = visit(result.write_report(tmp_path))
    assert "had to be skipped" in page.locator("#summary").inner_text()
    assert_readable(page)
