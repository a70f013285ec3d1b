"""A table of named columns, whatever file it came from."""

from smud_ray.arrays import Floats, Ints
from smud_ray.tables.numbers import read_numbers
from smud_ray.tables.stored import StoredTable, Undecided

__all__ = ["Table", "Undecided"]


class Table(StoredTable):
    def numbers(self, column: str | int, rows: Ints | None = None) -> Floats:
        """A column, or some rows of it, with NaN where a value is missing."""
        return read_numbers(self, column, rows)
