"""Outputs as simulators write them, each read as a program's file and as a stored run."""

from datetime import date, datetime, timedelta

import netCDF4
import numpy as np
import pytest

import smud_ray
from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError, ShapeError
from smud_ray.forward.program.readout import Earlier
from smud_ray.forward.setup import Setup
from smud_ray.session.checking import check
from smud_ray.study.packets import Channel, blank_packet
from smud_ray.study.study import spec_of
from smud_ray.study.timeline import Timeline

PRIOR = {"a": {"uniform": [0, 1]}}
JULY = {"start": date(2024, 7, 13), "time_unit": "hour"}
HOURS = [1.5, 23, 24, 30.25, 47]


@pytest.fixture(params=["program", "stored run"])
def output(request, tmp_path):
    """Gives the outputs of a file at some times: those that are named, or else all."""
    (tmp_path / "runs.csv").write_text("run,a\n0,0\n1,1\n")
    (path := tmp_path / "0" / "result").parent.mkdir()

    def read(content, times, *names, limits=None, own=None, **observations):
        if content is not None:
            path.write_text(content)
        model = {"command": ["true"], "output": "result"}
        if request.param == "stored run":
            model = {"ensemble": "runs.csv", "outputs": "{run}/result"}
        model |= {"output_format": own} if own else {}
        study = smud_ray.Study(model, PRIOR, observations, limits=limits, folder=tmp_path)
        channels = tuple(Channel(name, None, name) for name in names) or None
        model, times = Setup(spec_of(study)).runner(channels).model, np.array(times, float)
        if request.param == "program":
            found = model.readout.read(path.parent, [Earlier()], 0.0, times).outputs
        else:
            found = model({"a": 0.0}, None, 0.0, times)[0]
        return {name: pytest.approx(values.tolist()) for name, values in found.items()}

    read.path = path
    return read


def hourly(header, row):
    """y is the number of hours since 13 July 2024 began."""
    moments = ((hour, datetime(2024, 7, 13) + timedelta(hours=hour)) for hour in range(49))
    rows = (
        row.format(
            t=t,
            y=h,
            s=3600 * h,
            d=h // 24,
            six=6 + h // 24,
            before=t - timedelta(hours=1),
            n=(h - 1) % 24 + 1,
        )
        for h, t in moments
    )
    return "\n".join([header, *rows, ""]).lstrip("\n")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Hour,y", "{t:%Y-%m-%d,%H},{y}"),
        ("Date,Hour,y", "{before:%Y-%m-%d},{n},{y}"),
        ("Hour,Date,y", "{t:%H,%Y-%m-%d},{y}"),
        ("date,time,y", "{t:%d.%m.%Y,%H:%M},{y}"),
        ("date,time,y", "{t:%Y-%m-%d,%H%M},{y}"),
        ("date,time,y", "{t:%Y-%m-%d,%H},{y}"),
        ("date,hour,minute,y", "{t:%Y-%m-%d,%H,%M},{y}"),
        ("date,hour,y", "{t:%Y%m%d,%H},{y}"),
        ("date,time,y", "{t:%Y%m%d,%H:%M},{y}"),
        ("YR MO DA HR y", "{t:%Y %m %d %H} {y}"),
        ("year,doy,hour,y", "{t:%Y,%j,%H},{y}"),
        ("jday mon day yr hour y", "{t:%j %m %d %Y %H} {y}"),
        ("Day,Hour,y", "{d},{t:%H},{y}"),
        ("Days  Hours  y", "{d}  {t:%H:%M:%S}  {y}"),
        ("  Date        Time      y\n  ------------------------", "  {t:%m/%d/%Y  %H:%M:%S}  {y}"),
        ("Date\tTime\ty", "{t:%b-%d-%Y\t%I:%M:%S %p}\t{y}"),
        ("y,Hour,Date", "{y},{t:%H,%Y-%m-%d}"),
        ("Date,h,y", "{t:%Y-%m-%d,%H},{y}"),
        ("Date,Hour,y", "4548{six},{t:%H},{y}"),
        ("y,stamp", "{y},{t:%Y-%m-%dT%H:%M}"),
        ("Time (s),y", "{s},{y}"),
        ("time_s,y", "{s},{y}"),
        ("time,y", "{y}:00:00,{y}"),
        ("Time (UTC+2),y", "{t:%Y-%m-%d %H:%M},{y}"),
    ],
)
def test_that_the_time_is_found_and_is_no_output(output, header, row):
    zone = {"timezone": "Europe/Rome"} if "UTC" in header else {}
    assert output(hourly(header, row), HOURS, "y", **JULY, **zone) == {"y": HOURS}
    assert set(output(None, HOURS, **JULY, **zone)) - {"jday"} == {"y"}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,date,y", "{y},{t:%Y-%m-%d},{y}"),
        ("date,hour,mm,y", "{t:%Y-%m-%d,%H},{y},{y}"),
        ("step,Time [s],y", "7{y},{s},{y}"),
        ("date,time,T,y", "{t:%Y-%m-%d,%H:%M},3,{y}"),
    ],
)
def test_that_other_columns_do_not_pass_for_the_time(output, header, row):
    assert output(hourly(header, row), HOURS, "y", **JULY) == {"y": HOURS}


