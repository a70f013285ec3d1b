"""No result waits for the record of runs to be cleared, which is slow in an object store."""

import json
import threading

import pytest
from decay import command, write_study

import smud_ray as smud
from smud_ray.errors import RunError
from smud_ray.report import console
from smud_ray.store import s3

RUN = "--out", "s3://runs/decay", "--address", "inline", "--json"


@pytest.fixture
def bucket(monkeypatch):
    """A bucket in memory, which calls `before_clearing` as it is asked to remove a run's log."""

    class Bucket(s3.Bucket):
        objects, before_clearing = {}, staticmethod(lambda: None)

        def read(self, name):
            if name not in self.objects:
                raise FileNotFoundError(name)
            return self.objects[name]

        def names(self, folder):
            prefix = folder and f"{folder}/"
            inside = (n.removeprefix(prefix) for n in list(self.objects) if n.startswith(prefix))
            return sorted({name.partition("/")[0] for name in inside if name[0] != "."})

        def upload(self, name, content):
            content.seek(0)
            self.objects[name] = content.read()

        def remove(self, name):
            if name.startswith("pending/"):
                self.before_clearing()
            for each in list(self.objects):
                if each == name or (name.endswith("/") and each.startswith(name)):
                    del self.objects[each]

    monkeypatch.setattr(s3, "Bucket", Bucket)
    return Bucket


def pending(bucket):
    return [name for name in bucket.objects if name.startswith("pending/")]


def test_that_every_result_is_shown_while_no_removal_answers(bucket, tmp_path, capsys, monkeypatch):
    shown, waits, print_json = threading.Event(), [], console.print_json
    bucket.before_clearing = staticmethod(lambda: waits.append(shown.wait(30)))
    monkeypatch.setattr(console, "print_json", lambda content: (print_json(content), shown.set()))
    status, out, _ = command(capsys, "run", write_study(tmp_path), *RUN)
    assert (status, len(json.loads(out)["windows"])) == (0, 4)
    assert len(waits) == 4
    assert all(waits)
    assert not pending(bucket)


def test_that_what_could_not_be_cleared_is_left_to_the_next_run(bucket, tmp_path, caplog):
    def refuse():
        raise RunError("Access denied.")

    study, bucket.before_clearing = write_study(tmp_path), staticmethod(refuse)
    assert len(smud.run(study, RUN[1], address="inline").diagnostics) == 4
    assert caplog.text.count("could not be cleared") == 1
    assert pending(bucket)
    bucket.before_clearing = staticmethod(lambda: None)
    smud.run(study, RUN[1], address="inline")
    assert not pending(bucket)
