"""PEST++'s Freyberg case, imported and run on MODFLOW 6 through Ray, with ES-MDA beside it.

python -m benchmarks.freyberg --data FOLDER [--parts pooled esmda] [--launches N] [--seed N]
"""

import argparse
import json
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.measure import PEERS
from benchmarks.peer_environment import peer_python
from smud_ray.forward.setup import Setup
from smud_ray.pest.importing import import_study
from smud_ray.study.study import spec_of

# So many members of each result are run once more, to judge them. Those runs count for neither.
JUDGED = 100
PASSES = 4


@dataclass
class Case:
    """The imported study. Each launch of `mf6` adds a line to its `log`."""

    folder: Path

    def __post_init__(self) -> None:
        self.log, self.study = self.folder / "launches", self.folder / "study" / "study.toml"

    def write(self, data: Path) -> None:
        files = data / "freyberg"
        import_study(files / "freyberg6_run_glm.pst", self.study.parent, files / "glm_prior.cov")
        counting = json.dumps(["sh", "-c", f"echo >> '{self.log}'; exec mf6"])
        self.study.write_text(self.study.read_text().replace('["mf6"]', counting))
        self.data = pd.read_csv(self.study.with_name("observations.csv"), index_col="name")
        self.weighted = np.isfinite(self.data["sigma"].to_numpy())

    def outputs(self, members: pd.DataFrame) -> np.ndarray:
        """(k, n), in the order of the data."""
        found = smud_ray.simulate(self.study, members, [1])
        return np.hstack([found[name] for name in self.data.index])

    def misses(self, outputs: np.ndarray) -> np.ndarray:
        """Of the observations with weight, in units of their σ."""
        value, sigma = self.data[["value", "sigma"]].to_numpy()[self.weighted].T
        return (outputs[:, self.weighted] - value) / sigma

    def cover(self, low: np.ndarray, high: np.ndarray) -> str:
        """Of the observations with no weight. Their score is relative to each group's range."""
        value = self.data["value"][~self.weighted]
        beyond = np.maximum(low - value, 0) + np.maximum(value - high, 0)
        ranges = value.groupby(value.index.str[:-9]).transform(np.ptp)
        width, score = (high - low) / ranges, (high - low + 20 * beyond) / ranges
        return (
            f"cover {(beyond == 0).mean():.1%}, median width {width[ranges > 0].median():.2f}, "
            f"mean interval score {score[ranges > 0].mean():.2f}"
        )

    def judge(self, label: str, members: pd.DataFrame) -> None:
        outputs = self.outputs(members)
        outputs = outputs[np.isfinite(outputs).all(axis=1)]
        objectives = np.quantile((self.misses(outputs) ** 2).sum(axis=1), [0.5, 0.05, 0.95])
        ends = np.quantile(outputs[:, ~self.weighted], [0.05, 0.95], axis=0, method="weibull")
        print(
            f"{label}: {len(outputs)} members on the model have a median objective of "
            + "{:.1f} ({:.1f} to {:.1f}); ".format(*objectives)
            + self.cover(*ends),
            flush=True,
        )


def pooled(case: Case, seed: int) -> int:
    """Returns its launches, with those of the trial."""
    case.log.write_text("")
    result = smud_ray.run(case.study, case.folder / "run", seed=seed)
    launches, summary = len(case.log.read_text()), result.to_dict()
    warned = ", ".join(each["kind"] for each in summary["warnings"]) or "none"
    print(f"pooled: {launches} launches in {summary['rounds']} rounds; warnings: {warned}")
    found = pd.DataFrame(summary["predictions"]).set_index("name")
    found = found.loc[case.data.index[~case.weighted]]
    print(f"pooled: its own predictions {case.cover(found['low'], found['high'])}", flush=True)
    case.judge("pooled", result.draws(JUDGED))
    return launches


def esmda(case: Case, seed: int, launches: int) -> None:
    """It moves the standard normal numbers from which the study's own prior is drawn."""
    prior, count = Setup(spec_of(case.study)).prior, int(case.weighted.sum())
    job = {"seed": seed, "members": launches // PASSES, "passes": PASSES, "truncation": 0.99}
    job |= {
        "data": count,
        "sigma": 1.0,
        "parameters": len(prior),
        "deviation": 1,
        "balanced": False,
    }
    command = [peer_python(), PEERS / "esmda.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
        message = f"{json.dumps(job)}\n".encode() + np.zeros(count).tobytes()
        for done in range(PASSES + 1):
            peer.stdin.write(message)
            peer.stdin.flush()
            values = prior.from_scores(
                np.array(json.loads(peer.stdout.readline())) @ prior.score_root
            )
            members = pd.DataFrame(values, columns=prior.names)
            if done < PASSES:
                misses = case.misses(case.outputs(members))
                # ES-MDA has no place for a run that failed, so that gets the mean of the others.
                message = np.where(np.isnan(misses), np.nanmean(misses, axis=0), misses).tobytes()
    case.judge(f"ES-MDA, {job['members']} members in {PASSES} passes", members[:JUDGED])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data files")
    parser.add_argument("--parts", nargs="+", choices=(both := ["pooled", "esmda"]), default=both)
    parser.add_argument("--launches", type=int, help="for ES-MDA; as many as pooled's unless given")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a new folder in which to keep the study and run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        case = Case((given.out or Path(scratch)).absolute())
        case.write(given.data)
        launches = pooled(case, given.seed) if "pooled" in given.parts else 1000
        if "esmda" in given.parts:
            esmda(case, given.seed, given.launches or launches)


if __name__ == "__main__":
    main()