def test_that_daily_rows_keep_a_column_of_sunshine_hours(output):
    text = "date,hours,T\n2024-07-13,9,3\n2024-07-14,4,2\n2024-07-15,2,1\n"
    assert output(text, [24], **JULY) == {"hours": [4], "T": [2]}


def test_that_the_hours_of_a_single_day_count_from_its_midnight(output):
    text = "date,time,y\n2024-07-14,0,24\n2024-07-14,6,30\n2024-07-14,12,36\n"
    assert output(text, [27], "y", **JULY) == {"y": [27]}


def test_that_the_zone_in_a_name_comes_before_that_of_the_study(output):
    text, london = hourly("Time (UTC),y", "{t:%Y-%m-%d %H:%M},{y}"), {"timezone": "Europe/London"}
    assert output(text, [5], "y", **JULY, **london) == {"y": [4]}
    assert output(text, [5], "y", **JULY, time="Time (EDT)") == {"y": [9]}


@pytest.mark.parametrize(
    ("header", "row", "own"),
    [
        ("", "{t:%Y-%m-%d,%H},{y}", {"time": [1, 2]}),
        ("a,b,y", "{t:%d|%m|%Y,%H},{y}", {"time": ["a", "b"], "date_format": "%d|%m|%Y %H"}),
        ("time,x,y", "{s},1,{y}", {"time_unit": "seconds"}),
        ("time,node,y", "{y},J1,-1\n{y},J2,{y}", {"where": {"node": "J2"}}),
        ("Date/Time,x,y", " {before:%m/%d}  {n:02}:00:00,1,{y}", {"typical_year": 2024}),
    ],
)
def test_that_the_study_can_say_how_the_time_is_written(output, header, row, own):
    name = "y" if header else "3"
    assert output(hourly(header, row), HOURS, name, own=own, **JULY) == {name: HOURS}


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("", "{t:%Y-%m-%d,%H},{y}", r"\[model.output_format\]"),
        ("date,since,3", "{t:%Y-%m-%d},{y}.5,{y}", "repeat the time"),
        ("time,node,3", "{y},J1,-1\n{y},J2,{y}", 'where = { "node" = "J1" }'),
        ("Time,Total time,3", "{t:%H},{y},{y}", 'time = "Total time"'),
        ("Date/Time,x,3", " {before:%m/%d}  {n:02}:00:00,1,{y}", "typical_year = 2024"),
    ],
)
def test_that_an_incomplete_time_is_refused(output, header, row, words):
    with pytest.raises(MemberError, match=words):
        output(hourly(header, row), [5], "3", **JULY)


def test_that_hours_since_the_start_do_not_join_the_number_of_a_day(output):
    assert output("hour,day,y\n0,1,0\n6,1,6\n", [3], "y") == {"y": [3]}
    assert output("day,hour,y\n1,0,0\n1,6,6\n", [3], "y", time="hour") == {"y": [3]}


