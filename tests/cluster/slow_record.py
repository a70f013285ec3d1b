"""Kills in the middle of a window, with a worker that shares no folder with the head."""

import json
import sys
from collections import Counter

import decay
import pytest
from cluster.heads import URL
from cluster.hosts import HOME, Network, wait_until
from cluster.moto_server import serve_moto
from cluster.studies import COMMAND, numbers

WORKERS, KILLS = 2, 5
# Each launch notes itself on the host that makes it.
LOGGED = COMMAND.replace(
    "while os.path",
    'os.path.isdir(home) and print(params, t0, given["times"], file=open(home + "/log", "a"))\n'
    "os.path.isdir(home) and time.sleep(0.4)\nwhile os.path",
)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        head, worker = network.host("head", 10), network.host("worker", 11)
        for host in (head, worker):
            host.environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0123456789abcdef"}
        head.run(f"ray start --head --node-ip-address={head.address} --num-cpus=0 > ray.log 2>&1")
        join = f"--address={head.address}:6379 --node-ip-address={worker.address}"
        worker.run(f"ray start {join} --num-cpus={WORKERS} > ray.log 2>&1")
        serve_moto(head)  # Only now, so that Ray's own processes know nothing of the store.
        yield head, worker


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("run decay --out disk --address auto", "smud run"),
        ("run decay --out s3://runs/record --address auto", "smud run"),
        (f"submit decay --out submitted --address {URL}", "smud job"),
    ],
)
def test_that_a_window_that_is_killed_five_times_repeats_only_runs_under_way(
    hosts, command, victim
):
    (head, worker), command = hosts, f"smud {command} --json"
    study, log = decay.write_study(head.home / "decay", count=6), worker.home / "log"
    decay.edit(study, 'python = "model.py:advance"', 'command = ["./simulate"]')
    study.write_text(study.read_text().partition("[method]")[0])
    with study.open("a") as file:
        file.write('[method]\nname = "windowed"\nmembers = 40\ncontrols = []\neps_pred = 0.9\n')
    study.with_name("simulate").write_text(LOGGED.format(python=sys.executable, gates=HOME))
    study.with_name("simulate").chmod(0o755)
    log.write_text("")

    def launches():
        """Those of the second window, without the trial's member, which is the first in the log."""
        lines = log.read_text().splitlines()
        own = [line for line in lines if not line.startswith(lines[0].partition("}")[0])]
        return Counter(line for line in own if "} 0.0 " not in line)

    for kill in range(1, KILLS + 1):
        process = head.start(command, "run.log")
        wait_until(lambda kill=kill: len(launches()) >= 6 * kill, "more runs", pause=0.05)
        for found in head.processes(victim):
            if found.name() != "bash":
                found.kill()
        assert process.wait(120)
    assert json.loads(head.run(command).stdout) == numbers(study)
    repeated = launches().total() - len(launches())
    print(f"{len(launches())} runs in the window, of which {repeated} were made again")
    assert len(launches()) == 40
    assert repeated <= KILLS * WORKERS
