"""What needs AWS or Slurm, against stand-ins: moto's server, and two shell scripts."""

import json
import shutil

import decay
from cluster.heads import URL, start_head
from cluster.hosts import HOME, ROOT, Network, wait_until
from cluster.moto_server import serve_moto
from cluster.studies import held, numbers, set_gate, write_study

LAUNCH = """
import json, boto3, yaml
from ray.autoscaler._private.commands import _bootstrap_config
from ray.autoscaler._private.providers import _get_node_provider

config = _bootstrap_config(yaml.safe_load(open("cluster.yaml")), no_config_cache=True)
provider = _get_node_provider(config["provider"], config["cluster_name"])
kinds = config["available_node_types"]
for name, kind in kinds.items():
    provider.create_node(kind["node_config"], {"kind": name}, 1)
[worker] = provider.non_terminated_nodes({"kind": "spot"})
provider.terminate_node(worker)

ec2 = boto3.client("ec2", config["provider"]["region"])
groups = ec2.describe_security_groups(GroupIds=kinds["head"]["node_config"]["SecurityGroupIds"])
rules = [rule for group in groups["SecurityGroups"] for rule in group["IpPermissions"]]
machines = [m for r in ec2.describe_instances()["Reservations"] for m in r["Instances"]]
found = {
    "cpus": {name: kind["resources"]["CPU"] for name, kind in kinds.items()},
    "open": [(rule["FromPort"], rule["ToPort"]) for rule in rules if rule["IpRanges"]],
    "machines": [(m.get("InstanceLifecycle"), m["State"]["Name"]) for m in machines],
}
json.dump(found, open("found.json", "w"))
"""


def test_that_rays_provider_launches_what_the_file_says(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("laptop", 2)
        serve_moto(host)
        shutil.copy(ROOT / "cluster.yaml", host.home)
        (host.home / "launch.py").write_text(LAUNCH)
        host.run("python launch.py")
    assert json.loads((host.home / "found.json").read_text()) == {
        "cpus": {"head": 0, "spot": 16, "small": 4},
        "open": [[22, 22]],
        "machines": [[None, "running"], ["spot", "terminated"], ["spot", "running"]],
    }


def test_that_a_submission_to_s3_outlives_the_head_and_its_disk(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("head", 10)
        serve_moto(host)
        start_head(host, "--num-cpus=1")
        expected = numbers(write_study(host.home / "decay", HOME))
        submit = f"smud submit decay --out s3://runs/decay --address {URL} --json"
        set_gate(host.home, 6)
        host.run(f"{submit} --no-wait")
        wait_until(lambda: held(host.home), "the third window")
        shown = "smud show s3://runs/decay --json"
        wait_until(lambda: len(json.loads(host.run(shown).stdout)["windows"]) == 2, "the second")
        for process in host.processes("bin/smud job"):
            process.kill()
        host.run("ray stop --force; rm -r smud-runs")
        set_gate(host.home, None)
        start_head(host, "--num-cpus=1")
        again = host.run(submit)
    assert "Continuing after window 2" in again.stderr
    assert json.loads(again.stdout) == expected


def test_that_the_slurm_script_starts_two_nodes_and_runs_on_both(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("head", 10)
        expected = numbers(write_study(host.home / "decay", HOME))
        shutil.copy(ROOT / "docs/clusters/slurm.sh", host.home)
        (host.disk / "hosts").write_text(
            f"127.0.0.1 localhost\n127.0.1.1 head\n{host.address} other\n"
        )
        tools = {"srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"', "scontrol": "echo $3"}
        for name, body in tools.items():
            (host.home / name).write_text(f"#!/bin/bash\n{body}\n")
            (host.home / name).chmod(0o755)
        allocation = "SLURMD_NODENAME=head SLURM_JOB_NODELIST='head other' SLURM_CPUS_PER_TASK=1"
        set_gate(host.home, 0)
        job = host.start(f"PATH=$PATH:~ {allocation} bash slurm.sh decay --out run", "job.log")
        wait_until(lambda: len(held(host.home)) == 2 or job.poll(), "a run on each node")
        set_gate(host.home, None)
        assert job.wait(300) == 0, (host.home / "job.log").read_text()
        assert "All 2 nodes have joined" in (host.home / "job.log").read_text()
        assert json.loads(host.run("smud show run --json").stdout) == expected


def test_that_a_plain_submission_takes_over_from_one_that_follows(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("head", 10)
        start_head(host, "--num-cpus=1")
        study = decay.write_study(host.home / "left", count=5)
        data = study.with_name("data.csv").rename(host.home / "elsewhere.csv")
        expected = numbers(decay.write_study(host.home / "whole", count=5))
        decay.edit(study, "data.csv", f"{HOME}/{data.name}")
        command = f"smud submit left --out left-run --address {URL} --json"
        host.run(f"{command} --follow --no-wait")
        ended = host.run(command)
        assert "Stopping it" in ended.stderr
        assert json.loads(ended.stdout) == expected
        assert "smud-runs" not in (host.home / "left-run/run.json").read_text()
