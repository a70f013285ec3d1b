"""Reading observations beside `pandas.read_csv`, and how time and memory grow with the rows.

Our side goes from the file to checked readings in model time. pandas only parses, and leaves
dates as text.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import ratios, report, seconds
from smud_ray.settings.limits import Limits
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.observations import open_rows

ROWS = 1_000_000
FORMS = {
    "whole times, 1 sensor": (1, None),
    "decimal times, 4 sensors": (4, None),
    "ISO dates, 1 sensor": (1, "%Y-%m-%dT%H:%M:%S"),
    "three decimals and gaps, 2 sensors": (2, None),
    "day-first dates, decimal commas": (1, "%d.%m.%Y %H:%M"),
}
CLEAN = list(FORMS)[:4]


def write(path: Path, form: str, rows: int) -> None:
    sensors, dates = FORMS[form]
    values = np.random.default_rng(0).normal(20, 2, (rows, sensors)).round(4)
    frame = pd.DataFrame(values, columns=[f"y_{i + 1}" for i in range(sensors)])
    steps = np.arange(1, rows + 1)
    frame.insert(0, "time", steps / 100 if form.startswith("decimal") else steps)
    if dates:
        frame["time"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(steps, "min")).strftime(dates)
    gappy = "gaps" in form
    frame.iloc[::97, 1] = np.nan if gappy else frame.iloc[::97, 1]
    frame.to_csv(path, index=False, float_format="%.3f" if gappy else None, **_marks(form))


def _marks(form: str) -> dict[str, str]:
    return {} if form in CLEAN else {"sep": ";", "decimal": ","}


def read(path: Path, form: str) -> int:
    sensors, dates = FORMS[form]
    settings = ObservationSettings(file=path, start="2020-01-01" if dates else None, sigma=1)
    rows = open_rows(settings, path.parent, Limits())
    observed = rows.observe(rows.channels({"y": sensors}))
    return (len(observed.readings) + observed.missing) // sensors


def extra_memory(path: Path, form: str) -> float:
    """How far a new process's peak rises during one reading, after a small one to warm it."""
    command = [sys.executable, "-m", "benchmarks.reading", "--memory-of", str(path), form]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _peak() -> int:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory-of", nargs=2, help=argparse.SUPPRESS)
    if probe := parser.parse_args().memory_of:
        read(Path(probe[0]).with_name("warm.csv"), probe[1])
        before = _peak()
        read(Path(probe[0]), probe[1])
        return print(_peak() - before)
    with tempfile.TemporaryDirectory() as folder:
        warm, small, large = (Path(folder, f"{name}.csv") for name in ("warm", "small", "large"))
        for form in FORMS:
            for path, rows in ((warm, 1000), (small, ROWS // 10), (large, ROWS)):
                write(path, form, rows)
                assert read(path, form) == rows
            ours, tenth = (partial(seconds, partial(read, path, form)) for path in (large, small))
            theirs = partial(seconds, partial(pd.read_csv, large, **_marks(form)))
            report(f"{form}: time ÷ pandas.read_csv", ratios(ours, theirs))
            report(f"{form}: time for 10 × the rows", ratios(ours, tenth))
            memory = ratios(*(partial(extra_memory, p, form) for p in (large, small)), repeats=2)
            report(f"{form}: memory for 10 × the rows", memory)
    return None


if __name__ == "__main__":
    main()
