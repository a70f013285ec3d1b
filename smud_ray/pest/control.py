"""What a PEST control file says, checked: classic, or version 2 with keywords and tables."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from smud_ray.errors import InputError, suggest
from smud_ray.forward.pest.instructions import Instructions, places_of
from smud_ray.forward.pest.templates import Template, is_template
from smud_ray.forward.pest.text import read_text
from smud_ray.pest.sections import ControlLine, ControlRow, Sections, row_of

_PARAMETER = "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom"
_PARAMETER_ALIASES = {
    "name": "parnme",
    "transform": "partrans",
    "value": "parval1",
    "lower_bound": "parlbnd",
    "upper_bound": "parubnd",
    "group": "pargp",
}
_OBSERVATION_ALIASES = {"name": "obsnme", "value": "obsval", "group": "obgnme"}
_FILES = "pest_file model_file"


@dataclass(frozen=True)
class ControlParameter:
    """`deviation` is 0 unless an external table gives one, and `parent` is "" unless it is tied."""

    row: ControlRow
    name: str
    transform: str
    value: float
    low: float
    high: float
    scale: float
    offset: float
    deviation: float
    parent: str

    @classmethod
    def of(cls, row: ControlRow) -> Self:
        name, transform = _name(row, "parnme"), row.text("partrans").lower()
        value, low, high = map(row.number, ("parval1", "parlbnd", "parubnd"))
        if transform not in ("none", "log", "fixed", "tied"):
            raise row.line.error(f"PARTRANS is {transform!r}. Write none, log, fixed or tied.")
        if transform in ("none", "log") and not low <= value <= high:
            raise row.line.error(
                f"{name} begins at {value:g}, outside its bounds of {low:g} and {high:g}. Mend one."
            )
        if transform == "log" and low <= 0:
            raise row.line.error(f"{name} is logarithmic. Give it a lower bound above 0.")
        if not (scale := row.number("scale", 1.0)):
            raise row.line.error(f"SCALE is 0, so {name} has no effect. Write 1 for no scaling.")
        parent = row.cells.get("partied", "").lower() * (transform == "tied")
        offset = row.number("offset", 0.0)
        return cls(row, name, transform, value, low, high, scale, offset, _deviation(row), parent)

    @property
    def adjustable(self) -> bool:
        return self.transform in ("none", "log") and self.low < self.high


@dataclass(frozen=True)
class Observation:
    row: ControlRow
    name: str
    value: float
    weight: float
    group: str
    deviation: float

    @classmethod
    def of(cls, row: ControlRow) -> Self:
        name, value, weight = _name(row, "obsnme"), row.number("obsval"), row.number("weight")
        if weight < 0:
            raise row.line.error(f"the weight of {name} is {weight:g}. Give 0 or more.")
        return cls(row, name, value, weight, _name(row, "obgnme"), _deviation(row))


class Pair(NamedTuple):
    """A template or an instruction file, and the model's file, from the control file's folder."""

    line: ControlLine
    pest_file: str
    model_file: str
    text: str


Named = TypeVar("Named", ControlParameter, Observation)


@dataclass(frozen=True)
class Control:
    sections: Sections
    parameters: dict[str, ControlParameter]
    observations: dict[str, Observation]
    commands: list[ControlLine]
    templates: list[Pair]
    instructions: list[Pair]

    @classmethod
    def read(cls, path: Path) -> Self:
        sections = Sections.read(path)
        columns = "obsnme obsval weight obgnme"
        rows = sections.rows("observation data", columns, 4, _OBSERVATION_ALIASES)
        control = cls(
            sections,
            _parameters(sections),
            _by_name(map(Observation.of, rows)),
            sections.lines.get("model command line", []),
            *_pairs(sections),
        )
        control._check_counts()
        control._check_templates()
        control._check_instructions()
        return control

    @cached_property
    def cited(self) -> dict[str, str]:
        """The names in the templates, each with the place of one of its fields."""
        files = [(pair.text, str(self.sections.file(pair.pest_file))) for pair in self.templates]
        return {
            field.name: f"{place}, line {field.line}"
            for text, place in files
            for field in Template.parse(text, place).fields
        }

    def _check_counts(self) -> None:
        """Against those of a classic file, which show that it is whole."""
        lines, starts = self.sections.lines, self.sections.starts
        counts = {
            "parameter data": ("npar", len(self.parameters)),
            "observation data": ("nobs", len(self.observations)),
            "model command line": ("", len(self.commands)),
            "model input": ("ntplfle", len(self.templates)),
            "model output": ("ninsfle", len(self.instructions)),
        }
        for title in (title for title, (_, count) in counts.items() if not count):
            start = starts.get(title) or starts.get(f"{title} external") or self.sections.end
            raise start.error(f"the file has no entry under * {title}. Add that, or restore it.")
        if "control data" not in lines:
            return
        if len(data := lines["control data"]) < 3:
            raise starts["control data"].error("it lacks the lines of NPAR and NTPLFLE. Add them.")
        rows = row_of(data[1], ["npar", "nobs"], 2), row_of(data[2], ["ntplfle", "ninsfle"], 2)
        for title, (key, count) in counts.items():
            for row in (row for row in rows if key in row.cells and row.number(key) != count):
                raise row.line.error(
                    f"{key.upper()} is {row.text(key)}, but {count:,} stand under * {title}. "
                    "Mend the count, or restore what is missing."
                )

    def _check_templates(self) -> None:
        targets: dict[str, Pair] = {}
        for pair in self.templates:
            if (other := targets.setdefault(pair.model_file, pair)) is not pair:
                raise pair.line.error(f"{other.pest_file} writes that file too. Remove one.")
        for name, place in self.cited.items():
            if name not in self.parameters:
                raise InputError(
                    f"{place}: the control file has no parameter {name!r}. "
                    f"{suggest(name, self.parameters)}"
                )
        parents = {each.parent for each in self.parameters.values()}
        for name, each in self.parameters.items():
            if name not in self.cited and name not in parents and self._is_strict:
                raise each.row.line.error(f"no template has {name}. Add its field, or remove it.")

    def _check_instructions(self) -> None:
        files = [(pair.text, str(self.sections.file(pair.pest_file))) for pair in self.instructions]
        places = places_of([Instructions.parse(*file) for file in files])
        for name, place in places.items():
            if name not in self.observations and self._is_strict:
                raise InputError(
                    f"{place}: the control file has no observation {name!r}. "
                    f"{suggest(name, self.observations)}"
                )
        for name, each in self.observations.items():
            if name not in places:
                raise each.row.line.error(f"no instruction reads {name}. Add one, or remove it.")

    @property
    def _is_strict(self) -> bool:
        option = self.sections.options.get("check_tplins")
        return not option or option.text.lower() not in ("false", "f", "0")


def _name(row: ControlRow, column: str) -> str:
    name = row.text(column).lower()
    if not name.isprintable() or len(name.split()) != 1:
        raise row.line.error(f"{name[:60]!r} is no name. Write one word, and save it as UTF-8.")
    return name


def _deviation(row: ControlRow) -> float:
    if row.cells.get("standard_deviation", "nan").lower() == "nan":
        return 0.0
    if (deviation := row.number("standard_deviation")) < 0:
        raise row.line.error("its standard_deviation is below 0. Mend it, or leave it blank.")
    return deviation


def _by_name(entries: Iterable[Named]) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for each in entries:
        if (other := found.setdefault(each.name, each)) is not each:
            raise each.row.line.error(f"{each.name} is also at {other.row.line.place}. Rename one.")
    return found


def _parameters(sections: Sections) -> dict[str, ControlParameter]:
    lines = sections.lines.get("parameter data", [])
    ties = [line for line in lines if len(line.words) == 2]
    rows = [row_of(line, _PARAMETER.split(), 9) for line in lines if len(line.words) != 2]
    rows += sections.external("parameter data", _PARAMETER_ALIASES)
    found = _by_name(map(ControlParameter.of, rows))
    stated = {name: each.row.line for name, each in found.items()}
    for line in ties:
        name, parent = map(str.lower, line.words)
        if name not in found or found[name].transform != "tied" or found[name].parent:
            raise line.error(f"{name} is no tied parameter that lacks a parent. Mend the line.")
        found[name], stated[name] = replace(found[name], parent=parent), line
    for name, each in found.items():
        if each.transform != "tied":
            continue
        if not each.parent:
            raise stated[name].error(f"{name} is tied to nothing. Name its parent as PARTIED.")
        if each.parent not in found or found[each.parent].transform in ("fixed", "tied"):
            raise stated[name].error(
                f"{name} is tied to {each.parent}, which is no adjustable parameter. Choose one."
            )
        if not found[each.parent].value:
            raise stated[name].error(
                f"{name} keeps its ratio to {each.parent}, which begins at 0. Give another value."
            )
    return found


def _pairs(sections: Sections) -> tuple[list[Pair], list[Pair]]:
    """The templates and the instruction files. In a section of both, the first line tells."""
    inputs, outputs, both = (
        [_pair(row, sections) for row in sections.rows(f"model {title}", _FILES, 2, {})]
        for title in ("input", "output", "input/output")
    )
    classic = sections.lines.get("control data", [])[2:3]
    count = int(row_of(classic[0], ["ntplfle"], 1).number("ntplfle")) if classic else 0
    for position, pair in enumerate(both):
        tag = pair.text.lstrip()[:3].lower()
        writes = is_template(pair.text) or (position < count and tag not in ("pif", "jif"))
        (inputs if writes else outputs).append(pair)
    return inputs, outputs


def _pair(row: ControlRow, sections: Sections) -> Pair:
    names = [os.path.normpath(row.text(key).replace("\\", "/")) for key in _FILES.split()]
    for name in names:
        if Path(name).anchor or name[1:3] == ":/" or name.split("/")[0] in (".", ".."):
            raise row.line.error(
                f"{name} is not inside the control file's folder, of which each run gets a copy. "
                "Move the control file to a folder that holds the whole model, and mend the paths."
            )
    path = sections.file(names[0])
    found = str(path.relative_to(sections.path.parent))
    return Pair(row.line, found, names[1], read_text(path, row.line.place))