def test_that_a_second_block_of_the_same_times_draws_a_warning(program, line):
    body = "write([*((t, 9) for t in times), ('Node J2', ''), *((t, a * t) for t in times)])"
    [warning] = check(spec_of(line(program(body, restart=False))))["warnings"]
    assert "output.csv, line 9: the times begin again" in warning["message"]


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
def test_that_the_start_of_the_run_settles_the_order_of_day_and_month(output, form):
    def table(start, step):
        moments = ((start + timedelta(hours=hour), hour) for hour in range(0, 49, step))
        return "Date Time CFS CFS\n" + "".join(f"{t:{form} %H:%M} 0 {y}\n" for t, y in moments)

    for start, step in [(datetime(2024, 7, 1), 24), (datetime(2024, 1, 1), 6)]:
        assert output(table(start, step), [30], start=start, time_unit="hour")["4"] == [30]
    with pytest.raises(MemberError, match='date_order = "mdy"'):
        output(table(start, 24), [30], start=start, time_unit="hour")


def test_that_the_time_cannot_be_observed(output):
    with pytest.raises(MemberError, match="is no output"):
        output("0 5\n1 6\n", [1], "1")


def test_that_an_event_keeps_both_of_its_rows(output):
    text = "time,y\n0,0\n0,0\n2,2\n2,7\n2,10\n4,12\n4,20\n"
    assert output(text, [1, 1.999, 2, 3, 4]) == {"y": [1, 1.999, 10, 11, 20]}


@pytest.mark.parametrize(
    "rows",
    [
        "0,0 1,1 2,2 3,99 4,99 2.5,2.5 3.5,3.5 5,5",
        "0,0 1,1 2,99 3,99 4,99 2,2 5,5",
        "0,99 1,99 2,99 0,0 2,2 3,99 2.5,2.5 5,5",
        "5,5 4,4 3,3 0,0",
        "3,3 0,0 4,4 1,1 5,5 2,2 4.5,4.5 0.5,0.5 3.5,3.5 2.5,2.5",
    ],
)
def test_that_rows_which_a_restart_abandoned_are_dropped(output, rows):
    times = [1.5, 2, 3, 4, 5]
    assert output("\n".join(["time,y", *rows.split(), ""]), times) == {"y": times}


def stations(values):
    lines = ["RUNDES RUNID", f"  3  2  0.36E+004  10  {values} FileFmtVersion: 1050624"]
    for hour in (1, 2, 3):
        lines.append(f"  {3600 * hour:.10E}  {10 * hour}")
        lines += [
            f"   {i}" + f"  {i * hour:.10E}" + f" {-hour:.10E}" * (values - 1) for i in (1, 2)
        ]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("clock", "time"),
    [(JULY, 1.5), ({"start": JULY["start"]}, 1 / 16), ({"time_unit": "minute"}, 90), ({}, 5400)],
)
def test_that_adcirc_counts_seconds(output, clock, time):
    assert output(stations(1), [time], **clock) == {"station_1": [1.5], "station_2": [3]}
    found = output(stations(2), [time], "station_2_u", "station_2_v", **clock)
    assert found == {"station_2_u": [3], "station_2_v": [-1.5]}


