"""Files that say something which the study does not, and other programs' ways with time."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest

from smud_ray import InputError

YEARS = [1999, 1996, 2011, 1985, 2005, 2005, 1991, 2018, 2001, 1988, 2013, 1997]
EPW = """LOCATION,Own site,-,XYZ,TMYx,123456,40.1,-105.2,-7.0,1634.0
DESIGN CONDITIONS,1,Climate Design Data,,Heating,12,-17.4,-14,-21.5,0.7,-11.7
TYPICAL/EXTREME PERIODS,1,Summer - Week Nearest Max Temperature For Period,Extreme,7/13,7/19
GROUND TEMPERATURES,1,.5,,,,-0.60,1.34,5.12,8.69,15.46,19.02,20.00,18.20,14.02,8.83,3.71,0.32
HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0
COMMENTS 1,"Made up, for a test"
COMMENTS 2, -- Ground temps produced with a standard soil diffusivity of 2.3225760E-03 {m**2/day}
DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31
"""
TMY3 = '723650,"OWN SITE",NM,-7.0,35.040,-106.620,1619\nDate (MM/DD/YYYY),Time (HH:MM),y\n'
NEW_YEAR = {"start": date(2021, 1, 1), "time_unit": "hour"}


def typical(row):
    """Each hour of a year, with the number of its end as the value."""
    hours = (datetime(2021, 1, 1) + timedelta(hours=hour) for hour in range(8760))
    ends = ((t, YEARS[t.month - 1], t.hour + 1) for t in hours)
    return "".join(row.format(t=t, year=y, h=h, n=n) + "\n" for n, (t, y, h) in enumerate(ends, 1))


@pytest.mark.parametrize(
    ("head", "row", "settings", "shift"),
    [
        (
            EPW,
            "{year},{t.month},{t.day},{h},60,?9?9E0*9,{n},3.9",
            {"time": [1, 2, 3, 4, 5], "y": 7},
            0,
        ),
        (EPW, "{year},{t.month},{t.day},{h},0,?9?9E0*9,{n},3.9", {"time": [1, 2, 3, 4], "y": 7}, 0),
        (
            TMY3,
            "{t:%m/%d}/{year},{h:02}:00,{n}",
            {"time": ["Date (MM/DD/YYYY)", "Time (HH:MM)"]},
            0,
        ),
        (
            "time(UTC),y\n",
            "{year}{t:%m%d:%H%M},{n}",
            {"time": "time(UTC)", "date_format": "%Y%m%d:%H%M"},
            1,
        ),
    ],
)
def test_that_a_typical_year_is_named_and_can_be_read_as_one(read, head, row, settings, shift):
    text = head + typical(row)
    assert "typical_year = 2021" in read(text, **settings, **NEW_YEAR).rows.warnings[0]
    found = read(text, **settings, **NEW_YEAR, typical_year=2021, include_start=True)
    assert found.values == list(range(1, 8761))
    assert (found.times, found.warnings) == ([n - shift for n in found.values], "")


@pytest.mark.parametrize(
    "days", [("2001-03-01", "2002-04-01", "2003-05-01"), ("2001-01-31", "2003-01-01", "2003-02-01")]
)
def test_that_sparse_dates_are_no_typical_year(read, days):
    text = "time,y\n" + "".join(f"{day},1\n" for day in days)
    assert not read(text, start=date(2000, 1, 1)).warnings


def test_that_a_leap_day_needs_a_leap_year(read):
    with pytest.raises(InputError, match=r"line 3.*29 February"):
        read("time,y\n1996-02-28,1\n1996-02-29,2\n", **NEW_YEAR, typical_year=2021)


def test_that_minutes_within_an_hour_from_1_to_24_count_from_its_beginning(read):
    text = "".join(f"2021,1,1,{h},{m},1\n" for h in (1, 24) for m in (30, 60))
    assert read(text, y=6, time=[1, 2, 3, 4, 5], **NEW_YEAR).times == [0.5, 1, 23.5, 24]


@pytest.mark.parametrize(
    "cell",
    [
        "2021-01-01T10:00:00Z/2021-01-02T00:00:00Z",
        "2021-01-01T10:00+01:00/2021-01-02T01:00+01:00",
        "2021-01-01/2021-01-02",
        "2021-01-01T23:00/00:00",
        "2021-01-01T22:30/PT1H30M",
        "2021-01-01/P1D",
        "20210101T2300/20210102T0000",
        "01.01.2021 23:00 - 02.01.2021 00:00",
    ],
)
def test_that_an_interval_is_dated_by_its_end(read, cell):
    assert read(f"time,y\n{cell},1\n", start="2021-01-01T00:00Z", time_unit="hour").times == [24]


@pytest.mark.parametrize(
    "cell", ["1d 02:03:4.5", "  1d 2:3:4.50", "1.02:03:04.5", "1-02:03:04.5", "P1DT2H3M4.5S"]
)
def test_that_elapsed_days_may_lead_the_hours(read, cell):
    assert read(f"time\ty\n{cell}\t1\n", time_unit="second").times == [93784.5]


@pytest.mark.parametrize("step", ["{0}", "{0}:00:00"])
def test_that_a_time_which_begins_again_at_each_step_is_named(read, step):
    rows = [f"{i},{step.format(i % 15 + 1)},{3600 * (i + 1)},4.1" for i in range(40)]
    text = "\n".join(["Data_Point,Step_Time,Test_Time(s),y", *rows])
    try:
        said = read(text, time="Step_Time", time_unit="hour").warnings
    except InputError as error:
        said = str(error)
    assert 'time = "Test_Time(s)"' in said


def test_that_a_time_which_begins_again_is_named_where_none_runs_on(read):
    text = "Step,time,y\n1,10,4\n1,20,3.9\n2,5,3.7\n2,15,3.6\n"
    assert "begins again with each 'Step'" in read(text).warnings
    assert not read(text.replace("Step", "batch")).warnings


def test_that_a_name_which_contradicts_the_study_draws_a_warning(read):
    text, july = "Time (UTC),y\n2024-07-01 05:00,1\n", {"time": "Time (UTC)", "start": "2024-07-01"}
    assert "names the zone UTC" in read(text, **july, timezone="Europe/London").warnings
    assert not read(text, **july, timezone="+00:00").warnings
    assert "counts seconds" in read("t (s),y\n60,1\n", time="t (s)", time_unit="hour").warnings
    assert not read("t (s),y\n60,1\n", time="t (s)").warnings


@pytest.mark.parametrize(
    ("name", "cells", "cure"),
    [
        ("MDV", "1 0 0", "MDV = 0"),
        ("evid", "0 4 0", "evid = 0"),
        ("AMT", "100 . 0", 'AMT = [".", 0]'),
        ("BLQ", "0 0 1", "BLQ = 0"),
        ("QC flag", "good bad fair", '"QC flag" = ["good", "fair"]'),
        ("valid", "1 0 1", "valid = 1"),
    ],
)
def test_that_a_flag_for_rows_that_are_no_readings_is_named(read, name, cells, cure):
    rows = "".join(f"{t},{t},{cell}\n" for t, cell in enumerate(cells.split(), 1))
    assert f"where = {{ {cure} }}" in read(f"time,DV,{name}\n{rows}", y="DV").warnings


def test_that_flagged_rows_with_no_value_draw_no_warning(read):
    assert not read("ID,TIME,AMT,y,MDV\n1,1,100,.,1\n1,2,.,7,0\n").warnings


@pytest.mark.parametrize(
    ("rows", "where", "times"),
    [
        ("1,5,A,ok 2,x,A,bad 3,5,A,ok", {"flag": "ok"}, [1, 2, 3]),
        ("1,5,A,ok 2,0,B,ok 3,5,A,ok", {"origin": "A"}, [1, 2, 3]),
        ("1,5,A,ok 1,5,B,ok 2,5,B,ok 3,5,A,ok", {"origin": "A"}, [1, 3]),
        (
            "1,5,A,ok 1,5,B,ok 1.5,5,B,bad 2,0,A,bad 3,5,A,ok",
            {"origin": "A", "flag": "ok"},
            [1, 2, 3],
        ),
    ],
)
def test_that_only_a_flagged_row_of_the_series_ends_a_total(read, rows, where, times):
    found = read("\n".join(["time,y,origin,flag", *rows.split()]), where=where, totals=True)
    assert (found.rows.times.tolist(), found.times) == (times, [1, 3])
    assert found.missing == len(times) - 2


RNG, STEPS = np.random.default_rng(0), np.arange(60.0)


@pytest.mark.parametrize(
    ("values", "resets"),
    [
        (STEPS % 25 * 3, True),
        ((99_900 + 4 * STEPS) % 100_000, True),
        (RNG.poisson(0.7, 60).cumsum() % 30, True),
        (np.where(STEPS == 30, 0, STEPS), False),
        (1 + np.sin(STEPS / 3), False),
        (10 * np.exp(-(STEPS % 12) / 3), False),
        (RNG.exponential(size=60) * (RNG.random(60) < 0.4), False),
        (STEPS + RNG.normal(size=60) * 2, False),
    ],
)
def test_that_a_meter_which_is_reset_is_named(read, values, resets):
    text = "time,y\n" + "".join(f"{t + 1},{value:.4f}\n" for t, value in enumerate(values))
    assert ("meter was reset" in read(text).warnings) == resets


@pytest.mark.parametrize("name", ['"Pipe 12""\nflow"', '"Flow\n""raw"""', '"a ""b""\r\nc ""d"""'])
def test_that_a_name_may_hold_a_quote_and_a_line_break(read, name):
    plain = " ".join(name[1:-1].replace('""', '"').split())
    found = read(f'time,{name},"x\ny"\n1,2,3\n2,4,5\n', y=plain)
    assert (found.values, found.warnings) == ([2, 4], "")


def test_that_a_comment_sign_names_only_a_column_of_row_numbers(read):
    assert read("#  time  y\n1  0.5  7\n2  1.5  8\n").times == [0.5, 1.5]
    with pytest.raises(InputError, match="No header was found"):
        read("#  time  y\n0.5  7  1\n1.5  8  1\n")
