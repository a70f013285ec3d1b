import io
from datetime import date

import pandas as pd
import pytest

from smud_ray import InputError

MARCH = date(2020, 3, 11)
WIDE = """\
Province,Country,Lat,3/12/20,3/13/20,3/14/20
,Northland,50.1,1,,6
East,Southland,40.0,0,1,2
West,Southland,41.0,7,8,x
"""


@pytest.mark.parametrize("content", [WIDE, WIDE.replace(",", "\t"), pd.read_csv(io.StringIO(WIDE))])
def test_that_where_picks_the_row_of_a_wide_table(read, content):
    found = read(content, wide=True, start=MARCH, where={"country": "Northland"})
    assert (found.times, found.values, found.missing) == ([1, 3], [1, 6], 1)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Data Source,WDI\n\nName,Code,2001,2002,\nA,a,5,6,\nB,b,1,2,\n", {"where": {"Name": "A"}}),
        ("series,2001,2002\nA,5,6\n", {}),
        ("2001,2002\n5,6\n", {"y": "anything"}),
    ],
)
def test_that_a_wide_header_may_hold_numbers(read, text, settings):
    found = read(text, wide=True, start=2000, **settings)
    assert (found.times, found.values) == ([1, 2], [5, 6])


def test_that_several_rows_of_a_wide_table_are_named(read):
    columns = {"a": ["Southland East", "Northland"]}
    found = read(WIDE, wide=True, start=MARCH, name_column=["Country", "Province"], columns=columns)
    assert found.values == [0, 1, 1, 2, 6]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"where": {"Country": "Northland"}}, "wide = true"),
        ({"time": "date"}, "wide = true"),
        ({"wide": True, "where": {"Country": "Southland"}}, "2 fit 'Southland'.*lines 3 and 4"),
        ({"wide": True, "where": {"Province": "West"}}, r"line 4, column 6 \('3/14/20'\): 'x'"),
    ],
)
def test_that_a_wide_table_says_what_it_needs(read, settings, words):
    with pytest.raises(InputError, match=words):
        read(WIDE, start=MARCH, **settings)


@pytest.mark.parametrize("joint", [" ", "/", "_", ", "])
def test_that_two_columns_may_tell_readings_apart(read, joint):
    text = "time,site,what,value\n1,A,flow,1\n1,A,level,2\n1,B,flow,3\n2,B,flow,4\n2,B,level,5\n"
    columns = {"q": [f"A{joint}flow", f"B{joint}flow"], "h": f"B{joint}level"}
    found = read(text, name_column=["site", "what"], value_column="value", columns=columns)
    assert (found.values, found.readings.channel.tolist()) == ([1, 3, 4, 5], [0, 1, 1, 2])
