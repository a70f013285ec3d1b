"""The resources of a cluster's nodes, under the keys and in the units of a study's [model]."""

import ray

from smud_ray.settings.model import ModelSettings

# A key under [model], Ray's name for that resource, and how many of Ray's units make one of ours.
_RESOURCES = (("cpus", "CPU", 1), ("gpus", "GPU", 1), ("memory_gb", "memory", 2**30))


def asked_by(settings: ModelSettings) -> dict[str, float]:
    return {key: amount for key, _, _ in _RESOURCES if (amount := getattr(settings, key))}


def live_nodes() -> list[dict[str, float]]:
    return [
        {key: node["Resources"].get(name, 0) / unit for key, name, unit in _RESOURCES}
        for node in ray.nodes()
        if node["Alive"]
    ]


def fitting_nodes(settings: ModelSettings) -> list[dict[str, float]]:
    """The live nodes that can hold a model run."""
    asked = asked_by(settings).items()
    return [node for node in live_nodes() if all(node[key] >= amount for key, amount in asked)]
