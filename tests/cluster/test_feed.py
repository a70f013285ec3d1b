"""Both ends of `smud submit --follow`, with a stand-in for the cluster between them."""

import io
import os

import pytest

from smud_ray.submission import feed
from smud_ray.submission.bundle import shipped_name


class Wire:
    """A `Link` and its `Cluster` in one."""

    def __init__(self, folder):
        self.cluster, self.desk, self.letters = self, folder / "desk", []
        self.here = folder / "laptop"
        (self.here / "packets").mkdir(parents=True)
        self.there = folder / "head" / shipped_name(self.here)
        names = ("data.csv", "packets")
        self.copies = feed._Copies(folder / "head", [self.there / n for n in names], self.desk)
        self.feeder = feed.Feeder(self, "run", [self.here / name for name in names])

    def names(self, node, run, name):
        return [name]

    def read(self, node, run, name):
        yield (self.desk / name).read_bytes()

    def post(self, run, kind, letter):
        letter.seek(0)
        self.letters.append(letter.read())

    def exchange(self):
        """The bytes that it took to make the copies equal."""
        assert self.feeder.due()
        self.feeder.send("node")
        self.copies.apply(io.BytesIO(self.letters[-1]))
        self.feeder.send("node")
        assert not self.feeder.due()
        assert contents(self.there) == contents(self.here)
        return len(self.letters[-1])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.csv")}


@pytest.fixture
def wire(tmp_path):
    return Wire(tmp_path)


def test_that_only_the_new_end_of_a_file_is_sent(wire):
    (wire.here / "data.csv").write_bytes(old := os.urandom(100_000))
    assert wire.exchange() > 100_000
    (wire.here / "data.csv").write_bytes(old + b"1,2\n")
    assert wire.exchange() < 300
    (wire.here / "data.csv").write_bytes(b"revised" + old)
    assert wire.exchange() > 100_000


def test_that_packets_come_and_go_and_keep_their_order_in_time(wire):
    for age, name in enumerate(("1.csv", "3.csv", "2.csv", "4.tmp")):
        (wire.here / "packets" / name).write_text(name)
        os.utime(wire.here / "packets" / name, (age, age))
    wire.exchange()
    arrived = sorted((wire.there / "packets").iterdir(), key=lambda path: path.stat().st_mtime_ns)
    assert [path.name for path in arrived] == ["1.csv", "3.csv", "2.csv"]
    (wire.here / "packets/1.csv").unlink()
    wire.exchange()


def test_that_a_letter_that_is_lost_or_comes_twice_does_no_harm(wire, monkeypatch):
    monkeypatch.setattr(feed, "_RESEND_SECONDS", 0)
    (wire.here / "data.csv").write_text("a\n")
    wire.exchange()
    (wire.here / "data.csv").write_text("a\nb\n")
    wire.feeder.send("node")
    wire.exchange()
    wire.copies.apply(io.BytesIO(wire.letters[1]))
    assert (wire.there / "data.csv").read_text() == "a\nb\n"


def test_that_a_file_that_is_being_rewritten_is_held_back_until_it_rests(wire, monkeypatch):
    (wire.here / "data.csv").write_text("a\nb\n")
    wire.exchange()
    (wire.here / "data.csv").write_text("a")
    wire.feeder.send("node")
    assert len(wire.letters) == 1
    monkeypatch.setattr(feed, "_REST_SECONDS", 0)
    wire.exchange()
