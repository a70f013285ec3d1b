"""Gives all of a study's PEST templates the values of one run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from smud_ray.errors import InputError, suggest
from smud_ray.forward.model import MemberError
from smud_ray.forward.pest.templates import EXACT_WIDTH, Template, is_template, written
from smud_ray.forward.pest.transforms import Transform, read_transforms
from smud_ray.forward.trial import rounding
from smud_ray.study.priors import Prior

if TYPE_CHECKING:
    from smud_ray.study.spec import StudySpec

# A field may also take these values of the run, unless a parameter has the name.
_OF_RUN = ("t0", "t1")


class _Source(NamedTuple):
    """A name's value is scale × `parameter` + offset. Its narrowest field is at `place`."""

    parameter: str
    scale: float
    offset: float
    width: int
    place: str


@dataclass(frozen=True)
class TemplateWriter:
    """The `templates` by the file that each writes, and the `sources` of their names."""

    templates: dict[str, Template]
    sources: dict[str, _Source]

    @classmethod
    def of(cls, study: "StudySpec", texts: Sequence[tuple[str, str, str]]) -> Self:
        """`texts` has each template's target, name and text. Those that are not PEST's are left."""
        templates = {
            target: Template.parse(text, name) for target, name, text in texts if is_template(text)
        }
        table, spellings = study.model.pest.transforms, _spellings(study) if templates else {}
        transforms = read_transforms(study.folder, table) if table else {}
        sources: dict[str, _Source] = {}
        for template in templates.values():
            for name, width, line in template.fields:
                if name in sources and sources[name].width <= width:
                    continue
                place = f"{template.place}, line {line}"
                meant, scale, offset, row = transforms.get(name, Transform(name, 1.0, 0.0, 0))
                parameter = _parameter(meant, spellings, f"{table}, line {row}" if row else place)
                sources[name] = _Source(parameter, scale, offset, width, place)
        if unused := sorted(transforms.keys() - sources.keys(), key=lambda n: transforms[n].line):
            raise InputError(
                f"{table}, line {transforms[unused[0]].line}: no PEST template has a field "
                f"{unused[0]!r}. Mend the name, or remove the row."
            )
        return cls(templates, sources)

    def fill(self, run: Mapping[str, Any]) -> dict[str, str]:
        """Each file's text. As in PEST, a name's fields all get the digits of the narrowest."""
        scalars, numbers = _scalars(run), {}
        for name, (parameter, scale, offset, width, place) in self.sources.items():
            value = float(scale * scalars[parameter] + offset)
            if (text := written(value, width)) is None:
                raise MemberError(
                    f"its {name} is {value:.6g}, which does not fit the {width} characters of the "
                    f"field in {place}"
                )
            numbers[name] = text
        return {target: each.filled(numbers) for target, each in self.templates.items()}

    def losses(self, runs: Sequence[Mapping[str, Any]]) -> Iterator[str]:
        """Warnings of fields that are too narrow for the values of these runs."""
        narrow = {name: each for name, each in self.sources.items() if each.width < EXACT_WIDTH}
        members = list(map(_scalars, runs)) if narrow else []
        for name, (parameter, scale, offset, width, place) in narrow.items():
            values = [float(scale * member[parameter] + offset) for member in members]
            texts = [written(value, width) for value in values]
            if None in texts:
                loss = f"cannot hold {values[texts.index(None)]:.6g}, so such a run fails"
            else:
                read = np.array(texts, dtype=float)[:, None]
                if (worst := rounding.worst_loss(np.array(values)[:, None], read)) is None:
                    continue
                loss = f"keeps too few digits: {values[worst[0]]:.6g} becomes {texts[worst[0]]!r}"
            yield f"{place}: the field of {name}, with {width} characters, {loss}. Widen it."


def _spellings(study: "StudySpec") -> dict[str, list[str]]:
    """The scalars that a field may name, by their names in small letters."""
    spellings: dict[str, list[str]] = {}
    for name in (*Prior.of(study.parameters).names, *study.constants):
        spellings.setdefault(name.lower(), []).append(name)
    return {name: [name] for name in _OF_RUN} | spellings


def _parameter(name: str, spellings: dict[str, list[str]], place: str) -> str:
    if name not in spellings:
        raise InputError(f"{place}: no parameter is called {name!r}. {suggest(name, spellings)}")
    first, *others = spellings[name]
    if others:
        raise InputError(
            f"{place}: {name!r} could be {first!r} or {others[0]!r}, since PEST's names have no "
            "letter case. Rename one under [parameters]."
        )
    return first


def _scalars(run: Mapping[str, Any]) -> dict[str, float]:
    scalars = {name: run[name] for name in _OF_RUN}
    for name, value in run["params"].items():
        if isinstance(value, list):
            scalars |= {f"{name}[{i}]": item for i, item in enumerate(value)}
        else:
            scalars[name] = value
    return scalars
