"""The real `ray up` on test hosts, then submissions and faults there. The tests run in order."""

import json
import os
import shutil
from contextlib import suppress

import psutil
import pytest
from cluster.heads import URL, ask, nodes
from cluster.hosts import HOME, Network, wait_until
from cluster.machines import CONFIG, Machines
from cluster.studies import held, numbers, set_gate, write_command_study, write_study
from needs import need

import smud_ray as smud
from smud_ray.store.files import DiskFiles
from smud_ray.store.reader import count_windows


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    need("/usr/sbin/sshd", "apt install openssh-server")
    need("rsync", "apt install rsync")
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        made = Machines(network)
        made.up()
        yield made


@pytest.fixture(scope="module")
def expected(machines):
    return numbers(write_study(machines.laptop.home / "decay", HOME))


def submission(out, study="decay"):
    return f"smud submit {study}/study.toml --out {out} --address {URL} --json"


def submit(machines, out, study="decay"):
    return json.loads(machines.laptop.run(submission(out, study)).stdout)


def hold(machines, time):
    for worker in machines.workers:
        set_gate(worker.home, time)


def waiting(machines):
    """A worker on which a model run stands at the gate."""
    return wait_until(
        lambda: next((w for w in machines.workers if held(w.home)), None), "a run at the gate"
    )


def revive(machines, worker):
    worker.boot()
    worker.serve_ssh(machines.key)
    wait_until(lambda: worker.address in machines.alive(), "the node to join again", 600, pause=3)


def test_that_both_workers_join_and_share_nothing(machines):
    hosts = [machines.head, *machines.workers]
    assert machines.alive() == {node.address for node in hosts}
    for node in hosts:
        assert len(node.processes("raylet --raylet_socket_name")) == 1
        assert node.run("ls checkout", status=None).returncode
        assert list(node.home.glob("smud-env/lib/*/site-packages/smud_ray/cli.py"))


def test_that_the_jobs_api_needs_the_token_and_the_tunnel(machines, expected):
    assert ask(machines.laptop, "/api/jobs/")[0] == 200
    assert ask(machines.laptop, "/api/jobs/", token=None)[0] == 401
    assert ask(machines.laptop, "/api/jobs/", token="another")[0] == 403
    machines.laptop.run(f"curl -m 20 http://{machines.head.address}:8265/api/jobs/", status=7)
    for stranger in ("HOME=/tmp", "RAY_AUTH_TOKEN=another", "RAY_AUTH_MODE=disabled"):
        refused = machines.laptop.run(f"{stranger} {submission('refused')}", status=2)
        assert "do not share a token" in refused.stderr
    assert json.loads(ask(machines.laptop, "/api/jobs/")[1]) == []


def test_that_a_function_gives_the_numbers_of_a_laptop(machines, expected):
    for worker in machines.workers:
        (worker.home / "slow").touch()
    assert submit(machines, "function") == expected
    assert [(n.home / "ran").exists() for n in (machines.head, *machines.workers)] == [0, 1, 1]
    for worker in machines.workers:
        (worker.home / "slow").unlink()


def test_that_a_hot_starting_command_gives_the_numbers_of_a_laptop(machines):
    laptop = machines.laptop
    laptop.run("smud init tank --from tank")
    study = laptop.home / "tank/study.toml"
    study.write_text(study.read_text().partition("[method]")[0] + "\n[method]\nmembers = 100\n")
    # More than the Jobs API takes in one request.
    (laptop.home / "tank/mesh.bin").write_bytes(mesh := os.urandom(110_000_000))
    assert submit(machines, "command", "tank") == numbers(study)
    copies = [c for w in machines.workers for c in w.disk.glob("ray/session_2*/smud/**/mesh.bin")]
    assert {copy.read_bytes() == mesh for copy in copies} == {True}


def test_that_a_plain_ray_job_gives_the_same_numbers(machines, expected):
    machines.laptop.run(
        f"ray job submit --address {URL} --working-dir decay -- "
        f"smud run study.toml --out {HOME}/plain"
    )
    assert smud.open_run(machines.head.home / "plain").to_dict() == expected


