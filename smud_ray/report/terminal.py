"""A run's summary, and a check's findings, for the terminal."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from smud_ray.report import experiments, noise, predictions, verification
from smud_ray.report.changes import caveats, what_changed
from smud_ray.report.field_items import summed_up
from smud_ray.report.text import counted, interval, printable, with_unit, within
from smud_ray.report.verdict import Verdict, gravest_first, stopped_in

if TYPE_CHECKING:
    from smud_ray.report.times import Times

Truth = Mapping[float, Mapping[str, float]]

_WINDOWS_SHOWN = 40
_FAILURES_SHOWN = 5
_PARAMETERS_SHOWN = 200
_PREDICTIONS_SHOWN = 20


def console(*, stderr: bool = False) -> Console:
    """One that takes no name for markup, and wraps no table that is piped."""
    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 160
    return made


def show_summary(
    summary: dict[str, Any],
    truth: Truth | None = None,
    dates: "Times | None" = None,
    units: Mapping[str, str] | None = None,
) -> None:
    out, windows = console(), summary["windows"]
    out.print(
        f"{summary['method']}, seed {summary['seed']}: {counted(len(windows), 'window')}, "
        f"{summary['member_windows']:,} member-windows, "
        f"{counted(summary['failed_runs'], 'failed run')}"
    )
    if windows:
        out.print(_history(windows, out.width, dates))
        out.print(
            _latest(windows[-1], experiments.leading(summary), units or {}, truth or {}, dates)
        )
    if rows := summary.get("predictions"):
        out.print(_predictions(rows, dates))
    for line in _remarks(summary, truth or {}, dates):
        out.print(line, soft_wrap=True)


def show_check(found: dict[str, Any], at_once: int = 1) -> None:
    data, out = found["observations"], console()
    pairs = (f"{name} from {_some(cols)}" for name, cols in found["model"]["columns"].items())
    lines = {
        "file": data["file"],
        **data["read_as"],
        "model times": f"{data['first_time']:g} to {data['last_time']:g}",
        **({"experiments": _some(data["experiments"])} if "experiments" in data else {}),
        "windows": f"{data['windows']:,}",
        "values": f"{data['count']:,} used, {data['missing']:,} missing, "
        f"{data['left_out']:,} row{'s' * (data['left_out'] != 1)} left out",
        "outputs": _some(pairs),
        "parameters": _some(found["parameters"]),
        "method": found["method"],
        **_cost(found["cost"], at_once),
    }
    width = max(map(len, lines)) + 2
    for label, text in lines.items():
        out.print(printable(f"{label:{width}}{text}"), soft_wrap=True)
    for warning in found["warnings"]:
        out.print(_warning(warning), soft_wrap=True)
    if found["warnings"]:
        out.print("A trial member ran, but see to what is warned of before you run the study.")
    else:
        out.print("The study is sound, and a trial member ran.")


def duration(seconds: float) -> str:
    """In the unit that suits it, to about two digits."""
    for unit, length in (("days", 86_400), ("hours", 3_600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _cost(cost: dict[str, Any], at_once: int) -> dict[str, str]:
    each, (low, high) = cost["seconds_per_run"], cost["member_windows"]
    if not each:  # stored runs
        return {}
    least, most = (duration(runs * each / at_once) for runs in (low, high))
    return {
        "one run": f"{duration(each)} for one member over one window",
        "runs": f"{low:,} to {high:,} if nothing shifts; dating a shift takes more",
        "time": f"{least} to {most} of model runs on this machine, {at_once} at a time",
    }


def window_line(window: dict[str, Any]) -> str:
    """One window in one line, for a log."""
    values = (f"{name} {interval(each)[0]}" for name, each in window["parameters"].items())
    return printable(
        f"window {window['index']} to {window['end']:g}, {_status(window)}: {_some(values)}"
    )


def _history(windows: list[dict[str, Any]], width: int, dates: "Times | None") -> Table:
    names = list(windows[0]["parameters"])

    def end(window: dict[str, Any]) -> str:
        return dates.when(window["end"]) if dates else f"{window['end']:g}"

    shown, room = [], width - 46 - len(end(windows[-1]))
    for name in summed_up(windows[-1]["parameters"]):
        room -= max(len(name), len(interval(windows[-1]["parameters"][name])[0]) + 1) + 2
        shown += [name] * (room >= 0)
    omitted = []
    if len(shown) < len(names):
        omitted.append(f"{len(names) - len(shown)} more parameters")
    if len(windows) > _WINDOWS_SHOWN:
        omitted.append(f"{len(windows) - _WINDOWS_SHOWN} earlier windows")
    table = _table("window", "end", "status", "q", "E(r)", "KL", *shown)
    table.caption = f"--json also has {' and '.join(omitted)}" if omitted else None
    for window in windows[-_WINDOWS_SHOWN:]:
        table.add_row(
            str(window["index"]),
            end(window),
            Text(_status(window), "bold" if _status(window) != "accepted" else ""),
            str(window["components"]),
            *(
                "-" if window[key] is None else f"{window[key]:z.2f}"
                for key in ("expected_ratio", "kl")
            ),
            *(interval(window["parameters"][name])[0] for name in shown),
        )
    return table


def _latest(
    window: dict[str, Any],
    names: list[str],
    units: Mapping[str, str],
    truth: Truth,
    dates: "Times | None",
) -> Table:
    true = truth[max(time for time in truth if time < window["end"])] if truth else {}
    now = dates.when(window["end"]) if dates else f"at {window['end']:g}"
    table = _table(now, "MUD point", "mean", "90% interval", *["truth"] * bool(true))
    shown = list(summed_up({name: window["parameters"][name] for name in names}).items())
    if hidden := len(shown[_PARAMETERS_SHOWN:]) + len(window["parameters"]) - len(names):
        table.caption = f"--json also has {counted(hidden, 'more parameter')}"
    for name, remark in shown[:_PARAMETERS_SHOWN]:
        point, low, high = interval(estimate := window["parameters"][name])
        beside = [within(true[name], estimate)] if name in true else []
        mean = within(estimate["mean"], estimate)
        label = Text(printable(with_unit(name, units.get(name, "")) + remark))
        table.add_row(label, point, mean, f"{low} to {high}", *beside)
    return table


def _predictions(found: list[dict[str, Any]], dates: "Times | None") -> Table:
    header, rows = predictions.table(found, dates.when if dates else "{:g}".format)
    table, more = _table(*header), len(rows) - _PREDICTIONS_SHOWN
    table.caption = f"The report and --json have {more:,} more" if more > 0 else None
    for row in rows[:_PREDICTIONS_SHOWN]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _remarks(summary: dict[str, Any], truth: Truth, dates: "Times | None") -> Iterator[Text]:
    windows = summary["windows"]
    for sentence in (*noise.sentences(windows), *verification.sentences(windows)):
        yield Text(printable(sentence))
    yield from (Text(printable(each)) for each in experiments.sentences(summary))
    for change in summary["changes"][-_WINDOWS_SHOWN:]:
        time, low, high = (
            dates.when(change[key], change["high"] - change["low"]) if dates else f"{change[key]:g}"
            for key in ("time", "low", "high")
        )
        what, at = what_changed(change, "moved"), "around" if dates else "at time"
        found = f"Change: {what} {at} {time} (90%: {low} to {high}), flagged in window "
        known = f"Known change: {what} at {time}."
        yield Text(printable(known if change["known"] else f"{found}{change['window']}."))
    for sentence in caveats(summary, dates.when if dates else lambda time: f"time {time:g}"):
        yield Text(printable(sentence))
    if 0 < len(shifts := sorted(truth)[1:]) <= 6:  # More than that is a gradual drift.
        yield Text(f"The true shifts are at {_some(f'{time:g}' for time in shifts)}.")
    for window in windows[-_WINDOWS_SHOWN:]:
        if window["reason"]:
            yield Text(printable(f"Window {window['index']} was skipped: {window['reason']}"))
    for each in gravest_first(summary["warnings"]):
        yield _warning({"message": dates.dated(each["message"])} if dates else each)
    if stopped := stopped_in(summary):
        yield Text(f"The run stopped in window {stopped}: too many model runs failed.")
    for failure in summary["failures"][-_FAILURES_SHOWN:]:
        values = _some((f"{name} = {value!r}" for name, value in failure["parameters"].items()), 60)
        detail = "".join(f"\n    {line}" for line in failure["detail"].splitlines()[-12:])
        text = f"A run failed in window {failure['window']} with {values}: {failure['reason']}"
        yield Text(printable(text + detail))
    if len(summary["failures"]) > _FAILURES_SHOWN:
        yield Text("--json lists more of the failed runs.")
    # It comes last, where a terminal leaves the reader. Only the report can say that all is well,
    # since that also judges the whole record of forecasts.
    if (verdict := Verdict.of(summary)).level in ("unsound", "doubtful"):
        yield Text.assemble((f"{verdict.headline}. ", "bold"), verdict.reason)


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, padding=(0, 1))
    for header in headers:
        table.add_column(Text(printable(header)), justify="right", overflow="fold")
    return table


def _status(window: dict[str, Any]) -> str:
    return f"{window['status']}, drift" if window["drift"] else str(window["status"])


def _warning(warning: dict[str, str]) -> Text:
    return Text.assemble(("Warning: ", "yellow"), printable(warning["message"]))


def _some(items: Iterable[object], most: int = 6) -> str:
    words = list(map(str, items))
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")
