"""What a window's warnings say that no method knows: the user's columns, and the model's limits."""

import re
from dataclasses import replace

from smud_ray.inference.contract import Notice, Update
from smud_ray.study.packets import Channel, output_names

# Methods know no names, so they count outputs from 1, in these words.
_OUTPUT = re.compile(r"\bobserved output (\d+)")
_COLUMNS_SHOWN = 4

NOT_FOLLOWED = Notice(
    "change_not_followed",
    "A change was found, but it cannot be followed: the model has `restart = false`, and ignores "
    "the `schedule` of values. Later data are compared with runs that had the new values from time "
    "0, which suits only a system that soon forgets its past. Trust the change, take its date as "
    "rough, and doubt the values after it. Make the model read `schedule`, or let it hot-start.",
)


def completed(update: Update, channels: tuple[Channel, ...], *, not_followed: bool) -> Update:
    def columns(found: re.Match[str]) -> str:
        output = output_names(channels)[int(found[1]) - 1]
        own = [repr(channel.column) for channel in channels if channel.output == output]
        more = f" and {len(own) - _COLUMNS_SHOWN} more" * (len(own) > _COLUMNS_SHOWN)
        return f"column{'s' * (len(own) > 1)} {', '.join(own[:_COLUMNS_SHOWN])}{more}"

    notices = [replace(each, message=_OUTPUT.sub(columns, each.message)) for each in update.notices]
    return replace(update, notices=(*notices, *[NOT_FOLLOWED] * not_followed))
