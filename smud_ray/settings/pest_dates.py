"""Takes the time of an observation from its name, as that of gage_20160131."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Self

_TIME = "{time}"
_CODES = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[a-z]{3}", _TIME: r"\d+(?:\.\d+)?"}
_CODES |= dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), r"\d\d")
_CODE = re.compile(r"(%.?|\{time\})")


@dataclass(frozen=True)
class DatePattern:
    """
    >>> DatePattern.of("_%Y%m%d").split("gage_1_20160131")
    ('gage_1', datetime.datetime(2016, 1, 31, 0, 0))
    >>> DatePattern.of("_t{time}").split("h_t2.5_deep")
    ('h_deep', 2.5)
    """

    codes: tuple[str, ...]
    search: re.Pattern[str]

    @classmethod
    def of(cls, pattern: str) -> Self:
        """Raises `ValueError`."""
        parts = _CODE.split(pattern)
        codes = tuple(parts[1::2])
        dated = {"%Y", "%y"} & {*codes} and _TIME not in codes and len({*codes}) == len(codes)
        if not {*codes} <= _CODES.keys() or not (dated or codes == (_TIME,)):
            raise ValueError(
                'give a date with its year, as in "_%Y%m%d", or a number, as in "_{time}". '
                f"The codes are {' '.join(code for code in _CODES if code != _TIME)}."
            )
        parts[::2] = [re.escape(text.lower()) for text in parts[::2]]
        parts[1::2] = [f"({_CODES[code]})" for code in codes]
        # No match begins or ends inside a number.
        edge = r"(?!(?<=\d)\.?\d)(?!(?<=\d\.)\d)" if codes == (_TIME,) else r"(?!(?<=\d)\d)"
        return cls(codes, re.compile(f"(.*){edge}{''.join(parts)}{edge}(.*)"))

    @property
    def dated(self) -> bool:
        return self.codes != (_TIME,)

    def split(self, name: str) -> tuple[str, datetime | float | None]:
        """The name without its last match, and that time. Raises `ValueError` for no such date."""
        if not (found := self.search.fullmatch(name)):
            return name, None
        before, *numbers, after = found.groups()
        series = before + after or "value"
        if not self.dated:
            return series, float(numbers[0])
        try:
            return series, datetime.strptime(" ".join(numbers), " ".join(self.codes))
        except ValueError:
            raise ValueError(
                f"the name {name!r} fits the pattern of dates, but {' '.join(numbers)} is no date. "
                "Mend the name or the pattern."
            ) from None
