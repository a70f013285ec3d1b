import sys

import numpy as np
import pytest

import smud_ray
from smud_ray.errors import InputError, RunError
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

HEAD = "import numpy as np\ndef advance(params, state, t0, times):\n    "
FILE = {"python": "model.py:advance"}


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "model.py does not exist"),
        ("def advance(:\n", r"does not import: SyntaxError.*line 1"),
        ("x = 1\nimport absent_solver\n", r"(?s)absent_solver.*model.py, line 2"),
        ("raise SystemExit(0)", "does not import"),
        ("def advanse(a, b, c, d): pass", "Did you mean 'advanse'"),
        ("def advance(params, times): pass", "four arguments"),
        (HEAD + "return {'y': times}", "returned dict"),
        (HEAD + "return times, None", r"returned \(ndarray, NoneType\)"),
        (HEAD + "return {'yy': times}, None", "no output 'y'.*'yy'"),
        (HEAD + "return {}, None", "no output 'y'"),
        (HEAD + "return {'y': 1.0}, None", r"shape \(\)"),
        (HEAD + "return {'y': np.append(t0, times)}, None", r"shape \(3,\). Return \(2,\)"),
        (HEAD + "return {'y': np.zeros(2)}, None", r"Return \(1,\)"),
        (HEAD + "return {'y': ['a'] * len(times)}, None", "not an array of numbers"),
        (HEAD + "return {'y': times}, (t for t in times)", "cannot be pickled"),
    ],
)
def test_that_a_wrong_function_is_bad_input(line, tmp_path, source, words):
    if source:
        (tmp_path / "model.py").write_text(source)
    with pytest.raises(InputError, match=words):
        smud_ray.run(line(FILE, columns={"y": "y"}), tmp_path / "run", address="inline")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return {'y': np.outer(times, params['a'])}, None", "members, times"),
        ("return {'y': np.outer(params['a'], times)}, np.zeros(7)", "members first"),
    ],
)
def test_that_a_batched_function_must_put_members_first(line, tmp_path, body, words):
    (tmp_path / "model.py").write_text(HEAD + body)
    with pytest.raises(InputError, match=words):
        check(spec_of(line(FILE | {"batched": True}, columns={"y": "y"})))


def test_that_an_exception_shows_the_users_line_and_the_parameters(line, tmp_path):
    (tmp_path / "model.py").write_text(HEAD + "np.linalg.inv(np.zeros((2, 2)))")
    with pytest.raises(RunError) as raised:
        check(spec_of(line(FILE)))
    message = str(raised.value)
    assert "LinAlgError" in message
    assert "with a = 0.5" in message
    assert message.endswith("model.py, line 3, in advance\n    np.linalg.inv(np.zeros((2, 2)))")


def test_that_the_check_fails_a_model_that_gives_only_nan(line):
    with pytest.raises(RunError, match="NaN"):
        check(spec_of(line(lambda params, state, t0, times: ({"y": times * np.nan}, None))))


def test_that_a_model_that_fails_in_most_of_its_prior_passes_with_a_warning(line):
    def advance(params, state, t0, times):
        assert params["a"] > 0.8
        return {"y": times}, None

    [warning] = check(spec_of(line(advance)))["warnings"]
    assert warning["kind"] == "failed_trial"
    assert "failed in one trial run" in warning["message"]


def test_that_a_model_reads_files_and_modules_beside_it(run_members, tmp_path, capfd):
    (tmp_path / "rain.txt").write_text("3")
    (tmp_path / "model.py").write_text(
        f"from catchment import AREA\nprint('loading')\n{HEAD}"
        "print('running')\n    return {'y': AREA * np.loadtxt('rain.txt') * times}, None"
    )
    for area in (2, 10):
        (tmp_path / "catchment.py").write_text(f"AREA = {area}")
        assert run_members(FILE)[0][0, 0] == 3 * area
    assert capfd.readouterr().out == ""


def test_that_a_model_may_be_named_by_its_module(run_members, tmp_path):
    (tmp_path / "basin").mkdir()
    (tmp_path / "basin" / "__init__.py").write_text("RATE = 4")
    (tmp_path / "basin" / "flow.py").write_text(
        f"from . import RATE\n{HEAD}return {{'y': RATE * times}}, None"
    )
    assert run_members({"python": "basin.flow:advance"})[0].tolist() == [[4, 8, 12]]
    del sys.modules["basin.flow"]


def test_that_a_state_changed_in_place_does_not_spoil_a_retry(run_members):
    calls = []

    def advance(params, state, t0, times):
        state = state or [0.0]
        state[0] += 1
        calls.append(t0)
        assert len(calls) != 2
        return {"y": times * 0 + state[0]}, state

    outputs, _ = run_members({"python": advance, "retries": 1}, windows=[(1,), (2,)])
    assert outputs.tolist() == [[1, 2]]


@pytest.mark.parametrize("y", [np.ma.masked_less([0, 1, 2], 1), [(-1) ** 0.5, 1, 2], [None, 1, 2]])
def test_that_masked_complex_and_absent_values_fail_the_member(run_members, y):
    _, [failure] = run_members({"python": lambda *_: ({"y": y}, None)})
    assert "NaN at time 1" in failure.reason