PROBES = "# Probe 0 (1 0 0)\n# Probe 1 (2 0.5 0)\n"
VECTORS = "".join(f"  {t}   ({t} 0 -1e-05)   ({2 * t} 5 0)\n" for t in (1, 2))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (f"{PROBES}#   Probe   0   1\n#   Time\n  1  1  2\n  2  2  4\n", "probe_1"),
        (f"{PROBES}# Time  0  1\n1  1  2\n2  2  4\n", "probe_1"),
        (f"{PROBES}# Time  0  1\n1  1  2\n2  2  4\n", "1"),
        (f"{PROBES}#   Probe   0   1\n#   Time\n{VECTORS}", "probe_1_x"),
        (f"{PROBES}#   Probe   0   1\n#   Time\n{VECTORS}", "5"),
        (f"# Faces : 20\n# Time \tsum(phi)\tareaAverage(U)\n{VECTORS}", "areaAverage(U)_x"),
        (f"# Force\n#\n# Time \t(total_x total_y total_z)\t(p_x p_y p_z)\n{VECTORS}", "p_x"),
        ("# CofR : (0 0 0)\n# Time forces(pressure viscous)\n1\t((1 0 0) (2 0 0))\n"
         "2\t((1 0 0) (4 0 0))\n", "forces_viscous_x"),
        ("# dragDir : (1 0 0)\n#\n# Time  \tCd   \tCl(f)\n1   \t9\t2\n2   \t9\t4\n", "Cl(f)"),
        ("# Residuals\n# Time  \tp   \tUx\n1   \tN/A\t2\n2   \t9\t4\n", "Ux"),
        ("#   Time\n1 2\n2 4\n", "2"),
    ],
)  # fmt: skip
def test_that_openfoams_tables_are_read(output, text, name):
    assert output(text, [1, 1.5], name) == {name: [2, 3]}


