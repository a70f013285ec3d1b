"""The method and the runner of a study with several experiments."""

from dataclasses import replace
from typing import Any

import numpy as np

from smud_ray.forward.job import Runner
from smud_ray.inference.contract import Method
from smud_ray.inference.engine import Traits
from smud_ray.study.priors import Prior
from smud_ray.study.spec import StudySpec


def for_experiments(
    study: StudySpec, prior: Prior, traits: Traits, runner: Runner
) -> tuple[Method[Any], Runner]:
    """The runner takes an experiment's constants as further values, after the parameters."""
    from smud_ray.inference.experiments.context import Variation
    from smud_ray.inference.experiments.method import Experiments

    varies = [spec.varies for spec in study.parameters.values() for _ in range(spec.size or 1)]
    variation = Variation(
        shared=np.flatnonzero([each is False for each in varies]),
        population=np.flatnonzero([each == "population" for each in varies]),
    )
    method = Experiments(prior, study.method, traits, variation, study.observations.totals)
    return method, replace(
        runner,
        names=(*runner.names, *study.columns),
        sizes=(*runner.sizes, *((name, None) for name in study.columns)),
        constants=study.constants,
    )
