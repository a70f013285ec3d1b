"""Turns what the reader finds wrong with an output file into a member's failure."""

from collections.abc import Iterator
from contextlib import contextmanager

from smud_ray.errors import InputError, ReadError
from smud_ray.forward.model import MemberError, ShapeError


@contextmanager
def blamed(label: str, name: str, of_study: bool = False) -> Iterator[None]:
    """Whatever is wrong with the file `label` is the member's failure, and calls it `name`."""
    try:
        yield
    except MemberError as error:
        raise type(error)(f"{name}: {error.reason}") from None
    except InputError as error:
        of_study = of_study or (isinstance(error, ReadError) and error.of_study)
        raise (ShapeError if of_study else MemberError)(str(error).replace(label, name)) from None
