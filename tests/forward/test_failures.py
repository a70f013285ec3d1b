import errno
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from needs import need_linux

import smud_ray
from smud_ray.errors import RunError
from smud_ray.forward import node_failures
from smud_ray.report.terminal import show_summary

WINDOWED = {"name": "windowed", "members": 200, "eps_pred": 0.5}


def eventually(holds, seconds=20):
    deadline = time.monotonic() + seconds
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.02)
    return holds()


def survivors(ids):
    alive = []
    for pid in map(int, ids.read_text().split()):
        try:
            alive += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            continue
    return alive


def unruly(compiled, ids):
    return {"command": [compiled("unruly.c"), "{{ a }}", str(ids), "{{ times }}"]}


def test_that_an_unruly_program_on_ray_gives_the_estimate_and_leaves_no_process(
    compiled, line, tmp_path, scratch, capsys, shared_ray
):
    model = unruly(compiled, tmp_path / "ids") | {"timeout": 0.5}
    summary = smud_ray.run(line(model, {"members": 80}), tmp_path / "run", 1).to_dict()
    found = summary["windows"][-1]["parameters"]["a"]
    assert found["mud"] == pytest.approx(0.5, abs=0.03)
    assert 0.4 < found["low"] < 0.5 < found["high"] < 0.6
    assert 0 < len(list((tmp_path / "run" / "failed").iterdir())) <= summary["failed_runs"]
    reasons = " ".join(failure["reason"] for failure in summary["failures"])
    for words in ("signal 9", "timeout", "short of", "1e+19"):
        assert words in reasons
    assert eventually(lambda: not survivors(tmp_path / "ids"))
    assert not list(scratch.iterdir())
    show_summary(summary)
    assert repr(summary["failures"][-1]["parameters"]["a"]) in capsys.readouterr().out


