"""How soon input past each default limit is refused, in a process whose memory is capped."""

import gzip
import resource
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from smud_ray import InputError, Study
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

CAP_MEGABYTES = 500


def level(params: Any, state: None, t0: float, times: Any) -> tuple[dict[str, Any], None]:
    return {"y": params["a"] + 0 * times}, None


def oversized(folder: Path) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Writes each input in turn. Yields what it is, the limit that it passes, and its tables."""
    file = folder / "data"
    with file.open("wb") as sparse:
        sparse.truncate(50_000_000_000)
    yield "a file of 50 GB", "file_megabytes", {}
    file.write_bytes(gzip.compress(b"1,2\n" * 2_500_000) * 5000)
    yield "gzip that unpacks to 50 GB", "file_megabytes", {}
    with pq.ParquetWriter(file, (part := pa.table({"y": pa.nulls(2**22, "f8")})).schema) as writer:
        for _ in range(32):
            writer.write_table(part)
    yield "Parquet of 134 million rows", "file_megabytes", {}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("[Content_Types].xml", "")
        book.writestr("xl/workbook.xml", b" " * 3_000_000)
    yield "a workbook past a lowered limit", "file_megabytes", {"limits": {"file_megabytes": 1}}
    names = ",".join(f"c{i}" for i in range(40_000))
    file.write_text(f"time,y,{names}\n" + "1,2\n" * 1_000_000)
    yield "40,000 names above a million short rows", "file_megabytes", {}
    file.write_text("".join(f'{{"time": 1, "c{i}": 2}}\n' for i in range(45_000)))
    yield "JSON Lines with a new key on each line", "file_megabytes", {}
    with file.open("wb") as sparse:
        sparse.write(b"time,y\n1,2\n")
        sparse.truncate(900_000_000)
    yield "a line of 900 MB", "line_length", {}
    for name, mark in {"commas": ",", "spaces": " "}.items():
        file.write_text(f"time{mark}y" + f"{mark}c" * 500_000 + ("\n1" + f"{mark}2" * 500_001) * 20)
        yield f"500,000 columns between {name}", "columns", {}
    file.write_text("run\n 9 90000000 1.0 1 1\n 1.0 1\n 1 0.5\n")
    yield "a fort.61 of 90 million stations", "columns", {}
    file.write_text("time,y\n" + "".join(f"{i},2\n" for i in range(1, 300_001)))
    yield "300,000 windows", "windows", {}
    yield "a billion members", "members", {"method": {"members": 10**9}}
    vector = {"a": {"normal": [0, 1], "size": 10**9}}
    yield "a billion parameters", "parameters", {"parameters": vector}


def refusals() -> Iterator[tuple[str, str, str, float]]:
    """Caps this process. Yields each input, its limit, the error, and the CPU seconds to it."""
    pa.set_memory_pool(pa.system_memory_pool())  # The others reserve more than they use.
    loaded = int(Path("/proc/self/status").read_text().partition("VmData:")[2].split()[0]) * 1024
    resource.setrlimit(resource.RLIMIT_DATA, (loaded + CAP_MEGABYTES * 10**6,) * 2)
    with tempfile.TemporaryDirectory() as folder:
        usual = {
            "parameters": {"a": {"uniform": [0, 1]}},
            "observations": {"file": "data", "window": 1, "sigma": 1},
        }
        for what, key, tables in oversized(Path(folder)):
            began, message = time.process_time(), ""
            try:
                check(spec_of(Study(level, **usual | tables, folder=folder)))
            except InputError as error:
                message = str(error)
            yield what, key, message, time.process_time() - began


def main() -> None:
    missed = False
    for what, key, message, spent in refusals():
        refused = f"raise `{key}` under [limits]" in message
        missed |= not refused
        print(f"{what:<44}{key:<16}{spent:5.2f} s  {'refused' if refused else f'but: {message}'}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"Peak memory {peak:.0f} MB. The cap was {CAP_MEGABYTES} MB beyond the libraries.")
    sys.exit(missed)


if __name__ == "__main__":
    main()
