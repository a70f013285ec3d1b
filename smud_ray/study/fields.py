"""Gives each field its points, and so its size."""

from collections.abc import Callable
from pathlib import Path

from pydantic import ValidationError

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.limits import Limits
from smud_ray.study.priors import Parameter


def with_points(
    parameters: dict[str, Parameter], folder: Path, limits: Limits, place: Callable[..., str]
) -> tuple[dict[str, Parameter], dict[str, Floats]]:
    """The lines, and each field's points (m, dimensions). `place` tells where a key stands."""
    lines, points = dict(parameters), {}
    for name, spec in parameters.items():
        if spec.correlation is None:
            continue
        try:
            points[name] = spec.correlation.coordinates(folder, limits)
            if spec.size not in (None, size := len(points[name])):
                raise InputError(f"there are {size:,} points, and `size` differs. Remove `size`.")
            sized = spec.model_dump(exclude_defaults=True) | {"size": size}
            lines[name] = Parameter.model_validate(sized)
        except InputError as error:
            raise InputError(f"{place('parameters', name, 'correlation')}: {error}") from None
        except ValidationError as error:
            finding = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"{place('parameters', name)}: {finding}") from None
    return lines, points
