"""`wdci` and `mud` beside scipy and the mud package, in CPU time on one core.

`python -m benchmarks.kernels [PART ...]`
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gaussian_kde, multivariate_normal
from threadpoolctl import threadpool_limits

import smud_ray as smud
from benchmarks.measure import ratios, report, run_peer, seconds
from benchmarks.peer_environment import peer_python

CHECKED = 400


def cloud(members: int) -> np.ndarray:
    """A QoI with three correlated components, wider than the observed density and off centre."""
    mixing = np.array([[4.0, 0.0, 0.0], [1.0, 3.0, 0.0], [-0.5, 0.5, 2.0]])
    return np.random.default_rng(members).standard_normal((members, 3)) @ mixing.T + 1


def wdci() -> None:
    def plain(qoi: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return gaussian_kde(qoi.T, weights=weights)(qoi.T)

    qoi = cloud(10_000)
    cases = {
        "equal weights": (qoi, None),
        "weights of an update": (qoi, multivariate_normal(np.zeros(3), 4).pdf(qoi)),
        "heavy tails": (np.sinh(qoi / 3), None),
    }
    for name, given in cases.items():
        miss = np.abs(smud.wdci(*given).predicted / plain(*given) - 1).max()
        theirs, ours = (partial(seconds, partial(way, *given)) for way in (plain, smud.wdci))
        work = f"wdci, 10,000 members, q = 3, {name}"
        report(f"{work}: scipy's time / ours", ratios(theirs, ours))
        report(f"{work}: largest miss", [miss])


def million() -> None:
    large, small = cloud(1_000_000), cloud(100_000)
    times = (partial(seconds, partial(smud.wdci, qoi)) for qoi in (large, small))
    report("wdci, 1,000,000 members / 100,000: time", ratios(*times, repeats=3))

    # scipy would take hours for all members. So it checks some, drawn as they count in E(r).
    found = smud.wdci(large)
    rows = np.random.default_rng(0).choice(len(large), CHECKED, p=found.ratios / found.ratios.sum())
    factors = found.predicted[rows] / gaussian_kde(large.T)(large[rows].T)
    logs = np.log(found.ratios[rows])
    misses = {"E(r)": factors - 1, "KL": factors * (logs + np.log(factors)) - logs}
    for name, terms in misses.items():
        miss = found.expected_ratio * np.abs(terms).mean()
        report(f"wdci, 1,000,000 members: miss of {name}", [miss])


def mud() -> None:
    rng, times, sigma = np.random.default_rng(0), np.linspace(0, 5, 500), 0.2

    def model(values: np.ndarray) -> np.ndarray:
        height, decay, slope = values.T[:, :, None]
        return (1 + 2 * height) * np.exp(-decay * times) + slope * np.sin(2 * times)

    samples = rng.random((10_000, 3))
    outputs, data = model(samples), rng.normal(model(np.array([[0.4, 0.6, 0.3]]))[0], sigma)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, samples=samples, outputs=outputs, data=data, sigma=sigma)
        for components in (1, 2, 3):
            solve = partial(smud.mud, samples, outputs, data, sigma, components)
            point, faster = solve().point, []
            for _ in range(3):
                peer = run_peer(peer_python(), "mud_solve.py", path, components)
                faster.append(peer["seconds"] / seconds(solve))
            work = f"one MUD solve, 10,000 × 500, q = {components}"
            report(f"{work}: the mud package's time / ours", faster)
        print(f"  At q = 3 it finds {np.round(peer['point'], 3)}, and we find {point.round(3)}.")


def main() -> None:
    parts = {part.__name__: part for part in (wdci, million, mud)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    with threadpool_limits(1):
        for name in parser.parse_args().parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
