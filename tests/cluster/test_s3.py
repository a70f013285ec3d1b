"""Against moto's server, on a test host of its own."""

import json

import pytest
from cluster.hosts import HOME, Network, wait_until
from cluster.moto_server import serve_moto
from cluster.studies import held, numbers, set_gate, write_study

import smud_ray as smud
from smud_ray.store.files import is_remote

BY_RELAY = "AWS_ENDPOINT_URL=http://127.0.0.1:5001"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        made = network.host("laptop", 2)
        serve_moto(made)
        (made.home / "elsewhere").mkdir()
        yield made


@pytest.fixture(scope="module")
def expected(host):
    return numbers(write_study(host.home / "decay", HOME))


@pytest.fixture(scope="module")
def link(host):
    return host.relay(5001, 5000)


def command(folder, lapse=2):
    """`smud run`, with less patience for a silent claim and for a store that never answers."""
    hurry = f"lease._BEAT_SECONDS, lease._LAPSE_SECONDS, s3._FIRST_OUTAGE_SECONDS = 0.2, {lapse}, 2"
    program = f"from smud_ray.store import lease, s3; from smud_ray import cli; {hurry}; cli.main()"
    return f"python -c '{program}' run decay --out s3://{folder} --address inline --json"


def start_and_hold(host, folder, variables=""):
    """The run, and its id on the host, in the middle of its third window."""
    set_gate(host.home, 6)
    process = host.start(f"{variables} {command(folder)}", "run.log")
    return process, wait_until(lambda: held(host.home), "the third window")[0]


def test_that_a_killed_run_continues_to_the_same_numbers(host, expected):
    process, pid = start_and_hold(host, "runs/killed")
    assert "another run is writing" in host.run(command("runs/killed"), status=2).stderr
    host.run(f"kill -9 {pid}")
    process.wait()
    set_gate(host.home, None)
    shown = json.loads(host.run("smud show s3://runs/killed --json").stdout)
    assert shown["windows"] == expected["windows"][:2]
    again = host.run(command("runs/killed", lapse=1000))
    assert "Continuing after window 2" in again.stderr
    assert json.loads(again.stdout) == expected
    assert (
        len(
            host.run(
                "smud forecast s3://runs/killed --until 14 --address inline"
            ).stdout.splitlines()
        )
        == 3
    )


def test_that_another_machine_takes_over_only_from_a_silent_run(host, expected):
    elsewhere = f"TMPDIR={HOME}/elsewhere {command('runs/moved', lapse=4)}"
    process, pid = start_and_hold(host, "runs/moved")
    assert "another run is writing" in host.run(elsewhere, status=2).stderr
    host.run(f"kill -STOP {pid}")
    set_gate(host.home, None)
    assert json.loads(host.run(elsewhere).stdout) == expected
    [sleeper] = [p for p in host.processes("cli.main()") if p.name().startswith("python")]
    for stopped in (sleeper, *sleeper.parents()[:1]):
        stopped.resume()
    assert process.wait(60) == 1
    assert "taken over" in (host.home / "run.log").read_text()


def wait_for_words(host, words, count=1):
    log = host.home / "run.log"
    wait_until(lambda: log.read_text().count(words) >= count, repr(words), 60)


def test_that_outages_are_sat_out_and_told(host, expected, link):
    process, _ = start_and_hold(host, "runs/outages", BY_RELAY)
    for count, (outage, gate) in enumerate([("503", 9), ("refuse", None)], 1):
        link(outage)
        set_gate(host.home, gate)
        wait_for_words(host, "Trying again for up to 900 s", count)
        link()
        wait_for_words(host, "answers again", count)
        wait_until(lambda gate=gate: not gate or held(host.home), "the last window")
    assert process.wait(60) == 0
    assert json.loads(host.run("smud show s3://runs/outages --json").stdout) == expected


def test_that_a_run_that_was_taken_over_while_cut_off_writes_no_more(host, expected, link):
    process, _ = start_and_hold(host, "runs/cut", BY_RELAY)
    link("refuse")
    set_gate(host.home, None)
    assert json.loads(host.run(f"TMPDIR={HOME}/elsewhere {command('runs/cut')}").stdout) == expected
    link()
    assert process.wait(60) == 1
    assert "taken over" in (host.home / "run.log").read_text()


def test_that_a_store_that_never_answers_is_given_up(host, expected, link):
    link("refuse")
    said = host.run(f"{BY_RELAY} {command('runs/never')}", status=1).stderr
    link()
    assert "Check the network and AWS_ENDPOINT_URL" in said


THRIFT = """
from smud_ray.store.bucket import Bucket

def requests():
    return open("moto.log").read().count(" HTTP/1.1")

bucket, before = Bucket("s3://runs/thrift"), requests()
for name in ["logs2", *(f"logs/{number}" for number in range(29))]:
    bucket.overwrite(name, b"1")
written = requests()
bucket.remove("logs/")
print(written - before, requests() - written)
bucket.remove("logs/")
print(*bucket.names(""))
"""


def test_that_a_small_object_takes_one_request_and_a_folder_goes_in_a_few(host):
    (host.home / "thrift.py").write_text(THRIFT)
    writing, removing, *left = host.run("python thrift.py").stdout.split()
    assert int(writing) <= 31  # moto may log a request a moment after its answer
    assert int(removing) <= 7
    assert left == ["logs2"]


def test_that_a_missing_bucket_is_bad_input(host, expected):
    refused = host.run("smud run decay --out s3://absent/run --address inline", status=2)
    assert "there is no bucket 'absent'" in refused.stderr


@pytest.mark.parametrize("out", ["s3://name:secret@runs/run", "gs://runs/run", "s3:/runs"])
def test_that_a_wrong_address_is_refused_and_not_repeated(out):
    with pytest.raises(smud.InputError, match="s3://BUCKET/FOLDER") as refusal:
        is_remote(out)
    assert "secret" not in str(refusal.value)
