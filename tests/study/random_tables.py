"""Writes a random table in a random mix of forms, and says what it holds."""

import gzip
import io
import json
import random
import re
import unicodedata
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd

NAMES = ["level", "Débit", "Flow (m3/s)", "T1", "Höhe", "cases, new", "00060_00003", "in bed"]
GAPS = ["", "NA", "nan", "NaN", "-", "#N/A", "N/A", "null"]
TITLES = [
    ["Station 12, daily values"],
    ["River gauge", "", "Exported 2021-06-01 12:00"],
    ["Site: North", "Latitude: 51.5", "Longitude: -0.12"],
    ["# written by logger 7", "# time, value; units vary"],
    ["Table 1. Time series of level"],
]
FOOTERS = [["End of report"], ["", "Source: agency, 2021"], ["# 12 rows"], ["", ""]]
DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d %b %Y"]
DAYS += ["%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%d/%m/%y", "%m/%d/%y", "%a %d %b %Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p", "%H:%M:%S.000"]
PERIODS = {
    "iso-week": (["week", "Week no.", "KW"], ["{}-{:02}", "{}{:02}", "{1}/{0}"]),
    "mmwr-week": (["epiweek", "MMWR week"], ["{}-{:02}", "{}{:02}"]),
    "quarter": (["quarter", "qtr"], ["{}-Q{}", "{}Q{}", "Q{1}-{0}", "{}-{}"]),
    "month": (["month", "Monat"], ["{}-{:02}", "{}M{:02}", "{}{:02}"]),
    "day-of-year": (["day", "doy", "day of year"], ["{}-{:03}", "{}{:03}"]),
}
SENTINELS = ["-9999", "-999", "-99.99", "9999999", "-32768"]
MARKS = [(".", ""), (".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")]


@dataclass
class Case:
    """`expected` lists (model time, channel, value), and is sorted."""

    content: object = None
    settings: dict = field(default_factory=dict)
    expected: list = field(default_factory=list)
    missing: int = 0
    cures: dict = field(default_factory=dict)
    thousands: str = ""


def random_case(seed, replicates=True, gaps=True):
    rng, case = random.Random(seed), Case()
    form = rng.choice(["text"] * 12 + ["aligned"] * 4 + ["excel", "parquet", "jsonl", "frame"])
    textual = form in ("text", "aligned")
    decimal, thousands = rng.choice(MARKS) if textual else (".", "")
    case.cures, case.thousands = {"decimal": decimal}, thousands
    times, time_names, time_cells = _times(rng, case, form, decimal, replicates)
    names = rng.sample(NAMES, rng.randint(1, 3))
    digits = [rng.choice([0, 1, 2, 3, 3, 5]) for _ in names]
    scales = [rng.choice([1, 30, 900, 5000, 3e6]) for _ in names]
    gap, holes = rng.choice([*GAPS, *SENTINELS, "Ice"]), rng.choice([0, 0.2]) * gaps
    mark = float(gap) if gap in SENTINELS else None
    if mark or gap == "Ice":
        case.settings["missing"] = [mark or -9999, "Ice"]
        gap = gap.replace(".", decimal)
    sites = rng.choice([[None], [None], ["North"], ["North", "Süd"]])
    trimmed, rows = rng.random() < 0.4, []
    for index, (time, cells) in enumerate(zip(times, time_cells, strict=True)):
        for site in sites:
            row = [*cells, *([site] if site else [])]
            for channel, (places, scale) in enumerate(zip(digits, scales, strict=True)):
                value = round(rng.uniform(-0.3, 1) * scale, places)
                blank = (index and rng.random() < holes) or value in (mark, -9999)
                if site != "Süd":
                    case.missing += bool(blank)
                    case.expected += [] if blank else [(time, channel, value)]
                written = _number(value, places, decimal, thousands, trimmed) if textual else value
                row.append(
                    (gap if form not in ("parquet", "frame") else mark) if blank else written
                )
            rows.append(row)
    case.expected.sort()
    if thousands == "." and not any(re.search(r"\d,\d", cell) for row in rows for cell in row):
        case.settings["thousands"] = "."  # Nothing in the file tells 1.234 from a plain decimal.
    if thousands == "," and not any("." in cell for row in rows for cell in row[len(time_names) :]):
        case.settings["thousands"] = ","  # Nor, beside semicolons, 1,234 from a decimal comma.
    header = [*time_names, *(["site"] if sites[0] else []), *names]
    order = (
        rng.sample(range(len(header)), len(header)) if rng.random() < 0.3 else range(len(header))
    )
    header, rows = [header[i] for i in order], [[row[i] for i in order] for row in rows]
    rows = rows[::-1] if rng.random() < 0.2 else rows
    headed = not (textual or form == "excel") or rng.random() < 0.85

    def called(name):
        return name if headed else header.index(name) + 1

    if not headed and "date_format" in case.cures:  # With no names, only the study can say.
        case.settings["date_format"] = case.cures["date_format"]
        time_names = sorted(time_names, key=lambda name: name != "year")
    case.settings["time"] = [called(name) for name in time_names]
    case.settings["columns"] = {f"y{i}": called(name) for i, name in enumerate(names)}
    if sites[0]:
        case.settings["where"] = {str(called("site")): "North"}
    written = [_respelled(rng, name) for name in header] if headed else None
    if textual:
        case.content = _encoded(rng, _text(rng, written, rows, form, decimal))
    else:
        case.content = _typed(rng, form, written, rows)
    return case


