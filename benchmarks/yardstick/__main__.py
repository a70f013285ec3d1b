"""The default method beside exact posteriors: `python -m benchmarks.yardstick [PART ...]`."""

import argparse
import logging
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measure import spread
from benchmarks.yardstick import kinds
from benchmarks.yardstick.families import ASIDE, DEVELOPMENT, FAMILIES
from benchmarks.yardstick.kicked import KICKED, KickedProblem
from benchmarks.yardstick.problems import Problem

GROUPS = {"development": DEVELOPMENT, "aside": ASIDE, "all": FAMILIES}
KINDS = {name: getattr(kinds, name) for name in ("ramp", "pair", "sensor", "louder", "detectable")}
# Whether there is a shift, and whether the study declares the process noise.
KICKS = {"kicked": (False, True), "kicked-shift": (True, True), "undeclared": (False, False)}
PARTS = ("steady", "shift", "packets", *KINDS, *KICKS)
_SHARES = ("silent", "wrong", "wide", "doubted", "alarmed", "found", "named", "covered", "inside")


def totals(rows: pd.DataFrame) -> str:
    """Shares and the mass are means, and costs are medians."""
    if "ratio" in rows:
        return (
            f"{len(rows)} problems: ratio of widths {spread(rows['ratio'].tolist())}, "
            f"{(rows['ratio'] > 1.5).sum()} over 1.5; "
            f"{rows['alarms'].sum()} false alarms in {rows['tested'].sum()} windows"
        )
    rows = rows.assign(alarmed=rows["changes"] > 0) if "mass" in rows else rows
    parts = [f"{key} {100 * rows[key].mean():.1f}%" for key in _SHARES if key in rows]
    parts += [f"{key} {rows[key].mean():.3f}" for key in ("mass", "error") if key in rows]
    parts += [
        f"{key} {rows[key].median():.4g}" for key in ("runs", "rounds", "time") if key in rows
    ]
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
        if part in KICKS:
            rows = pd.DataFrame(
                [KickedProblem(n, s, *KICKS[part]).score() for n in KICKED for s in seeds]
            )
            print(f"{part}, {totals(rows)}")
        else:
            rows = pd.DataFrame([KINDS.get(part, score)(each, given.cache) for each in problems])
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
