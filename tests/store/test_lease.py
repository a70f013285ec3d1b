"""How often a lease asks its store, on a clock that the test turns."""

from types import SimpleNamespace

import pytest

import smud_ray as smud
from smud_ray.store import lease
from smud_ray.store.files import MemoryFiles


class Store(MemoryFiles):
    requests = 0

    def names(self, folder):
        self.requests += 1
        return super().names(folder)

    def overwrite(self, name, content):
        self.requests += 1
        self.contents[name] = content


def pauses_of(held, seconds, meanwhile=lambda: None):
    pauses = []

    def wait(pause):
        pauses.append(pause)
        meanwhile()
        return sum(pauses) > seconds

    held.released = SimpleNamespace(wait=wait)
    held._beat()
    return pauses


def test_that_an_idle_day_takes_few_requests_and_a_write_brings_the_beat_back():
    held = lease.Lease(store := Store())
    assert pauses_of(held, 86_400)[:6] == [5, 10, 20, 40, 60, 60]
    assert store.requests < 3000
    assert pauses_of(held, 70, held.confirm) == [60, 5, 5, 5]


@pytest.mark.parametrize(
    ("claim", "lives", "waited"),
    [(b"1.5", False, 20), (b"1.5 5", False, 20), (b"1.5 60", False, 75), (b"1.5 60", True, 60)],
)
def test_that_a_claim_is_given_as_long_as_it_asks_for(monkeypatch, claim, lives, waited):
    store, slept = Store(), []
    store.overwrite(".locks/other", claim)

    def sleep(seconds):
        slept.append(seconds)
        if lives and sum(slept) >= 60:
            store.overwrite(".locks/other", b"61.5 60")

    monkeypatch.setattr(lease, "time", SimpleNamespace(sleep=sleep, monotonic=lambda: sum(slept)))
    if lives:
        with pytest.raises(smud.InputError, match="another run is writing"):
            lease.Lease(store)._outwait({"other"})
    else:
        lease.Lease(store)._outwait({"other"})
    assert (sum(slept), store.names(".ousted")) == (waited, [] if lives else ["other"])
