"""Twins with noise of each kind, and real records. No estimator sees a truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import smud_ray
from benchmarks.accuracy_cases import covers, forecast_of, run, table_of

TIMES, SIGMA = np.arange(1.0, 201), 0.2
# Each is positive, and has a level that may shift.
TWINS = {
    "linear": (
        lambda t, level, swing: level + swing * np.sin(t / 3),
        {"level": {"uniform": [1.0, 9.0]}, "swing": {"uniform": [0.0, 2.0]}},
        {"level": 3.0, "swing": 1.0},
    ),
    "curved": (
        lambda t, level, pace: level * (1.1 - np.exp(-pace * t)),
        {"level": {"uniform": [1.0, 9.0]}, "pace": {"loguniform": [0.005, 0.5]}},
        {"level": 3.0, "pace": 0.04},
    ),
}
NOISES = (
    "white",
    "AR(1) 0.5",
    "AR(1) 0.9",
    "Student's t",
    "10% of the signal",
    "shared",
    "slow error",
)
KINDS = ("poisson", "negative_binomial", "lognormal", "censored")


def autoregressive(rng: np.random.Generator, correlation: float, count: int) -> np.ndarray:
    shocks = rng.normal(0, np.sqrt(1 - correlation**2), count)
    shocks[0] = rng.standard_normal()
    return lfilter([1], [1, -correlation], shocks)


def readings(noise: str, exact: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n, sensors)."""
    white, count = rng.standard_normal(len(exact)), len(exact)
    if noise == "shared":
        common = np.sqrt(0.8) * white[:, None] + np.sqrt(0.2) * rng.standard_normal((count, 4))
        return exact[:, None] + SIGMA * common
    if noise.startswith("AR"):
        return (exact + SIGMA * autoregressive(rng, float(noise.split()[1]), count))[:, None]
    draws = {
        "Student's t": lambda: exact + SIGMA * rng.standard_t(3, count) / np.sqrt(3),
        "10% of the signal": lambda: exact * (1 + 0.1 * white),
        "slow error": lambda: exact + SIGMA * (white + 0.5 * autoregressive(rng, 0.95, count)),
        "poisson": lambda: rng.poisson(exact),
        "negative_binomial": lambda: rng.negative_binomial(4, 4 / (4 + exact)),
        "lognormal": lambda: exact * np.exp(SIGMA * white),
    }
    return draws.get(noise, lambda: exact + SIGMA * white)()[:, None]


def twin(
    method: Any, seed: int, model: str, noise: str, *, given: bool, shift: float = 0, **more: Any
) -> dict[str, Any]:
    """20 windows of 10 readings. `shift` is that of the level, in σ, at a random time."""
    (formula, priors, truth), rng = TWINS[model], np.random.default_rng(seed)
    day, after = int(rng.integers(60, 150)), truth | {"level": truth["level"] + shift * SIGMA}
    exact = np.where(day < TIMES, formula(TIMES, **after), formula(TIMES, **truth))
    values = readings(noise, exact, rng)
    sensors = values.shape[1]

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        outputs = formula(times, **{name: each[:, None] for name, each in params.items()})
        return {"y": outputs if sensors == 1 else outputs[:, :, None].repeat(sensors, 2)}, None

    data = {"time": TIMES} | {
        f"y_{i + 1}" if sensors > 1 else "y": each for i, each in enumerate(values.T)
    }
    if noise == "censored":
        limit = np.quantile(values, 1 / 3)
        data["y"] = [f"<{limit:.4f}" if value < limit else f"{value:.4f}" for value in data["y"]]
    more["noise"] = more.pop("kind", noise if noise in KINDS[:3] else "auto")
    if given and noise not in KINDS[:2]:
        more["sigma"] = 0.1 * np.sqrt(np.mean(exact**2)) if noise.startswith("10%") else SIGMA
    summary = run(advance, priors, data, seed, method, window=10, **more).to_dict()
    found, low, high = (
        summary["changes"],
        *(forecast_of(summary, "y", key)[30:] for key in ("low", "high")),
    )
    later = values[30:].reshape(low.shape)
    return {
        "alarm": bool(found),
        "covered": covers(summary, pd.Series(after)).iloc[-1].mean(),
        "covered throughout": covers(summary, pd.Series(after)).to_numpy().mean(),
        "width": (table_of(summary, "high") - table_of(summary, "low")).iloc[-1].mean(),
        "once and dated": len(found) == 1 and abs(found[0]["time"] - day) <= 10,
        "inside": ((low <= later) & (later <= high)).mean(),
        "lowest": low.min(),
        "work": summary["member_windows"],
        "warned": bool(summary["warnings"]),
    }


