"""A run folder on a real S3 server, SeaweedFS, which checks signatures. It has a test host."""

import json
import shutil

import pytest
from cluster.hosts import HOME, Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study
from needs import need

KEY, SECRET = "tester", "a-secret-for-this-test"
ACCOUNT = {
    "name": KEY,
    "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
    "actions": ["Admin", "Read", "Write", "List"],
}
LARGE = """
import os
from smud_ray.store.files import files_at

files, content = files_at("s3://runs/large"), os.urandom(30_000_000)
with files.writing("all/state") as file:
    file.write(content)
assert files.read("all/state") == content
files.remove("all/")
assert files.names() == []
"""


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    need("weed", "install conda-forge's seaweedfs")
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        store = network.host("store", 20)
        (store.home / "s3.json").write_text(json.dumps({"identities": [ACCOUNT]}))
        store.start(
            f"{shutil.which('weed')} server -ip={store.address} -dir={HOME} -s3 -s3.config=s3.json "
            "-master.telemetry=false -master.volumeSizeLimitMB=100 -volume.max=30",
            "weed.log",
        )
        endpoint = f"http://{store.address}:8333"
        made = [network.host("first", 11), network.host("second", 12)]
        for host in made:
            host.environment |= {
                "AWS_ENDPOINT_URL": endpoint,
                "AWS_ACCESS_KEY_ID": KEY,
                "AWS_SECRET_ACCESS_KEY": SECRET,
            }
            write_study(host.home / "decay", HOME)
        signed = f"--aws-sigv4 aws:amz:us-east-1:s3 --user {KEY}:{SECRET}"
        create = f"curl -sf {signed} -X PUT {endpoint}/runs"
        wait_until(lambda: not made[0].run(create, status=None).returncode, "SeaweedFS", 120, 1)
        yield made


def test_that_another_machine_continues_a_killed_run_to_the_same_numbers(machines):
    first, second = machines
    expected = numbers(first.home / "decay/study.toml")
    command = "smud run decay --out s3://runs/decay --json"
    set_gate(first.home, 6)
    first.start(command, "run.log")
    wait_until(lambda: held(first.home), "the third window")
    assert "another run is writing" in second.run(command, status=2).stderr
    for process in first.processes("bin/smud run"):
        process.kill()
    again = second.run(command)
    assert "sign of life" in again.stderr
    assert "Continuing after window 2" in again.stderr
    assert json.loads(again.stdout) == expected
    assert json.loads(first.run("smud show s3://runs/decay --json").stdout) == expected
    forecast = second.run("smud forecast s3://runs/decay --until 14 --address inline").stdout
    assert len(forecast.splitlines()) == 3


def test_that_a_large_object_comes_back_whole(machines):
    (machines[0].home / "large.py").write_text(LARGE)
    machines[0].run("python large.py")


def test_that_a_wrong_secret_is_told_at_once(machines):
    command = "AWS_SECRET_ACCESS_KEY=mistyped smud run decay --out s3://runs/wrong --address inline"
    said = machines[1].run(command, status=1, seconds=25).stderr
    assert "credentials" in said
    assert "Traceback" not in said
