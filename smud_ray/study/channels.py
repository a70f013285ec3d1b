"""Which column observes which output of the model."""

import re
from collections.abc import Mapping, Sequence

from smud_ray.errors import InputError, suggest
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.packets import Channel
from smud_ray.tables.names import fold, matches

Outputs = Mapping[str, int | None]
_NUMBERED = re.compile(r"(.*?)[_.-]?(?:\[(\d+)\]|\((\d+)\)|(\d+))")


def channels_of(settings: ObservationSettings) -> tuple[Channel, ...] | None:
    """The channels that `columns` names, or None if they are left to the names in the file."""
    if settings.columns is None:
        return None
    channels: list[Channel] = []
    for output, columns in settings.columns.items():
        if isinstance(columns, tuple):
            channels += [Channel(output, i, str(column)) for i, column in enumerate(columns)]
        else:
            channels.append(Channel(output, None, str(columns)))
    return tuple(channels)


def match_channels(outputs: Outputs, names: Sequence[str], label: str) -> tuple[Channel, ...]:
    """Pair each output with the column of its name, and each sensor with a numbered one."""
    channels: list[Channel] = []
    for output, sensors in outputs.items():
        # Where the model has both `s` and `S`, a column `S` is the second's alone.
        free = [name for name in names if name == output or name not in outputs]
        found = [free[i] for i in matches(output, free)]
        if len(set(found)) > 1:
            raise InputError(
                f"{label}: {found[0]!r} and {found[1]!r} could both be the output {output!r}. "
                "Choose with `columns` under [observations]."
            )
        if found and sensors in (None, 1):
            channels.append(Channel(output, None if sensors is None else 0, found[0]))
        elif sensors is not None:
            channels += _sensors(output, sensors, free, label)
    if not channels:
        first = next(iter(outputs), "output")
        example = f'{first} = ["COLUMN", ...]' if outputs.get(first) else f'{first} = "COLUMN"'
        problem = f"{label} has no column named as an output of the model ({', '.join(outputs)})."
        if outputs and all(map(str.isdigit, outputs)):
            problem = (
                f"The model's output has no line of names, so its columns are called 1 to "
                f"{max(map(int, outputs))}, and 1 is the time. Say which of them {label} measures."
            )
        raise InputError(
            f"{problem} Write columns = {{ {example} }} under [observations]. "
            + suggest(first, names)
        )
    return tuple(channels)


def _sensors(output: str, count: int, names: Sequence[str], label: str) -> list[Channel]:
    stem = fold(output)
    numbered = []
    for name in names:
        folded = fold(name)
        match = _NUMBERED.fullmatch(folded.removeprefix(stem)) if folded.startswith(stem) else None
        if match and not match[1]:
            numbered.append((int(match[2] or match[3] or match[4]), name))
    numbered.sort()
    numbers = [number for number, _ in numbered]
    if numbers and numbers not in (list(range(count)), list(range(1, count + 1))):
        raise InputError(
            f"{label}: the output {output!r} has {count} sensors, but the {len(numbers)} columns "
            f"from {numbered[0][1]!r} to {numbered[-1][1]!r} do not number them all. "
            f"List one column a sensor, as in columns = {{ {output} = [...] }}."
        )
    return [Channel(output, sensor, name) for sensor, (_, name) in enumerate(numbered)]
