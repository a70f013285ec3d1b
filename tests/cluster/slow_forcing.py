"""Forcing reaches a worker on another host, which has no copy of its file."""

import json

import decay
from cluster.hosts import Network
from cluster.studies import numbers
from study import hymod


def test_that_a_worker_with_no_folder_in_common_gives_the_same_numbers(real_data, tmp_path):
    with Network(tmp_path) as network:
        head, worker = network.host("head", 10), network.host("worker", 11)
        study = hymod.write_study(head.home / "hymod", real_data)
        (study.parent / "hymod.csv").rename(head.home / "hymod.csv")  # Outside it, it is not sent.
        decay.edit(study, '"hymod.csv"', '"../hymod.csv"')
        address = f"{head.address}:6379"
        for host, role in ((head, "--head --num-cpus=0"), (worker, f"--address={address}")):
            host.environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0123456789abcdef"}
            host.run(f"ray start {role} --node-ip-address={host.address} > ray.log 2>&1")
        found = head.run(f"smud run hymod --out run --address {address} --json").stdout
        assert not worker.run("find . /tmp -name hymod.csv", status=None).stdout
        assert worker.run("find . /tmp -name model.py", status=None).stdout
    assert json.loads(found) == numbers(study)
