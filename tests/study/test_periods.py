from datetime import date

import pytest

from smud_ray import InputError

LONG_AGO = date(1990, 1, 1)


@pytest.fixture
def days(read):
    """The dates of rows that are written as "2021,1 2021,2" under the given names."""

    def days(names, rows, **settings):
        text = f"{names},y\n" + "".join(f"{row},1\n" for row in rows.split())
        days.found = read(text, time=names.split(","), start=LONG_AGO, **settings)
        return " ".join(moment[:10] for moment in days.found.dates)

    return days


@pytest.mark.parametrize(
    ("names", "rows", "expected"),
    [
        ("YEAR,WEEK", "2020,53 2021,1", "2021-01-03 2021-01-10"),
        ("MMWR YEAR,MMWR WEEK", "2020,53 2021,1", "2021-01-02 2021-01-09"),
        ("YEAR,WEEK", "2014,53 2015,1", "2015-01-03 2015-01-10"),
        ("year,week,weekday", "2021,1,1", "2021-01-04"),
        ("year_week", "2021-01 2021-02", "2021-01-10 2021-01-17"),
        ("epiweek", "202101", "2021-01-09"),
        ("week", "2021-W01", "2021-01-04"),
        ("week_ending", "2021-01-09", "2021-01-09"),
        ("year,day", "2021,2 2021,3", "2021-01-02 2021-01-03"),
        ("obs_year,obs_day,time of day", "2021,2,6", "2021-01-02"),
        ("#YY,MM,DD,hh,mm.", "21,2,3,6,0", "2021-02-03"),
        ("year,day,hour", "2020,366,6", "2020-12-31"),
        ("year,day,month", "2021,2,3", "2021-03-02"),
        ("month,year", "March,2021", "2021-03-01"),
        ("year,qtr", "2021,2", "2021-04-01"),
        ("year,period", "2021,Q2", "2021-04-01"),
        ("period", "2021Q4", "2021-10-01"),
        ("quarter", "2021-01 2021-04", "2021-01-01 2021-04-01"),
        ("a,b", "2020,12 2021,1", "2020-12-01 2021-01-01"),
        ("a,b", "2021,52 2022,1", "2022-01-02 2022-01-09"),
        ("a,b", "2021,60", "2021-03-01"),
        ("a,b,c", "2021,2,3", "2021-02-03"),
    ],
)
def test_that_names_or_else_values_say_what_follows_the_year(days, names, rows, expected):
    assert days(names, rows) == expected
    assert not days.found.warnings


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("month", "2021-02-01"),
        ("quarter", "2021-04-01"),
        ("day-of-year", "2021-01-02"),
        ("iso-week", "2021-01-17"),
        ("mmwr-week", "2021-01-16"),
    ],
)
def test_that_a_count_that_could_be_anything_is_asked_about(days, answer, expected):
    with pytest.raises(InputError, match=f'ambiguous.*date_format = .*"{answer}"'):
        days("year,n", "2021,2")
    assert days("year,n", "2021,2", date_format=answer) == expected


def test_that_the_convention_of_weeks_is_told(days):
    days("year,week", "2021,1")
    assert days.found.described["weeks"].startswith("ISO")
    assert days("year,week", "2015,52 2016,1") == "2016-01-02 2016-01-09"
    assert "read as MMWR" in days.found.warnings


@pytest.mark.parametrize(
    ("names", "rows", "words"),
    [
        ("year,week", "2021,52 2021,53", "line 3.*53 in some years"),
        ("year,week", "2021,0", "count from 1"),
        ("year,doy", "2021,366", "makes no date"),
        ("year,quarter", "2021,5", "makes no date"),
        ("year,quarter,month", "2021,1,2", "whole without the column 'month'"),
        ("period", "2021-Q1 2021-M05", "no year and"),
        ("Day,Hour", "1,6", '"elapsed"'),
    ],
)
def test_that_a_count_outside_the_calendar_is_refused(days, names, rows, words):
    with pytest.raises(InputError, match=words):
        days(names, rows)


def test_that_a_day_and_an_hour_need_no_year(read):
    text, time = "Day,Hour,y\n1,6,1\n1,12:30,1\n2,18,1\n", ["Day", "Hour"]
    assert read(text, time=time, time_unit="hour").times == [30, 36.5, 66]
    assert read(text.replace("12:30", "12"), time=time, start=1).times == [0.25, 0.5, 1.75]
    assert read(text, time=time, start=LONG_AGO, date_format="elapsed").times[0] == 1.25
    with pytest.raises(InputError, match=r"line 3.*another year"):
        read("Day,Hour,y\n365,23,1\n1,0,1\n", time=time)


def test_that_packed_weeks_used_as_numbers_draw_a_warning(read):
    assert "jumps at each new year" in read("week,y\n202152,1\n202201,2\n", time="week").warnings
