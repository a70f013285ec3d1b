"""The default method beside exact posteriors: `python -m benchmarks.yardstick [PART ...]`."""

import argparse
import logging
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measure import spread
from benchmarks.yardstick.families import ASIDE, DEVELOPMENT, FAMILIES
from benchmarks.yardstick.problems import Problem

GROUPS = {"development": DEVELOPMENT, "aside": ASIDE, "all": FAMILIES}
PARTS = ("steady", "shift", "packets")
_SHARES = ("silent", "wrong", "doubted", "alarmed", "found", "named", "covered")


def totals(rows: pd.DataFrame) -> str:
    """Shares and the mass are means, and costs are medians."""
    if "ratio" in rows:
        return (
            f"{len(rows)} problems: ratio of widths {spread(rows['ratio'].tolist())}, "
            f"{(rows['ratio'] > 1.5).sum()} over 1.5; "
            f"{rows['alarms'].sum()} false alarms in {rows['tested'].sum()} windows"
        )
    rows = rows if "found" in rows else rows.assign(alarmed=rows["changes"] > 0)
    parts = [f"{key} {100 * rows[key].mean():.1f}%" for key in _SHARES if key in rows]
    parts += [f"mass {rows['mass'].mean():.3f}"] if "mass" in rows else []
    parts += [f"{key} {rows[key].median():.3g}" for key in ("runs", "rounds", "time")]
    return f"{len(rows)} problems: {', '.join(parts)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--families", choices=GROUPS, default="all")
    parser.add_argument("--seed", type=int, default=100, help="the first of the seeds")
    parser.add_argument("--count", type=int, default=8, help="seeds for each family")
    parser.add_argument("--members", type=int)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the exact posteriors")
    parser.add_argument("--rows", type=Path, help="a folder for each problem's scores")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(given.seed, given.seed + given.count)
    method = {"members": given.members} if given.members else {}
    for part in given.parts or PARTS:
        problems = [Problem(n, s, part == "shift") for n in GROUPS[given.families] for s in seeds]
        score = Problem.packets if part == "packets" else partial(Problem.score, **method)
        rows = pd.DataFrame([score(each, given.cache) for each in problems])
        if given.rows:
            given.rows.mkdir(parents=True, exist_ok=True)
            rows.to_csv(given.rows / f"{part}.csv", index=False)
        for name, own in rows.groupby("family", sort=False):
            print(f"  {name}, {totals(own)}")
        for name, group in GROUPS.items():
            if group.keys() <= set(rows["family"]):
                print(f"{part}, {name}, {totals(rows[rows['family'].isin(group)])}", flush=True)


if __name__ == "__main__":
    main()
