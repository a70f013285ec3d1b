"""Halves and doubles each constant of `pooled`: `python -m benchmarks.yardstick.sensitivity`."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.yardstick.__main__ import totals
from benchmarks.yardstick.families import DEVELOPMENT
from benchmarks.yardstick.problems import Problem
from smud_ray.inference.emulator.selection import KERNEL
from smud_ray.inference.pooled.constants import CHANGES, SAMPLING, SEARCH, WAVES

CONSTANTS = {
    f"{type(group).__name__}.{each.name}": (group, each)
    for group in (WAVES, SAMPLING, SEARCH, KERNEL, CHANGES)
    for each in fields(group)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CONSTANT", help=", ".join(CONSTANTS))
    parser.add_argument("--count", type=int, default=2, help="seeds for each family")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the exact posteriors")
    given = parser.parse_args()
    logging.disable(logging.WARNING)

    def show(setting: str, group: Any) -> None:
        """Those of the changes are judged on records with a shift."""
        problems = [
            Problem(name, place % 2 + seed, group is CHANGES)
            for place, name in enumerate(DEVELOPMENT)
            for seed in range(given.count)
        ]
        rows = pd.DataFrame([each.score(given.cache) for each in problems])
        print(f"{setting}, {totals(rows)}, mean runs {rows['runs'].mean():.0f}", flush=True)

    chosen = {name: CONSTANTS[name] for name in given.names or CONSTANTS}
    for group in {group is CHANGES: group for group, _ in chosen.values()}.values():
        show("as they are", group)
    for name, (group, constant) in chosen.items():
        for factor in (0.5, 2):
            value = constant.type(factor * constant.default)
            object.__setattr__(group, constant.name, value)
            show(f"{name} = {value}", group)
        object.__setattr__(group, constant.name, constant.default)


if __name__ == "__main__":
    main()
