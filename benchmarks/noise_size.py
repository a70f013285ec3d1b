"""What learning the noise costs on large records, beside `noise = "independent"`.

python -m benchmarks.noise_size
"""

import tracemalloc
from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks.accuracy_cases import run
from benchmarks.measure import report, seconds

PRIORS = {"level": {"normal": [0, 1]}, "swing": {"normal": [0, 1]}}
WINDOWS = 5


def cost(sensors: int, count: int, correlation: float, noise: str) -> tuple[float, int]:
    """CPU seconds, and the peak of the memory that Python and NumPy hand out."""
    rng, times = np.random.default_rng(0), np.arange(1.0, count + 1)
    errors = lfilter([1], [1, -correlation], rng.standard_normal((sensors, count)))
    values = 0.3 + 0.5 * np.sin(times / 7) + 0.1 * errors
    data = {"time": times} | {f"y_{i + 1}": row for i, row in enumerate(values)}

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        outputs = params["level"][:, None] + params["swing"][:, None] * np.sin(times / 7)
        return {"y": outputs[:, :, None].repeat(sensors, axis=2)}, None

    tracemalloc.start()
    spent = seconds(
        lambda: run(advance, PRIORS, data, 0, "pooled", window=count / WINDOWS, noise=noise)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return spent, peak


def main() -> None:
    cost(2, 50, 0.8, "auto")  # So that no case pays for the imports.
    for name, shape in {"500 sensors": (500, 100), "a million readings": (2, 500_000)}.items():
        plain = cost(*shape, 0.0, "independent")
        for kind, correlation in (("white", 0.0), ("AR(1) 0.8", 0.8)):
            learned = cost(*shape, correlation, "auto")
            report(f"{name}, {kind}: time / that of independent", [learned[0] / plain[0]])
            report(f"{name}, {kind}: memory, likewise", [learned[1] / plain[1]])


if __name__ == "__main__":
    main()
