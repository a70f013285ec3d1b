"""Problems that test how few runs are needed. No estimator sees a truth."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, solveh_banded

from benchmarks.accuracy_cases import covers, interval_score, run_costly, table_of

AQUIFER = {
    "k_west": {"loguniform": [1, 100]},
    "k_east": {"loguniform": [1, 100]},
    "ss": {"loguniform": [2e-5, 2e-3]},
    "recharge": {"uniform": [0, 2]},
}
AQUIFER_TRUTH = {"k_west": 12.0, "k_east": 4.0, "ss": 2e-4, "recharge": 0.4}
# The first is that of models/aquifer. The others move the heads about as much.
AQUIFER_SHIFTS = [
    ("recharge", 1.2, 15),
    ("k_east", 5.5, 12),
    ("k_west", 7.0, 18),
    ("recharge", 1.0, 8),
]


def kinds_of(summary: dict[str, Any]) -> set[str]:
    return {each["kind"] for each in summary["warnings"]}


def conductances(field: np.ndarray) -> np.ndarray:
    """The five-point matrix of a square grid, with harmonic means across faces."""
    cells = np.arange(field.size).reshape(field.shape)
    matrix = np.zeros((field.size, field.size))
    for a, b in ((cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])):
        matrix[a, b] = matrix[b, a] = -2 / (1 / field.flat[a] + 1 / field.flat[b])
    return matrix - np.diag(matrix.sum(axis=1))


def aquifer(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """The heads of models/aquifer, by finite differences with implicit steps of a day."""
    inner = np.flatnonzero(np.arange(100) % 10)
    wells, heads, ends = np.searchsorted(inner, [22, 74, 46, 19]), [], []
    for i, (west, east, ss, recharge) in enumerate(zip(*map(params.get, AQUIFER), strict=True)):
        flow = conductances(20 * np.tile(np.repeat([west, east], 5), (10, 1)))[np.ix_(inner, inner)]
        storage, source = ss * 20 * 100**2, recharge * 10 - 1000.0 * (inner == 47)
        factor, rise = cho_factor(flow + storage * np.eye(90)), 0 if state is None else state[i]
        for days in np.diff(times, prepend=t0).round().astype(int):
            for _ in range(days):
                rise = cho_solve(factor, storage * rise + source, check_finite=False)
            heads.append(20 + rise[wells])
        ends.append(rise)
    return {"head": np.reshape(heads, (len(ends), len(times), 4))}, np.array(ends)


def aquifer_data(seed: int, shift: Any = None, truth: Any = None) -> tuple[pd.DataFrame, Any]:
    """30 days of four wells, and the truth at their end."""
    name, value, day = shift or ("ss", (truth or AQUIFER_TRUTH)["ss"], 15)
    truth, days = dict(truth or AQUIFER_TRUTH), np.arange(1.0, 31)
    early, state = aquifer({k: [v] for k, v in truth.items()}, None, 0, days[:day])
    truth[name] = value
    late, _ = aquifer({k: [v] for k, v in truth.items()}, state, day, days[day:])
    heads = np.random.default_rng(seed).normal(np.vstack([early["head"][0], late["head"][0]]), 0.02)
    columns = {f"head_{i + 1}": heads[:, i] for i in range(4)}
    return pd.DataFrame({"time": days, **columns}), pd.Series(truth)


def wells(method: Any, seed: int, shift: Any = None) -> dict[str, Any]:
    data, truth = aquifer_data(seed, shift)
    summary = run_costly(aquifer, AQUIFER, data, seed, method, window=5, sigma=0.02).to_dict()
    found = summary["changes"]
    right = shift and len(found) == 1 and found[0]["parameters"] == [shift[0]]
    return {
        "work": summary["member_windows"],
        "rounds": summary["rounds"] / len(summary["windows"]),
        "covered": covers(summary, truth).iloc[-1].mean(),
        "score": interval_score(summary, truth).iloc[-1].mean(),
        "KL peaks": bool(found)
        and np.argmax([each["kl"] or 0 for each in summary["windows"]]) + 1 == found[0]["window"],
        "alarms": len(found),
        "right": bool(right and abs(found[0]["time"] - shift[2]) <= 1.5),
        "cut": any("search for a change" in each["message"] for each in summary["warnings"]),
        "warned": bool(summary["warnings"]),
    }


def _u(low: float, high: float) -> dict[str, Any]:
    return {"uniform": [low, high], "drifts": False}


def _l(low: float, high: float) -> dict[str, Any]:
    return {"loguniform": [low, high], "drifts": False}


def _bell(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * np.exp(-(((x - centre) / width) ** 2))


def _cycle(x: Any, period: Any, a: Any, b: Any) -> Any:
    return a * np.cos(2 * np.pi * x / period) + b * np.sin(2 * np.pi * x / period)


def _ratio(x: Any, above: Any, below: Any) -> Any:
    return sum(c * x**i for i, c in enumerate(above)) / (
        1 + sum(c * x ** (i + 1) for i, c in enumerate(below))
    )


NIST = {
    "Misra1a": (lambda x, b: b[0] * (1 - np.exp(-b[1] * x)), [_u(100, 1000), _l(1e-5, 1e-2)]),
    "Kirby2": (
        lambda x, b: _ratio(x, b[:3], b[3:]),
        [_u(0, 5), _u(-0.5, 0), _u(0, 0.01), _u(-0.005, 0), _l(3e-6, 1e-4)],
    ),
    "Hahn1": (
        lambda x, b: _ratio(x, b[:4], b[4:]),
        [
            _u(0, 20),
            _u(-2, 0),
            _l(1e-3, 0.1),
            _u(-2e-5, 0),
            _u(-0.1, 0),
            _l(5e-5, 2e-3),
            _u(-2e-6, 0),
        ],
    ),
    "Lanczos3": (
        lambda x, b: sum(b[i] * np.exp(-b[i + 1] * x) for i in (0, 2, 4)),
        [_l(0.01, 3), _u(0.1, 2), _l(0.2, 10), _u(2, 6), _l(0.5, 10), _u(4, 10)],
    ),
    "Gauss1": (
        lambda x, b: b[0] * np.exp(-b[1] * x) + _bell(x, *b[2:5]) + _bell(x, *b[5:]),
        [
            _u(50, 200),
            _l(1e-3, 0.05),
            _u(30, 200),
            _u(40, 110),
            _u(5, 50),
            _u(30, 200),
            _u(130, 210),
            _u(5, 50),
        ],
    ),
    "ENSO": (
        lambda x, b: b[0] + _cycle(x, 12, *b[1:3]) + _cycle(x, *b[3:6]) + _cycle(x, *b[6:]),
        [
            _u(5, 20),
            _u(-5, 5),
            _u(-5, 5),
            _u(33, 60),
            _u(-5, 5),
            _u(-5, 5),
            _u(18, 32),
            _u(-5, 5),
            _u(-5, 5),
        ],
    ),
}


def nist_file(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, increasing; y; and the certified values with their deviations, (2, p)."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"b\d+ =.*?(\S+)\s+(\S+)\s*$", text, re.MULTILINE), dtype=float)
    y, x = np.array(text.rsplit("Data:", 1)[1].split()[2:], dtype=float).reshape(-1, 2).T
    return np.sort(x), y[np.argsort(x, kind="stable")], certified.T


def nist(
    method: Any, seed: int, folder: Path, name: str, windows: int, **more: Any
) -> dict[str, Any]:
    """Time is x + 1, since some of the files begin at x = 0."""
    (formula, priors), (x, y, (certified, _)) = NIST[name], nist_file(folder, name)

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        return {"y": formula(times - 1, [each[:, None] for each in params.values()])}, None

    ends = [part[-1] + 1 for part in np.array_split(x, windows)]
    priors = {f"b{i + 1}": prior for i, prior in enumerate(priors)}
    summary = run_costly(
        advance, priors, {"time": x + 1, "y": y}, seed, method, window=ends, **more
    ).to_dict()
    held = covers(summary, certified).iloc[-1].all()
    return {
        "held": held,
        "silent": not held and not summary["warnings"],
        "runs": summary["member_windows"] / windows,
        "unconverged": "not_converged" in kinds_of(summary),
    }


@cache
def _darcy_grid(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes of a Matérn-like field of deviation 1, 30 sensors and 5 wells, on 16 × 16 cells."""
    line = (np.arange(16) + 0.5) / 16
    waves = np.cos(np.pi * np.outer(np.arange(16), line))
    waves /= np.sqrt((waves**2).mean(axis=1, keepdims=True))
    variances = (
        9 + np.pi**2 * np.add.outer(np.arange(16) ** 2, np.arange(16) ** 2)
    ).ravel() ** -2.0
    order = np.argsort(-variances, kind="stable")[1 : size + 1]
    modes = (
        np.kron(waves, waves)[order] * np.sqrt(variances[order] / variances[order].sum())[:, None]
    )
    sensors = np.random.default_rng(0).choice(256, 30, replace=False)
    return modes, sensors, np.array([68, 75, 136, 180, 187])