def test_that_a_kill_between_two_programs_leaves_no_folder(scratch):
    script = (
        "import os; from smud_ray.forward.program.folders import RunFolders;"
        "held = RunFolders(None, True);"
        "print(held.folder.is_dir(), flush=True); os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"TMPDIR": str(scratch)}
    killed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert killed.stdout == b"True\n"
    assert eventually(lambda: not list(scratch.iterdir()))


def test_that_a_timeout_ends_children_in_other_groups_and_sessions(program, run_members, tmp_path):
    need_linux()
    body = f"""
        import subprocess, time
        for away in ({{"process_group": 0}}, {{"start_new_session": True}}):
            child = subprocess.Popen(["sleep", "120"], **away)
            print(child.pid, file=open({str(tmp_path / "ids")!r}, "a"), flush=True)
        time.sleep(120)
    """
    _, [failure] = run_members(program(body, timeout=3))
    assert "timeout" in failure.reason
    assert len((tmp_path / "ids").read_text().split()) == 2
    assert eventually(lambda: not survivors(tmp_path / "ids"))


def test_that_ctrl_c_ends_the_programs_on_ray(compiled, line, tmp_path, shared_ray):
    ids, main = tmp_path / "ids", threading.get_ident()

    def interrupt():
        if eventually(lambda: ids.exists() and len(ids.read_text().split()) >= 2, 100):
            signal.pthread_kill(main, signal.SIGINT)

    study = line(unruly(compiled, ids), WINDOWED)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            smud_ray.run(study)
    finally:
        signal.signal(signal.SIGINT, before)
    assert eventually(lambda: not survivors(ids))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_that_programs_end_with_the_process_that_started_them(compiled, tmp_path, scratch, number):
    ids = tmp_path / "ids"
    code = (
        "import signal, smud_ray; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"smud_ray.simulate(smud_ray.Study({unruly(compiled, ids)!r},"
        "{'a': {'uniform': [0.11, 0.14]}}), {'a': [0.12]}, [1], 'inline')"
    )
    environment = os.environ | {"TMPDIR": str(scratch)}
    owner = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    try:
        assert eventually(lambda: ids.exists() and len(ids.read_text().split()) == 2, 60)
        owner.send_signal(number)
        owner.wait(20)
    finally:
        owner.kill()
    assert eventually(lambda: not survivors(ids))
    assert eventually(lambda: not list(scratch.iterdir()))


def fails_by_part(params, state, t0, times):
    a = params["a"]
    if a < 0.08:
        raise ZeroDivisionError("dry cell")
    if a < 0.16:
        return None
    if a < 0.24 and t0 > 0:
        sys.exit(2)
    if a > 0.92:
        return {"y": a * times[:-1]}, None
    return {"y": times * (np.nan if a > 0.84 else 1e19 if a > 0.76 else a)}, None


def fails_in_batches(params, state, t0, times):
    a = params["a"][:, None]
    if (a < 0.05).any():
        raise ZeroDivisionError("dry cell")
    y = np.where(a > 0.85, np.nan, np.where(a > 0.75, 1e19, a)) * times
    return {"y": y[:, :-1] if (a > 0.97).any() else y}, {"a": a}


@pytest.mark.parametrize("method", [{}, WINDOWED])
@pytest.mark.parametrize(
    "model", [{"python": fails_by_part}, {"python": fails_in_batches, "batched": True}]
)
def test_that_failed_members_of_a_function_get_no_weight(line, model, method):
    summary = smud_ray.run(line(model, method), seed=2, address="inline").to_dict()
    found = summary["windows"][-1]["parameters"]["a"]
    assert summary["failed_runs"] > 0
    assert found["mud"] == pytest.approx(0.5, abs=0.04)
    assert 0.35 < found["low"] < 0.5 < found["high"] < 0.65


def test_that_only_the_guilty_members_of_a_batch_fail_and_the_rest_keep_their_states(run_members):
    def advance(params, state, t0, times):
        assert state is None or (state["a"][:, 0] == params["a"]).all()
        return fails_in_batches(params, state, t0, times)

    values = np.array([0.3, 0.01, 0.4, 0.8, 0.5, 0.99, 0.9, 0.6])
    outputs, failures = run_members({"python": advance, "batched": True}, values, [(1, 2), (3, 4)])
    assert [failure.parameters["a"] for failure in failures] == [0.01, 0.8, 0.99, 0.9]
    np.testing.assert_array_equal(
        outputs[[0, 2, 4, 7]], np.outer([0.3, 0.4, 0.5, 0.6], [1, 2, 3, 4])
    )


def test_that_a_function_is_stopped_at_its_timeout_though_it_catches_errors(run_members):
    def advance(params, state, t0, times):
        while params["a"] > 0.5:
            try:
                time.sleep(60)
            except Exception:
                continue
        return {"y": times}, None

    outputs, [failure] = run_members({"python": advance, "timeout": 0.2}, [0.9, 0.1])
    assert "timeout of 0.2 s" in failure.reason
    assert outputs[1].tolist() == [1, 2, 3]


def test_that_huge_outputs_are_not_absurd_beside_huge_data(tmp_path):
    (tmp_path / "data.csv").write_text("time,y\n1,5e19\n2,5e19\n")
    study = smud_ray.Study(
        lambda params, state, t0, times: ({"y": np.full(len(times), params["a"])}, None),
        {"a": {"uniform": [1e19, 1e20]}},
        {"file": "data.csv", "time": "time", "sigma": 5e18},
        folder=tmp_path,
    )
    assert smud_ray.run(study, address="inline").to_dict()["failed_runs"] == 0


def test_that_too_many_failures_stop_the_run_and_a_mended_model_continues_it(line, tmp_path):
    source = (
        "def advance(params, state, t0, times):\n"
        "    assert times[-1] <= {} or params['a'] > 0.9, 'no forcing data'\n"
        "    return {{'y': params['a'] * times}}, None\n"
    )
    study, out = line({"python": "model.py:advance"}), tmp_path / "run"
    (tmp_path / "model.py").write_text(source.format(3))
    with pytest.raises(RunError, match=r"(?s)continue.*no forcing data.*line 2"):
        smud_ray.run(study, out, address="inline")
    assert len(smud_ray.open_run(out).to_dict()["windows"]) == 1
    (tmp_path / "model.py").write_text(source.format(6))
    continued = smud_ray.run(study, out, address="inline").estimates
    assert continued.equals(smud_ray.run(study, address="inline").estimates)


def test_that_the_share_of_successes_can_be_set(line, tmp_path):
    strict = line({"python": fails_by_part, "min_success": 0.9}, WINDOWED)
    with pytest.raises(RunError, match="90%"):
        smud_ray.run(strict, tmp_path / "run", address="inline")
    assert smud_ray.open_run(tmp_path / "run").to_dict()["failed_runs"] > 0
    lenient = line({"python": fails_by_part, "min_success": 0.3}, WINDOWED)
    assert len(smud_ray.run(lenient, tmp_path / "run", address="inline").estimates) == 2


def test_that_a_broken_model_is_not_run_for_the_whole_ensemble(line):
    calls = []

    def advance(params, state, t0, times):
        calls.append(t0)
        raise OSError("no licence")

    study = line(advance, WINDOWED | {"members": 5000}, columns={"y": "y"})
    with pytest.raises(RunError, match="no licence"):
        smud_ray.run(study, address="inline")
    assert len(calls) < 200


@pytest.mark.parametrize(
    ("ending", "again"),
    [("os.kill(os.getpid(), 15)", True), ("sys.exit(137)", True), ("sys.exit(15)", False)],
)
def test_that_only_a_program_that_is_ended_from_outside_is_run_again(
    program, run_members, tmp_path, monkeypatch, ending, again
):
    monkeypatch.setattr(node_failures, "_LAST_SECONDS", 0.0)
    body = f"""
        if not os.path.exists(mark := {str(tmp_path / "mark")!r}):
            os.mkdir(mark)
            {ending}
        write((t, t) for t in times)
    """
    outputs, failures = run_members(program(body))
    assert (outputs.tolist() == [[1, 2, 3]], not failures) == (again, again)


def test_that_a_worker_that_is_ended_just_after_its_program_launches_no_other(
    program, run_members, tmp_path, monkeypatch
):
    monkeypatch.setattr(node_failures, "time", SimpleNamespace(sleep=sys.exit))
    model = program(f"print(1, file=open({str(tmp_path / 'log')!r}, 'a')); os.kill(os.getpid(), 9)")
    with pytest.raises(SystemExit):
        run_members(model)
    assert (tmp_path / "log").read_text() == "1\n"


def test_that_a_full_disk_stops_the_run_and_blames_no_member(run_members):
    def advance(params, state, t0, times):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(RunError, match="Free some space"):
        run_members({"python": advance})
