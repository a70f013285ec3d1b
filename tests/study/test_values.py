import pandas as pd
import pytest

from smud_ray import InputError


def column(*cells, mark=";"):
    return f"time{mark}y\n" + "".join(f"{i}{mark}{cell}\n" for i, cell in enumerate(cells, start=1))


@pytest.mark.parametrize(
    ("cells", "mark", "expected"),
    [
        (["1,5", "2"], ";", [1.5, 2]),
        (["1.234,5", "1.234"], ";", [1234.5, 1234]),
        (["1,234.5", "1,234"], "\t", [1234.5, 1234]),
        (['"1,234"', "987"], ",", [1234, 987]),
        (["1 234,500", "12,250"], "|", [1234.5, 12.25]),
        (["1'234.5", "12,34,567"], ";", [1234.5, 1234567]),
        (["1.234", "2"], ",", [1.234, 2]),
        (["8.808", "-999", "4.310"], ",", [8.808, -999, 4.31]),
        (["1.234", "NaN", "2.468"], "\t", [1.234, 2.468]),
        (["−1.5", "+.5", "1.5D+02"], ",", [-1.5, 0.5, 150]),
    ],
)
def test_that_decimal_and_thousands_marks_are_found(read, cells, mark, expected):
    assert read(column(*cells, mark=mark)).values == expected


@pytest.mark.parametrize(("cell", "mark"), [("1.234", ";"), ("1,234", ";"), ("1.234", "\t")])
def test_that_a_mark_that_could_be_either_is_asked_about(read, cell, mark):
    text = column(987, cell, mark=mark)
    with pytest.raises(InputError, match=r"line 3, column 2.*ambiguous.*decimal = .*thousands = "):
        read(text)
    assert read(text, decimal=cell[1]).values == [987, 1.234]
    assert read(text, thousands=cell[1]).values == [987, 1234]


def test_that_other_columns_tell_of_the_decimal_mark(read):
    assert read("time;x;y\n1;0,5;1.234\n").values == [1234]
    assert read("time;x;y\n1;0.5;1.234\n").values == [1.234]
    with pytest.raises(InputError, match="ambiguous"):
        read('time,x,y\n1,"0,5",1.234\n')


def test_that_gaps_are_counted(read):
    found = read(column(1, "", "NA", "nan", "-", "#N/A", " ", 2))
    assert (found.values, found.missing) == ([1, 2], 6)


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("cell", ["Ice", "<LOD", "12 cm", "#DIV/0!", "1.2.3", "(5)", "0x10", "1_0"])
def test_that_stray_text_is_an_error_with_its_place_and_cure(read, cell, row):
    cells = [1.5, 2.5]
    cells.insert(row, cell)
    with pytest.raises(InputError, match=rf"line {row + 2}, column 2 \('y'\)") as error:
        read(column(*cells))
    assert f'missing = ["{cell}"]' in str(error.value)
    found = read(column(*cells), missing=[cell])
    assert (found.values, found.missing) == ([1.5, 2.5], 1)


@pytest.mark.parametrize("cell", ["-9999", "-9999.0", "-999,9", "99999", "9.96921e+36", "-99"])
def test_that_a_sentinel_draws_a_warning_until_it_is_named(read, cell):
    text, number = column(3, cell, 4), float(cell.replace(",", "."))
    assert f"missing = [{number:.15g}]" in read(text).warnings
    found = read(text, missing=number)
    assert (found.values, found.missing, found.warnings) == ([3, 4], 1, "")


def test_that_a_99_among_its_like_is_a_reading(read):
    assert not read(column(80, 91, 99, 75)).warnings


def test_that_an_infinite_value_is_refused(read):
    with pytest.raises(InputError, match=r"line 3.*infinite"):
        read(column(1, "inf"))
    assert read(column(1, "inf"), missing="inf").values == [1]


