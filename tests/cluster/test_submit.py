"""`smud submit` to a head on one test host. `slow_ray_up.py` does it across several."""

import json
import os

import decay
import pytest
from cluster.heads import URL, ask, nodes, start_head
from cluster.hosts import HOME, Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study

import smud_ray as smud

SUBMIT = f"smud submit decay/study.toml --out run --address {URL} --json"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        made = network.host("head", 10)
        # Ray keeps a package that was asked about for ten minutes. Here it is one second.
        start_head(made, "--num-cpus=1", "RAY_RUNTIME_ENV_TEMPORARY_REFERENCE_EXPIRATION_S=1")
        yield made


@pytest.fixture(scope="module")
def tunnel(host):
    return host.relay(8266, 8265)


def through_tunnel(folder, options):
    """`smud submit`, which takes 3 s of silence for a break, and sends parts of 200 kB."""
    hurry = "jobs._SILENCE_SECONDS, kv_upload.PART_BYTES = 3, 200_000"
    program = (
        f"from smud_ray.runtime.transfer import jobs, kv_upload; from smud_ray import cli; {hurry}"
    )
    place = f"{folder} --out {folder}-run --address http://127.0.0.1:8266"
    return f"python -c '{program}; cli.main()' submit {place} {options}"


def jobs(host):
    return [job["status"] for job in json.loads(ask(host, "/api/jobs/")[1]) if job["submission_id"]]


def test_that_a_request_without_the_token_is_refused(host):
    decay.write_study(host.home / "decay")
    assert ask(host, "/api/jobs/", token=None)[0] == 401
    assert "do not share a token" in host.run(f"RAY_AUTH_TOKEN=another {SUBMIT}", status=2).stderr
    assert jobs(host) == []


def test_that_the_laptop_may_leave_fetch_later_and_submit_more_data(host):
    study = write_study(host.home / "decay", HOME, count=9)
    (study.parent / "data.csv").write_text("".join(decay.rows().splitlines(True)[:10]))
    set_gate(host.home, 6)
    left = host.run(f"{SUBMIT} --no-wait")
    assert (left.stdout, "ray job stop" in left.stderr) == ("", True)
    wait_until(lambda: held(host.home), "the third window")
    wait_until(lambda: list(host.home.glob("smud-runs/*/run/windows/000002.json")), "the second")

    assert "still running" in host.run(f"{SUBMIT} --no-wait").stderr
    assert len(smud.open_run(host.home / "run").to_dict()["windows"]) == 2
    set_gate(host.home, None)
    wait_until(lambda: jobs(host) == ["SUCCEEDED"], "the job", pause=1)
    assert json.loads(host.run(SUBMIT).stdout) == numbers(study)
    assert jobs(host) == ["SUCCEEDED"]

    (study.parent / "data.csv").write_text(decay.rows())
    again = host.run(SUBMIT)
    assert "Continuing after window 3" in again.stderr
    assert "window 4" in again.stderr
    assert json.loads(again.stdout) == numbers(study)
    forecast = host.run("smud forecast run --until 14 --address inline").stdout
    assert len(forecast.splitlines()) == 3


def test_that_bad_input_on_the_head_is_told_with_the_laptops_paths(host):
    study = decay.write_study(host.home / "bad")
    (study.parent / "data.csv").write_text("t,z\n1,2\n")
    refused = host.run(f"smud submit bad --out bad/run --address {URL}", status=2).stderr
    assert f"{HOME}/bad/data.csv" in refused
    assert "smud-runs" not in refused
    assert "Traceback" not in refused


def test_that_a_study_arrives_over_a_slow_link_that_breaks(host, tunnel):
    study, log = decay.write_study(host.home / "heavy", count=3), host.home / "heavy.log"
    study.with_name("mesh.bin").write_bytes(mesh := os.urandom(1_500_000))
    tunnel(250_000)  # 2 Mbit/s
    process = host.start(through_tunnel("heavy", ""), log.name)
    wait_until(lambda: "Sent 0.2 of 1.5 MB" in log.read_text(), "the first part", 60)
    tunnel("refuse")
    wait_until(lambda: "Trying again" in log.read_text(), "word of the break", 60)
    tunnel(250_000)
    assert process.wait(120) == 0, log.read_text()
    tunnel()
    assert [copy.read_bytes() for copy in host.home.glob("smud-runs/**/mesh.bin")] == [mesh]
    assert smud.open_run(host.home / "heavy-run").to_dict() == numbers(study)


