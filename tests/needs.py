"""For tests that need more than Python: they skip without it, but in CI they fail."""

import os
import shutil
import sys

import pytest


def lacking(reason):
    """`reason` says what is missing, and how to get it."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def need(program, cure):
    if not shutil.which(program):
        lacking(f"{program} is not on PATH: {cure}")


def need_compiler():
    need("cc", "install a C compiler, with `apt install gcc` or `xcode-select --install`")


def need_linux():
    if sys.platform != "linux":
        pytest.skip("this test reads what only Linux tells")
