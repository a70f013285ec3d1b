"""Station series in NetCDF, by the CF conventions."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from smud_ray.errors import InputError, suggest
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.settings.titles import unit_named
from smud_ray.tables.names import fold, matches
from smud_ray.tables.outline import Wanted
from smud_ray.tables.stored import Absent, TimeAxis
from smud_ray.tables.table import Table, Undecided

# Of a larger field, only the points that the study names are read.
_WHOLE_FIELD = 1000
# What ROMS calls CF's calendars.
_CALENDARS = {
    "gregorian_proleptic": "proleptic_gregorian",
    "360.0 days in every year": "360_day",
    "365.25 days in every year": "julian",
}

_ORIGIN_CLOCK = re.compile(
    r"[T_]?\s*(?:(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?P<name>(?![AP]M\b)[A-Z]{1,5})?"
    r"(?:(?:\s*(?P<sign>[+-])|\s+)(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?(?:\s*UTC)?",
    re.IGNORECASE,
)


def read_netcdf(data: bytes, label: str, layout: Layout, limits: Limits, wanted: Wanted) -> Table:
    """A variable along time is a column. With stations it is `name_1`, with layers `name_1_1`."""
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
            return _read(_variables(file), label, layout, limits, wanted)
    except (OSError, RuntimeError) as error:
        raise Undecided(f"{label} cannot be read as NetCDF ({error}). Write it again.") from None


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """A group's variables by name. Those of its inner groups are called `group/name`."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _read(
    variables: dict[str, Any], label: str, layout: Layout, limits: Limits, wanted: Wanted
) -> Table:
    time_name = _time_variable(variables, label, wanted)
    time = variables[time_name]
    [along], rows = time.dimensions, len(time)
    series = _along(time, variables)
    fields = {n: v for n, v in series.items() if not _is_text(v) and _others(v, along)[1:]}
    large = {name for name, field in fields.items() if field.size > _WHOLE_FIELD * rows}
    sizes = (
        1 if _is_text(v) else v.size // max(rows, 1) for n, v in series.items() if n not in large
    )
    count = sum(sizes)
    limits.enforce("columns", count, f"{label} has {count:,} columns")
    size = 8 * count * rows / 1e6
    limits.enforce("file_megabytes", size, f"{label} unpacks to {size:,.4g} MB")
    described = {"format": "NetCDF"}
    dates, axis = _times(time, time_name, label, described)
    columns: dict[str, pa.Array] = {}
    aliases: dict[str, int] = {}
    for name, variable in series.items():
        if variable is time:
            aliases["time"], columns[name] = len(columns), dates
        elif _is_text(variable) or variable.size <= rows:
            columns[name] = _array(_values(variable).reshape(-1))
        elif name in large:
            columns |= _points(name, variable, along, wanted)
        else:
            for column, alias, values in _spread(name, variable, along, variables):
                aliases[alias], columns[column] = len(columns), _array(values)
    columns |= _of_instances(variables, along)
    names = {name: position for position, name in enumerate(columns)} | aliases
    bare = Counter(name.rpartition("/")[2] for name in names)
    aliases |= {
        n.rpartition("/")[2]: i for n, i in names.items() if bare[n.rpartition("/")[2]] == 1
    }
    lines, cells = np.arange(1, rows + 1), list(columns.values())
    return Table(
        label,
        tuple(columns),
        cells,
        lines,
        layout,
        "record",
        None,
        aliases,
        (),
        described,
        axis=axis,
    )


def _along(time: Any, variables: dict[str, Any]) -> dict[str, Any]:
    """The series along the dimension of `time`. Other groups' dimensions may share its name."""
    [along], [dimension] = time.dimensions, time.get_dims()
    return {
        name: variable
        for name, variable in variables.items()
        if any(each is dimension for each in variable.get_dims()) and _is_series(variable, along)
    }


def _spread(
    name: str, variable: Any, along: str, variables: dict[str, Any]
) -> Iterator[tuple[str, str, Any]]:
    """Each series of a variable: its name by numbers, its name by stations, and its values."""
    others = _others(variable, along)
    values = np.moveaxis(_values(variable), variable.dimensions.index(along), -1)
    shape = [size for size in values.shape[:-1] if size > 1]
    stations = [_station_names(variables, d) for d in variable.get_dims() if d.name in others]
    for index, own in zip(np.ndindex(*shape), values.reshape(np.prod(shape), -1), strict=True):
        named = (f"[{s[i]}]" if s else f"_{i + 1}" for s, i in zip(stations, index, strict=True))
        yield name + "".join(f"_{i + 1}" for i in index), name + "".join(named), own


