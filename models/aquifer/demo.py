"""What made the readings in `shift.csv`. The estimator sees only that file."""

BEFORE = {"k_west": 12.0, "k_east": 4.0, "ss": 2e-4, "recharge": 0.4}


def truth() -> dict[int, dict[str, float]]:
    """The true values from each model time on, to show beside the estimates."""
    return {0: BEFORE, 15: BEFORE | {"recharge": 1.2}}
