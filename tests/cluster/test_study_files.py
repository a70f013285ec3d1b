"""Which files go with a study, and how a node keeps its copies."""

import io
import tarfile

import decay
import pytest

import smud_ray as smud
from smud_ray.runtime.transfer import file_sync
from smud_ray.settings.model import ModelSettings
from smud_ray.study import study_files
from smud_ray.study.study_files import StudyFiles, beneath
from smud_ray.submission.bundle import unpack


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


def test_that_the_model_goes_and_environments_runs_and_secrets_stay(tmp_path):
    goes = {"study/sim", "study/grid/mesh", "study/named.log", "common/tides"}
    stays = ["study/.env", "study/env/pyvenv.cfg", "study/old.log", "common/other"]
    make(tmp_path, *goes, *stays, "study/run/run.json", "study/run/windows/1.json")
    (tmp_path / "study/.rayignore").write_text("*.log\n")
    (tmp_path / "study/.gitignore").write_text("sim\n")
    (tmp_path / "study/grid/loop").symlink_to(tmp_path / "study")
    settings = ModelSettings(command=["./sim"], inputs=["named.log", "../common/tides"])
    found = StudyFiles.of(settings, tmp_path / "study").survey()
    assert {path.relative_to(tmp_path).as_posix() for path in found if path.is_file()} == goes


def test_that_a_node_fetches_only_what_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(file_sync, "_LOAD_BYTES", 4)
    source, root, fetched = tmp_path / "study", tmp_path / "node", set()
    make(source, "program", "four", "gone", "deep/changed")
    (source / "program").chmod(0o755)

    def fetch(load):
        fetched.update(path.name for path, _ in load)
        return file_sync.read(load)

    file_sync.update(root, StudyFiles(source).survey(), fetch)
    fetched.clear()
    (source / "gone").unlink()
    (source / "deep/changed").write_text("new")
    file_sync.update(root, StudyFiles(source).survey(), fetch)
    copy = beneath(root, source)
    assert fetched == {"changed"}
    texts = {path.name: path.read_text() for path in copy.rglob("*") if path.is_file()}
    assert texts == {"program": "program", "four": "four", "changed": "new"}
    assert (copy / "program").stat().st_mode & 0o777 == 0o755


def test_that_a_study_in_a_crowded_folder_is_not_sent(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(study_files, "_MOST_UNNAMED_BYTES", 1000)
    study = decay.write_study(tmp_path)
    (tmp_path / "film.mp4").write_bytes(bytes(2000))
    words = ["submit", study, "--out", tmp_path / "run", "--address", "unused"]
    status, _, message = decay.command(capsys, *words)
    assert (status, "film.mp4" in message, ".rayignore" in message) == (2, True, True)
    (tmp_path / ".rayignore").write_text("*.mp4")
    assert "no Jobs API address" in decay.command(capsys, *words)[2]


def test_that_a_submission_unpacks_only_inside_its_folder(tmp_path):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("../outside"))
    content.seek(0)
    with pytest.raises(smud.InputError, match="outside"):
        unpack(content, tmp_path / "inside")
    assert not (tmp_path / "outside").exists()


def test_that_a_run_folder_that_ray_will_delete_is_warned_of(tmp_path, capsys):
    study = decay.write_study(tmp_path / "working_dir_files/_ray_pkg_1", count=3)
    words = ["run", study, "--out", study.parent / "run", "--address", "inline"]
    assert "Ray deletes" in decay.command(capsys, *words)[2]
