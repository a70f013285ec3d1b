"""Ray's real autoscaler, with the provider whose nodes are processes on one test host."""

import json

import decay
import pytest
from cluster.elastic import start_elastic_head
from cluster.heads import nodes
from cluster.hosts import HOME, Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study

import smud_ray as smud


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        made = network.host("head", 10)
        start_elastic_head(made)
        yield made


def wait_for_workers(host, condition, what):
    def reached():
        found = nodes(host)
        return found and condition(len(found) - 1)

    wait_until(reached, what, pause=1)


def test_that_a_run_grows_the_cluster_from_nothing_and_lets_it_shrink(host):
    expected = numbers(write_study(host.home / "whole", HOME))
    wait_for_workers(host, lambda count: count == 0, "the head")
    set_gate(host.home, 0)
    process = host.start("smud run whole --out run --address auto", "run.log")
    # The first workers stand still, so the later ones must join this window to reach the gate.
    wait_until(lambda: len(held(host.home)) >= 4 or process.poll(), "every CPU", 400, pause=1)
    assert process.poll() is None, (host.home / "run.log").read_text()
    wait_for_workers(host, lambda count: count == 3, "the stated maximum")
    set_gate(host.home, None)
    assert process.wait(300) == 0
    assert smud.open_run(host.home / "run").to_dict() == expected
    wait_for_workers(host, lambda count: count == 0, "the workers to stop")


def test_that_the_cluster_shrinks_between_packets(host):
    expected = numbers(write_study(host.home / "live", HOME))
    data, lines = host.home / "live/data.csv", host.home / "lines"
    data.write_text(decay.rows(2))
    lines.touch()
    process = host.start(
        "smud run live --out followed --address auto --follow --json >lines", "log"
    )
    for count in (6, 12):
        data.write_text(decay.rows(count))
        wait_for_workers(host, lambda workers: workers > 0, "a worker")
        wait_until(lambda count=count: lines.read_text().count("\n") == count // 3, "the windows")
        wait_for_workers(host, lambda workers: workers == 0, "the workers to stop")
        assert process.poll() is None
    host.processes("bin/smud run live")[0].terminate()
    assert process.wait(60) == 0
    assert smud.open_run(host.home / "followed").to_dict() == expected
    assert "lost" not in (host.home / "log").read_text()


def test_that_a_run_gets_the_machine_and_the_threads_that_it_states(host):
    model = decay.MODEL.replace(
        "    level =",
        "    import os, threadpoolctl\n"
        "    assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} == {2}\n"
        "    assert os.environ['OMP_NUM_THREADS'] == '2'\n"
        "    assert os.environ['CUDA_VISIBLE_DEVICES'] == '0'\n"
        "    level =",
    )
    study = decay.write_study(host.home / "large", count=3, model=model)
    decay.edit(study, "[parameters]", "cpus = 2\ngpus = 1\n[parameters]")
    summary = json.loads(host.run("smud run large --out large/run --address auto --json").stdout)
    assert (len(summary["windows"]), summary["failed_runs"]) == (1, 0)
