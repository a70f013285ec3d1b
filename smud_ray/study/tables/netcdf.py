"""Station series in NetCDF, by the CF conventions."""

import re
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from smud_ray.errors import InputError, suggest
from smud_ray.study.layout import Layout
from smud_ray.study.limits import Limits
from smud_ray.study.tables.names import matches
from smud_ray.study.tables.outline import Wanted
from smud_ray.study.tables.table import Table, Undecided

_ORIGIN_CLOCK = re.compile(
    r"[T_]?\s*(?:(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?P<name>(?![AP]M\b)[A-Z]{1,5})?"
    r"(?:(?:\s*(?P<sign>[+-])|\s+)(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?(?:\s*UTC)?",
    re.IGNORECASE,
)


def read_netcdf(data: bytes, label: str, layout: Layout, limits: Limits, wanted: Wanted) -> Table:
    """A variable along time is a column. With stations too, it is `name_1`, `name_2`, ..."""
    try:
        with warnings.catch_warnings(action="ignore"):
            import netCDF4
    except ImportError:
        raise InputError(f"{label} is NetCDF. Install smud-ray[netcdf] to read it.") from None
    try:
        with (
            netCDF4.Dataset("table", memory=data) as file,
            warnings.catch_warnings(action="ignore"),
        ):
            return _read(file.variables, label, layout, limits, wanted)
    except (OSError, RuntimeError) as error:
        raise Undecided(f"{label} cannot be read as NetCDF ({error}). Write it again.") from None


def _read(
    variables: dict[str, Any], label: str, layout: Layout, limits: Limits, wanted: Wanted
) -> Table:
    time = _time_variable(variables, label, wanted)
    [along], rows = time.dimensions, len(time)
    series = {
        name: v for name, v in variables.items() if along in v.dimensions and _is_series(v, along)
    }
    count = sum(1 if _is_text(v) else v.size // max(rows, 1) for v in series.values())
    limits.enforce("columns", count, f"{label} has {count:,} columns")
    size = 8 * count * rows / 1e6
    limits.enforce("file_megabytes", size, f"{label} unpacks to {size:,.4g} MB")
    described = {"format": "NetCDF"}
    columns: dict[str, pa.Array] = {}
    aliases: dict[str, int] = {}
    for name, variable in series.items():
        if variable is time:
            columns[name] = _times(time, label, described)
        elif _is_text(variable) or variable.size <= rows:
            columns[name] = _array(_values(variable).reshape(-1))
        else:
            values = np.moveaxis(_values(variable), variable.dimensions.index(along), -1)
            [across] = _others(variable, along)
            stations = _station_names(variables, across)
            for index, station in enumerate(values.reshape(-1, rows)):
                if stations:
                    aliases[f"{name}[{stations[index]}]"] = len(columns)
                columns[f"{name}_{index + 1}"] = _array(station)
    columns |= _of_instances(variables, along)
    lines, cells = np.arange(1, rows + 1), list(columns.values())
    return Table(
        label, tuple(columns), cells, lines, layout, "record", None, aliases, (), described
    )


def _time_variable(variables: dict[str, Any], label: str, wanted: Wanted) -> Any:
    names = [name for name, variable in variables.items() if variable.ndim == 1]
    if not (found := matches(str(wanted.time[0]), names)):
        raise InputError(
            f"{label} has no variable {wanted.time[0]!r} of one dimension to be the time. "
            f"{suggest(str(wanted.time[0]), names)}"
        )
    return variables[names[found[0]]]


def _others(variable: Any, along: str) -> list[str]:
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    return [name for name, size in sizes if name != along and size > 1]


def _is_text(variable: Any) -> bool:
    return variable.dtype is str or variable.dtype == "S1"


def _is_series(variable: Any, along: str) -> bool:
    if _is_text(variable):
        return bool(
            variable.dimensions[0] == along and variable.ndim <= 1 + (variable.dtype == "S1")
        )
    return variable.dtype.kind in "fiu" and len(_others(variable, along)) <= 1


def _values(variable: Any) -> Any:
    values = variable[:]
    if values.dtype == "S1":
        letters = np.ma.filled(values, b"").reshape(len(values), -1)
        return np.array([row.tobytes().decode(errors="replace").strip("\0 ") for row in letters])
    return values


def _array(values: Any) -> pa.Array:
    plain = np.ma.getdata(values)
    plain = plain.astype(plain.dtype.newbyteorder("="))
    return pa.array(plain, mask=np.ma.getmaskarray(values))


def _times(variable: Any, label: str, described: dict[str, str]) -> pa.Array:
    import netCDF4

    units = re.sub(r"\s*!.*", "", getattr(variable, "units", ""))  # ADCIRC appends a remark.
    values, zone = variable[:], "Z"
    counted = re.fullmatch(r"(?is)\s*(\w+)\s+since\s+(\d+-\d\d?-\d\d?)(.*)", units)
    if counted:  # cftime passes over what it does not understand after the day.
        clock, zone = _clock_and_zone(counted[3], f"{label}: the time counts {units!r}")
        units = f"{counted[1]} since {counted[2]} {clock}"
    try:
        dates: Any = netCDF4.num2date(values, units, getattr(variable, "calendar", "standard"))
    except ValueError:
        if re.search(r"(?i)\bsince\b", units):
            described["time units"] = variable.units
        return _array(values)
    return pa.array(["" if each is None else each.isoformat() + zone for each in dates.tolist()])


def _clock_and_zone(text: str, finding: str) -> tuple[str, str]:
    """What follows the day of a time origin, as cftime and our own reader of zones take them."""
    found = _ORIGIN_CLOCK.fullmatch(text.strip())
    if not found or int(found["hour"] or 0) > 23:
        raise InputError(
            f"{finding}, whose origin cannot be read. Write the attribute `units` as in "
            '"hours since 2018-01-01 06:00:00 -05:00".'
        )
    part = found.groupdict("0")
    clock = f"{part['hour']:0>2}:{part['minute']:0>2}:{float(part['second']):09.6f}"
    if int(part["hours"]) or int(part["minutes"]):
        return clock, f"{found['sign'] or '+'}{part['hours']:0>2}:{part['minutes']:0>2}"
    name = (found["name"] or "Z").upper()
    return clock, "Z" if name in ("Z", "UT", "UTC", "GMT") else f" {name}"


def _station_names(variables: dict[str, Any], across: str) -> list[str]:
    own = [each for each in variables.values() if each.dimensions[:1] == (across,)]
    marked = [each for each in own if getattr(each, "cf_role", "") == "timeseries_id"]
    texts = [each for each in own if _is_series(each, across) and _is_text(each)]
    found = marked or texts or [each for each in own if each.name == across]
    names = [str(name).removesuffix(".0") for name in _values(found[0]).tolist()] if found else []
    return names if len(set(names)) == len(names) else []


def _of_instances(variables: dict[str, Any], along: str) -> dict[str, pa.Array]:
    """Where one row is one reading, the variables of its station, for `where` to choose by."""
    for link in variables.values():
        if getattr(link, "sample_dimension", None) == along:
            across, owner = link.dimensions[0], np.repeat(np.arange(len(link)), link[:])
        elif link.dimensions == (along,) and hasattr(link, "instance_dimension"):
            across, owner = link.instance_dimension, np.asarray(link[:])
        else:
            continue
        return {
            name: _array(_values(each)[owner])
            for name, each in variables.items()
            if each.dimensions[:1] == (across,) and (each.ndim == 1 or each.dtype == "S1")
        }
    return {}
