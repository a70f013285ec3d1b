import pytest

from smud_ray import InputError
from smud_ray.settings.limits import Limits
from smud_ray.study.channels import match_channels
from smud_ray.study.windows import Position, cut


def packets(read, times, window, after=Position(), final=True):  # noqa: B008
    found = read("time,y\n" + "".join(f"{time},1\n" for time in times))
    cuts = cut(found.readings, window, Limits(), after, times[-1], final=final)
    return [(each.index, each.t0, each.end, each.times.tolist()) for each in cuts]


def test_that_a_window_ends_with_its_edge_and_an_empty_one_makes_no_packet(read):
    expected = [(1, 0, 2, [1, 2]), (2, 2, 8, [7]), (3, 7, 9, [9])]
    assert packets(read, [1, 2, 7, 9], 2) == expected
    assert packets(read, [1, 2, 7, 9], [2, 3, 8]) == expected
    assert packets(read, [1, 2, 7, 9], 2, Position(1, 2)) == expected[1:]


def test_that_rounding_moves_no_row_over_an_edge(read):
    times = [step * 0.1 for step in range(1, 31)]
    assert [len(each[3]) for each in packets(read, times, 0.3)] == [3] * 10


def test_that_an_open_window_is_held_back_while_rows_are_awaited(read):
    assert len(packets(read, [1, 2, 3], 2, final=False)) == 1
    assert len(packets(read, [1, 2, 3, 4], 2, final=False)) == 2
    assert len(packets(read, [1, 1, 2, 2, 3, 3, 4], 2, final=False)) == 1


def test_that_sensors_are_found_by_their_numbers():
    found = match_channels({"h": 2, "q": None}, ["time", "H_2", "h_1", "Q "], "file")
    assert [(each.sensor, each.column) for each in found] == [(0, "h_1"), (1, "H_2"), (None, "Q ")]
    with pytest.raises(InputError, match="3 sensors"):
        match_channels({"h": 3}, ["h_1", "h_2"], "file")
