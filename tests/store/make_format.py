"""Writes the stored runs of the current format, from the studies of the one before.

    python tests/store/make_format.py

Run it only until that format is released. From then on, its runs stand for those that users hold.
"""

import json
import shutil
from pathlib import Path

import smud_ray as smud
from smud_ray.store.reader import FORMAT

FORMATS = Path(__file__).with_name("formats")
# These differ from other runs of the same study only by what happened to their folders.
HISTORIES = ("half-rebuilt", "handed-over", "open-window")


def make(study, folder):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(study, folder, ignore=shutil.ignore_patterns("run", "__pycache__"))
    run = folder / "run"
    result = smud.run(folder / "study.toml", run, seed=1, address="inline")
    (folder / "summary.json").write_text(json.dumps(result.to_dict()) + "\n")
    manifest = json.loads((run / "run.json").read_text()) | {"folder": "/moved/study"}
    (run / "run.json").write_text(json.dumps(manifest, indent=1))
    (run / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    for study in sorted((FORMATS / str(FORMAT - 1)).iterdir()):
        if study.name not in HISTORIES:
            make(study, FORMATS / str(FORMAT) / study.name)
