"""Turns what the reader finds wrong with an output file into a member's failure."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError, ShapeError

KEYS = "[model.output_format]"


@contextmanager
def blamed(label: str, name: str, of_study: bool = False) -> Iterator[None]:
    """Whatever is wrong with the file `label` is the member's failure, and calls it `name`."""
    try:
        yield
    except MemberError as error:
        raise type(error)(f"{name}: {error.reason}") from None
    except InputError as error:
        reason = reworded(str(error)).replace(label, name)
        of_study = of_study or bool(
            re.search(r"\[(limits|observations)\]|`time`|time = |date_\w+ = ", reason)
        )
        raise (ShapeError if of_study else MemberError)(reason) from None


def reworded(message: str) -> str:
    """The reader's cures belong with the output, but for those that set the study's clock."""
    if re.search(r"start = |`start` as|time_unit = ", message):
        return message
    message = message.replace("[observations]", KEYS)
    has_key = re.search(r"`(header|separator|footer|date_\w+|time\w*)`|\w = [\"\[]", message)
    return message + f" Such keys go under {KEYS}." * bool(has_key and KEYS not in message)