def darcy(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
    """Steady heads, fixed at the edges. Time counts the pumping tests."""
    modes, sensors, pumps = _darcy_grid(params["xi"].shape[1])
    sources, heads = np.eye(256)[:, pumps[times.astype(int) - 1]], []
    for field in np.exp(params["xi"] @ modes).reshape(-1, 16, 16):
        padded, band = np.pad(1 / field, 1), np.zeros((17, 16, 16))
        across = 2 / (padded[1:-1, 1:] + padded[1:-1, :-1])
        down = 2 / (padded[1:, 1:-1] + padded[:-1, 1:-1])
        band[0] = across[:, 1:] + across[:, :-1] + down[1:] + down[:-1]
        band[1, :, :-1], band[16, :-1] = -across[:, 1:-1], -down[1:-1]
        heads.append(solveh_banded(band.reshape(17, 256), sources, lower=True)[sensors].T)
    return {"head": np.array(heads)}, None


def field(method: Any, seed: int, size: int, sigma: float = 0.002) -> dict[str, Any]:
    """Beside damped Gauss-Newton on all the data, with the same prior."""
    rng, times, modes = np.random.default_rng(seed), np.arange(1.0, 6), _darcy_grid(size)[0]
    truth = rng.standard_normal(size)

    def heads(points: np.ndarray) -> np.ndarray:
        return darcy({"xi": points}, None, 0, times)[0]["head"].reshape(len(points), -1)

    data = rng.normal(heads(truth[None])[0], sigma)
    table = {"time": times} | {
        f"head_{i + 1}": column for i, column in enumerate(data.reshape(5, 30).T)
    }
    priors = {"xi": {"normal": [0, 1], "size": size, "drifts": False}}
    summary = run_costly(darcy, priors, table, seed, method, window=1, sigma=sigma).to_dict()

    def misfit(point: np.ndarray, outputs: np.ndarray) -> float:
        return float((((data - outputs) / sigma) ** 2).sum() + point @ point)

    best, runs, gain = np.zeros(size), 1, np.inf
    here = heads(best[None])[0]
    while gain > 1:
        slopes = (heads(best + 1e-4 * np.eye(size)) - here) / 1e-4 / sigma
        step = np.linalg.solve(
            slopes @ slopes.T + np.eye(size), slopes @ (data - here) / sigma - best
        )
        runs += size
        for share in 0.5 ** np.arange(12):
            there, runs = heads((best + share * step)[None])[0], runs + 1
            if (gain := misfit(best, here) - misfit(best + share * step, there)) > 0:
                best, here = best + share * step, there
                break
    errors = [
        np.linalg.norm((each - truth) @ modes)
        for each in (table_of(summary, "mud").iloc[-1].to_numpy(), best)
    ]
    return {
        "error": errors[0] / errors[1],
        "runs": summary["member_windows"] / 5 / runs,
        "covered": covers(summary, truth).iloc[-1].mean(),
        "warned": bool(kinds_of(summary) - {"uninformed"}),
    }


def predation(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """Lotka and Volterra's equations, for the logarithms, by Runge-Kutta in steps of 0.1."""
    now = np.log([params["prey"], params["predators"]]) if state is None else state.T

    def change(logs: np.ndarray) -> np.ndarray:
        prey, predators = np.exp(np.minimum(logs, 20))
        return np.array(
            [params["birth"] - params["hunt"] * predators, params["feed"] * prey - params["death"]]
        )

    path = []
    for span in np.diff(times, prepend=t0):
        for _ in range(count := max(1, round(span / 0.1))):
            step = span / count
            k1 = change(now)
            k2 = change(now + step / 2 * k1)
            k3 = change(now + step / 2 * k2)
            now = now + step / 6 * (k1 + 2 * (k2 + k3) + change(now + step * k3))
        path.append(np.exp(np.minimum(now, 20)))
    return dict(zip(("hares", "lynx"), np.transpose(path, (1, 2, 0)), strict=True)), now.T


def predators(method: Any, seed: int, window: float = 5) -> dict[str, Any]:
    """Two cycles. It is on the right peak if every truth is within a width of its interval."""
    truth = {
        "birth": 0.55,
        "hunt": 0.028,
        "death": 0.8,
        "feed": 0.024,
        "prey": 33.0,
        "predators": 6.0,
    }
    ranges = [(0.1, 2), (0.005, 0.1), (0.1, 2), (0.005, 0.1), (5, 100), (1, 50)]
    priors = {name: {"loguniform": span} for name, span in zip(truth, ranges, strict=True)}
    rng, times = np.random.default_rng(seed), np.arange(1, 41) / 2
    exact = predation({k: np.array([v]) for k, v in truth.items()}, None, 0, times)[0]
    data = {"time": times} | {name: rng.normal(values[0], 3) for name, values in exact.items()}
    summary = run_costly(predation, priors, data, seed, method, window=window, sigma=3).to_dict()
    low, high = (table_of(summary, key).iloc[-1] for key in ("low", "high"))
    near = (pd.Series(truth) - (low + high) / 2).abs() < 1.5 * (high - low)
    return {
        "work": summary["member_windows"],
        "right": near.all() and not summary["changes"],
        "covered": covers(summary, pd.Series(truth)).iloc[-1].mean(),
    }
