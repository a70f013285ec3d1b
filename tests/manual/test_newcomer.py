"""The first study's model, with the mistakes that a newcomer makes."""

from pathlib import Path

import pytest
from decay import command, edit
from manual.pages import ROOT, blocks


@pytest.fixture
def stream(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(ROOT / "docs/first-study.md"):
        if block.title:
            Path(block.title).write_text(block.text, encoding="utf-8")
    return Path("study.toml")


def test_that_a_forecast_beyond_the_forcing_says_so(stream, capsys):
    edit(stream, '"model.py:advance"', '"batched.py:advance"\nbatched = true')
    status, _, said = command(capsys, "run", stream, "--out", "run", "--address", "inline")
    assert status == 0
    assert "smud report run" in said
    status, _, said = command(capsys, "forecast", "run", "--until", 20, "--address", "inline")
    assert status == 2
    assert "the forcing reaches only to 2024-03-16" in said


def test_that_a_scalar_model_called_in_batches_is_told_why_it_fails(stream, capsys):
    edit(stream, '"model.py:advance"', '"model.py:advance"\nbatched = true')
    edit(Path("model.py"), "store -= drained", "store = max(store - drained, 0)")
    status, _, said = command(capsys, "check", stream)
    assert status != 0
    assert "each parameter is an array" in said
