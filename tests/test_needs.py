"""The suite on a machine that has nothing but Python."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from needs import need

NEEDY = {
    "tests/report/test_browser.py::test_that_windows_beyond_the_budget_are_drawn_and_explained": (
        "playwright install chromium"
    ),
    "tests/forward/test_failures.py::test_that_programs_end_with_the_process_that_started_them": (
        "apt install gcc"
    ),
    "tests/cluster/test_s3.py::test_that_a_missing_bucket_is_bad_input": "apt install iproute2",
}


def test_that_tests_which_need_another_program_skip_and_say_how_to_get_it(tmp_path):
    bare = {"PATH": str(tmp_path), "PLAYWRIGHT_BROWSERS_PATH": str(tmp_path), "CI": ""}
    ran = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *NEEDY],
        cwd=Path(__file__).parent.parent,
        env=os.environ | bare | {"COLUMNS": "200"},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stdout
    assert [cure for cure in NEEDY.values() if cure not in ran.stdout] == []


def test_that_in_ci_such_a_test_fails(monkeypatch):
    monkeypatch.setenv("CI", "true")
    with pytest.raises(pytest.fail.Exception, match="absent is not on PATH: build it"):
        need("absent", "build it")
