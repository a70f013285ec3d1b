"""A run folder on the file system of a cluster, which may have no locks, and no `fsync`."""

import errno
import os
import stat
import subprocess
import sys
import tempfile

import pytest
from decay import write_study

import smud_ray as smud
from smud_ray.store import lease
from smud_ray.store.files import DiskFiles, MemoryFiles

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import fcntl, pathlib, sys
from smud_ray.store import files, lease

def refuse(*_):
    raise OSError(int(sys.argv[2]), "no locks")

fcntl.flock, lease._BEAT_SECONDS = refuse, 0.01
with files.DiskFiles(pathlib.Path(sys.argv[1])).locked():
    print("locked", flush=True)
    sys.stdin.read()
"""


def holder(folder, number):
    words = [sys.executable, "-c", HOLDER, folder, str(number)]
    process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"locked\n"
    return process


def failing(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.fixture(autouse=True)
def _brief_beats(monkeypatch):
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.1)


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.ENOSYS])
def test_that_without_locks_one_run_writes_and_a_killed_one_holds_nobody_up(
    tmp_path, monkeypatch, caplog, number
):
    study, run = write_study(tmp_path, count=3), tmp_path / "run"
    monkeypatch.setattr(fcntl, "flock", failing(number))
    with holder(run, number) as other:
        with pytest.raises(smud.InputError, match="another run is writing"):
            smud.run(study, run, address="inline")
        other.kill()
    caplog.clear()
    assert len(smud.run(study, run, address="inline").to_dict()["windows"]) == 1
    assert "sign of life" not in caplog.text
    assert not list((run / ".locks").iterdir())


def test_that_a_node_with_locks_respects_a_run_on_one_without(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "elsewhere"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    files = DiskFiles(tmp_path / "run")
    with holder(files.root, 524) as other:
        with pytest.raises(smud.InputError, match="another run is writing"), files.locked():
            pass
        other.kill()
    monkeypatch.setattr(lease, "_LAPSE_SECONDS", 0.2)
    with files.locked():
        assert len(files.names(".ousted")) == 1


def test_that_a_run_that_was_taken_over_writes_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(524))
    monkeypatch.setattr(lease, "_LAPSE_SECONDS", 0)
    files = DiskFiles(tmp_path)
    with files.locked():
        files.overwrite(f".ousted/{files.names('.locks')[0]}", b"")
        with pytest.raises(smud.RunError, match="taken over"), files.writing("late"):
            pass
    assert files.names() == []


def test_that_a_folder_is_removed_whole_and_alone(tmp_path):
    for files in (DiskFiles(tmp_path), MemoryFiles()):
        for name in ("logs/a", "logs/b", "logs2"):
            with files.writing(name):
                pass
        files.remove("logs/"), files.remove("logs/")
        assert files.names() == ["logs2"]


def test_that_a_folder_need_not_have_fsync(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            failing(errno.EINVAL)()

    monkeypatch.setattr(os, "fsync", fsync)
    result = smud.run(write_study(tmp_path, count=3), tmp_path / "run", address="inline")
    assert smud.open_run(tmp_path / "run").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("number", "cure"), [(errno.EIO, "Check the folder"), (errno.EDQUOT, "Free some space")]
)
def test_that_only_a_full_disk_is_called_full(tmp_path, monkeypatch, number, cure):
    monkeypatch.setattr(os, "fsync", failing(number))
    with pytest.raises(smud.RunError, match=cure), DiskFiles(tmp_path).writing("file"):
        pass
