"""What the terminal and the page say of several experiments. It needs only the summary."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from smud_ray.report.text import counted, interval, listed
from smud_ray.study.experiment_names import CENTRE, SPREAD, own_name

T = TypeVar("T")

# A table leads with the values that concern all experiments, and has at most so many of the others.
_ROWS, _SPELT_OUT = 40, 6


def experiments_in(summary: dict[str, Any]) -> list[str]:
    """In the order of their first windows. There are none in a study without `experiment`."""
    windows = summary["windows"]
    return list(dict.fromkeys(name for each in windows for name in each.get("experiments", ())))


def own_values(summary: dict[str, Any]) -> dict[str, dict[str, str]]:
    """For each parameter, the name of its value in each experiment that has one of its own."""
    experiments, found = set(experiments_in(summary)), dict[str, dict[str, str]]()
    for name in summary["windows"][-1]["parameters"] if experiments else ():
        for place in (i for i, letter in enumerate(name) if letter == "[" and name[-1] == "]"):
            parameter, experiment = name[:place], name[place + 1 : -1]
            if experiment in experiments and name not in summary["windows"][-1]["common"]:
                found.setdefault(parameter, {})[experiment] = own_name(parameter, experiment)
                break
    return found


def by_value(given: Mapping[str, T], summary: dict[str, Any]) -> dict[str, T]:
    """What is given for a parameter, also for its centre and for its value in each experiment."""
    found = dict(given)
    for parameter, names in own_values(summary).items():
        if parameter in given:
            found |= dict.fromkeys([parameter + CENTRE, *names.values()], given[parameter])
    return found


def standing_out(summary: dict[str, Any]) -> list[str]:
    """The experiments that have changed, and then those with a value far from the population."""
    far = set(summary["windows"][-1].get("stand_out", ()))
    changed = (change["experiment"] for change in summary["changes"] if change.get("experiment"))
    own = (e for names in own_values(summary).values() for e, name in names.items() if name in far)
    return list(dict.fromkeys([*changed, *own]))


def leading(summary: dict[str, Any]) -> list[str]:
    """The names that a short table has: all, or of many those of the population and a few more."""
    last = summary["windows"][-1]
    if "common" not in last or len(last["parameters"]) <= _ROWS:
        return list(last["parameters"])
    own = own_values(summary).values()
    apart = [names[each] for each in standing_out(summary) for names in own if each in names]
    return [*last["common"], *apart[:_ROWS]]


def sentences(summary: dict[str, Any]) -> Iterator[str]:
    if not (experiments := experiments_in(summary)):
        return
    last = summary["windows"][-1]
    if far := [f"{name} = {interval(last['parameters'][name])[0]}" for name in last["stand_out"]]:
        more = [f"{len(far) - _SPELT_OUT} more"] * (len(far) > _SPELT_OUT)
        yield f"Outside the central 99% of the population: {listed([*far[:_SPELT_OUT], *more])}."
    elif populations(summary):
        yield f"Of {counted(len(experiments), 'experiment')}, none lies far from the population."


def populations(summary: dict[str, Any]) -> list[str]:
    names = summary["windows"][-1]["common"]
    stems = (name.removesuffix(CENTRE) for name in names if name.endswith(CENTRE))
    return [stem for stem in stems if stem + SPREAD in names]
