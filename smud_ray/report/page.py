"""The report: one HTML file with no script, which asks the network for nothing."""

import base64
import io
import json
import re
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from smud_ray.errors import InputError
from smud_ray.examples import Example
from smud_ray.report import (
    density_charts,
    experiment_charts,
    field_charts,
    findings,
    fit_charts,
    forecast_charts,
    history_charts,
    predictions,
    series,
)
from smud_ray.report.advice import best_readings
from smud_ray.report.chart import Chart
from smud_ray.report.svg import chart_html
from smud_ray.report.text import counted, printable
from smud_ray.report.view import View
from smud_ray.store.files import Files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"

_PARAMETERS_DRAWN = 60
_RELOAD_SECONDS = 30
_FAILURES_SHOWN = 20
_LONGEST_TEXT = 100_000


def write_report(files: Files, *, live: bool = False) -> str:
    """Write the report into a run folder, and say where it is. It takes no lock."""
    content = page(View.of(files), live=live)
    with files.writing(REPORT) as file:
        file.write(content)
    return f"{str(files).rstrip('/')}/{REPORT}"


def save_page(view: View, path: Path) -> Path:
    """Write the report to a file of the user's choice; into a folder, under its usual name."""
    path = path.expanduser()
    path = path / REPORT if path.is_dir() else path
    content = page(view)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from None
    return path


def page(view: View, *, live: bool = False) -> bytes:
    """A `live` page reloads itself. A demo's also shows its truth, and its example's figures."""
    example = Example.behind(view.files)
    figures: Mapping[str, Figure] = {}
    truth = example.truth() if example else {}
    # The demo's copy of the study may have been given other parameters.
    if example and view.windows and all(each.keys() <= set(view.names) for each in truth.values()):
        view = view if view.truth else view.beside(truth)
        estimates = view.windows[-1]["parameters"]
        figures = example.figures({name: each["mud"] for name, each in estimates.items()})
    html = _template("page.html").render(
        **_findings(view),
        subject=f"{example.folder.name} example" if example else _subject(view),
        written=time.strftime("%Y-%m-%d %H:%M:%S %Z") if live else "",
        reload=_RELOAD_SECONDS,
        scope=findings.scope(view),
        sections=_sections(view) if view.windows and not view.has_experiments else {},
        experiment_charts=experiment_charts.charts(view),
        predictions=predictions.table(view.summary.get("predictions", []), view.times.when),
        advice=best_readings(view),
        images={title: _image(figure) for title, figure in figures.items()},
        undrawn=max(len(view.shown) - _PARAMETERS_DRAWN, 0),
        cost=_cost(view),
        failures=_failures(view),
        study=_study_text(view),
        settings=_shortened(_as_tables(view.settings)),
    )
    return html.encode(errors="backslashreplace")


def fragment(view: View) -> str:
    """The sentences and the table of estimates, for a notebook."""
    return _template("notebook.html").render(**_findings(view))


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "drawn": chart_html,
        "coded": _coded,
        "counted": counted,
        "letters": findings.letters,
    }
    return environment.get_template(name)


def _coded(text: str) -> Markup:
    """A message, with its `backticks` as code."""
    parts = re.split(r"`([^`\n]+)`", printable(text))
    return Markup().join(
        Markup("<code>{}</code>").format(part) if i % 2 else part for i, part in enumerate(parts)
    )


def _findings(view: View) -> dict[str, Any]:
    verdict = findings.verdict(view)
    return {
        "view": view,
        "verdict": verdict,
        "record": findings.forecast_record(view),
        "paragraphs": findings.paragraphs(view, verdict.level),
        "warnings": findings.warnings(view),
        "lapsed": findings.lapsed_warnings(view),
        "rows": list(findings.rows(view)),
    } | experiment_charts.opening(view, verdict.level)


def _sections(view: View) -> dict[str, list[Chart]]:
    names, last = list(view.shown)[:_PARAMETERS_DRAWN], len(view.windows)
    overview = [forecast_charts.overview(view)] if series.are_many(view) else []
    pairs = [density_charts.pairs(view, None, last)] if len(names) > 1 else []
    return {
        "fields": [field_charts.maps(view, name, last) for name in view.fields],
        "hindsight": [history_charts.hindsight(view, names)] if view.revised else [],
        "fit": [fit_charts.fit(view)] if view.revised else [],
        "coming": forecast_charts.coming(view),
        "parameters": [history_charts.parameters(view, names)],
        "forecasts": [*overview, forecast_charts.forecasts(view)],
        "densities": [density_charts.densities(view, names, last), *pairs],
        "diagnostics": [history_charts.diagnostics(view), density_charts.qoi(view)],
        "cost": [history_charts.cost(view)],
    }


def _subject(view: View) -> str:
    """The data's file, without the folders around it: the page is made to be passed on."""
    return PurePath(view.settings["observations"].get("file", "")).name


def _image(figure: "Figure") -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def _cost(view: View) -> dict[str, str]:
    table = view.table("diagnostics").to_pydict()
    return {
        "member-windows run": f"{view.summary['member_windows']:,}",
        "failed runs": f"{view.summary['failed_runs']:,}",
        "on the clock, without start-up": _duration(sum(table.get("seconds", []))),
        "in the model, over all workers": _duration(sum(table.get("model_seconds", []))),
    }


def _failures(view: View) -> list[dict[str, Any]]:
    """The latest failed run for each reason, latest first, with how many like it are on record."""
    found: dict[str, dict[str, Any]] = {}
    for failure in reversed(view.summary["failures"]):
        found.setdefault(failure["reason"], failure | {"others": -1})["others"] += 1
    return list(found.values())[:_FAILURES_SHOWN]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds:.2f} s"


def _study_text(view: View) -> str:
    """Empty for a study that was built in Python."""
    if "study.toml" not in view.files.names():
        return ""
    return _shortened(view.files.read("study.toml").decode(errors="replace"))


def _as_tables(study: Mapping[str, Any]) -> str:
    lines, tables = [], [item for item in study.items() if item[0] != "changes"]
    for title, table in tables + [("[changes]", each) for each in study.get("changes", ())]:
        if not table:
            continue
        lines += [f"\n[{title}]"] + [
            f"{key} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in table.items()
            if value not in (None, {}, [])
        ]
    return "\n".join(lines).strip()


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}\n… (see the run folder)"
