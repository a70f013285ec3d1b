"""What a window's record adds to the summary."""

from dataclasses import replace

from decay import rows, write_study

import smud_ray as smud
from smud_ray.forward.engine import LocalEngine
from smud_ray.inference.windowed.method import Windowed


def test_that_rounds_count_the_waits_for_runs_across_a_restart(tmp_path, monkeypatch):
    waits, run = [], LocalEngine._run
    monkeypatch.setattr(
        LocalEngine, "_run", lambda e, jobs: waits.append(len(jobs[0].members)) or run(e, jobs)
    )
    study = write_study(tmp_path, count=6)
    smud.run(study, tmp_path / "run", address="inline")
    (tmp_path / "data.csv").write_text(rows(12))
    summary = smud.run(study, tmp_path / "run", address="inline").to_dict()
    assert summary["rounds"] == sum(members > 1 for members in waits) >= 4  # The trial runs one.
    assert "rounds" not in summary["windows"][0]


def test_that_what_was_learned_of_the_noise_is_given_by_output(tmp_path, monkeypatch):
    def step(*arguments, plain=Windowed.step):
        state, update = plain(*arguments)
        return state, replace(update, noise=({"sigma": 0.25},))

    monkeypatch.setattr(Windowed, "step", step)
    [window] = smud.run(write_study(tmp_path, count=3), address="inline").to_dict()["windows"]
    assert window["noise"] == {"y": {"sigma": 0.25}}
