"""What the progress display says, and members that hang or run out of memory."""

import time

import numpy as np
import pytest
import ray

import smud_ray
from smud_ray.forward import status
from smud_ray.forward.call_recorder import Running
from smud_ray.forward.status import Meter, Status
from smud_ray.report import progress
from smud_ray.report.progress import WindowProgress
from smud_ray.runtime.pool.out_of_memory import (
    NodeMemoryError,
    NotingRecorder,
    refuse_endless_retries,
)
from smud_ray.session.assimilation import Assimilation
from smud_ray.study.study import spec_of


def test_that_the_time_left_follows_the_announced_runs_and_the_workers():
    meter = Meter()
    meter.announce("dating a change", 50)
    meter.ask(10)
    assert meter.status(4, [], ()) == Status("dating a change", 0, 50)
    meter.finish(5, 0.001, longest=0)  # on record
    meter.finish(5, 3000, longest=600)
    found = meter.status(4, [], ())
    assert (found.done, found.left) == (10, 40)
    assert found.seconds_left == pytest.approx(6000, abs=5)
    meter.ask(60)
    assert meter.status(4, [], ()).left == 60
    meter.open_window()
    meter.announce("advancing", 2)
    assert meter.status(4, [], ()).seconds_left == pytest.approx(600, abs=5)


def test_that_only_a_run_far_longer_than_all_others_stands_out():
    meter, call = Meter(), Running(np.array([0.5]), 1, 0.0, 1000.0)
    assert not meter.status(1, [call], ("a",)).straggler
    meter.finish(1, 100, 100)
    assert meter.status(1, [call], ("a",)).straggler.parameters == {"a": 0.5}
    meter.finish(1, 400, 400)
    assert not meter.status(1, [call], ("a",)).straggler


def test_that_a_log_hears_what_a_long_window_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    with WindowProgress(2, 4) as display:
        display.model_runs(Status("dating a change", 12, 40, 6000))
    said = capsys.readouterr().err
    assert said == "window 3: dating a change: about 100 min, 40 runs to go, 12 done\n"


@pytest.mark.parametrize("address", ["inline", None])
def test_that_a_hanging_run_is_named_once(line, tmp_path, capsys, monkeypatch, request, address):
    monkeypatch.setattr(status, "_BRIEF_SECONDS", 0.5)
    address or request.getfixturevalue("shared_ray")
    ran, named = tmp_path / "ran", tmp_path / "named"

    def advance(params, state, t0, times):
        if params["a"] > 0.9 and ran.exists() and not named.exists():
            (tmp_path / f"hung {params['a']:.6g}").touch()
            deadline = time.monotonic() + 60
            while not named.exists() and time.monotonic() < deadline:
                time.sleep(0.05)
        if params["a"] < 0.4:
            ran.touch()
        return {"y": params["a"] * times}, None

    def watch(now):
        display.model_runs(now), display.model_runs(now)
        if now.straggler:
            named.touch()

    study = line({"python": advance, "max_concurrent": 1}, {"name": "windowed", "members": 60})
    with Assimilation(spec_of(study), None, 0, address) as run, WindowProgress(0, 1) as display:
        list(run.advance(run.pending()[:1], watch))
    [hung], said = tmp_path.glob("hung *"), capsys.readouterr().err
    assert said.count(f"The run with a = {hung.name.split()[1]} has lasted") == 1
    assert "`timeout` under [model]" in said


def test_that_a_task_sees_how_often_ray_has_sent_it(shared_ray):
    """Ray's retries after an exception stand in for those after a lack of memory."""

    @ray.remote(max_retries=-1, retry_exceptions=[MemoryError])
    def hog():
        refuse_endless_retries(2)
        raise MemoryError

    with pytest.raises(NodeMemoryError):
        ray.get(hog.remote(), timeout=60)


def test_that_a_member_out_of_memory_fails_unless_a_whole_node_helps(line, shared_ray):
    cpus = ray.cluster_resources()["CPU"]

    class Starving:
        """Raises outside the model's own call, as the task itself does."""

        def keys(self):
            return ["y"]

        def __contains__(self, name):
            raise NodeMemoryError

    def advance(params, state, t0, times):
        alone = ray.is_initialized() and (
            ray.get_runtime_context().get_assigned_resources()["CPU"] == cpus
        )
        if params["a"] > 0.9 or (params["a"] < 0.1 and not alone):
            return Starving(), None
        return {"y": params["a"] * times}, None

    method = {"name": "windowed", "members": 40, "controls": [], "eps_pred": 0.9}
    summary = smud_ray.run(line(advance, method, end=3)).to_dict()
    assert summary["failures"]
    for failure in summary["failures"]:
        assert failure["parameters"]["a"] > 0.9
        assert "ran out of memory" in failure["reason"]


def test_that_a_call_that_went_down_with_the_coordinator_is_known_again(tmp_path):
    hog, neighbour = np.array([[0.9]]), np.array([[0.1]])
    for values in (hog, neighbour):
        NotingRecorder(None, tmp_path, alone=False).begin(values, 0.0)
        with pytest.raises(NodeMemoryError):
            NotingRecorder(None, tmp_path, alone=False).begin(values, 0.0)
    alone = NotingRecorder(None, tmp_path, alone=True)
    for _ in range(5):
        alone.begin(neighbour, 0.0), alone.end()
    alone.begin(hog, 0.0), alone.begin(hog, 0.0)
    with pytest.raises(NodeMemoryError):
        alone.begin(hog, 0.0)