def ocean(path, units, calendar="gregorian", step=3600, count=49):
    """As ROMS writes stations. Each value tells its record, its station and its layer."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {
            "ocean_time": None,
            "station": 2,
            "s_rho": 3,
            "eta": 40,
            "xi": 30,
        }.items():
            file.createDimension(name, size)
        file.createVariable("dstart", "f8").units = "days since 1970-01-01"
        time, records = file.createVariable("ocean_time", "f8", "ocean_time"), np.arange(count)
        time.units, time.calendar, time[:] = units, calendar, step * records
        file.createVariable("s_rho", "f8", "s_rho")[:] = [-0.8, -0.5, -0.2]
        zeta = records[:, None] + np.array([100, 200])
        file.createVariable("zeta", "f4", ("ocean_time", "station"))[:] = zeta
        temp = file.createVariable("temp", "f4", ("ocean_time", "station", "s_rho"))
        temp[:] = zeta[..., None] + np.array([1000, 2000, 3000])
        field = file.createVariable("salt", "f4", ("ocean_time", "eta", "xi"))
        field[:] = records[:, None, None] + 100 * np.arange(40)[:, None] + np.zeros(30)
        file.createGroup("ice").createVariable("cover", "f4", "ocean_time")[:] = -records
        waves = file.createGroup("waves")
        waves.createDimension("ocean_time", 2)
        own = waves.createVariable("wave_time", "f8", "ocean_time")
        own.units, own.calendar, own[:] = units, calendar, [0, 48 * step]
        waves.createVariable("height", "f4", "ocean_time")[:] = [0, 96]


@pytest.mark.parametrize(
    ("units", "calendar", "clock"),
    [
        ("seconds since 2024-07-13 00:00:00", "gregorian", JULY),
        ("seconds since 2024-07-13 00:00:00 GMT", "gregorian_proleptic", JULY),
        ("seconds since 2024-07-13", "360_day", JULY),
        ("seconds since 0001-01-01 00:00:00", "360.0 days in every year", {"time_unit": "hour"}),
        ("seconds since 0001-01-01", "360_day", JULY | {"own": {"date_format": "elapsed"}}),
        ("seconds since initialization", "none", JULY),
        ("second", "none", {"time": "hour"}),
    ],
)
def test_that_an_ocean_models_netcdf_is_read(output, units, calendar, clock):
    ocean(output.path, units, calendar)
    names = {
        "zeta_2": 201.5,
        "temp_2_3": 3201.5,
        "salt_8_1": 701.5,
        "ice/cover": -1.5,
        "cover": -1.5,
    }
    assert output(None, [1.5], *names, **clock) == {name: [names[name]] for name in names}
    assert output(None, [1.5], "waves/height", **clock) == {"waves/height": [3]}
    assert not {"ocean_time", "salt_1_1"} & output(None, [1.5], **clock).keys()


def test_that_a_year_of_360_days_counts_the_days_that_have_passed(output):
    ocean(output.path, "days since 2001-01-01", "360_day", step=1, count=70)
    assert output(None, [30, 59, 65], "cover", start=date(2001, 1, 1)) == {"cover": [-30, -59, -65]}


@pytest.mark.parametrize("limits", [{"columns": 2}, {"file_megabytes": 1e-4}, {"line_length": 9}])
def test_that_the_limits_apply(output, limits):
    with pytest.raises((InputError, MemberError), match=rf"`{min(limits)}` under \[limits\]"):
        output("time,x,yyy\n" + "1,2,3\n" * 50, [1], limits=limits)


def warnings_of(study):
    return [(each["kind"], each["message"]) for each in check(spec_of(study))["warnings"]]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("(t, a * t**2) for t in (0, 2.5, 6.5)", "output step is 4"),
        ("(t, a * t) for t in (0, 7)", "one straight line"),
        ("(t, '%.0e' % (a * 30 * t)) for t in range(7)", "rounded to steps of 10"),
        ("(t / 3, a * t**2 / 9) for t in range(20)", None),
        ("(t, a * abs(t - 3.5)) for t in (0, 1.5, 3.5, 5.5, 7)", None),
    ],
)
def test_that_the_check_finds_an_output_that_is_too_coarse(program, line, rows, words):
    found = warnings_of(line(program(f"write({rows})", restart=False)))
    assert [(kind, words in text) for kind, text in found] == [("coarse_output", True)] * bool(
        words
    )


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ('{{ "%8.3f" | format(a * 1e5) }}', "the field %8.3f overflows"),
        ('{{ "%6.2f%8.1f" % (t1 * 200, a * 1e4) }}', "the field %6.2f overflows"),
        ('{{ "{:>7.4f}".format(-a * 20) }}', "overflows"),
        ('{% for t in times %}{{ "%3d" % (t * 200) }}{% endfor %}', "%3d overflows"),
        ('{{ "%10.4f" | format(a / 1e6) }}', "written as '0.0000'"),
        ('{{ "%.2f" | format(a) }}', "too few digits"),
        ('{{ "%.1e" % exp(a) }}', "too few digits"),
        ("{{ a | round(1) }}", "round(1) keeps too few digits"),
        ('{{ "%8.3f" % 2e-5 }}', "too few digits"),
        ('{{ "%15.8E %8.4f %1.6f %s 5%%" | format(a, a, a, a) }}', None),
        ('{{ "%5d" % (a * 10) }} {{ a | round }} {{ t1 % 2 }} {{ "%.1f" % t1 }}', None),
    ],
)
def test_that_the_check_finds_a_template_that_loses_a_value(
    program, line, tmp_path, template, words
):
    (tmp_path / "deck.tpl").write_text(f"title\n{template}\n")
    study = line(program("", templates={"deck": "deck.tpl"}))
    channels, setup = (Channel("y", None, "y"),), Setup(spec_of(study))
    packet = blank_packet(channels, 1, 0.0, np.arange(1.0, 7), np.ones((1, 2)))
    found = [each["message"] for each in setup.losses(channels, packet, Timeline())]
    assert ["deck.tpl, line 2" in text and words in text for text in found] == [True] * bool(words)


@pytest.mark.parametrize(
    ("content", "kind", "ending"),
    [
        ("time,y\n1,1\n2,time = 2\n3,3\n", MemberError, "] under [model.output_format]."),
        ("time,y\n1,1\n2,2,2\n3,3\n4,4\n", MemberError, "keys go under [model.output_format]."),
        ("time,y\n2024-07-13,1\n2024-07-14,2\n", ShapeError, "Only later rows are used."),
    ],
)
def test_that_the_kind_of_a_fault_and_not_its_words_tells_whose_it_is(
    output, content, kind, ending
):
    with pytest.raises(MemberError) as caught:
        output(content, [1], "y")
    assert type(caught.value) is kind
    assert caught.value.reason.endswith(ending)
