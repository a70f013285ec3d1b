"""Whether a result can be trusted. It needs only the summary, so that the terminal starts fast."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

from smud_ray.report.text import counted, listed

# What each kind of warning means, in a few words. These can put the truth far outside an interval.
_GRAVE = {
    "unreachable": "the model cannot reach the data",
    "forecast_misses": "the forecasts miss the data",
    "frequent_changes": "changes are flagged so often that the model is the likelier fault",
    "not_converged": "the method did not converge",
    "other_peak": "quite other values fit about as well",
    "few_members": "too few members carry the estimate",
    "far_from_runs": "the estimate lies far from every stored run",
    "restart_mismatch": "the model does not restart faithfully",
    "change_not_followed": "the model cannot follow the change that was found",
    "lost_value": "the program is not given the values that were meant",
    "coarse_output": "the program's output is too coarse for the readings",
}
_MILD = {
    "large_residuals": "the residuals are larger than the stated noise",
    "correlated_residuals": "the model misses a pattern in the data",
    "prior_edge": "an estimate sits at the edge of its prior",
    "uninformed": "the data say nothing about some of the parameters",
    "curved_experiment": "the intervals of some experiments are rough",
    "experiment_misfit": "the model fits some experiments badly",
    "wild_last_reading": "the last reading of an experiment is an outlier, or begins a change",
    "sparse_runs": "the stored runs are sparse",
    "not_repeatable": "the model does not repeat its own outputs",
    "failed_trial": "a trial run of the model failed",
    "budget": "some work was given up to save model runs",
    "outlier": "some readings were left out as outliers",
    "unexplained_misfit": "a packet fitted badly, and no change explains it",
    "possible_change": "a change may have begun, too recently or too faintly to flag",
    "uncertain_kind": "the latest change may be of another kind",
    "stuck_sensor": "a sensor is stuck",
    "process_noise": "a change that was flagged may be only a kick to the system",
    "data": "something in the data is doubtful",
}
_HARMLESS = ("rebuilt", "model_edited", "alerts", "process_noise_hint")
# These tell of data or work that was left out for good, so they outlast their own window.
LASTING = ("outlier", "budget")

Level = Literal["none", "unsound", "doubtful", "sound"]
_HEADLINES: dict[Level, str] = {
    "none": "There is no estimate",
    "unsound": "Do not rely on these estimates",
    "doubtful": "Use these estimates with care",
    "sound": "These estimates pass every check",
}


@dataclass(frozen=True)
class Concern:
    """`words` are a clause of the verdict's sentence."""

    words: str
    grave: bool = False


@dataclass(frozen=True)
class Verdict:
    level: Level
    reason: str

    @classmethod
    def of(cls, summary: dict[str, Any], others: Iterable[Concern] = ()) -> Self:
        """`others` are concerns that the summary does not show."""
        windows = summary["windows"]
        if not windows:
            return cls("none", "No window has finished yet.")
        if all(window["status"] == "skipped" for window in windows):
            return cls("none", "Every window was skipped, so the table shows only the priors.")
        concerns = [*_concerns(summary), *others]
        if not concerns:
            return cls("sound", "No warning stands, and every window was used.")
        grave = [each for each in concerns if each.grave]
        reason = listed(
            list(dict.fromkeys(each.words for each in grave or concerns)), glue=", and "
        )
        return cls("unsound" if grave else "doubtful", f"{reason[0].upper()}{reason[1:]}.")

    @property
    def headline(self) -> str:
        return _HEADLINES[self.level]


def stopped_in(summary: dict[str, Any]) -> int | None:
    """The window in which too many model runs failed, if the run has not got past it."""
    following = len(summary["windows"]) + 1
    return following if any(each["window"] >= following for each in summary["failures"]) else None


def gravest_first(warnings: list[dict[str, str]]) -> list[dict[str, str]]:
    return sorted(warnings, key=lambda each: each["kind"] not in _GRAVE)


def _concerns(summary: dict[str, Any]) -> Iterator[Concern]:
    windows = summary["windows"]
    earlier = (each for window in windows for each in window["warnings"] if each["kind"] in LASTING)
    for kind in (each["kind"] for each in (*summary["warnings"], *earlier)):
        if kind not in _HARMLESS:
            yield Concern((_GRAVE | _MILD).get(kind, "there is a warning"), kind in _GRAVE)
    if skipped := sum(window["status"] == "skipped" for window in windows):
        words = f"{skipped:,} of {counted(len(windows), 'window')} could not be used"
        yield Concern(words, grave=2 * skipped > len(windows))
    if stopped_in(summary):
        yield Concern("the run stopped before the end of the data")
    if summary["method"] == "windowed":
        yield Concern("the method `windowed` does not check its fit, and forgets earlier data")
