"""The `[limits]` table: sizes past which input is refused before the memory is spent."""

from pydantic import PositiveFloat, PositiveInt

from smud_ray.errors import ReadError
from smud_ray.settings.base import Settings


class Limits(Settings):
    file_megabytes: PositiveFloat = 1_000
    line_length: PositiveInt = 2_000_000
    columns: PositiveInt = 50_000
    parameters: PositiveInt = 40_000
    members: PositiveInt = 2_000_000
    windows: PositiveInt = 100_000

    def enforce(self, key: str, amount: float, what: str) -> None:
        """Refuse an `amount` above the limit `key`. `what` names the place and the finding."""
        limit = getattr(self, key)
        if amount > limit:
            raise ReadError(
                f"{what}, and the limit is {limit:,.10g}. "
                f"If that is intended, raise `{key}` under [limits] in the study.",
                of_study=True,
            )

    def enforce_size(self, rows: int, columns: int, label: str) -> None:
        """A small file may describe a vast table of blanks. Each cell counts as two bytes."""
        self.enforce("columns", columns, f"{label} has {columns:,} columns")
        size = 2 * rows * columns / 1e6
        found = f"{label} has {rows:,} rows of {columns:,} columns, which count as {size:,.0f} MB"
        self.enforce("file_megabytes", size, found)
