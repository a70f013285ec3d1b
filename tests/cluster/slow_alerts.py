"""Under `smud submit`, the head sends the alerts, and those that are left outlast the head."""

import json
import shutil

import pytest
from cluster.heads import URL, start_head
from cluster.hosts import HOME, Network
from living import Site

SUBMIT = f"smud submit site --out run --address {URL} --json"
RECEIVER = f"#!/bin/sh\n[ ! -e {HOME}/down ] && cat >> {HOME}/received\n"


@pytest.fixture
def host(tmp_path):
    with Network(tmp_path) as network:
        start_head(made := network.host("head", 10), "--num-cpus=1")
        yield made


def test_that_the_next_submission_delivers_what_a_lost_head_could_not(host, capsys):
    site = Site(host.home / "site", capsys, count=12, shifts={9: 3.0})
    site.study.write_text(site.study.read_text() + '[alerts]\ncommand = ["./notify"]\n')
    (site.folder / "notify").write_text(RECEIVER)
    (site.folder / "notify").chmod(0o755)
    (host.home / "down").touch()
    first = host.run(SUBMIT, seconds=120)
    assert "could not be delivered" in first.stderr
    assert "could not be delivered" in host.run(SUBMIT, seconds=120).stderr
    (host.home / "down").unlink()
    shutil.rmtree(host.home / "smud-runs")
    site.write_rows(15, first=13)
    summary = json.loads(host.run(SUBMIT, seconds=120).stdout)
    told = map(json.loads, (host.home / "received").read_text().splitlines())
    assert [alert["window"] for alert in told if alert["event"] == "change"] == [4]
    assert (len(summary["windows"]), summary["amendments"]) == (5, [])
    assert not json.loads((host.home / "run/alerts.json").read_text())["pending"]