def _times(rng, case, form, decimal, replicates):
    """Model times, the names of the time columns, and each row's cells."""
    steps = [0]
    for _ in range(rng.choice([0, 1, 2, 5, 20, 40])):
        steps.append(steps[-1] + rng.choice([1, 1, 1, 1, 2, int(not replicates)]))
    textual = form in ("text", "aligned")
    if rng.random() < 0.3:
        size = rng.choice([1, 0.1, 0.125, 60, 1800])
        times = [round((step + 1) * size, 6) for step in steps]
        noisy = [(step + 1) * size for step in steps]
        return times, ["time"], [[str(t).replace(".", decimal) if textual else t] for t in noisy]
    if rng.random() < 0.3:
        return _periods(rng, case, steps)
    start = datetime(rng.choice([1978, 2012, 2021]), rng.randint(1, 12), rng.randint(1, 28))
    size = rng.choice([timedelta(days=1), timedelta(days=7), timedelta(hours=5, minutes=30)])
    moments = [start + size * (step + 1) for step in steps]
    times = [(moment - start) / timedelta(days=1) for moment in moments]
    case.settings["start"] = start
    style = rng.choice(["pattern"] * 4 + ["two columns", "serial", "offsets", "zone"])
    if not textual and form != "jsonl" and rng.random() < 0.6:
        return times, ["date"], [[moment] for moment in moments]
    if style == "serial":
        days = [(moment - datetime(1899, 12, 30)) / timedelta(days=1) for moment in moments]
        places = rng.choice([5, 8, 11])
        written = [f"{day:.{places}f}".rstrip("0").rstrip(".") for day in days]
        return times, ["date"], [[day.replace(".", decimal)] for day in written]
    if style in ("offsets", "zone"):
        zone = rng.choice([ZoneInfo("Europe/Rome"), timezone(timedelta(hours=-5))])
        case.settings["start"] = start.replace(tzinfo=UTC)
        local = [moment.replace(tzinfo=UTC).astimezone(zone) for moment in moments]
        twice = any(m.replace(fold=0).utcoffset() != m.replace(fold=1).utcoffset() for m in local)
        if style == "offsets" or twice:
            return times, ["date"], [[moment.isoformat()] for moment in local]
        case.settings["timezone"] = str(zone)
        return times, ["date"], [[f"{moment:%Y-%m-%d %H:%M}"] for moment in local]
    day, clock = rng.choice(DAYS), rng.choice(CLOCKS)
    case.cures["date_order"] = "mdy" if day.startswith("%m") else "dmy"
    if style == "two columns":
        return times, ["date", "hour"], [[m.strftime(day), m.strftime(clock)] for m in moments]
    pattern = f"{day} {clock}" if size.seconds or rng.random() < 0.2 else day
    return times, ["date"], [[moment.strftime(pattern)] for moment in moments]


