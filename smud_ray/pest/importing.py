"""`smud import`: writes a study, with all that it needs, from a PEST control file."""

import csv
import io
import json
import re
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from smud_ray.errors import InputError
from smud_ray.forward.pest.transforms import HEADER
from smud_ray.forward.program.folders import INPUT_JSON
from smud_ray.pest import translation
from smud_ray.pest.control import Control
from smud_ray.pest.covariance import PriorCovariance
from smud_ray.pest.omissions import omissions
from smud_ray.report.text import counted, listed
from smud_ray.settings.limits import Limits
from smud_ray.settings.pest_dates import DatePattern
from smud_ray.study.spec import StudySpec
from smud_ray.study.study_files import IGNORE_FILE, StudyFiles

STUDY, NOT_CARRIED = "study.toml", "not-carried-over.txt"
_MODEL, _OBSERVATIONS, _TRANSFORMS = "model", "observations.csv", "transforms.csv"
_COVARIANCE = "prior.cov"
# A guard against a control file that lies in a home folder.
_MOST_BYTES = 10_000_000_000


def import_study(
    path: Path, out: Path, prior: Path | None = None, dates: str | None = None
) -> list[str]:
    """Returns the lines that tell what was done. After an error, `out` is as it was."""
    if out.is_file() or (out.is_dir() and any(not p.name.startswith(".") for p in out.iterdir())):
        raise InputError(f"{out} is not an empty folder. Choose a new one for --out.")
    try:
        pattern = None if dates is None else DatePattern.of(dates)
    except ValueError as error:
        raise InputError(f"--dates: {error}") from None
    control = Control.read(path)
    readings, transforms = (
        translation.ImportedReadings.of(control, pattern),
        translation.transforms(control),
    )
    command, programs = translation.command(control)
    covariance = PriorCovariance.of(control, prior)
    parameters = translation.priors(control, covariance.deviations)
    if not (count := sum(each.adjustable for each in control.parameters.values())):
        raise InputError(f"{path} has no adjustable parameter. Free one, as none or log.")
    named = [pair.model_file for pair in (*control.templates, *control.instructions)]
    if (path.parent / INPUT_JSON).exists() and INPUT_JSON not in named:
        raise InputError(f"Each run writes its own {INPUT_JSON}. Rename the one beside {path}.")
    delimiters = control.sections.options.get("additional_ins_delimiters")
    pest = {
        "transforms": _TRANSFORMS if transforms else None,
        "dates": dates,
        "delimiters": delimiters and delimiters.text,
    }
    instructions: dict[str, list[str]] = {}
    for pair in control.instructions:
        instructions.setdefault(pair.model_file, []).append(f"{_MODEL}/{pair.pest_file}")
    tables: dict[str, Mapping[str, Any]] = {
        "model": {"command": command, "inputs": {".": _MODEL}, "restart": False},
        "model.templates": {p.model_file: f"{_MODEL}/{p.pest_file}" for p in control.templates},
        "model.instructions": instructions,
        "model.pest": {key: value for key, value in pest.items() if value},
        "prior": {"covariance": _COVARIANCE} if covariance.text else {},
        "limits": {"parameters": count} if count > Limits().parameters else {},
        "observations": {
            "file": _OBSERVATIONS,
            "decimal": ".",
            "name_column": "name",
            "value_column": "value",
            "sigma": "sigma",
            "noise": "independent",
            **readings.keys,
        },
        "observations.columns": readings.columns,
        "parameters": parameters,
    }
    used = ["par_sigma_range", "additional_ins_delimiters", *["parcov"] * bool(covariance.text)]
    left = list(omissions(control, used))
    texts = {
        STUDY: _toml(tables),
        _OBSERVATIONS: _csv([("time", "name", "value", "sigma"), *readings.rows]),
        _TRANSFORMS: _csv([HEADER, *transforms]) if transforms else "",
        _COVARIANCE: covariance.text,
        NOT_CARRIED: "".join(f"{_omission(*each, most=None)}\n" for each in left),
    }
    _write(out, path.parent, programs, texts)
    return [
        f"Wrote {out / STUDY}, with a copy of the model in {out / _MODEL}.",
        *_carried(control, command, dated=bool(pattern)),
        f"Priors: {len(covariance.deviations):,} from a covariance, and "
        f"{count - len(covariance.deviations):,} from the control file alone.",
        *[f"Not carried over (all names are in {out / NOT_CARRIED}):"] * bool(left),
        *(f"  {_omission(*each, most=12)}" for each in left),
        f"Next:\n  smud check {out / STUDY}\n  smud run {out / STUDY} --out {out / 'run'}",
    ]


