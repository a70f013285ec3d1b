"""Warnings about the rows at and before a study's `start`."""

from collections.abc import Callable

from smud_ray.arrays import Ints
from smud_ray.settings.observations import ObservationSettings
from smud_ray.tables import Table


def of_first_total(table: Table, row: int, began: float) -> None:
    table.warn(
        f"{table.place(row)}: this total began at the row before, at model time "
        f"{began:.12g}, but the model begins at 0. Put `start` at a row's time."
    )


def of_readings_left_out(
    table: Table, settings: ObservationSettings, rows: Ints, counted: Callable[[Ints], int]
) -> None:
    """`rows` are those at `start`, and `counted` tells how many readings some rows hold."""
    if settings.totals or "include_start" in settings.model_fields_set or not len(rows):
        return
    if count := counted(rows):
        table.warn(
            f"{table.place(rows[0])}: {count:,} reading(s) at `start` are left out. To use "
            "them, as where the initial state is a parameter, write include_start = true "
            "under [observations]. To leave them out without this warning, write false."
        )