def staircase(method: Any, seed: int) -> dict[str, Any]:
    """A level with nine steps of 2 to 7 σ in 400 readings, a little correlation, and four spikes.

    A step is found if a change is dated within 5 readings of it.
    """
    rng, times = np.random.default_rng(seed), np.arange(1, 401)
    days = np.sort(rng.choice(np.arange(15, 390, 12), 9, replace=False))
    levels = np.cumsum(rng.choice([-1, 1], 10) * rng.uniform(2, 7, 10))
    values = levels[np.searchsorted(days, times)] + autoregressive(rng, 0.3, len(times))
    values[rng.choice(len(times), 4)] -= 10

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        return {"y": params["level"][:, None] + 0 * times}, None

    data, priors = {"time": times, "y": values}, {"level": {"normal": [0, 10]}}
    found = run(advance, priors, data, seed, method, window=20).to_dict()["changes"]
    near = np.abs(np.subtract.outer([each["time"] for each in found], days)) <= 5
    return {"found": near.any(axis=0).mean(), "false": len(found) - near.any(axis=0).sum()}


def scores(summary: dict[str, Any], output: str, data: np.ndarray) -> dict[str, Any]:
    """Of the forecasts, from the second window on."""
    first = len(summary["windows"][0]["forecast"][output]["time"])
    low, mean, high = (
        forecast_of(summary, output, key)[first:].astype(float) for key in ("low", "mean", "high")
    )
    data = data[first : first + len(mean)]
    return {
        "inside": ((low <= data) & (data <= high)).mean(),
        "error": np.abs(mean - data).mean(),
        "lowest": low.min(),
        "changes": len(summary["changes"]),
        "work": summary["member_windows"],
    }


