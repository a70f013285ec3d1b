"""A longer study whose model counts its runs, for tests of amendments, edits and alerts."""

import json

import numpy as np
from decay import command

import smud_ray as smud

INLINE = ("--address", "inline")

MODEL = """
import numpy as np

def advance(params, state, t0, times, forcing):
    with open("calls", "a") as log:
        print(len(params["gain"]) * (times[-1] - t0), file=log)
    drive = np.interp(times, forcing["time"], forcing["drive"])
    y = params["gain"][:, None] * drive + params["offset"][:, None]
    return {"y": np.stack([y, 2 * y], axis=2), "z": -y}, None
"""

STUDY = """
[model]
python = "model.py:advance"
batched = true

[parameters]
gain = { normal = [1.0, 2.0] }
offset = { normal = [0.0, 2.0], drifts = false }

[observations]
file = "data.csv"
time = "t"
window = 3
columns = { y = ["a", "b"] }
sigma = 0.1

[forcing]
file = "drive.csv"
time = "t"
columns = { drive = "drive" }
"""


class Site:
    """The gain is 2, and another after each time in `shifts`."""

    def __init__(self, folder, capsys, count=12, shifts=()):
        self.folder, self.capsys, self.shifts = folder, capsys, dict(shifts)
        folder.mkdir(exist_ok=True)
        self.study, self.model, self.data, self.drive = (
            folder / name for name in ("study.toml", "model.py", "data.csv", "drive.csv")
        )
        self.study.write_text(STUDY)
        self.model.write_text(MODEL)
        self.write_rows(count)

    def write_rows(self, count, first=1):
        times = np.arange(200)
        drive, gain = np.round(2 + np.sin(times), 3), np.full(200, 2.0)
        for time, value in self.shifts.items():
            gain[time + 1 :] = value
        y = (gain * drive + 1)[:, None] * [1, 2, -1]
        y += 0.1 * np.random.default_rng(2).standard_normal(y.shape)
        lines = (
            f"{t},{y[t, 0]:.3f},{y[t, 1]:.3f},{y[t, 2]:.3f}\n" for t in range(first, count + 1)
        )
        self.data.write_text("t,a,b,c\n" + "".join(lines))
        forcing = (f"{t},{drive[t]}\n" for t in range(first - 1, count + 4))
        self.drive.write_text("t,drive\n" + "".join(forcing))

    def set_cell(self, file, time, column, text):
        rows = [line.split(",") for line in file.read_text().splitlines()]
        next(row for row in rows if row[0] == str(time))[rows[0].index(column)] = text
        file.write_text("".join(",".join(row) + "\n" for row in rows))

    def smud(self, out, *words):
        return command(self.capsys, "run", self.study, "--out", self.folder / out, *INLINE, *words)

    def run(self, out="run", source=None):
        """The summary. What was said on the way is in `said`."""
        words = ("--from", self.folder / source) if source else ()
        status, printed, self.said = self.smud(out, "--json", *words)
        assert status == 0, self.said
        return json.loads(printed)

    def fresh(self):
        return smud.run(self.study, address="inline").to_dict()

    def cost(self):
        """The model time that was simulated since this was last asked."""
        log = self.folder / "calls"
        total = sum(map(float, log.read_text().split()))
        log.write_text("")
        return total


def numbers(summary):
    return {key: value for key, value in summary.items() if key != "amendments"}
