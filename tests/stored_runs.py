"""What the tests of run folders share: the stored runs of each format, and a run that dies."""

import itertools
import json
import pathlib
import shutil

import pytest

import smud_ray as smud

FORMATS = pathlib.Path(__file__).parent / "store" / "formats"


def holds(new, old):
    """Later releases may add keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def contents(folder, pattern="**/*"):
    return {path: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


def summary_in(stored):
    return json.loads((stored / "summary.json").read_text())


def go_on(stored):
    shutil.copy(stored / "later.csv", stored / "data.csv")
    return smud.run(stored / "study.toml", stored / "run", address="inline").to_dict()


class Killed(BaseException):
    pass


def run_until_rename(count, study, out):
    """Run, but die in place of that rename. Returns whether the run got to its end."""
    renames, replace = itertools.count(), pathlib.Path.replace

    def dying(self, target):
        if next(renames) == count:
            raise Killed
        return replace(self, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pathlib.Path, "replace", dying)
        try:
            smud.run(study, out, address="inline")
        except Killed:
            return False
    return True