def growth(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    path = (params["first"] if state is None else state)[:, None] * np.exp(
        np.outer(params["rate"], times - t0)
    )
    return {"y": path}, path[:, -1]


def weekly(method: Any, seed: int, series: np.ndarray, **more: Any) -> dict[str, Any]:
    """Growth at a gradual rate, from the day after the series' first."""
    priors = {
        "rate": {"normal": [0, 0.15], "drifts": "gradual"},
        "first": {"loguniform": [series[0] / 30, series[0] * 30], "drifts": False},
    }
    data = {"time": np.arange(1, len(series)), "y": series[1:]}
    return run(growth, priors, data, seed, method, window=7, **more).to_dict()


def italian(folder: Path, column: str) -> np.ndarray:
    return pd.read_csv(next((folder / "italy").glob("*.csv")))[column].to_numpy(dtype=float)


def daily_cases(method: Any, seed: int, folder: Path, **more: Any) -> dict[str, Any]:
    series = italian(folder, "nuovi_positivi")[:309]
    summary = weekly(method, seed, series, **more)
    # Days 220 to 250 are October 2020.
    october = table_of(summary, "mud")["rate"].loc[220:250]
    return scores(summary, "y", series[1:]) | {"least rate in October": october.min()}


def beside_trend(method: Any, seed: int, folder: Path, column: str, first: int) -> dict[str, Any]:
    """The week-ahead error over 44 weeks from that row, from the fourth on, beside last week's
    trend.
    """
    series = italian(folder, column)[first : first + 309]
    summary = weekly(method, seed, series, sigma={"relative": 0.03, "floor": 1})
    weeks, days = np.log(series[1:]).reshape(-1, 7), np.arange(7)
    trend = np.exp(
        [np.polyval(np.polyfit(days, week, 1), days + 7) for week in weeks[2:-1]]
    ).ravel()
    errors = [
        np.abs(each / series[22:] - 1).mean() for each in (forecast_of(summary, "y")[21:], trend)
    ]
    return {"error": errors[0], "trend": errors[1]} | {
        key: scores(summary, "y", series[1:])[key] for key in ("changes", "work")
    }


def heater_sine(method: Any, seed: int, folder: Path) -> dict[str, Any]:
    """Cp dT/dt = Ua (22.2 − T) + 0.032 Q1, with Q1 held between readings."""
    data = pd.read_csv(folder / "tclab" / "tclab_sine_test_5min_period.csv").rename(
        columns={"Time": "time"}
    )
    clock, power = data["time"].to_numpy(), 0.032 * data["Q1"].to_numpy()

    def advance(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
        now, path = 0.0 if state is None else state, []
        for row in np.searchsorted(clock, times - 1e-6):
            final = power[row - 1] / params["Ua"]
            now = final + (now - final) * np.exp(
                (clock[row - 1] - clock[row]) * params["Ua"] / params["Cp"]
            )
            path.append(22.2 + now)
        return {"T1": np.transpose(path)}, now

    priors = {"Ua": {"uniform": [0.01, 0.15]}, "Cp": {"uniform": [2, 20]}}
    summary = run(advance, priors, data[["time", "T1"]][1:], seed, method, window=60).to_dict()
    return scores(summary, "T1", data["T1"].to_numpy()[1:])


def tide_gauge(method: Any, seed: int, folder: Path, storm: str = "Sandy") -> dict[str, Any]:
    """A mean level that may shift, with constant M2 and K1 tides. Time is in hours."""
    levels = pd.to_numeric(
        pd.read_csv(next((folder / "noaa").glob(f"*{storm}*")))["Verified (m)"], errors="coerce"
    )
    data = pd.DataFrame({"time": np.arange(1, len(levels) + 1) / 10, "y": levels}).dropna()

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        angles = np.outer(2 * np.pi / np.array([12.4206, 23.9345]), times)
        return {
            "y": params["level"][:, None]
            + params["tide"] @ np.vstack([np.cos(angles), np.sin(angles)])
        }, None

    priors = {"level": {"normal": [0, 1]}, "tide": {"normal": [0, 1], "size": 4, "drifts": False}}
    return scores(
        run(advance, priors, data, seed, method, window=3).to_dict(), "y", data["y"].to_numpy()
    )


def hymod(params: Any, state: Any, t0: float, times: np.ndarray, forcing: Any) -> Any:
    """Moore's soil store, then one slow and three quick reservoirs. Flow is in litres a second."""
    soil, slow, *quick = np.zeros((5, len(params["cmax"]))) if state is None else state.T
    power, flow = params["bexp"] + 1, {}
    full = params["cmax"] / power
    for day, rain, demand in zip(forcing["time"], forcing["rain"], forcing["demand"], strict=True):
        if day > t0:
            level = 1 - np.maximum(1 - soil / full, 0) ** (1 / power) + rain / params["cmax"]
            wet = full * (1 - np.maximum(1 - level, 0) ** power)
            runoff, soil = (
                np.maximum(rain - wet + soil, 0),
                np.maximum(wet * (1 - demand / full), 0),
            )
            slow, passed = slow + (1 - params["alpha"]) * runoff, params["alpha"] * runoff
            for i in range(3):
                held = quick[i] + passed
                passed, quick[i] = params["kq"] * held, (1 - params["kq"]) * held
            flow[day], slow = (
                (params["ks"] * slow + passed) * 1.783e6 / 86400,
                (1 - params["ks"]) * slow,
            )
    return {"flow": np.transpose([flow[time] for time in times])}, np.transpose(
        [soil, slow, *quick]
    )


def catchment(method: Any, seed: int, folder: Path, noise: str = "auto") -> dict[str, Any]:
    """48 months after a year's warm-up. The NSE is that of the last estimate, over them all."""
    file, spans = (
        folder / "hymod" / "hymod_input.csv",
        [(1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)],
    )
    priors = {
        name: {"uniform": span}
        for name, span in zip(("cmax", "bexp", "alpha", "ks", "kq"), spans, strict=True)
    }
    observations = {
        "file": file,
        "time": "Date",
        "start": "2011-12-31",
        "window": 30.5,
        "noise": noise,
    }
    study = smud_ray.Study(
        {"python": hymod, "batched": True},
        priors,
        observations | {"columns": {"flow": "Discharge[ls-1]"}, "date_order": "dmy"},
        {"name": method} if isinstance(method, str) else method,
        forcing={"columns": {"rain": "rainfall[mm]", "demand": "TURC [mm d-1]"}},
    )
    summary = smud_ray.run(study, seed=seed, address="inline").to_dict()
    seen = pd.read_csv(file, sep=";")["Discharge[ls-1]"].dropna()
    fitted = smud_ray.simulate(
        study, table_of(summary, "mud").iloc[-1:], seen.index + 1.0, address="inline"
    )["flow"][0]
    nse = 1 - ((fitted - seen) ** 2).mean() / seen.var(ddof=0)
    return scores(summary, "flow", seen.to_numpy()) | {
        "NSE": nse,
        "windows": len(summary["windows"]),
    }
