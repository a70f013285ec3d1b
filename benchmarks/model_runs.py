"""Model runs spent beside ES-MDA, IBIS, PyVBMC and least squares. smud-ray has its defaults.

`python -m benchmarks.model_runs [PART ...] [--data FOLDER] [--seeds N] [--search]`

Costs are in whole runs. A whole run takes one set of parameters through all the windows.
"""

import argparse
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import smud_ray as smud
from benchmarks import flu_peer, heat_peer, nist_peer, vbmc_peer
from benchmarks.measure import report, spread

FIRST_SEED = 7000


def outcome(result: Any) -> tuple[float, np.ndarray, int]:
    """Whole runs; each parameter's mean, low and high after the last window; and the rounds."""
    summary = result.to_dict()
    last = summary["windows"][-1]["parameters"].values()
    found = np.array([[each[key] for key in ("mean", "low", "high")] for each in last])
    return summary["member_windows"] / len(summary["windows"]), found, summary["rounds"]


def show(name: str, runs: Sequence[float], errors: Sequence[float], more: str = "") -> None:
    print(f"  {name}: {spread(list(runs))} runs, error {spread(list(errors))}{more}", flush=True)


def ours(case: vbmc_peer.Case, seeds: range) -> tuple[np.ndarray, float]:
    """The whole runs of each seed, and the median error."""
    runs, summaries, rounds = zip(*(outcome(case.ours(seed)) for seed in seeds), strict=True)
    errors = [case.exact.error(summary) for summary in summaries]
    show("smud-ray", runs, errors, f", in {spread(rounds)} rounds")
    return np.array(runs), float(np.median(errors))


def esmda(seeds: range) -> None:
    """On heat. ES-MDA is always tuned, and on the very seeds that judge it, which favours it."""
    tables, found = tomllib.loads((heat_peer.FOLDER / "study.toml").read_text()), []
    for seed in seeds:
        tables["observations"]["file"] = heat_peer.problem(seed)[1]
        study = smud.Study(**tables, folder=heat_peer.FOLDER)
        cost, summary, _ = outcome(smud.run(study, seed=seed, address="inline"))
        found.append((cost, heat_peer.error(summary[:, 0], seed)))
    costs, errors = np.array(found).T
    show("smud-ray", costs, [errors.mean()])

    def compare(name: str, setting: heat_peer.Setting, error: float) -> None:
        show(f"ES-MDA {setting}", [setting.cost], [error])
        report(f"heat, {name}: its runs / ours", setting.cost / costs)

    with heat_peer.esmda() as smooth:
        standard = heat_peer.errors(smooth, heat_peer.STANDARD, seeds).mean()
        compare("ES-MDA", heat_peer.STANDARD, standard)
        allowed = heat_peer.NO_WORSE * max(standard, errors.mean())
        tune = partial(heat_peer.tune, smooth, seeds, allowed)
        compare("ES-MDA with its members tuned", *tune((4,)))
        compare("ES-MDA with members and passes tuned", *tune((1, 2, 3, 4)))
        compare("the same, given balanced draws", *tune((1, 2, 3, 4), balanced=True))


def ibis(seeds: range, search: bool) -> None:
    """On flu."""
    costs, error = ours(vbmc_peer.flu(), seeds)
    settings = flu_peer.search(range(1000, 1012)) if search else flu_peer.BEST
    frontier = flu_peer.scores(settings, seeds)
    for score in frontier:
        show(f"IBIS, {score.setting}", [score.cost], [score.error])
    report("flu, IBIS at our error: its runs / ours", flu_peer.cost_at(error, frontier) / costs)


def vbmc(seeds: range) -> None:
    """On flu and the aquifer. Only a benchmark can stop it at our error, which favours it."""
    for name, make in (("flu", vbmc_peer.flu), ("aquifer", vbmc_peer.wells)):
        print(f"  {name}")
        costs, error = ours(case := make(), seeds)
        with vbmc_peer.vbmc(case) as infer:
            for start, fitted in (("a least-squares fit", True), ("the prior", False)):
                paths = [infer(fitted, seed) for seed in seeds]
                runs, errors = np.transpose([path[-1] for path in paths])
                show(f"PyVBMC from {start}", runs, errors)
                report(f"{name}, PyVBMC from {start}: its runs / ours", runs / costs)
                first = [min(path[path[:, 1] <= error, 0], default=np.inf) for path in paths]
                report(f"{name}, the same: its runs until it first has our error", first)


def nist(seeds: range, folder: Path | None) -> None:
    """Least squares is tuned for each problem, on the seeds that judge it."""
    if folder is None:
        print("  not measured, since it needs --data")
        return

    def fits(name: str, found: Sequence[nist_peer.Fit], more: str = "") -> None:
        show(name, *zip(*found, strict=True), f", {sum(fit.right for fit in found)} right{more}")

    for name in nist_peer.NIST:
        problem = nist_peer.Problem(folder, name)
        (method, ftol), found = problem.tuned(seeds)
        fits(f"{name}, least squares ({method}, ftol {ftol:g})", found)
        for windows in (1, 5):
            found, held, warned = zip(*(problem.ours(seed, windows) for seed in seeds), strict=True)
            silent = sum(not (a or b) for a, b in zip(held, warned, strict=True))
            more = f", {sum(held)} held by the intervals, {silent} missed with no warning"
            fits(f"{name}, smud-ray, windows: {windows}", found, more)


def main() -> None:
    counts = {"esmda": 10, "ibis": 10, "vbmc": 3, "nist": 3}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(counts))
    parser.add_argument("--data", type=Path, help="holds the folder nist")
    parser.add_argument("--seeds", type=int, help="how many; each part has its own default")
    parser.add_argument("--search", action="store_true", help="find IBIS's best settings anew")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(counts):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(counts)}")
    parts = {
        "esmda": esmda,
        "ibis": partial(ibis, search=given.search),
        "vbmc": vbmc,
        "nist": partial(nist, folder=given.data),
    }
    with threadpool_limits(1):
        for name in given.parts or parts:
            seeds = range(FIRST_SEED, FIRST_SEED + (given.seeds or counts[name]))
            print(f"{name}, {len(seeds)} seeds from {FIRST_SEED}", flush=True)
            parts[name](seeds)


if __name__ == "__main__":
    main()