def _periods(rng, case, steps):
    """A year and a count within it. Python's calendar, not ours, says what the numbers are."""
    unit = rng.choice(["iso-week", "mmwr-week", "quarter", "month", "day-of-year"])
    year = rng.choice([1997, 2014, 2015, 2020, 2021])
    start = case.settings["start"] = datetime(year, rng.choice([1, 6, 11, 12]), rng.randint(1, 28))
    case.cures["date_format"] = unit
    if unit.endswith("week"):
        ahead = timedelta(
            unit == "mmwr-week"
        )  # A Saturday closes the week that holds its Wednesday.
        first = start + timedelta(14 - (start + ahead).isoweekday())
        moments = [first + timedelta(weeks=step) for step in steps]
        middles = [moment - timedelta(3) for moment in moments]
        counts = [(day.year, (day.timetuple().tm_yday + 6) // 7) for day in middles]
        if (2015, 52) in counts and (2015, 53) not in counts:  # A hole there looks like MMWR.
            case.settings["date_format"] = unit
    elif unit == "day-of-year":
        moments = [start + timedelta(step + 1) for step in steps]
        counts = [(day.year, day.timetuple().tm_yday) for day in moments]
    else:
        each = 4 if unit == "quarter" else 12
        counts = [(year + 1 + step // each, step % each + 1) for step in steps]
        moments = [datetime(y, (count - 1) * 12 // each + 1, 1) for y, count in counts]
    times = [(moment - start).days for moment in moments]
    names, cells = PERIODS[unit]
    if rng.random() < 0.4:
        return (
            times,
            [rng.choice(names)],
            [[cell.format(*c)] for cell in [rng.choice(cells)] for c in counts],
        )
    order = rng.choice([1, 1, -1])
    return times, ["year", rng.choice(names)][::order], [[*map(str, c)][::order] for c in counts]


def _number(value, places, decimal, thousands, trimmed):
    text = f"{value:,.{places}f}"
    text = text.rstrip("0").rstrip(".") if trimmed and places else text
    return text.translate({ord(","): thousands, ord("."): decimal})


def _respelled(rng, name):
    decomposed = unicodedata.normalize("NFD", name)
    plain = decomposed.encode("ascii", "ignore").decode()
    return rng.choice([name, name, name, name.upper(), name.title(), f" {name} ", plain])


def _text(rng, header, rows, form, decimal):
    units = [["[-]" if i else "unit" for i in range(len(header))]] if header else []
    table = [*([header] if header else []), *(units if rng.random() < 0.25 else []), *rows]
    if form == "aligned":
        widths = [max(len(row[i]) for row in table) + 2 for i in range(len(table[0]))]
        align = rng.choice([str.rjust, str.ljust])
        lines = ["".join(map(align, map(str.strip, row), widths)) for row in table]
        empty = ""
    else:
        mark, quoted = rng.choice(",,;\t|"), rng.random() < 0.2
        joint, end = mark + rng.choice(["", "", " "]), rng.choice(["", "", "", mark])
        cells = ([f'"{c}"' if quoted or mark in c else c for c in row] for row in table)
        lines = [joint.join(row) + end for row in cells]
        empty = rng.choice(["", mark * (len(table[0]) - 1)])
    for extra in (empty, "# battery changed"):
        if rng.random() < 0.2:
            lines.insert(rng.randint(1, len(lines)), extra)
    above = rng.choice(TITLES) if rng.random() < 0.35 else []
    below = rng.choice(FOOTERS) if rng.random() < 0.25 else []
    return [*above, *lines, *below]


def _encoded(rng, lines):
    end = rng.choice(["\n", "\n", "\r\n", "\r", "\r\r\n"])
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    data = (end.join(lines) + rng.choice([end, end, ""])).encode(encoding)
    return gzip.compress(data) if rng.random() < 0.1 else data


def _typed(rng, form, header, rows):
    if form == "jsonl":
        return "".join(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)
    file = io.BytesIO()
    if form == "excel":
        book = openpyxl.Workbook()
        book.active.append(["Read me first"])
        sheet = book.create_sheet("data", rng.randint(0, 1))
        above = [[line] for line in rng.choice([[], *TITLES])]
        for row in [*above, *([header] if header else []), *rows]:
            sheet.append(row)
        book.save(file)
        return file.getvalue()
    frame = pd.DataFrame(rows, columns=header)
    if form == "frame":
        return frame
    frame.to_parquet(file)
    return file.getvalue()
