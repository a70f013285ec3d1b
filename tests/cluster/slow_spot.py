"""Spot instances, as processes on one test host: a small quota, and nodes that are taken back."""

import json

import pytest
import yaml
from cluster.elastic import CONFIG, PROVIDER, SMALL, start_elastic_head
from cluster.heads import URL, start_head
from cluster.hosts import HOME, ROOT, Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study

# It refuses as Ray's provider for AWS does. The file `quota` holds the vCPUs that may run.
LIMITED = f"""{PROVIDER}
from pathlib import Path
from ray.autoscaler.node_launch_exception import NodeLaunchException

class FakeMultiNodeProvider(FakeMultiNodeProvider):
    used = 0

    def create_node_with_resources_and_labels(self, config, tags, count, resources, labels):
        if self.used + count * resources["CPU"] > int(Path("{HOME}/quota").read_text()):
            code = "MaxSpotInstanceCountExceeded"
            raise NodeLaunchException(code, "Max spot instance count exceeded", None)
        self.used += count * resources["CPU"]
        return super().create_node_with_resources_and_labels(config, tags, count, resources, labels)
"""
# `ray start` lets no node join a head that keeps to the loopback.
JOIN = """
from ray._private import node, parameter, utils

utils.get_dashboard_dependency_error = ImportError
given = parameter.RayParams(gcs_address="127.0.0.1:6379", node_ip_address="127.0.0.1", num_cpus=1)
given.include_log_monitor = False  # The head's reads the same folder.
node.Node(given, head=False, shutdown_at_exit=False, spawn_reaper=False)
"""
PREEMPT = """
import ray
from ray._raylet import GcsClient
from ray.core.generated.autoscaler_pb2 import DRAIN_NODE_REASON_PREEMPTION

address = ray.init("auto").address_info["gcs_address"]
[node] = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
assert GcsClient(address).drain_node(node["NodeID"], DRAIN_NODE_REASON_PREEMPTION, "spot", 1)[0]
print(node["NodeID"])
"""


@pytest.fixture
def host(tmp_path):
    with Network(tmp_path) as network:
        yield network.host("head", 10)


def test_that_the_wait_for_a_quota_is_explained_and_a_new_accounts_is_enough(host):
    kinds = {"ray.head.default": CONFIG["available_node_types"]["ray.head.default"]}
    listed = yaml.safe_load((ROOT / "cluster.yaml").read_text())["available_node_types"]
    for name, cpus in {"spot": 16, "small": 4}.items():
        kinds[name] = listed[name] | {"resources": {"CPU": cpus, **SMALL}, "node_config": {}}
    (host.home / "quota").write_text("0")
    start_elastic_head(host, CONFIG | {"available_node_types": kinds, "max_workers": 20}, LIMITED)
    expected, log = numbers(write_study(host.home / "decay", HOME)), host.home / "log"
    process = host.start(f"smud submit decay --out run --address {URL} --json > json", log.name)
    wait_until(lambda: "Waiting for a node" in log.read_text(), "the explanation", 150)
    assert "MaxSpotInstanceCountExceeded" in log.read_text()
    (host.home / "quota").write_text("5")
    assert process.wait(400) == 0, log.read_text()
    assert json.loads((host.home / "json").read_text()) == expected
    assert "Resized to" not in log.read_text()


def test_that_a_member_whose_node_is_preempted_again_and_again_is_not_blamed(host):
    start_head(host, "--num-cpus=0 --include-dashboard=false")
    study = write_study(host.home / "decay", HOME)
    study.write_text(study.read_text().replace("[parameters]", "max_concurrent = 1\n[parameters]"))
    model = study.with_name("model.py")
    model.write_text(model.read_text().replace(">= 5", '>= 5 - 4 * (home / "at-once").exists()'))
    expected = numbers(study)
    (host.home / "preempt.py").write_text(PREEMPT)
    (host.home / "join.py").write_text(JOIN)
    set_gate(host.home, 3)
    host.run("python join.py > worker.log 2>&1")
    process = host.start("smud run decay --out run --address auto --json > json", "log")
    for _ in range(12):  # Enough to halve a batch down to one member, and to blame that.
        wait_until(lambda: held(host.home), "a run on the new node")
        (host.home / "at-once").touch()
        node = host.run("python preempt.py").stdout.split()[-1]
        for victim in host.processes(f"--node_id={node}"):
            victim.terminate()
        wait_until(lambda node=node: not host.processes(f"--node_id={node}"), "the node's end", 90)
        set_gate(host.home, 3)
        host.run("python join.py > worker.log 2>&1")
    set_gate(host.home, None)
    assert process.wait(300) == 0, (host.home / "log").read_text()
    assert json.loads((host.home / "json").read_text()) == expected
