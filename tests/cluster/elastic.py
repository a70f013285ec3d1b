"""A head with Ray's real autoscaler, and the provider whose nodes are processes on its host."""

import json

from cluster.heads import start_head
from cluster.hosts import HOME

HEAD = "f" * 51 + "00000"  # the id that the provider expects
SMALL = {"object_store_memory": 100_000_000}
# Named by its type, Ray's provider needs a file of defaults that the wheel lacks. Nodes that take
# the dashboard's packages for missing start in half the time.
PROVIDER = """
from ray._private import utils
from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider

utils.get_dashboard_dependency_error = ImportError
"""
CONFIG = {
    "cluster_name": "elastic",
    "max_workers": 3,
    "idle_timeout_minutes": 0.25,
    "upscaling_speed": 4,
    "provider": {
        "type": "external",
        "module": "provider.FakeMultiNodeProvider",
        "launch_multiple": True,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
        "head_node_id": HEAD,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "plain": {"resources": {"CPU": 1, **SMALL}, "node_config": {}, "max_workers": 2},
        "large": {
            "resources": {"CPU": 2, "GPU": 1, **SMALL},
            "node_config": {},
            "max_workers": 1,
        },
    },
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    **{
        f"{step}_commands": [] for step in ("initialization", "setup", "head_setup", "worker_setup")
    },
    **{f"{node}_start_ray_commands": [] for node in ("head", "worker")},
}


def start_elastic_head(host, config=CONFIG, provider=PROVIDER):
    (host.home / "elastic.json").write_text(json.dumps(config))
    (host.home / "provider.py").write_text(provider)
    start_head(
        host,
        "--num-cpus=0 --autoscaling-config=elastic.json",
        "RAY_FAKE_CLUSTER=1 RAY_enable_autoscaler_v2=1 AUTOSCALER_UPDATE_INTERVAL_S=1 "
        f"PYTHONPATH=$PYTHONPATH:{HOME} "
        f"RAY_CLOUD_INSTANCE_ID={HEAD} RAY_OVERRIDE_NODE_ID_FOR_TESTING={HEAD}",
    )
