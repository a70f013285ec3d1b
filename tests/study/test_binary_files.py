import io
import zipfile
from datetime import date

import netCDF4
import openpyxl
import pytest

from smud_ray import InputError


@pytest.fixture
def netcdf(read, tmp_path):
    def netcdf(origin):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            file.createDimension("time", 1)
            file.createVariable("y", "f8", "time")[:] = 1
            time = file.createVariable("time", "f8", "time")
            time[:], time.units = 24_000, f"minutes since {origin}"
        return read(tmp_path / "a.nc", start="1992-10-24T16:00Z", time_unit="hour").times

    return netcdf


@pytest.mark.parametrize(
    ("origin", "hours"),
    [
        ("1992-10-08  06:00:00", 6),
        ("1992-10-08 12", 12),
        ("1992-10-08T0630Z", 6.5),
        ("1992-10-8 6:0:0.0 0:00", 6),
        ("1992-10-08 06:00:00 EST", 11),
        ("1992-10-8 6:00:00 -6:00", 12),
        ("1992-10-08 -6", 6),
        ("1992-10-08 12:00 UTC+5:30", 6.5),
        ("1992-10-09 UTC", 24),
    ],
)
def test_that_all_of_a_netcdf_origin_counts(netcdf, origin, hours):
    assert netcdf(origin) == [hours]


@pytest.mark.parametrize(
    ("origin", "words"),
    [
        ("1992-10-08 6:00 PM", "origin cannot be read"),
        ("1992-10-08 06:00 local time", "origin cannot be read"),
        ("1992-10-08 06:00 IST", "'IST' is unknown or ambiguous"),
        ("19921008", "no dates that can be read"),
    ],
)
def test_that_an_origin_which_is_not_understood_is_refused(netcdf, origin, words):
    with pytest.raises(InputError, match=words):
        netcdf(origin)


def workbook(rows, swaps=()):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for swap in swaps:
                content = content.replace(*swap)
            new.writestr(name, content)
    return changed.getvalue()


def test_that_a_formula_with_no_saved_value_draws_a_warning(read):
    rows = [["time", "y", "z"], [1, 5, 1], [2, "=B2*2", 2]]
    assert "cell B3: its formula has no saved value" in read(workbook(rows)).warnings
    assert "cell B3" in read(workbook(rows, [("<v></v>", "<v>0</v>")])).warnings
    assert not read(workbook(rows), y="z").warnings
    saved = read(workbook(rows, [("<v></v>", "<v>10</v>")]))
    assert (saved.values, saved.warnings) == ([5, 10], "")


def test_that_a_strict_workbook_is_read(read):
    usual, strict = "schemas.openxmlformats.org", "purl.oclc.org/ooxml"
    swaps = [
        (f"{usual}/spreadsheetml/2006/main", f"{strict}/spreadsheetml/main"),
        (f"{usual}/officeDocument/2006/relationships", f"{strict}/officeDocument/relationships"),
        ('t="n"><v>77</v>', 't="d"><v>2021-03-03T00:00:00</v>'),
    ]
    found = read(workbook([["time", "y"], [77, 1.5]], swaps), start=date(2021, 3, 1))
    assert (found.times, found.values) == ([2], [1.5])
