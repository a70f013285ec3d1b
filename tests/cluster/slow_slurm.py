"""The Slurm script under a real Slurm, on two test hosts that have no folder in common."""

import json
import shutil

import pytest
from cluster.hosts import HOME, ROOT, USER, Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study
from needs import need

# No daemon authenticates another, and none uses cgroups. The hosts have no route out.
CONFIG = f"""
ClusterName=test
SlurmctldHost=first(192.0.2.11)
SlurmUser={USER}
SlurmdUser={USER}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=10
StateSaveLocation=/tmp/state
SlurmdSpoolDir=/tmp/spool
NodeName=first NodeAddr=192.0.2.11 CPUs=1 RealMemory=4000
NodeName=second NodeAddr=192.0.2.12 CPUs=1 RealMemory=4000
PartitionName=all Nodes=first,second Default=YES State=UP
"""
# As at many sites, the job's temporary folder has a long name.
SCRATCH = "/tmp/scratch/of-this-site/of-this-user/of-this-job"
SBATCH = f"TMPDIR={SCRATCH} sbatch --parsable --nodes=2 --cpus-per-task=1"
NO_LOCKS = """
import fcntl

def flock(*_):
    raise OSError(524, "Unknown error 524")

fcntl.flock = flock
"""


@pytest.fixture
def nodes(tmp_path):
    for program in ("slurmctld", "slurmd", "sbatch"):
        need(program, "install Slurm with `apt install slurmctld slurmd slurm-client`")
    with Network(tmp_path) as network:
        made = [network.host("first", 11), network.host("second", 12)]
        for node, other in zip(made, made[::-1], strict=True):
            names = f"127.0.0.1 localhost\n127.0.1.1 {node.name}\n{other.address} {other.name}\n"
            (node.disk / "hosts").write_text(names)  # as Debian writes it
            (node.disk / "slurm.conf").write_text(CONFIG)
            node.environment["SLURM_CONF"] = "/tmp/slurm.conf"
            node.run(f"mkdir -p /tmp/state /tmp/spool {SCRATCH}")
        made[0].start("slurmctld -D", "slurmctld.log")
        for node in made:
            node.start("slurmd -D", "slurmd.log")
        states = "sinfo --noheader --Node --format=%T"
        wait_until(lambda: made[0].run(states, status=None).stdout == "idle\n" * 2, "Slurm", 60, 1)
        yield made


def state_of(host, job):
    return host.run(f"squeue --noheader --states=all --jobs={job} --format=%T").stdout.strip()


@pytest.mark.parametrize("locks", [True, False], ids=["locks", "no locks"])
def test_that_a_study_runs_on_both_nodes_and_goes_on_in_the_next_allocation(nodes, locks):
    first = nodes[0]
    for node in [] if locks else nodes:
        (node.home / "site").mkdir()
        (node.home / "site/sitecustomize.py").write_text(NO_LOCKS)
        node.environment["PYTHONPATH"] += f":{HOME}/site"
    expected = numbers(write_study(first.home / "decay", HOME))
    shutil.copy(ROOT / "docs/clusters/slurm.sh", first.home)

    def submit():
        job = first.run(f"{SBATCH} slurm.sh decay --out run").stdout.strip()
        return job, first.home / f"slurm-{job}.out"

    def wait_for_end(job):
        live = ("PENDING", "RUNNING", "COMPLETING")
        wait_until(lambda: state_of(first, job) not in live, "the job's end", 400, pause=1)
        wait_until(lambda: not any(n.processes("raylet") for n in nodes), "Ray's end", 60)
        return state_of(first, job)

    for node in nodes:
        (node.home / "slow").touch()
        set_gate(node.home, 3)
    job, log = submit()
    wait_until(
        lambda: any(held(node.home) for node in nodes) or state_of(first, job) == "FAILED",
        "the second window",
        pause=1,
    )
    assert "All 2 nodes have joined" in log.read_text(), log.read_text()
    wait_until(lambda: (first.home / "run/windows/000001.json").exists(), "the first window", 60)
    first.run(f"scancel {job}")  # It sends the signals that the time limit does.
    assert wait_for_end(job) == "CANCELLED"

    for node in nodes:
        set_gate(node.home, None)
    job, log = submit()
    assert wait_for_end(job) == "COMPLETED", log.read_text()
    assert "Continuing after window 1" in log.read_text()
    assert (first.home / "run/.locks").exists() != locks
    assert all((node.home / "ran").exists() for node in nodes)
    assert json.loads(first.run("smud show run --json").stdout) == expected
