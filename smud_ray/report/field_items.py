"""Tables and lists show a field by three of its items."""

import re
from collections.abc import Iterable, Mapping

# A vector with more items than this is summed up, as it would fill a terminal.
_MOST_LISTED = 24
_ITEM = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)


def long_vectors(names: Iterable[str]) -> dict[str, list[str]]:
    """The items of each vector that is too long to list."""
    vectors: dict[str, list[str]] = {}
    for name in names:
        if (item := _ITEM.fullmatch(name)) and int(item[2]) == len(vectors.get(item[1], ())):
            vectors.setdefault(item[1], []).append(name)
    return {name: items for name, items in vectors.items() if len(items) > _MOST_LISTED}


def summed_up(estimates: Mapping[str, Mapping[str, float]]) -> dict[str, str]:
    """The parameters to show, each with a remark: for a long vector, three of its items.

    >>> summed_up({f"k[{i}]": {"mean": -i} for i in range(31)} | {"a": {"mean": 0}})
    {'a': '', 'k[30]': ', lowest of 31', 'k[15]': ', median', 'k[0]': ', highest'}
    """
    shown = dict.fromkeys(estimates, "")
    for items in long_vectors(estimates).values():
        for item in items:
            del shown[item]
        order = sorted(items, key=lambda item: estimates[item]["mean"])
        shown[order[0]] = f", lowest of {len(order):,}"
        shown |= {order[len(order) // 2]: ", median", order[-1]: ", highest"}
    return shown
