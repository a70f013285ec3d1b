"""The priors beside which the values of several experiments are shown."""

from collections.abc import Mapping
from typing import Any

from smud_ray.inference.experiments.hierarchy import MEAN_SPREAD
from smud_ray.report.experiments import by_value, populations
from smud_ray.study.experiment_names import SPREAD
from smud_ray.study.priors import Parameter, Prior


def with_experiments(priors: Mapping[str, Prior], summary: dict[str, Any]) -> dict[str, Prior]:
    """A centre and an experiment's value are shown beside the prior that the study states."""
    found = by_value(priors, summary)
    for name in populations(summary) if summary["windows"] else ():
        scale = MEAN_SPREAD * float(priors[name].spread[0])
        line = Parameter.model_validate({"distribution": "expon", "scale": scale})
        found[name + SPREAD] = Prior.of({name: line})
    return found
