"""Test hosts: each has its own network, processes, /tmp and home. Making them needs root.

They hang on one bridge, in a namespace of its own with no route out. So nothing here reaches
another machine, and `ray stop`, which kills by name, sees one host's processes alone.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from needs import lacking, need

ROOT = Path(__file__).resolve().parents[2]
HOME = "/tmp/home"
USER = "smud"
# Variables such as OPENBLAS_CORETYPE choose a library's kernels, and so the last digits.
_NUMERICAL = ("OPENBLAS_", "MKL_", "BLIS_", "NVPL_", "NPY_", "NUMBA_CPU_")


def numerical_variables():
    """What a test's own environment must take over, to compute the numbers that the test does."""
    return {name: value for name, value in os.environ.items() if name.startswith(_NUMERICAL)}


def wait_until(condition, what, seconds=300, pause=0.2):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(pause)
    return found


class Namespaces:
    """A process that holds new namespaces. All that runs in them ends with it."""

    def __init__(self, *flags, setup="true"):
        script = f"set -e; {setup}; ip link set lo up; echo ready; read -r || true"
        self.keeper = subprocess.Popen(
            ["unshare", "--net", "--pid", "--fork", "--kill-child", *flags, "bash", "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.keeper.stdout.readline() == b"ready\n", "test hosts need root and iproute2"
        self.pid = psutil.Process(self.keeper.pid).children()[0].pid

    def ip(self, command):
        subprocess.run(["nsenter", f"-t{self.pid}", "-n", "ip", *command.split()], check=True)

    def kill(self):
        if self.keeper.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
        self.keeper.communicate()


class Host:
    """`home` is where the test sees what the host sees as HOME. The disk survives `kill`."""

    def __init__(self, network, name, number):
        self.network, self.name, self.address = network, name, f"192.0.2.{number}"
        self.disk = network.folder / name
        self.home = self.disk / "home"
        self.home.mkdir(parents=True)
        (self.disk / "passwd").write_text(
            f"{USER}:*:0:0::{HOME}:/bin/bash\nsshd:*:100:65534::/run/sshd:/usr/sbin/nologin\n"
        )
        (self.disk / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        (self.disk / "hosts").write_text(f"127.0.0.1 localhost\n{self.address} {name}\n")
        # Without this file, Ray's head asks the cloud metadata address where it runs.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = numerical_variables() | {
            "HOME": HOME,
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
            "PYTHONPATH": str(ROOT),
            "LANG": "C.UTF-8",
            "OMP_NUM_THREADS": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
            "AWS_EC2_METADATA_DISABLED": "true",
            # All hosts share a few cores, and a node that takes 15 s to start gives up.
            "RAY_enable_metrics_collection": "0",
            "RAY_enable_worker_prestart": "0",
            "RAY_worker_niceness": "0",
        }
        self.started, self.boots = [], 0
        self.boot()

    def boot(self):
        disk = shlex.quote(str(self.disk))
        steps = [f"mount --bind {disk}/{n} /etc/{n}" for n in ("passwd", "nsswitch.conf", "hosts")]
        for needed in (ROOT, Path(sys.prefix), Path(sys.base_prefix)):
            if needed.is_relative_to("/tmp"):
                inside = shlex.quote(str(self.disk / needed.relative_to("/tmp")))
                steps += [f"mkdir -p {inside}", f"mount --bind {shlex.quote(str(needed))} {inside}"]
        steps += [f"mount --rbind {disk} /tmp", f"hostname {self.name}"]
        steps += ["mount -t tmpfs tmpfs /dev/shm", "mount -t tmpfs tmpfs /run", "mkdir /run/sshd"]
        self.inside = Namespaces("--mount-proc", "--uts", setup="; ".join(steps))
        self.boots += 1
        self.cable, switch = f"{self.name}{self.boots}", self.network.switch
        mac = f"02:00:00:00:00:{int(self.address.rpartition('.')[2]):02x}"
        switch.ip(
            f"link add {self.cable} type veth peer name eth0 address {mac} netns {self.inside.pid}"
        )
        switch.ip(f"link set {self.cable} master bridge0 up")
        self.inside.ip(f"address add {self.address}/24 dev eth0")
        self.inside.ip("link set eth0 up")

    def kill(self):
        """As a power cut: the host says no goodbye on the network."""
        if self.inside.keeper.poll() is None:
            self.network.switch.ip(f"link delete {self.cable}")
        for process in self.started:
            process.kill()
        self.inside.kill()
        for process in self.started:
            process.wait()

    def start(self, command, log):
        """Run a shell command in the background, with its output in the file `log` under `home`."""
        with (self.home / log).open("w") as file:
            self.started.append(self._open(command, stdout=file, stderr=subprocess.STDOUT))
        return self.started[-1]

    def run(self, command, *, status=0, seconds=600):
        process = self._open(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        out, err = process.communicate(timeout=seconds)
        assert status in (None, process.returncode), f"{command}\n{out[-3000:]}\n{err[-3000:]}"
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def processes(self, title):
        """This host's processes whose command line holds `title`."""
        own, found = Path(f"/proc/{self.inside.pid}/ns/pid").readlink(), []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                here = Path(f"/proc/{process.pid}/ns/pid").readlink() == own
                found += [process] * (here and title in " ".join(process.cmdline()))
        return found

    def relay(self, port, target):
        """Starts `relay.py`. Returns what sets its behaviour; with no argument, a good link."""
        file = f"relay-{port}"

        def behave(mode=""):
            (self.home / f"{file}.next").write_text(str(mode))
            (self.home / f"{file}.next").replace(self.home / file)

        behave()
        self.start(f"python {ROOT}/tests/cluster/relay.py {port} {target} {file}", f"{file}.log")
        wait_until(lambda: self.run(f"ss -Hltn sport = :{port}").stdout, "the relay")
        return behave

    def serve_ssh(self, public_key):
        (self.disk / "authorized_keys").write_text(public_key)
        self.run("test -f /tmp/host_key || ssh-keygen -q -t ed25519 -N '' -f /tmp/host_key")
        # A login gets none of sshd's own environment.
        variables = " ".join(f'"{name}={value}"' for name, value in numerical_variables().items())
        (self.disk / "sshd_config").write_text(variables and f"SetEnv {variables}\n")
        self.run(
            "/usr/sbin/sshd -f /tmp/sshd_config -h /tmp/host_key -E /tmp/sshd.log "
            "-o StrictModes=no "
            f"-o AuthorizedKeysFile=/tmp/authorized_keys -o ListenAddress={self.address}"
        )

    def _open(self, command, **streams):
        enter = ["nsenter", f"-t{self.inside.pid}", "--net", "--pid", "--mount", "--uts"]
        return subprocess.Popen(
            [*enter, "bash", "-c", f"cd && {command}"],
            env=self.environment,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            **streams,
        )


class Network(ExitStack):
    def __init__(self, folder):
        super().__init__()
        for program, package in (("ip", "iproute2"), ("curl", "curl"), ("nsenter", "util-linux")):
            need(program, f"test hosts need Linux, and `apt install {package}`")
        probe = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "true"]
        if subprocess.run(probe, capture_output=True).returncode:
            lacking("test hosts need the right to make namespaces: run the tests as root")
        self.folder, self.switch = folder, Namespaces()
        self.callback(self.switch.kill)
        self.switch.ip("link add bridge0 up type bridge")

    def host(self, name, number):
        host = Host(self, name, number)
        self.callback(host.kill)
        return host
