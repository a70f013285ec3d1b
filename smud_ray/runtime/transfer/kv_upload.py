"""How bytes reach a job: as packages of the Jobs API, which the head keeps in its key-value store.

An upload is a row of small parts, and then a seal that holds their number. The job removes them
as it reads. Ray's own client is of no use here: it first asks whether a package exists, and the
head deletes a package ten minutes after that question, however long the rest takes to arrive.

Each run has one upload of each kind, so what a broken one leaves is written over by the next.
"""

from typing import BinaryIO

from smud_ray.runtime.connect import connect
from smud_ray.runtime.ray_compat.internals import internal

# At 2 Mbit/s a part takes 8 s. So a link that is slow is not taken for one that is silent, and
# little is sent twice after a break.
PART_BYTES = 2_000_000
SEAL = "seal"
_STORE = "ray.experimental.internal_kv"


def package(run: str, kind: str, part: int | str) -> str:
    return f"{_stem(run, kind)}{part}.zip"


def collect(run: str, kind: str, into: BinaryIO) -> bool:
    """In a job: move an upload into a file, and rewind that. False if no whole upload waits."""
    connect(None)
    get = internal(f"{_STORE}._internal_kv_get")
    if (seal := get(f"gcs://{package(run, kind, SEAL)}")) is None:
        return False
    try:
        for part in range(int(seal)):
            if not (content := get(f"gcs://{package(run, kind, part)}")):
                return False
            into.write(content)
    finally:
        internal(f"{_STORE}._internal_kv_del")(f"gcs://{_stem(run, kind)}", del_by_prefix=True)
    into.seek(0)
    return True


def _stem(run: str, kind: str) -> str:
    return f"smud-{run}-{kind}-"
