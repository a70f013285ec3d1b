"""A warning that no method can give, since only the trial of the model shows its cause."""

from smud_ray.inference.contract import Notice

NOT_FOLLOWED = Notice(
    "change_not_followed",
    "A change was found, but it cannot be followed: the model has `restart = false`, and ignores "
    "the `schedule` of values. Later data are compared with runs that had the new values from time "
    "0, which suits only a system that soon forgets its past. Trust the change, take its date as "
    "rough, and doubt the values after it. Make the model read `schedule`, or let it hot-start.",
)
