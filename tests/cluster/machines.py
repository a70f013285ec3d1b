"""A laptop, a head and two workers, brought up by `ray up` from the file in the docs."""

import shutil
import sys
from importlib.metadata import distribution

from cluster.heads import nodes
from cluster.hosts import HOME, ROOT, wait_until

CONFIG = "docs/clusters/local.yaml"


class Machines:
    def __init__(self, network):
        self.laptop, self.head = network.host("laptop", 2), network.host("head", 10)
        self.workers = [network.host("first", 11), network.host("second", 12)]
        self.laptop.run("mkdir .ssh && ssh-keygen -q -t ed25519 -N '' -f .ssh/smud")
        self.key = (self.laptop.home / ".ssh/smud.pub").read_text()
        checkout = self.laptop.home / "checkout"
        for folder in ("smud_ray", "models", "docs"):
            shutil.copytree(ROOT / folder, checkout / folder)
        for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
            shutil.copy(ROOT / file, checkout)
        self.laptop.environment["PYTHONPATH"] = f"{HOME}/checkout"
        for node in (self.head, *self.workers):
            lend_packages(node)
            node.serve_ssh(self.key)

    def up(self):
        self.laptop.run(f"cd checkout && ray up --yes {CONFIG} > ../up.log 2>&1")
        self.laptop.start(f"cd checkout && ray dashboard {CONFIG}", "tunnel.log")
        expected = {node.address for node in (self.head, *self.workers)}
        wait_until(lambda: self.alive() == expected, "the workers to join", 500, pause=3)

    def alive(self):
        return {node["node_ip"] for node in nodes(self.laptop)}


def lend_packages(node):
    """No index can be reached, so the node's environment starts with the dependencies in it."""
    node.run(f"{sys.executable} -m venv --without-pip smud-env")
    [packages] = node.home.glob("smud-env/lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(str(distribution("ray").locate_file("")))
    ray = node.home / "smud-env/bin/ray"
    ray.write_text(f"#!{HOME}/smud-env/bin/python\nfrom ray.scripts.scripts import main\nmain()\n")
    ray.chmod(0o755)
    (node.home / ".bashrc").write_text(
        "export PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0 PIP_DISABLE_PIP_VERSION_CHECK=1\n"
    )
