"""The Slurm script among stand-ins for all that it calls. `slow_stand_ins.py` gives it real Ray."""

import os
import subprocess
import sys

import pytest
from cluster.hosts import ROOT, numerical_variables
from needs import need_linux

SCRIPT = ROOT / "docs/clusters/slurm.sh"
# Each node knows its own name as 127.0.1.1, as on Debian. A file NODE.* sets that node's fault.
TOOLS = {
    "scontrol": 'tr " " "\\n" <<< "$3"',
    "srun": """
        while [[ $1 == --* ]]; do [[ $1 == --nodelist=* ]] && export NODE=${1#*=}; shift; done
        [[ -e $NODE.refuses ]] && { echo "srun: error: on $NODE" >&2; exit 1; }
        exec "$@"
    """,
    "getent": """
        [[ -e $2.unlisted && $2 != "$NODE" ]] && exit 2
        [[ $2 == "$NODE" ]] && echo "127.0.1.1 STREAM $2" || echo "192.0.2.${2#n} STREAM $2"
    """,
    "hostname": 'echo "2001:db8::1 198.51.100.${NODE#n}"',
    "ray": """
        [[ $1 == health-check ]] && exec test -e n1.joined
        [[ -e $NODE.hangs ]] || echo "$@" > $NODE.joined
        echo "$RAY_TMPDIR" > $NODE.scratch
        for _ in {1..600}; do [[ -e over ]] && exit; /bin/sleep 0.05; done
    """,
    "sleep": "/bin/sleep 0.05",
    "python": f'exec "{sys.executable}" -S "$@"',
    "smud": 'echo "$@" > smud.called',
}
RAY = """
import glob
def init(*_, **__): pass
def nodes(): return [{"NodeName": name[:2], "Alive": True} for name in glob.glob("*.joined")]
"""


@pytest.fixture
def sbatch(tmp_path):
    need_linux()
    (tmp_path / "ray.py").write_text(RAY)
    for name, body in TOOLS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def run(fault, seconds=30):
        (tmp_path / fault).touch()
        environment = numerical_variables() | {
            "PATH": f"{tmp_path}:{os.defpath}",
            "NODE": "n1",
            "TMPDIR": "/scratch" * 6,
            "SLURMD_NODENAME": "n1",
            "SLURM_JOB_NODELIST": "n1 n2 n3",
            "SLURM_CPUS_PER_TASK": "4",
            "JOIN_SECONDS": str(seconds),
        }
        with (tmp_path / "log").open("w") as log:
            words = ["bash", SCRIPT, "study.toml"]
            ran = subprocess.run(words, cwd=tmp_path, env=environment, stdout=log, stderr=log)
        return ran.returncode, (tmp_path / "log").read_text()

    yield run
    (tmp_path / "over").touch()


def test_that_it_asks_for_all_of_the_memory():
    assert "\n#SBATCH --mem=0\n" in SCRIPT.read_text().partition("\nset ")[0]


@pytest.mark.parametrize(
    ("fault", "head"), [("none", "192.0.2.1"), ("n1.unlisted", "198.51.100.1")]
)
def test_that_the_head_takes_an_address_that_others_can_reach(sbatch, tmp_path, fault, head):
    assert sbatch(fault) == (0, "All 3 nodes have joined.\n")
    assert f"--node-ip-address={head} " in (tmp_path / "n1.joined").read_text()
    assert f"=192.0.2.3 --address={head}:6379" in (tmp_path / "n3.joined").read_text()
    assert (tmp_path / "n1.scratch").read_text() == "/tmp\n"
    assert (tmp_path / "smud.called").read_text() == f"run study.toml --address {head}:6379\n"


@pytest.mark.parametrize(
    ("fault", "seconds", "words"),
    [("n3.refuses", 30, "Ray has ended on n3"), ("n3.hangs", 3, "for nodes to join: n3.")],
)
def test_that_no_study_runs_on_a_part_of_the_allocation(sbatch, tmp_path, fault, seconds, words):
    status, said = sbatch(fault, seconds)
    assert status == 1
    assert words in said
    assert not (tmp_path / "smud.called").exists()