def _carried(control: Control, command: list[str], *, dated: bool) -> Iterator[str]:
    parameters, observations = control.parameters.values(), control.observations.values()
    free, tied = sum(p.adjustable for p in parameters), sum(bool(p.parent) for p in parameters)
    fixed = len(parameters) - free - tied
    yield f"Parameters: {free:,} adjustable, {tied:,} tied, {fixed:,} fixed."
    weighted = sum(each.weight > 0 for each in observations)
    yield (
        f"Observations: {weighted:,} with weight, and "
        f"{counted(len(observations) - weighted, 'prediction')}. They form one window"
        + (", until you give `window` under [observations]." if dated else ".")
    )
    if groups := sorted({each.group for each in observations if translation.side_of(each)}):
        yield f"As in PEST++, these groups are inequalities, and so censored: {listed(groups)}."
    if any(each.deviation and each.weight for each in observations):
        yield "Where an observation has a standard_deviation, that is its σ, and not 1 / weight."
    if re.search(r"(?i)\.(bat|cmd|exe)\b", " ".join(command)):
        yield "The command looks like one for Windows. Give another as `command` under [model]."


def _omission(finding: str, names: Sequence[str], most: int | None) -> str:
    return f"{finding}: {listed(names, most or len(names), ', ')}" if names else finding


def _write(out: Path, source: Path, programs: list[Path], texts: dict[str, str]) -> None:
    source = source.resolve()
    found = StudyFiles(source).survey()
    files = {path: stamp for path, stamp in found.items() if not path.is_relative_to(out.resolve())}
    if (size := sum(stamp.size for stamp in files.values())) > _MOST_BYTES:
        raise InputError(
            f"{source} holds {size / 1e9:.0f} GB, and the study gets a copy. List what the model "
            f"does not need in {source / IGNORE_FILE}, or give it a folder of its own."
        )
    existed = out.exists()
    try:
        (out / _MODEL).mkdir(parents=True)
        for path, stamp in files.items():
            copy = out / _MODEL / (name := path.relative_to(source))
            if stat.S_ISDIR(stamp.mode):
                copy.mkdir(exist_ok=True)
            else:
                shutil.copyfile(path, copy)
                copy.chmod(stamp.mode & 0o777 | stat.S_IWUSR | stat.S_IXUSR * (name in programs))
        for file in filter(texts.get, texts):
            (out / file).write_bytes(texts[file].encode(errors="surrogateescape"))
        StudySpec.load(out / STUDY)
    except BaseException as error:
        shutil.rmtree(out / _MODEL if existed else out, ignore_errors=True)
        for file in texts if existed else ():
            (out / file).unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise InputError(f"Cannot write {out}: {error.strerror}. Choose another.") from None
        raise


def _csv(rows: Iterable[Sequence[Any]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def _toml(tables: Mapping[str, Mapping[str, Any]]) -> str:
    return "\n".join(
        f"[{title}]\n" + "".join(f"{pair}\n" for pair in _pairs(table))
        for title, table in tables.items()
        if table
    )


def _pairs(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        yield f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    """JSON spells numbers, text and lists of them as TOML does."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False)
