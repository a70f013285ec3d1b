"""For tests that need more than Python: they skip without it, but in CI they fail."""

import importlib.util
import os
import shutil
import sys

import pytest


def lacking(reason):
    """`reason` says what is missing, and how to get it."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def need(program, cure):
    if not shutil.which(program):
        lacking(f"{program} is not on PATH: {cure}")


def need_compiler():
    need("cc", "install a C compiler, with `apt install gcc` or `xcode-select --install`")


def need_linux():
    if sys.platform != "linux":
        pytest.skip("only Linux can do what this test checks")


def need_dolfinx():
    if not any(map(importlib.util.find_spec, ("dolfinx_solver", "dolfinx"))):
        lacking("DOLFINx is absent: models/heat/README.md says how to get it")
    need_compiler()  # It compiles its forms.