def test_that_a_run_outlives_a_worker_the_coordinator_and_a_node(machines, expected):
    hold(machines, 3)
    submitted = machines.laptop.start(submission("faults"), "faults.log")
    worker = waiting(machines)
    worker.run(f"kill -9 {held(worker.home)[0]}")
    hold(machines, 6)
    waiting(machines)
    [coordinator] = machines.head.processes("ray::CoordinatorActor")
    coordinator.kill()
    hold(machines, 9)
    worker = waiting(machines)
    worker.kill()
    hold(machines, None)
    assert submitted.wait(600) == 0, (machines.laptop.home / "faults.log").read_text()
    assert smud.open_run(machines.laptop.home / "faults").to_dict() == expected
    assert expected["failed_runs"] == 0
    revive(machines, worker)


def test_that_a_machine_that_shuts_down_fails_no_run_of_a_command(machines):
    expected = numbers(write_command_study(machines.laptop.home / "program", HOME))
    hold(machines, 3)
    submitted = machines.laptop.start(submission("shutdown", "program"), "shutdown.log")
    worker = waiting(machines)
    for title in ("/simulate", "ray::", "raylet --raylet"):
        for process in worker.processes(title):
            with suppress(psutil.NoSuchProcess):
                process.terminate()
    wait_until(lambda: worker.address not in machines.alive(), "the node to leave")
    worker.kill()
    hold(machines, None)
    assert submitted.wait(600) == 0, (machines.laptop.home / "shutdown.log").read_text()
    assert smud.open_run(machines.laptop.home / "shutdown").to_dict() == expected
    revive(machines, worker)


def test_that_every_coordinator_lived_on_the_head(machines):
    actors = json.loads(ask(machines.laptop, "/api/v0/actors")[1])["data"]["result"]["result"]
    places = {actor["node_id"] for actor in actors if actor["class_name"] == "CoordinatorActor"}
    assert places == {node["node_id"] for node in nodes(machines.laptop) if node["is_head_node"]}


def test_that_a_full_disk_on_the_head_loses_no_window(machines, expected):
    head = machines.head
    head.run("mount -t tmpfs -o size=8m tmpfs smud-runs")
    hold(machines, 6)
    submitted = machines.laptop.start(submission("full"), "full.log")
    waiting(machines)
    wait_until(lambda: count_windows(DiskFiles(machines.laptop.home / "full")) == 2, "two windows")
    head.run("cat /dev/zero > smud-runs/filler", status=1)
    hold(machines, None)
    assert submitted.wait(300) == 1
    assert "No space left on device" in (machines.laptop.home / "full.log").read_text()
    assert "Traceback" not in machines.laptop.run(submission("full"), status=1).stderr
    head.run("rm smud-runs/filler")
    again = machines.laptop.run(submission("full"))
    assert "Continuing after window 2" in again.stderr
    assert json.loads(again.stdout) == expected
    head.run("umount smud-runs")


@pytest.mark.parametrize("disk", ["kept", "lost"])
def test_that_a_run_outlives_the_head(machines, expected, disk):
    """With its disk, the head has the windows. Without it, the laptop has those that it saw."""
    laptop, head = machines.laptop, machines.head
    shutil.rmtree(head.home / "smud-runs")
    hold(machines, 6)
    submitted = laptop.start(submission(disk) + " --no-wait" * (disk == "kept"), "head.log")
    waiting(machines)
    folder = head.home / "smud-runs" if disk == "kept" else laptop.home / disk
    wait_until(lambda: list(folder.glob("**/windows/000002.json")), "two windows")
    head.kill()
    assert submitted.wait(300) == (disk == "lost")
    if disk == "lost":
        assert "fetches the results" in (laptop.home / "head.log").read_text()
        shutil.rmtree(head.home / "smud-runs")
    hold(machines, None)
    head.boot()
    head.serve_ssh(machines.key)
    machines.up()
    again = laptop.run(submission(disk))
    assert "Continuing after window 2" in again.stderr
    assert json.loads(again.stdout) == expected


def test_that_ray_down_stops_every_node(machines):
    machines.laptop.run(f"cd checkout && ray down --yes {CONFIG}")
    hosts = [machines.head, *machines.workers]
    wait_until(lambda: not any(n.processes("raylet --raylet") for n in hosts), "Ray to stop")
