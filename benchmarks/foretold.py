"""The runs that `smud check` foretells, beside those spent: `python -m benchmarks.foretold`.

Each example runs on data with no shift. The aquifer is its stand-in in Python.
"""

import argparse
import tempfile
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smud_ray as smud
from benchmarks.costly_cases import AQUIFER, aquifer, aquifer_data
from benchmarks.measure import spread
from smud_ray.examples import Example
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of


def example(name: str, folder: Path, seed: int, **model: Any) -> smud.Study:
    Example.named(name).write(folder, seed, "inline")
    tables = tomllib.loads((folder / "study.toml").read_text())
    return smud.Study(**tables | {"model": tables["model"] | model}, folder=folder)


def calm_seirs(folder: Path, seed: int) -> smud.Study:
    study, demo = example("seirs", folder, seed), Example.named("seirs").hooks
    infected = np.random.default_rng(seed).normal(
        demo["curve"]({0: demo["REGIMES"][0]}), demo["SIGMA"]
    )
    table = pd.DataFrame({"day": np.arange(1, len(infected) + 1), "infected": infected})
    table.to_csv(folder / "observations.csv", index=False)
    return study


def wells(folder: Path, seed: int, *, restart: bool = True) -> smud.Study:
    data = {"file": aquifer_data(seed)[0], "time": "time", "window": 5, "sigma": 0.02}
    return smud.Study({"python": aquifer, "batched": True, "restart": restart}, AQUIFER, data)


CASES: dict[str, Callable[[Path, int], smud.Study]] = {
    "aquifer": wells,
    "aquifer-from-0": partial(wells, restart=False),
    "flu": partial(example, "flu"),
    "heat": partial(example, "heat"),
    "hospital": partial(example, "hospital"),
    "seirs": calm_seirs,
    "tank": partial(example, "tank"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 103), metavar=("FROM", "TO"))
    given = parser.parse_args()
    for name in given.cases or CASES:
        spent, inside = [], 0
        for seed in range(*given.seeds):
            with tempfile.TemporaryDirectory() as folder:
                study = CASES[name](Path(folder), seed)
                low, high = check(spec_of(study))["cost"]["member_windows"]
                summary = smud.run(study, seed=seed, address="inline").to_dict()
            spent.append(summary["member_windows"])
            inside += low <= spent[-1] <= high
        print(
            f"{name:<16} foretold {low:,} to {high:,}; spent {spread(spent)}; "
            f"inside in {inside} of {len(spent)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
