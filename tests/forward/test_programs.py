"""Programs as they are: their clocks, their files and their number formats."""

from datetime import datetime

import numpy as np
import pytest

import smud_ray
from smud_ray.errors import InputError, RunError
from smud_ray.forward.program.folders import MOST_KEPT, make_room
from smud_ray.forward.program.fortran import parted
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

LINE = "write((t, a * t) for t in times)\n"
WINDOWS = ((1, 2), (3, 4), (5, 6))
HALF = [[0.5, 1, 1.5, 2, 2.5, 3]]
PRIOR = {"a": {"uniform": [0, 1]}}


def test_that_a_clock_may_begin_again_at_each_hot_start(program, run_members, line):
    body = "write((t - t0, a * t) for t in times)"
    assert run_members(program(body, output_clock="run"), windows=WINDOWS)[0].tolist() == HALF
    with pytest.raises(InputError, match='output_clock = "run"'):
        check(spec_of(line(program(body))))


TWO_FILES = """
    write(((t, a * t, 1) for t in times), "time,y,both", "heads.csv")
    write(((t, 3 * t, 2) for t in (t0, times[-1])), "TIME,q,both", "flows.csv")
"""


def test_that_several_output_files_each_have_their_own_times(program, tmp_path):
    model = program(TWO_FILES, output=["heads.csv", "flows.csv"])
    study = smud_ray.Study(model, PRIOR, folder=tmp_path)
    outputs = smud_ray.simulate(study, {"a": [0.5]}, [1, 2], "inline")
    assert {name: outputs[name][0].tolist() for name in outputs if "TIME" not in name} == {
        "y": [0.5, 1],
        "q": [3, 6],
        "heads.csv:both": [1, 1],
        "flows.csv:both": [2, 2],
    }


def test_that_a_column_of_two_files_must_be_chosen(program, line):
    model = program(TWO_FILES, output=["heads.csv", "flows.csv"])
    with pytest.raises(InputError, match=r'"heads\.csv:both" = "y"'):
        check(spec_of(line(model, columns={"both": "y"})))
    assert (
        check(spec_of(line(model, columns={"flows.csv:both": "y"})))["observations"]["count"] == 6
    )


@pytest.mark.parametrize(
    ("observations", "times"),
    [({}, [3600, 5400]), ({"start": datetime(2020, 1, 1, 1), "time_unit": "minute"}, [0.01, 30])],
)
def test_that_the_output_may_be_a_dated_netcdf_file(tmp_path, scratch, observations, times):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "made.nc", "w") as file:
        file.createDimension("time", 3), file.createDimension("station", 2)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time[:] = "seconds since 2020-01-01 00:00:00 ! NCDATE", [0, 3600, 7200]
        file.createVariable("zeta", "f8", ("time", "station"))[:] = [[0, 0], [1, 10], [2, 20]]
    model = {"command": ["cp", "made.nc", "fort.61.nc"], "output": "fort.61.nc"}
    study = smud_ray.Study(model, PRIOR, observations, folder=tmp_path)
    outputs = smud_ray.simulate(study, {"a": [0.5]}, times, "inline")
    np.testing.assert_allclose(outputs["zeta_2"], [[10, 15]], rtol=1e-3)


@pytest.mark.parametrize("kept", [None, ["hot"], ["out"]])
@pytest.mark.parametrize("clock", ["model", "run"])
@pytest.mark.parametrize("form", ["csv", "fort.61"])
def test_that_a_program_may_append_with_no_new_header(program, tmp_path, kept, clock, form):
    from smud_ray.forward.setup import Setup

    head, row = {
        "csv": ("time,station_1", "{0},{1}"),
        "fort.61": ("title\n 6 1 0.1E+01 1 1", " {0:.10E} 1\n 1 {1:.10E}"),
    }[form]
    body = f"""
        assert os.path.exists("out") == (bool(restart) and {kept == ["out"]})
        with open("out", "a") as file:
            if not restart:
                print({head!r}, file=file)
            for t in times:
                print({row!r}.format(t - t0 * {clock == "run"}, a * t), file=file)
    """
    settings = program(body, output="out", output_clock=clock, restart_files=kept)
    model, state = (
        Setup(spec_of(smud_ray.Study(settings, PRIOR, folder=tmp_path))).runner(None).model,
        None,
    )
    for t0, times in ((0, [1, 2, 3]), (3, [4]), (4, [5, 6])):
        outputs, state = model({"a": 0.5}, state, t0, np.array(times, float))
        assert outputs["station_1"].tolist() == [t / 2 for t in times]


def test_that_an_output_that_was_not_added_to_does_not_pass_for_new(program, run_members):
    body = "restart or write((t - t0, a * t) for t in times)"
    model = program(body, restart_files=["output.csv"], output_clock="run")
    assert "added nothing to output.csv" in run_members(model, windows=WINDOWS)[1][0].reason


@pytest.mark.parametrize("pattern", ["deck", "deck/*", ["deck/*.*", "deck/g*", "deck/state"]])
def test_that_a_folders_files_reach_the_runs_own_folder(program, run_members, tmp_path, pattern):
    (tmp_path / "deck" / "grid").mkdir(parents=True)
    old = {"grid/mesh": "7", "state": "0", "run.lst": "by hand", "output.csv": "time,y\n1,9\n"}
    for name, text in old.items():
        (tmp_path / "deck" / name).write_text(text)
    body = """
        assert open("grid/mesh").read() == "7" and not os.path.exists("output.csv")
        y = float(open("state").read())
        write((t, y + a * (t - t0)) for t in times)
        open("state", "w").write(str(y + a * (times[-1] - t0)))
        open("run.lst", "w").write("again")
    """
    model = program(body, inputs={".": pattern}, restart_files=["state"])
    assert run_members(model, windows=WINDOWS)[0].tolist() == HALF
    assert {name: (tmp_path / "deck" / name).read_text() for name in old} == old