DOWNLOAD = """
import sys
from smud_ray.runtime.transfer import jobs, kv_upload
from smud_ray.submission import download, link

download._WHOLE_SECONDS, kv_upload.PART_BYTES = 0, 200_000
tunnel = link.Link(jobs.Cluster("http://127.0.0.1:8266"), print, tireless=False)
with open("fetched", "wb") as file:
    download.Downloads(tunnel, sys.argv[1], "large").copy("state", file)
"""


def test_that_a_slow_download_comes_in_parts_and_outlasts_a_break(host, tunnel):
    """`slow_download.py` outlasts the head's own limits, at 2 Mbit/s."""
    folder, log = host.home / "smud-runs/large/run", host.home / "large.log"
    host.run("mkdir -p smud-runs/large/run")
    host.run("ln -s ~/smud-runs/large/run /tmp/ray/session_latest/logs/smud-run-large")
    (folder / "state").write_bytes(state := os.urandom(1_500_000))
    (host.home / "download.py").write_text(DOWNLOAD)
    tunnel(1_000_000)
    process = host.start(f"python -u download.py {nodes(host)[0]['node_id']}", log.name)
    wait_until(lambda: "Fetched 0.2 of 1.5 MB" in log.read_text(), "a part", 60, pause=0.02)
    tunnel("refuse")
    wait_until(lambda: "Trying again" in log.read_text(), "word of the break", 60)
    tunnel()
    assert process.wait(60) == 0, log.read_text()
    assert (host.home / "fetched").read_bytes() == state
    assert [file.name for file in folder.iterdir()] == ["state"]


def test_that_followed_files_are_sent_as_they_grow_and_each_window_comes_back(host, tunnel):
    driven = decay.MODEL.replace("times):", "times, forcing):")
    driven = driven.replace('"y": path', '"y": path + forcing["rain"][-1]')
    study, rain = decay.write_study(host.home / "live", model=driven), host.home / "rain.csv"
    decay.edit(study, "window = 3", "window = 3\nend = 12")
    forcing = f'[forcing]\nfile = "{rain}"\ntime = "t"\ncolumns = {{ rain = "rain" }}'
    decay.edit(study, "[method]", f"{forcing}\n\n[method]")

    def rain_until(last):
        rain.write_text("t,rain\n" + "".join(f"{t},{t / 100}\n" for t in range(last + 1)))

    rain_until(12)
    expected, data = numbers(study), study.with_name("data.csv")
    decay.edit(study, str(rain), f"{HOME}/rain.csv")
    lines, log = host.home / "lines", host.home / "live.log"
    command, before = through_tunnel("live", "--follow --json >> lines"), len(jobs(host))

    def wait_for(windows):
        wait_until(lambda: lines.read_text().count("\n") == windows, f"window {windows}", 90)

    rain_until(4)
    data.unlink()
    lines.touch()
    process = host.start(command, log.name)
    wait_until(lambda: "does not exist" in log.read_text(), "the job to wait for the file", 90)
    data.write_text(decay.rows(7))
    wait_for(1)
    tunnel("refuse")
    rain_until(12)
    wait_until(lambda: "Trying again." in log.read_text(), "word of the break", 60)
    tunnel()
    wait_for(2)
    host.processes("submit live")[-1].terminate()
    assert process.wait(60) == 0
    assert "gets new data only while" in log.read_text()

    data.write_text(decay.rows(12))
    assert "still running" in host.run(command, seconds=120).stderr
    told = [json.loads(line) for line in lines.read_text().splitlines()]
    assert [window.pop("changes") for window in told] == [[]] * 4
    assert told == expected["windows"]
    assert smud.open_run(host.home / "live-run").to_dict() == expected
    assert "smud-runs" not in (host.home / "live-run/run.json").read_text()
    assert len(jobs(host)) == before + 1
