"""A monitor over a long record, killed now and then: `python -m benchmarks.endurance`.

Two `smud run --follow` get the same rows, one window at a time, each on a private Ray. One is
killed every few hundred windows. The other is not, so that a kill cannot hide a leak.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import smud_ray as smud
from benchmarks.measure import report

# A reservoir with a periodic inflow, by its exact solution. It hot-starts from the file `level`.
PROGRAM = """
BEGIN {
    gain = ARGV[1]; rate = ARGV[2]; t0 = ARGV[3]; level = 0
    if (t0 > 0) { getline level < "level"; close("level") }
    print "time,y" > "output.csv"
    count = split(ARGV[4], times, " ")
    for (i = 1; i <= count; i++) {
        y = steady(times[i]) + (level - steady(t0)) * exp(rate * (t0 - times[i]))
        printf "%s,%.17g\\n", times[i], y > "output.csv"
    }
    printf "%.17g\\n", y > "level"
}
function steady(t) { return gain * (1 / rate + (rate * sin(t) - cos(t)) / (1 + rate * rate)) }
"""
# One unknown, since it is the length of the record that is on trial, and launches take the time.
STUDY = """
[model]
command = ["awk", "-f", "reservoir.awk", "{{ gain }}", "{{ rate }}", "{{ t0 }}", "{{ times }}"]
restart_files = ["level"]

[parameters]
gain = { uniform = [0.5, 2.0] }
rate = 0.6

[observations]
file = "data.csv"
time = "t"
window = 5
sigma = 0.1
"""
ROWS, SIGMA, RATE = 5, 0.1, 0.6
SHIFT_EVERY, SAMPLES = 170, 40


def record(windows: int) -> list[str]:
    """Each window's rows. The gain shifts now and then."""
    rng, level, texts = np.random.default_rng(0), 0.0, []
    for window in range(windows):
        gain, times = (1.0, 1.4)[window // SHIFT_EVERY % 2], ROWS * window + np.arange(ROWS + 1.0)
        steady = gain * (1 / RATE + (RATE * np.sin(times) - np.cos(times)) / (1 + RATE**2))
        levels = steady + (level - steady[0]) * np.exp(RATE * (times[0] - times))
        level, seen = levels[-1], rng.normal(levels, SIGMA)
        texts.append("".join(f"{t:g},{y:.3f}\n" for t, y in zip(times[1:], seen[1:], strict=True)))
    return texts


class Monitor:
    def __init__(self, folder: Path, method: str) -> None:
        self.folder, self.temporary = folder, folder / "tmp"
        self.temporary.mkdir(parents=True)
        (folder / "reservoir.awk").write_text(PROGRAM)
        (folder / "study.toml").write_text(f"{STUDY}\n[method]\n{method}\n")
        (folder / "data.csv").write_text("t,y\n")
        self.process = self.start()

    def start(self) -> subprocess.Popen[bytes]:
        words = [sys.executable, "-m", "smud_ray", "run", self.folder, "--out", self.folder / "run"]
        temporary = dict.fromkeys(("TMPDIR", "RAY_TMPDIR"), str(self.temporary))
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen(
                [*words, "--follow"], env=os.environ | temporary, stdout=log, stderr=log
            )

    def feed(self, texts: list[str], kill_every: int | None) -> pd.DataFrame:
        """What it held between windows, by window. A kill comes at a random moment of one."""
        rng, held, seconds = np.random.default_rng(1), {}, 1.0
        try:
            for window, text in enumerate(texts, 1):
                began = time.monotonic()
                with (self.folder / "data.csv").open("a") as file:
                    file.write(text)
                if kill_every and window % kill_every == 1 and window > 1:
                    time.sleep(rng.uniform(0, seconds))
                    self.process.kill()
                    self.process.wait()
                    self.process = self.start()
                self.wait_for(window)
                seconds = time.monotonic() - began
                if window % max(1, len(texts) // SAMPLES) == 0:
                    held[window] = self.held()
                    print(self.folder.name, window, json.dumps(held[window]), file=sys.stderr)
        finally:
            self.process.terminate()
            self.process.wait()
        return pd.DataFrame(held).T

    def wait_for(self, window: int) -> None:
        deadline = time.monotonic() + 900
        while not (self.folder / f"run/windows/{window:06d}.json").exists():
            if self.process.poll() is not None or time.monotonic() > deadline:
                sys.exit(
                    f"Window {window} did not end:\n{(self.folder / 'log').read_text()[-3000:]}"
                )
            time.sleep(0.02)

    def held(self) -> dict[str, float]:
        time.sleep(1)  # It tidies up after the window.
        memory = descriptors = 0
        leader = psutil.Process(self.process.pid)
        for process in (leader, *leader.children(recursive=True)):
            with suppress(psutil.Error):
                # Not the pages of libraries, whose owner changes as the other monitor restarts.
                memory += (found := process.memory_info()).rss - found.shared
                descriptors += process.num_fds()
        sizes = {path: path.stat().st_size for path in self.temporary.rglob("*") if path.is_file()}
        logs = [size for path, size in sizes.items() if "logs" in path.parts]
        return {
            "memory, MB": round(memory / 1e6),
            "open files": descriptors,
            "temporary files": len(sizes) - len(logs),
            "Ray's log files": len(logs),
            "Ray's logs, kB": round(sum(logs) / 1e3),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=2000)
    parser.add_argument("--kill-every", type=int, default=300)
    parser.add_argument("--method", default="", help="the text of the [method] table")
    given = parser.parse_args()
    texts, kills = record(given.windows), {"unbroken": None, "killed": given.kill_every}
    # Ray's sockets need a short path.
    with tempfile.TemporaryDirectory(dir="/tmp") as top, ThreadPoolExecutor(2) as threads:
        monitors = {name: Monitor(Path(top, name), given.method) for name in kills}
        feeding = {name: threads.submit(monitors[name].feed, texts, kills[name]) for name in kills}
        for name, fed in feeding.items():
            for what, values in fed.result().items():
                first, *_, last = map(np.median, np.array_split(values.to_numpy(), 4))
                label = f"{name}: {what}, last quarter / first ({last:g} / {first:g})"
                report(label, [last / first])
            left = [path for path in monitors[name].temporary.rglob("*") if path.is_file()]
            report(f"{name}: temporary files left at the end", [len(left)])
        unbroken, killed = (smud.open_run(m.folder / "run").to_dict() for m in monitors.values())
    report("member-windows a window", [unbroken["member_windows"] / given.windows])
    report("shifts in the record", [(given.windows - 1) // SHIFT_EVERY])
    report("changes found", [len(unbroken["changes"])])
    report("the two summaries are equal (1 if so)", [unbroken == killed])


if __name__ == "__main__":
    main()
