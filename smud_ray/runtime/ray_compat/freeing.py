"""Makes the object store's spent room usable at once.

Ray frees spent objects once a second, or when a hundred have gathered. A window can store its
outputs three times within that second, and the store never gives memory back.
"""

import os

import ray

# The private Ray sets this to 0, and frees objects at once. Another Ray's setting is left alone.
PERIOD_VARIABLE = "RAY_free_objects_period_milliseconds"
_GATHERED = 100
_WORTHWHILE_BYTES = 100_000_000


def free_spent(size: int) -> None:
    """Before `size` bytes are stored, make Ray free spent objects by adding a hundred more."""
    if size >= _WORTHWHILE_BYTES and os.environ.get(PERIOD_VARIABLE) != "0":
        for _ in range(_GATHERED):
            ray.put(None)
