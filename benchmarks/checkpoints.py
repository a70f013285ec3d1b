"""Saving and restoring a method's state, beside a plain pickle of the same state.

python benchmarks/checkpoints.py
"""

import pickle
import timeit
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.forward.engine import LocalEngine
from smud_ray.inference.engine import States
from smud_ray.store import codec
from smud_ray.study.packets import Channel, Packet, blank_packet

FETCH = LocalEngine(None).fetch


@dataclass(frozen=True)
class State:
    packets: tuple[Packet, ...]
    arrays: tuple[Floats, ...]
    states: States


def state_of(packets, arrays, megabytes):
    channels, times, members = (Channel("y", None, "y"),), np.arange(1.0, 21), np.arange(100)
    block = np.ones((len(members), int(megabytes * 1e6 / 8 / len(members))))
    return State(
        tuple(blank_packet(channels, i, 0.0, times, np.ones((1, 2))) for i in range(packets)),
        tuple(np.ones((10, 10)) for _ in range(arrays)),
        States((block,), 0 * members, members),
    )


def by_codec(state):
    saved = codec.encode({"state": (state, State)}, FETCH)
    return codec.decode(saved, {"state": State}, pickle.loads)


def by_pickle(state):
    fetched = codec.spread(*codec.gathered(state.states, FETCH))
    saved = pickle.dumps(replace(state, states=fetched), protocol=5)
    del fetched
    return pickle.loads(saved)


def cost(way, state):
    seconds = min(timeit.repeat(lambda: way(state), number=1, repeat=7))
    tracemalloc.start()
    way(state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


if __name__ == "__main__":
    print("| state | a window's time | time / pickle's | peak memory / pickle's |")
    print("| --- | --- | --- | --- |")
    for name, state in {
        "64 packets and 300 small arrays": state_of(64, 300, 0.01),
        "100 MB of model states": state_of(1, 1, 100),
    }.items():
        ours, plain = np.array(cost(by_codec, state)), np.array(cost(by_pickle, state))
        time, memory = ours / plain
        print(f"| {name} | {ours[0] * 1e3:.0f} ms | {time:.1f} | {memory:.1f} |")
