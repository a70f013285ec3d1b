import json
import runpy

import numpy as np
import pytest
from needs import need_compiler

import smud_ray
from smud_ray.errors import InputError
from smud_ray.examples import Example
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

LINE = "write((t, a * t) for t in times)\n"
TWO_WINDOWS = ((1, 2), (3, 4))


def test_that_a_run_hot_starts_from_the_folder_of_the_one_before(program, run_members, scratch):
    model = program("""
        y = float(open(restart + "/hot/y").read()) if restart else 0.0
        assert (restart is None) == (t0 == 0) and os.getcwd() == sys.argv[1]
        assert not restart or json.load(open(restart + "/input.json"))["times"][-1] == t0
        write((t, y + a * (t - t0)) for t in times)
        os.mkdir("hot")
        open("hot/y", "w").write(repr(y + a * (times[-1] - t0)))
    """)
    model["command"].append("{dir}")
    outputs, failures = run_members(model, [0.25, 0.5], TWO_WINDOWS)
    assert not failures
    np.testing.assert_array_equal(outputs, np.outer([0.25, 0.5], [1, 2, 3, 4]))
    assert not list(scratch.iterdir())


def test_that_restart_files_and_inputs_appear_in_the_run_folder(program, run_members, tmp_path):
    (tmp_path / "mesh.14").write_text("10")
    body = """
        y = float(open("fort.67" if restart else "mesh.14").read())
        assert not restart or os.listdir(restart) == ["fort.67"]
        write((t, y) for t in times)
        open("fort.67", "w").write(str(y + 1))
    """
    model = program(body, inputs=["mesh.*"], restart_files=["fort.6[78]"])
    assert run_members(model, windows=TWO_WINDOWS)[0].tolist() == [[10, 10, 11, 11]]
    assert (tmp_path / "mesh.14").read_text() == "10"


def test_that_a_template_holds_values_at_full_precision(program, run_members, tmp_path):
    (tmp_path / "deck.tpl").write_bytes(b"caf\xe9 {{a}}\r\n{{ '%8.2f' % t1 }} {{ times }}\r\n")
    body = r"""
        deck = open("in/deck", "rb").read()
        assert deck == b"caf\xe9 %r\r\n    3.00 1.0 2.0 3.0\r\n" % a, deck
        write((t, deck.split()[1].decode()) for t in times)
    """
    outputs, _ = run_members(program(body, templates={"in/deck": "deck.tpl"}), [0.1 + 0.2])
    assert outputs[0, 0] == 0.1 + 0.2


def test_that_arguments_pass_through_no_shell(program, run_members):
    words = ["two words", "$HOME; `x` *", "{'a': {'b': 1}}"]
    model = program(f"assert sys.argv[1:] == {[*words, '--a=0.5']!r}, sys.argv\n{LINE}")
    model["command"] += [*words, "--a={{a}}"]
    assert not run_members(model)[1]


@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("%.2f", [0.125, 0.25, 0.375]),
        ("%.1f", [1 / 3, 2 / 3, 1.0]),
        ("%g", [1234567.0, 1234568.0, 1234569.0]),
        ("%14.6E", [1 / 7, 2 / 7, 3 / 7]),
        ("%.17g", [0.1, 0.2, 0.1 + 0.2]),
    ],
)
@pytest.mark.parametrize("lead", ["[]", "[t0]"])
def test_that_rounded_times_match(program, run_members, form, times, lead):
    model = program(f"write(({form!r} % t, t) for t in {lead} + times)")
    assert run_members(model, windows=[times])[0].tolist() == [times]


def test_that_a_programs_own_steps_are_interpolated_across_a_hot_start(program, run_members):
    model = program("write((t0 + i / 2, 2 * t0 + i) for i in range(1, 5))")
    outputs, _ = run_members(model, windows=[(0.75, 2), (2.25, 4)])
    np.testing.assert_allclose(outputs, [[1.5, 4, 4.5, 8]])