def test_that_writing_to_a_large_shared_input_stops_the_study(program, run_members, tmp_path):
    (tmp_path / "deck").mkdir()
    (tmp_path / "deck" / "big").write_bytes(bytes(5_000_000))
    model = program(f"open('big', 'a').write('x')\n{LINE}", inputs={".": "deck"})
    with pytest.raises(InputError, match="has written to deck/big"):
        run_members(model)


def filled(tmp_path, text, **values):
    (tmp_path / "output.tpl").write_text(f"time,y\n1,{text}\n")
    model = {"command": ["cp", "made", "output.csv"], "templates": {"made": "output.tpl"}}
    study = smud_ray.Study(model, dict.fromkeys(values, PRIOR["a"]), folder=tmp_path)
    return smud_ray.simulate(study, [values], [1], "inline")["y"].item()


def test_that_templates_have_functions_and_dotted_names(tmp_path, scratch):
    text = "{{ exp(a) + log10(100) + (a | sqrt) * pi + max(a, 1) }}"
    assert filled(tmp_path, text, a=0.25) == pytest.approx(np.exp(0.25) + 3 + np.pi / 2)
    assert filled(tmp_path, "{{ log * 2 }}", log=0.25) == 0.5
    values = {"soil.k": 0.5, "soil.items": 0.25, "layer.1.n": 2.0}
    assert filled(tmp_path, "{{ soil.k + soil.items * layer.1.n }}", **values) == 1
    for wrong in ("soil.kk", "soil"):
        with pytest.raises(InputError, match=rf"nothing is called '{wrong}'.*'soil\.k'"):
            filled(tmp_path, f"{{{{ {wrong} }}}}", **values)


def test_that_a_value_outside_a_functions_domain_fails_one_member(program, run_members):
    model = program(LINE)
    model["command"].append("{{ log(a - 0.4) }}")
    outputs, [failure] = run_members(model, [0.25, 0.5])
    assert "log(-0.15" in failure.reason
    assert outputs[1].tolist() == [0.5, 1, 1.5]


@pytest.mark.parametrize(
    ("form", "rows"),
    [
        ("%8.3f%13.6E%13.6E", [(1, 0.3, -0.3), (2, -0.6, -0.6)]),
        ("%5.1f%7.1E%7.1E", [(1, 0.3, 0.4), (2, 30, 0.04)]),
        ("%6.1f%8.3f%8.2f", [(1, 2.5, 3.25), (2, 1234.567, 12345.67), (3, -234.567, -2345.67)]),
        ("%8.3f%8.3f%8.3f", [(1, 1234.567, 7654.321), (1002, 1234.567, 7654.321)]),
        ("%4d%7.2f%4d", [(1, 2.5, 3), (2, -234.56, 4)]),
    ],
)
def test_that_touching_fields_come_apart(form, rows):
    text, stars = parted(("t a b\n" + "".join(form % row + "\n" for row in rows)).encode())
    assert [tuple(map(float, line.split())) for line in text.splitlines()[1:]] == rows
    assert not stars


def test_that_dates_exponents_and_banners_are_left_alone():
    text = b"*******\n** v1.2.3-0.5 **\n01.02.2020 1.5-100 2.25\n2020-01-02T00:00:00.5 1.0 2.0\n"
    assert parted(text) == (text, {})


def test_that_stars_are_quoted_only_where_they_are_observed(program, run_members, line):
    body = """
        rows = "".join("%6.1f%7s%7s\\n" % (t, {}, {}) for t in times)
        open("output.csv", "w").write("  time      y      z\\n" + rows)
    """
    assert not run_members(program(body.format("a * t", "'*' * 7")))[1]
    _, [failure] = run_members(program(body.format("'*' * 7 if t > 1 else a", "a")))
    assert "output.csv, line 3, has '*******'" in failure.reason
    with pytest.raises(RunError, match=r"line 2, has '\*{5}'"):
        check(spec_of(line(program("write((t, '*****') for t in times)"))))


@pytest.mark.parametrize("reachable", [True, False])
def test_that_the_folders_of_failed_runs_have_a_cap(run_members, tmp_path, scratch, reachable):
    place = tmp_path / "failed" if reachable else scratch
    values = np.linspace(0, 1, MOST_KEPT + 3)
    _, failures = run_members({"command": ["false"]}, values, failed=place if reachable else None)
    assert len(list(place.iterdir())) == MOST_KEPT
    assert "is kept" in failures[0].detail
    assert "not kept" in failures[-1].detail
    make_room(place)
    assert len(list(place.iterdir())) == MOST_KEPT // 2


def test_that_a_printed_table_with_no_names_is_read_by_number(program, line):
    model = program("for t in times: print(t, a * t, 1)", output="stdout.log", restart=False)
    with pytest.raises(InputError, match=r'no line of names.* 1 to 3.*columns = { 2 = "COLUMN" }'):
        check(spec_of(line(model)))
    assert check(spec_of(line(model, columns={"2": "y"})))["warnings"] == []
