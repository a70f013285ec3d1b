"""What the commands print: results on standard output, and all else on standard error."""

import json
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from smud_ray.report.text import cell_text, printable, units_of

if TYPE_CHECKING:
    import pandas as pd

_PATIENCE_SECONDS = 30.0


def show(
    folder: str, as_json: bool = False, truth: dict[float, dict[str, float]] | None = None
) -> None:
    from smud_ray.store import reader
    from smud_ray.store.files import files_at

    files = files_at(folder)
    manifest = reader.read_manifest(files)
    summary = reader.summarise(manifest, reader.read_records(files))
    if as_json:
        print_json(summary)
        return
    from smud_ray.report.terminal import show_summary

    dates = None
    if isinstance(manifest["study"]["observations"].get("start"), str):  # A date, in JSON.
        from smud_ray.report.times import Times

        dates = Times.of(manifest, summary)
    show_summary(summary, truth, dates, units_of(manifest))


@contextmanager
def explaining_a_wait() -> Iterator[None]:
    words = (
        "Reading the data and trying the model. A slow one is run a few times, one after another."
    )
    timer = threading.Timer(_PATIENCE_SECONDS, say, [words])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def print_csv(table: "pd.DataFrame") -> None:
    for column in table.columns.intersection(["output", "column"]):
        table[column] = table[column].map(cell_text)
    table.to_csv(sys.stdout, index=False)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content))


def say(message: object) -> None:
    print(printable(message), file=sys.stderr)


class Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"Warning: {record.getMessage()}")