def test_that_the_output_may_be_a_fort61(program, tmp_path):
    body = """
        lines = ["title", f" {len(times)} 2 0.1E+01 1 1"]
        for t in times:
            lines += [f" {t:.10E} {int(t)}", " 1 -0.9999900000E+05", f" 2 {a * t:.10E}"]
        open("fort.61", "w").write("\\n".join(lines) + "\\n")
    """
    study = smud_ray.Study(
        program(body, output="fort.61"), {"a": {"uniform": [0, 1]}}, folder=tmp_path
    )
    outputs = smud_ray.simulate(study, {"a": [0.5]}, [1, 2], "inline")
    assert outputs["station_2"].tolist() == [[0.5, 1.0]]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("sys.exit(3)", "exited with status 3"),
        (f"{LINE}os.kill(os.getpid(), 9)", "killed by signal 9"),
        ("pass", "wrote no output.csv"),
        ("open('output.csv', 'w')", "output.csv"),
        ("write([])", "output.csv"),
        ("write((t, 1) for t in times[:-1])", "stops at time 2, short of 3"),
        ("write((t, 1) for t in [t0] + times[:-1])", "stops at time 2, short of 3"),
        ("write((t, 1) for t in times[::2])", "no row for time 2"),
        ("write((t + 10, 1) for t in times)", "time 1"),
        ("write((t, 'nan') for t in times)", "NaN at time 1"),
        ("write((t, '-inf' if t > 1 else 1) for t in times)", "at time 2"),
        ("write((t, '1e19' if t > 2 else 1) for t in times)", "absurd value 1e+19 at time 3"),
        ("write((t, '*******') for t in times)", "output"),
    ],
)
def test_that_a_failed_run_keeps_its_folder_and_last_words(
    program, run_members, tmp_path, scratch, body, reason
):
    model = program(f"print('last words', file=sys.stderr, flush=True)\n{body}")
    outputs, [failure] = run_members(model, failed=tmp_path / "failed")
    [kept] = (tmp_path / "failed").glob("*/run")
    assert np.isnan(outputs).all()
    assert reason in failure.reason
    assert failure.parameters == json.loads((kept / "input.json").read_text())["params"]
    assert "last words" in failure.detail
    assert str(kept) in failure.detail
    assert not list(scratch.iterdir())


def test_that_a_retry_keeps_its_parameters_and_gets_a_clean_folder(program, run_members, tmp_path):
    body = f"""
        assert not os.path.exists("litter")
        open("litter", "w")
        with open({str(tmp_path / "tries")!r}, "a") as log:
            print(a, file=log)
            if log.tell() < 8:
                sys.exit(1)
        {LINE}"""
    outputs, failures = run_members(program(body, retries=1))
    assert not failures
    assert outputs.tolist() == [[0.5, 1.0, 1.5]]
    assert (tmp_path / "tries").read_text() == "0.5\n0.5\n"


def test_that_a_failed_trial_leaves_only_the_folder_that_it_names(program, line, scratch):
    with pytest.raises(InputError, match=r"no column 'y'.*'Y2'") as raised:
        check(
            spec_of(line(program("write([(t, 1) for t in times], 'time,Y2')"), columns={"y": "y"}))
        )
    [kept] = scratch.iterdir()
    assert str(kept) in str(raised.value)


def test_that_a_program_that_stops_only_at_a_windows_end_passes_the_check(program, line):
    model = program(f"assert times[-1] % 3 == 0\n{LINE}")
    assert check(spec_of(line(model)))["model"]["columns"] == {"y": ["y"]}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"command": "./sim --fast"}, "no shell"),
        ({"command": ["./absent"]}, "does not exist"),
        ({"command": ["mpirun -n 4"]}, "each argument as a string"),
        ({"command": ["./sim.py"]}, "chmod"),
        ({"command": ["mpirun", "-n", 4]}, "in quotes"),
        ({"templates": {"deck": "absent"}}, "cannot be read"),
        ({"templates": {"deck": "typo.tpl"}}, "Did you mean 'times'"),
        ({"templates": {"deck": "open.tpl"}}, "line 2"),
        ({"templates": {"../deck": "typo.tpl"}}, "not inside"),
        ({"inputs": ["mesh.*"]}, "nothing in"),
        ({"batched": True}, "goes with `python`"),
        ({"python": "model.py:advance"}, "exactly one"),
    ],
)
def test_that_a_wrong_command_is_bad_input(program, line, tmp_path, settings, words):
    (tmp_path / "typo.tpl").write_text("{{ tims }}")
    (tmp_path / "open.tpl").write_text("fine\n{{ a")
    with pytest.raises(InputError, match=words):
        smud_ray.run(line(program(LINE) | settings), address="inline")


def test_that_the_tank_gives_the_same_estimates_in_c_and_in_python(tmp_path, examples, scratch):
    need_compiler()
    Example.named("tank").write(tmp_path / "tank", 0, "inline")
    folder = tmp_path / "tank"
    for name in ("study.toml", "function.toml"):
        with (folder / name).open("a") as study:
            study.write("\n[method]\nmembers = 24\n")
    command, function = (
        smud_ray.run(folder / name, seed=3, address="inline").to_dict()
        for name in ("study.toml", "function.toml")
    )
    assert command["failed_runs"] == 0
    assert command["member_windows"] == function["member_windows"]
    for ours, theirs in zip(command["windows"], function["windows"], strict=True):
        for name, estimate in ours["parameters"].items():
            assert estimate == pytest.approx(theirs["parameters"][name], rel=1e-9)
    for name, true in runpy.run_path(str(examples / "tank" / "demo.py"))["TRUE"].items():
        assert command["windows"][-1]["parameters"][name]["mud"] == pytest.approx(true, rel=0.1)
    assert not list(scratch.iterdir())
