"""The peers' own virtual environments, which are made on first use."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import PEERS

REQUIREMENTS = {"peers": PEERS / "requirements.txt", "vbmc": PEERS / "requirements-vbmc.txt"}
# numpy 1.26 has no wheels for a newer Python.
VERSIONS = ("3.12", "3.11")


@functools.cache
def peer_python(name: str = "peers") -> Path:
    folder, requirements = Path(__file__).parent.parent / f".venv-{name}", REQUIREMENTS[name]
    python, installed = folder / "bin" / "python", folder / requirements.name
    if not python.exists():
        subprocess.run([_interpreter(), "-m", "venv", folder], check=True)
    if not installed.exists() or installed.read_text() != requirements.read_text():
        subprocess.run([python, "-m", "pip", "install", "-qr", requirements], check=True)
        shutil.copy(requirements, installed)
    return python


def _interpreter() -> str:
    for version in VERSIONS:
        places = [shutil.which(f"python{version}")]
        if shutil.which("pyenv"):
            found = subprocess.run(["pyenv", "prefix", version], capture_output=True, text=True)
            places.append(found.stdout and f"{found.stdout.strip()}/bin/python")
        for place in filter(None, places):
            if (
                subprocess.run([place, "-c", "import ensurepip"], capture_output=True).returncode
                == 0
            ):
                return place
    sys.exit(f"The peers need Python {' or '.join(VERSIONS)}. Put one on the PATH.")
