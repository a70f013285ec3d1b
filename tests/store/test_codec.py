"""A method's state comes back from its bytes as it was, with no class's name in them."""

from dataclasses import dataclass, field, replace
from pickle import loads
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.forward.engine import LocalEngine
from smud_ray.inference.engine import States
from smud_ray.store import codec
from smud_ray.study.packets import Channel, Packet, blank_packet


@dataclass(frozen=True)
class Node:
    size: int
    below: "tuple[Node, ...]" = ()
    span: tuple[float, str] | None = None
    kind: Literal["line", "curve"] = "line"
    weights: Floats = field(default_factory=lambda: np.ones(2))


def stored(value, kind):
    return codec.encode({"state": (value, kind)}, LocalEngine(None).fetch)


def again(value, kind, read_as=None):
    return codec.decode(stored(value, kind), {"state": read_as or kind}, loads)[0]


@given(st.floats() | st.integers() | st.booleans() | st.text())
def test_that_a_scalar_is_exact(value):
    assert repr(again(value, type(value))) == repr(value)


def test_that_numpy_scalars_take_their_annotated_type():
    values = np.float32(0.5), np.int64(3), np.bool_(True), np.str_("nan"), 2, np.float64("-inf")
    found = again(values, tuple[float, int, bool, str, float, float])
    assert repr(found) == "(0.5, 3, True, 'nan', 2.0, -inf)"


@given(
    hnp.arrays(
        st.sampled_from(["f8", "f4", "i8", "i1", "?"]), hnp.array_shapes(min_dims=0, min_side=0)
    )
)
def test_that_an_array_keeps_its_shape_and_bits(array):
    kind = {"f": Floats, "i": Ints, "b": Bools}[array.dtype.kind]
    for view in (array, array.T, np.flip(array)):
        found = again(view, kind)
        assert (found.shape, found.dtype) == (view.shape, view.dtype)
        assert found.tobytes() == view.tobytes()
        assert found.flags.writeable


def test_that_nested_dataclasses_are_stored_without_their_names():
    tree = Node(1, (Node(2, span=(0.5, "day")), Node(3, kind="curve")))
    assert repr(again(tree, Node)) == repr(tree)
    assert b"Node" not in stored(tree, Node)


def test_that_a_packet_held_twice_is_stored_once():
    packet = blank_packet((Channel("y", None, "y"),), 2, 1.0, np.arange(2.0, 900), np.ones((1, 2)))
    kind = tuple[Packet, ...]
    assert repr(again((packet, packet), kind)) == repr((packet, packet))
    assert len(stored((packet, packet), kind)) < 1.05 * len(stored((packet,), kind))


def test_that_members_keep_their_model_states_and_share_them():
    blocks = {"x": np.arange(3.0)}, {"x": np.arange(10.0, 12)}
    states = States(blocks, np.array([1, -1, 0, 1, 0]), np.array([1, 0, 2, 1, 0]))
    found = again(states, States)
    assert (found.block >= 0).tolist() == [True, False, True, True, True]
    assert LocalEngine(None).fetch(found)["x"].tolist() == [11, 2, 11, 0]
    assert len(found.blocks[0]["x"]) == 3
    assert again(states[1:2], States).block.tolist() == [-1]


def test_that_fields_may_come_and_go():
    @dataclass(frozen=True)
    class Earlier:
        size: int
        dropped: str

    assert repr(again(Earlier(4, "x"), Earlier, Node)) == repr(Node(4))
    with pytest.raises(codec.LayoutError, match="dropped"):
        again(Node(4), Node, Earlier)


def test_that_what_would_not_come_back_is_refused_by_name():
    class Special(Node):
        pass

    for wrong in ({"below": (Special(1),)}, {"size": None}, {"weights": np.array(["a"])}):
        with pytest.raises(TypeError, match=f"state.{next(iter(wrong))}"):
            stored(replace(Node(1), **wrong), Node)
    with pytest.raises(TypeError, match="cannot hold"):
        stored(1, int | str)