def test_that_sigma_may_be_a_column_a_share_or_a_table(read):
    text = "time,y,z,err\n1,10,1,0.5\n2,,2,\n3,-30,3,0.25\n"
    assert read(text, sigma="err").readings.sigma.tolist() == [0.5, 0.25]
    assert read(text, sigma={"relative": 0.1, "floor": 2}).readings.sigma.tolist() == [2, 3]
    both = read(text, columns={"a": "y", "b": "z"}, sigma={"a": "err", "b": 7})
    assert both.readings.sigma.tolist() == [0.5, 7, 7, 0.25, 7]


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ("err", r"line 3, column 3.*σ is 0"),
        ("eror", "Did you mean 'err'"),
        ({"relative": 0.1}, r"line 2, column 2.*floor"),
        ({"x": 1}, "'x' is no observed output"),
        ("0.5", "sigma = 0.5"),
    ],
)
def test_that_a_sigma_that_is_not_positive_is_refused(read, sigma, message):
    with pytest.raises(InputError, match=message):
        read("time,y,err\n1,0,1\n2,5,0\n", sigma=sigma)


LONG = "time,site,id,y\n2,North,01,3\n2,Süd,02,4\n1, north ,01,1\n1,Süd,02,2\n"


@pytest.mark.parametrize("where", [{"site": "North"}, {"id": 1}, {"ID": "01", "site": ["North"]}])
def test_that_where_keeps_the_rows_that_it_names(read, where):
    assert read(LONG, where=where).values == [1, 3]


def test_that_where_suggests_the_nearest_value(read):
    with pytest.raises(InputError, match=r"no row has 'Nort' in column 'site'\. Did you mean"):
        read(LONG, where={"site": "Nort"})


def test_that_one_row_a_reading_gives_what_one_column_a_sensor_gives(read):
    sensors = ["North", "Sud"]
    long = read(LONG, y=sensors, name_column="site", value_column="y")
    wide = read("time,North,Süd\n1,1,2\n2,3,4\n", y=sensors)
    assert long.times == wide.times == [1, 1, 2, 2]
    assert long.values == wide.values == [1, 2, 3, 4]
    assert long.readings.channel.tolist() == wide.readings.channel.tolist()


def test_that_replicates_are_all_used(read):
    found = read("time,a,b\n1,1,2\n1,3,4\n2,5,6\n", y=["a", "b"])
    assert (found.values, found.warnings) == ([1, 3, 2, 4, 5, 6], "")


def test_that_replicates_that_are_other_series_draw_a_warning(read):
    assert "`where`" in read(LONG).warnings
    hours = "day,at,y\n2021-03-02,01:00,1\n2021-03-02,02:00,2\n"
    assert 'time = ["day", "at"]' in read(hours, time="day", start="2021-03-01").warnings


def test_that_a_dataframe_may_hold_any_kind_of_number(read):
    kinds = {"a": "float32", "b": "Float64", "c": "category", "d": object, "e": "string"}
    frame = pd.DataFrame(dict.fromkeys(kinds, (0.1, None)), pd.Index([1, 2], name="time"))
    found = read(frame.astype(kinds), y=list(kinds))
    assert (found.values, found.missing) == ([0.1] * 5, 5)
    assert frame["a"].iloc[0] == 0.1


@pytest.mark.parametrize(
    ("cells", "marks"),
    [
        ([1013, 1013.3, -999, 1012.7], [-999]),
        ([5e4, 9e4, -9999, -999, 7e4], [-9999, -999]),
        ([1013, 1013.3, 1012.7, 1012.1, 1012.4, 999.9], [999.9]),
        ([-1500.2, -999, 312.5, -999, 1800.1, -20.7, -999, 4.4], [-999]),
        ([80, 120, -99, 95], [-99]),
        ([-1002, -999, -995, -1010, -990, -985], []),
        ([3, 30, 120, 400, 720, 999], []),
        ([1013, 1004, 999.9, 1001, 1020, 1017], []),
    ],
)
def test_that_a_mark_is_judged_by_how_it_stands_apart(read, cells, marks):
    warnings = read(column(*cells, mark=",")).observed.warnings
    assert sorted(float(text.split("[")[1].split("]")[0]) for text in warnings) == marks


def test_that_an_empty_time_column_is_called_empty(read):
    text = "Delta_X\t0,5\t\nX_Value\tForce (A)\tSpeed (B)\tComment\n\t0,91\t1,20\n\t0,53\t1,21\n"
    with pytest.raises(InputError, match="'X_Value' is empty"):
        read(text, time="X_Value", y="Force (A)")


def test_that_a_declared_gap_in_the_first_row_makes_no_header(read):
    found = read("Ice|2.5|1\n3.5|4.5|2\n", time=3, y=2, missing=["Ice"])
    assert (found.values, found.warnings) == ([2.5, 4.5], "")
