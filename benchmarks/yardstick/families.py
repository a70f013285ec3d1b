"""Model families from different fields. Each is read at the times 1 to 30.

A family is a formula of the time, or a step that takes a state through one unit of time. Every
parameter may be an array, so the exact sampler runs many members in one call.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfc, exp1

TIMES = np.arange(1.0, 31)
RAIN = np.random.default_rng(5).gamma(0.5, 8, 31)
AIR = np.linspace(-4, 7, 31) + np.random.default_rng(6).normal(0, 3, 31)


@dataclass(frozen=True)
class Family:
    """`spans` are those of flat priors, on the logarithm for the names in `logarithmic`.

    With a `start`, `model(time, state, **values)` gives the output and the next state.
    """

    model: Callable[..., Any]
    sigma: float
    spans: dict[str, tuple[float, float]]
    logarithmic: tuple[str, ...] = ()
    start: tuple[float, ...] | None = None

    @property
    def priors(self) -> dict[str, Any]:
        kinds = {name: "log" * (name in self.logarithmic) + "uniform" for name in self.spans}
        return {name: {kinds[name]: list(span)} for name, span in self.spans.items()}

    def values(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters at these quantiles (..., p) of their priors."""
        return {
            name: low * (high / low) ** u if name in self.logarithmic else low + (high - low) * u
            for (name, (low, high)), u in zip(self.spans.items(), shares.T, strict=True)
        }

    def advance(self, params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
        if self.start is None:
            columns = {name: np.asarray(value)[..., None] for name, value in params.items()}
            return {"y": self.model(times, **columns)}, None
        state, outputs = self.start if state is None else state, []
        for time in times:
            output, state = self.model(int(time), state, **params)
            outputs.append(output)
        return {"y": np.transpose(np.broadcast_arrays(*outputs))}, state


def rise(t, top, pace):
    return top * (1 - np.exp(-pace * t))


def line(t, level, trend, swing):
    return level + trend * t / 30 + swing * np.sin(t)


def product(t, a, b):
    return a * b * np.sin(t)


def printed_growth(t, base, gain, rate, lag):
    """Gompertz's curve, printed to three digits."""
    exact = base + gain * np.exp(-np.exp(rate * (lag - t)))
    unit = 10 ** (np.floor(np.log10(exact)) - 2)
    return np.round(exact / unit) * unit


def capped(t, rate, cap):
    return np.minimum(rate * t, cap)


def onset(t, height, time):
    return 1 + height * (t > time)


def barrier(t, transmissivity, storage, distance):
    """Theis's drawdown, with an image well for a barrier."""
    u = storage / (transmissivity * t)
    return (exp1(u) + exp1(u * distance**2)) / transmissivity


def two_compartments(t, absorption, elimination, out, back, volume):
    total = elimination + out + back
    root = np.sqrt(total**2 - 4 * elimination * back)
    rates = ((total + root) / 2, (total - root) / 2, absorption)
    terms = [
        (back - rates[i])
        * np.exp(-rates[i] * t / 2)
        / ((rates[i - 1] - rates[i]) * (rates[i - 2] - rates[i]))
        for i in range(3)
    ]
    return 100 * absorption / volume * sum(terms)


def snowmelt(day, state, factor, threshold, drain):
    snow, water = state
    melt = np.minimum(snow, factor * np.maximum(AIR[day] - threshold, 0))
    rain = RAIN[day] * (AIR[day] > threshold)
    water = water + melt + rain
    return drain * water, (snow - melt + RAIN[day] - rain, (1 - drain) * water)


def epidemic(day, state, contact, recovery, reported):
    healthy, ill = state
    for _ in range(2):
        new = healthy * -np.expm1(-contact * ill / 2)
        healthy, ill = healthy - new, ill * np.exp(-recovery / 2) + new
    return reported * ill, (healthy, ill)


def ringing(t, height, pace, damping):
    return height * np.exp(-damping * t) * np.cos(pace * t)


def dose_response(t, floor, top, half, steepness):
    return floor + top / (1 + (half / t) ** steepness)


def reservoirs(day, state, share, quick, slow, loss):
    fast, ground = state[0] + share * loss * RAIN[day], state[1] + (1 - share) * loss * RAIN[day]
    return quick * fast + slow * ground, ((1 - quick) * fast, (1 - slow) * ground)


def spectral_line(t, base, height, centre, width):
    return base + height / (1 + ((t - centre) / width) ** 2)


def predation(day, state, birth, hunt, death):
    prey, predators = state
    for _ in range(2):
        prey = prey + (birth - hunt * np.exp(predators)) / 2
        predators = predators + (0.3 * np.exp(prey) - death) / 2
    return np.exp(prey), (prey, predators)


def battery(t, fade, knee, plunge):
    return 1 - fade * np.sqrt(t) - plunge * np.maximum(t - knee, 0) ** 1.5


def breakthrough(t, speed, dispersion, source, background):
    """A tracer's arrival, with the error of a solver whose steps depend on the parameters."""
    exact = background + source * erfc((10 - speed * t) / np.sqrt(4 * dispersion * t)) / 2
    return exact + 0.001 * np.sin(3e4 * speed + 2e4 * dispersion + 1e4 * source + 7 * t)


def two_decays(t, first, fast, second, slow):
    return first * np.exp(-fast * t) + second * np.exp(-slow * t)


def enzyme(day, state, most, half, supply):
    left = state[0]
    for _ in range(2):
        left = left * np.exp(-most / (half + left) / 2) + supply / 2
    return left, (left,)


def heated_room(hour, state, loss, gain, power, sun):
    """A thermostat whose heater has a limit."""
    heating = np.clip(gain * (20 - state[0]), 0, power)
    now = state[0] + loss * (AIR[hour] - state[0]) + heating + sun * max(np.sin(hour / 2), 0)
    return now, (now,)


def tide(t, mean, height, period, phase):
    return mean + height * np.cos(2 * np.pi * t / period + phase)


# These shaped the method.
DEVELOPMENT = {
    "oxygen demand": Family(rise, 0.1, {"top": (1, 5), "pace": (0.02, 1)}, ("pace",)),
    "trend and season": Family(line, 0.2, {"level": (-3, 3), "trend": (-3, 3), "swing": (0, 3)}),
    "product of two": Family(product, 0.02, {"a": (0.5, 5), "b": (0.5, 5)}),
    "printed growth": Family(
        printed_growth, 0.03, {"base": (1, 2), "gain": (2, 7), "rate": (0.1, 0.6), "lag": (4, 20)}
    ),
    "capped rate": Family(capped, 0.3, {"rate": (0, 2), "cap": (0, 50)}),
    "onset": Family(onset, 0.1, {"height": (0.5, 3), "time": (0, 30)}),
    "pumping test": Family(
        barrier,
        0.03,
        {"transmissivity": (0.5, 5), "storage": (0.01, 1), "distance": (2, 100)},
        ("transmissivity", "storage", "distance"),
    ),
    "two compartments": Family(
        two_compartments,
        0.05,
        {
            "absorption": (0.3, 3),
            "elimination": (0.05, 0.5),
            "out": (0.05, 1),
            "back": (0.05, 1),
            "volume": (10, 50),
        },
        ("absorption", "elimination", "out", "back", "volume"),
    ),
    "snowmelt": Family(
        snowmelt, 0.5, {"factor": (1, 6), "threshold": (-2, 3), "drain": (0.1, 0.7)}, (), (100, 0)
    ),
    "epidemic": Family(
        epidemic,
        0.005,
        {"contact": (0.3, 1.2), "recovery": (0.05, 0.3), "reported": (0.3, 1)},
        (),
        (0.99, 0.01),
    ),
    "ringing": Family(
        ringing, 0.1, {"height": (0.5, 2), "pace": (0.2, 2), "damping": (0.01, 0.2)}, ("damping",)
    ),
    "dose response": Family(
        dose_response,
        0.1,
        {"floor": (0, 1), "top": (1, 5), "half": (2, 40), "steepness": (0.7, 4)},
        ("half",),
    ),
    "two reservoirs": Family(
        reservoirs,
        0.1,
        {"share": (0.1, 0.9), "quick": (0.3, 0.9), "slow": (0.01, 0.2), "loss": (0.3, 1)},
        ("slow",),
        (0, 20),
    ),
    "spectral line": Family(
        spectral_line, 0.1, {"base": (0, 1), "height": (1, 4), "centre": (3, 27), "width": (1, 5)}
    ),
}
# These were first run once the method was finished.
ASIDE = {
    "predation": Family(
        predation,
        0.15,
        {"birth": (0.2, 0.6), "hunt": (0.2, 0.6), "death": (0.2, 0.6)},
        (),
        (0.7, -0.5),
    ),
    "battery": Family(
        battery, 0.004, {"fade": (0.005, 0.03), "knee": (8, 40), "plunge": (0.0005, 0.004)}
    ),
    "breakthrough": Family(
        breakthrough,
        0.01,
        {"speed": (0.3, 1.5), "dispersion": (0.1, 2), "source": (0.5, 2), "background": (0, 0.2)},
        ("dispersion",),
    ),
    "two decays": Family(
        two_decays,
        0.03,
        {"first": (0.5, 4), "fast": (0.1, 1), "second": (0.5, 4), "slow": (0.01, 0.3)},
        ("fast", "slow"),
    ),
    "enzyme": Family(
        enzyme, 0.1, {"most": (0.3, 2), "half": (0.3, 20), "supply": (0, 0.3)}, ("half",), (10,)
    ),
    "heated room": Family(
        heated_room,
        0.15,
        {"loss": (0.03, 0.2), "gain": (0.2, 0.9), "power": (1, 4), "sun": (0, 1)},
        (),
        (15,),
    ),
    "tide": Family(
        tide, 0.15, {"mean": (-1, 1), "height": (0.5, 2), "period": (6, 26), "phase": (-3.14, 3.14)}
    ),
}
FAMILIES = DEVELOPMENT | ASIDE