def _points(name: str, field: Any, along: str, wanted: Wanted) -> dict[str, pa.Array]:
    others, found = _others(field, along), {}
    stems = "|".join(re.escape(fold(each)) for each in (name, name.rpartition("/")[2]))
    for column in sorted(wanted.names):
        if point := re.fullmatch(f"(?:{stems})" + r"_(\d+)" * len(others), column):
            at = dict(zip(others, (int(number) - 1 for number in point.groups()), strict=True))
            sizes = dict(zip(field.dimensions, field.shape, strict=True))
            if all(0 <= index < sizes[across] for across, index in at.items()):
                where = tuple(slice(None) if d == along else at.get(d, 0) for d in sizes)
                found["_".join([name, *point.groups()])] = _array(field[where])
    return found


def _time_variable(variables: dict[str, Any], label: str, wanted: Wanted) -> str:
    """The one that the study names or, for `time`, one that CF's attributes mark as a time."""
    names, sought = [name for name, v in variables.items() if v.ndim == 1], str(wanted.time[0])
    if found := matches(sought, names):
        return names[found[0]]
    inner = [names[i] for i in matches(sought, [name.rpartition("/")[2] for name in names])]
    marked = [name for name in names if sought == "time" and _is_time(variables[name])]

    def merit(name: str) -> tuple[int, bool, int]:
        own = [fold(each) for each in _along(variables[name], variables)]
        stems = (*own, *(each.rpartition("/")[2] for each in own))
        asked = sum(column.startswith(stems) for column in wanted.names - {"time"})
        return asked, variables[name].name in variables[name].dimensions, len(own)

    if not inner and not marked:
        raise Absent(
            f"{label} has no variable {sought!r} of one dimension to be the time. "
            f"{suggest(sought, names)}"
        )
    return max(inner or marked, key=merit)


def _is_time(variable: Any) -> bool:
    units, axis, standard = (
        str(getattr(variable, a, "")) for a in ("units", "axis", "standard_name")
    )
    if re.search(r"(?i)\ssince\s", units) or axis == "T" or standard == "time":
        return True
    return "time" in variable.name.lower() and unit_named(units) is not None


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
    return getattr(variable.dtype, "kind", "V") in "fiu"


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


def _times(
    variable: Any, name: str, label: str, described: dict[str, str]
) -> tuple[pa.Array, TimeAxis | None]:
    import netCDF4

    if _is_text(variable):
        return _array(_values(variable)), None
    units = re.sub(r"\s*!.*", "", getattr(variable, "units", ""))  # ADCIRC appends a remark.
    values, zone = variable[:], "Z"
    numbers = np.ma.filled(values.astype(float), np.nan)
    axis = TimeAxis(name, numbers, unit_named(units.strip().partition(" ")[0]))
    counted = re.fullmatch(r"(?is)\s*(\w+)\s+since\s+(\d+-\d\d?-\d\d?)(.*)", units)
    if counted:  # cftime passes over what it does not understand after the day.
        clock, zone = _clock_and_zone(counted[3], f"{label}: the time counts {units!r}")
        units = f"{counted[1]} since {counted[2]} {clock}"
    calendar = str(getattr(variable, "calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    try:
        dates: Any = netCDF4.num2date(values, units, calendar)
    except ValueError:
        if re.search(r"(?i)\bsince\b", units):
            described["time units"] = variable.units
        return _array(values), axis
    if calendar == "360_day":
        days = netCDF4.date2num(dates, "days since 1970-01-01", calendar)
        axis = replace(axis, days_360=np.ma.filled(np.ma.asarray(days, dtype=float), np.nan))
    texts = ["" if each is None else each.isoformat() + zone for each in dates.tolist()]
    return pa.array(texts, pa.string()), axis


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


def _station_names(variables: dict[str, Any], dimension: Any) -> list[str]:
    across = dimension.name
    own = [each for each in variables.values() if each.get_dims()[:1] == (dimension,)]
    marked = [each for each in own if getattr(each, "cf_role", "") == "timeseries_id"]
    texts = [each for each in own if _is_series(each, across) and _is_text(each)]
    found = marked or texts or [each for each in own if each.name == across]
    found = [each for each in found if each.ndim == 1 or _is_text(each)]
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
