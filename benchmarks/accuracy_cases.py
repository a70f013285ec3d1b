"""Problems with known answers, each scored for one method. No estimator sees a truth."""

import runpy
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smud_ray

MODELS = Path(__file__).parent.parent / "models"
Summary = dict[str, Any]


def run(
    model: Any,
    parameters: Any,
    data: Any,
    seed: int,
    method: Any = None,
    *,
    batched: bool = True,
    **more: Any,
) -> Any:
    """A batched model on a table whose columns are named for its outputs."""
    method = {"name": method} if isinstance(method, str) else method
    observations = {"file": pd.DataFrame(data), "time": "time", **more}
    study = smud_ray.Study({"python": model, "batched": batched}, parameters, observations, method)
    return smud_ray.run(study, seed=seed, address="inline")


def run_costly(model: Any, parameters: Any, data: Any, seed: int, method: Any, **more: Any) -> Any:
    """The same with one member a call, so that the method takes its runs to be dear."""

    def advance(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
        outputs, state = model({k: np.array([v]) for k, v in params.items()}, state, t0, times)
        return {name: values[0] for name, values in outputs.items()}, state

    return run(advance, parameters, data, seed, method, batched=False, **more)


def example(
    name: str, method: Any, data: Any, seed: int, study: str = "study.toml", **changes: Any
) -> Summary:
    """An example's study, with the paper's settings for `windowed`, on other data."""
    folder = MODELS / name
    paper = folder / "windowed.toml"
    tables = tomllib.loads((folder / study).read_text())
    tables["observations"] |= {"file": data, **changes}
    if not isinstance(method, str):
        tables["method"] = method
    if method == "windowed":
        tables["method"] = (
            tomllib.loads(paper.read_text())["method"] if paper.exists() else {"name": method}
        )
    return smud_ray.run(smud_ray.Study(**tables, folder=folder), None, seed, "inline").to_dict()


def table_of(summary: Summary, key: str) -> pd.DataFrame:
    """One of mud, mean, low and high: a row for each window, and a column for each parameter."""
    rows = [{n: p[key] for n, p in each["parameters"].items()} for each in summary["windows"]]
    return pd.DataFrame(rows, index=[each["end"] for each in summary["windows"]])


def covers(summary: Summary, truth: Any) -> pd.DataFrame:
    return (table_of(summary, "low") <= truth) & (table_of(summary, "high") >= truth)


def interval_score(summary: Summary, truth: Any) -> pd.DataFrame:
    """The width, plus 20 times any miss (Gneiting and Raftery, 2007), as a share of the truth."""
    low, high = table_of(summary, "low"), table_of(summary, "high")
    missed = (low - truth).clip(lower=0) + (-high + truth).clip(lower=0)
    return (high - low + 20 * missed) / np.abs(truth)


def forecast_of(summary: Summary, output: str, key: str = "mean") -> np.ndarray:
    return np.concatenate([each["forecast"][output][key] for each in summary["windows"]])


def linear(method: Any, seed: int) -> dict[str, float]:
    """How far the point and the covariance are from `linear_mud`, in its deviations."""
    rng = np.random.default_rng(seed)
    mean, spread = np.array([1.0, -2.0, 0.5]), np.array([1.0, 2.0, 0.5])
    patterns = np.linalg.qr(rng.standard_normal((40, 2))).Q
    directions = np.linalg.qr(rng.standard_normal((3, 2))).Q
    matrix = patterns * [20.0, 1.5] @ directions.T / spread
    data = matrix @ rng.normal(mean, spread) + rng.standard_normal(40)

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        return {"y": np.column_stack(list(params.values())) @ matrix[times.astype(int) - 1].T}, None

    priors = {f"x{i}": {"normal": [mean[i], spread[i]]} for i in range(3)}
    table = {"time": np.arange(1, 41), "y": data}
    result = run(advance, priors, table, seed, method, window=10, sigma=1)
    exact = smud_ray.linear_mud(patterns.T @ matrix, -patterns.T @ data, mean, np.diag(spread**2))
    white, members = np.linalg.inv(np.linalg.cholesky(exact.cov)), result.members()
    cov = np.cov(members[list(priors)].T, aweights=members["weight"], ddof=0)
    point = table_of(result.to_dict(), "mud").iloc[-1].to_numpy()
    return {
        "point": float(np.abs(white @ (point - exact.point)).max()),
        "covariance": float(np.abs(white @ cov @ white.T - np.eye(3)).max()),
    }


def oscillator(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """A damped oscillation. Its state is a complex amplitude."""
    start = params["height"] + 0j if state is None else state
    path = start[:, None] * np.exp(np.outer(1j * params["pace"] - params["damping"], times - t0))
    return {"y": path.real}, path[:, -1]


def calibration(method: Any, seed: int, sigma: Any) -> pd.Series:
    """How the last intervals hold a truth that was drawn from the prior."""
    rng = np.random.default_rng(seed)
    priors = {
        "height": {"lognormal": [0.0, 0.5]},
        "pace": {"uniform": [0.5, 3.0]},
        "damping": {"loguniform": [0.02, 0.5]},
    }
    truth = {
        "height": rng.lognormal(0, 0.5, 1),
        "pace": rng.uniform(0.5, 3, 1),
        "damping": np.exp(rng.uniform(np.log(0.02), np.log(0.5), 1)),
    }
    times = np.arange(1, 33) / 4
    data = {"time": times, "y": rng.normal(oscillator(truth, None, 0, times)[0]["y"][0], 0.1)}
    summary = run(oscillator, priors, data, seed, method, window=2, sigma=sigma).to_dict()
    values = pd.DataFrame(truth).iloc[0]
    return pd.Series(
        {
            "covered": covers(summary, values).iloc[-1].mean(),
            "score": interval_score(summary, values).iloc[-1].mean(),
        }
    )


def seirs(
    method: Any, seed: int, *, shifts: bool = True, outlier: bool = False, days: int = 364
) -> dict[str, Any]:
    """The demo's year, or one with its first values throughout."""
    demo, rng = runpy.run_path(str(MODELS / "seirs" / "demo.py")), np.random.default_rng(seed)
    regimes = demo["REGIMES"] if shifts else {0: demo["REGIMES"][0]}
    curve, sigma = demo["curve"](regimes, days), demo["SIGMA"]
    data = pd.DataFrame({"day": np.arange(1, len(curve) + 1), "infected": rng.normal(curve, sigma)})
    row = rng.integers(len(curve))
    data.loc[row, "infected"] += 10 * sigma * rng.choice([-1, 1]) * outlier
    summary = example("seirs", method, data, seed)
    point = table_of(summary, "mud")
    truth = pd.DataFrame(regimes).T.reindex(point.index, method="ffill")
    flagged = [each["index"] for each in summary["windows"] if each["drift"]]
    misses = (forecast_of(summary, "infected") - curve).reshape(len(point), -1) / sigma
    score: dict[str, Any] = {
        "alarms": len(flagged),
        "dated": sum(
            any(abs(each["time"] - day) <= 10 for each in summary["changes"])
            for day in list(regimes)[1:]
        ),
        "at outlier": sum(index - row // 14 in (1, 2) for index in flagged),
        "R0 error": (point.beta / point.gamma / (truth.beta / truth.gamma) - 1).abs().median(),
        "forecast": np.median(np.sqrt((misses**2).mean(axis=1))),
        "work": summary["member_windows"],
        "score": interval_score(summary, truth)[["beta", "gamma"]].to_numpy().mean(),
        "KL peaks": np.argmax([each["kl"] or 0 for each in summary["windows"]]) + 1 in flagged,
        **covers(summary, truth)[["beta", "gamma"]].mean(),
    }
    for number, (day, first, last) in enumerate([(25, 2, 5), (150, 11, 12)], start=1):
        change = next((c for c in summary["changes"] if first <= c["window"] <= last), None)
        score[f"found {number}"] = any(first <= index <= last for index in flagged)
        score[f"dated {number}"] = bool(change and abs(change["time"] - day) <= 10)
        score[f"named {number}"] = bool(change and "beta" in change["parameters"])
    return score


def heat(method: str, seed: int) -> dict[str, float]:
    """Beside least squares on all data, by Gauss-Newton on the same solver."""
    from benchmarks import heat_peer

    truth, data = heat_peer.problem(seed)
    summary = example("heat", method, data, seed)
    best, values = np.zeros(len(truth)), data.drop(columns="time").to_numpy().ravel()
    for _ in range(3):
        outputs = heat_peer.dolfinx(best + 0.01 * np.eye(len(best) + 1, len(best), -1))
        best += np.linalg.lstsq((outputs[1:] - outputs[0]).T / 0.01, values - outputs[0])[0]
    return {
        "error": heat_peer.error(table_of(summary, "mud").iloc[-1].to_numpy(), seed),
        "least squares": heat_peer.error(best, seed),
        "covered": covers(summary, truth).iloc[-1].mean(),
        "score": (interval_score(summary, truth).iloc[-1] * np.abs(truth)).mean(),
        "work": summary["member_windows"],
    }


def flu(method: str, seed: int, folder: Path) -> dict[str, float]:
    """The worst edge of the last intervals, in widths of a fine grid's."""
    grid = pd.DataFrame({"beta": [1.627, 1.716], "gamma": [0.418, 0.473]})
    summary = example("flu", method, next((folder / "flu").glob("*.csv")), seed)
    edges = np.array([table_of(summary, key).iloc[-1] for key in ("low", "high")])
    worst = ((edges - grid).abs() / grid.diff().iloc[1]).max(axis=None)
    return {"edge": worst, "alarms": len(summary["changes"]), "work": summary["member_windows"]}


def italy(method: str, seed: int, folder: Path, end: str = "2021-01-01") -> dict[str, float]:
    """The mean absolute error of the next week's forecast, from the fourth week on."""
    file = next((folder / "italy").glob("*.csv"))
    summary = example("hospital", method, file, seed, "italy.toml", end=end)
    low, mean, high = (forecast_of(summary, "beds", key)[21:] for key in ("low", "mean", "high"))
    later = pd.read_csv(file)["totale_ospedalizzati"].to_numpy()[22 : 22 + len(mean)]
    return {
        "error": np.abs(mean / later - 1).mean(),
        "covered": ((low <= later) & (later <= high)).mean(),
        "alarms": len(summary["changes"]),
    }


def heater(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """Cp dT/dt = Ua (22.84 − T) + 1.6."""
    final = 22.84 + 1.6 / params["Ua"]
    left = (22.84 if state is None else state) - final
    path = final[:, None] + left[:, None] * np.exp(
        -np.outer(params["Ua"] / params["Cp"], times - t0)
    )
    return {"T1": path}, path[:, -1]


def tclab(method: Any, seed: int, folder: Path, sigma: Any, window: float = 100) -> dict[str, Any]:
    data = pd.read_csv(folder / "tclab" / "tclab_step_test.csv").rename(columns={"Time": "time"})
    priors = {"Ua": {"uniform": [0.01, 0.1]}, "Cp": {"uniform": [1.0, 20.0]}}
    summary = run(heater, priors, data[1:], seed, method, window=window, sigma=sigma).to_dict()
    return {
        "error": abs(table_of(summary, "mud")["Ua"].iloc[-1] / 0.04054 - 1),
        "warned": any(each["kind"] == "correlated_residuals" for each in summary["warnings"]),
        "alarms": len(summary["changes"]),
    }


def basin(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """A level that relaxes towards inflow / drain, with a daily swing in the inflow."""
    inflow, drain = params["inflow"][:, None], params["drain"][:, None]

    def settled(time: Any) -> Any:
        return inflow * (1 / drain + (drain * np.sin(time) - np.cos(time)) / (1 + drain**2))

    left = (0.0 if state is None else state[:, None]) - settled(t0)
    level = settled(times) + left * np.exp(-drain * (times - t0))
    return {"level": level}, level[:, -1]


def shifting(method: Any, seed: int) -> dict[str, Any]:
    """A truth, the day of a shift, the parameters that move and their new values, all from the
    prior.
    """
    rng, spans = np.random.default_rng(seed), {"inflow": (0.5, 2.5), "drain": (0.1, 1.0)}
    before = {name: rng.uniform(*span, 1) for name, span in spans.items()}
    moved, day = rng.permutation(list(spans))[: rng.integers(1, 3)], int(rng.integers(9, 32))
    after = before | {name: rng.uniform(*spans[name], 1) for name in moved}
    early, state = basin(before, None, 0, np.arange(1, day + 1))
    late, _ = basin(after, state, day, np.arange(day + 1, 49))
    data = {
        "time": np.arange(1, 49),
        "level": rng.normal(np.append(early["level"], late["level"]), 0.1),
    }
    priors = {name: {"uniform": span} for name, span in spans.items()}
    summary = run(basin, priors, data, seed, method, window=8, sigma=0.1).to_dict()
    truth, first = (
        pd.DataFrame(after).iloc[0],
        min([c["window"] for c in summary["changes"]], default=7),
    )
    return {
        "flagged": first < 7,
        "covered": covers(summary, truth).iloc[first - 1 :].mean(axis=None),
        "score": interval_score(summary, truth).iloc[first - 1 :].mean(axis=None),
    }


def stream(method: Any, seed: int, changes: int, windows: int = 12) -> dict[str, Any]:
    """The inflow jumps in the middle of every stretch of so many windows."""
    rng, state, levels = np.random.default_rng(seed), None, []
    days = 8 * windows * (np.arange(changes) + 0.5) + rng.integers(8, size=changes)
    edges = [0, *days, 8 * windows * changes]
    inflows = 1.5 + (-1) ** np.arange(changes + 1) * rng.uniform(0.2, 0.6, changes + 1)
    for first, last, inflow in zip(edges, edges[1:], inflows, strict=False):
        truth = {"inflow": np.array([inflow]), "drain": np.array([0.4])}
        outputs, state = basin(truth, state, first, np.arange(first + 1, last + 1))
        levels.append(outputs["level"][0])
    data = {"time": np.arange(1, edges[-1] + 1), "level": rng.normal(np.concatenate(levels), 0.1)}
    priors = {"inflow": {"uniform": [0.5, 2.5]}, "drain": {"uniform": [0.1, 1.0]}}
    summary = run(basin, priors, data, seed, method, window=8, sigma=0.1).to_dict()
    ends = table_of(summary, "mud").index
    truth = pd.DataFrame({"inflow": inflows[np.searchsorted(days, ends)], "drain": 0.4}, ends)
    return {
        "work": summary["member_windows"],
        "alarms": sum(each["drift"] for each in summary["windows"]),
        "dated": sum(any(abs(c["time"] - day) <= 2 for c in summary["changes"]) for day in days),
        "covered": covers(summary, truth).to_numpy().mean(),
    }
