"""A drug in the blood after one dose by mouth: one compartment, with first-order absorption."""

from typing import Any

import numpy as np

from smud_ray.arrays import Floats


def advance(
    params: dict[str, Floats], state: Any, t0: float, times: Floats
) -> tuple[dict[str, Floats], Any]:
    """For one subject, and a batch of members. The state is the amount in the gut and the blood."""
    ka, volume = params["ka"][:, None], params["V"][:, None]
    ke = params["CL"][:, None] / volume
    gut, blood = (params["dose"][:, None], 0.0) if state is None else state
    elapsed = times - t0
    # This form of (exp(−ke t) − exp(−ka t)) / (ka − ke) holds also where the two rates are equal.
    gap = np.maximum(np.abs(ka - ke), 1e-12)
    passing = np.exp(-np.minimum(ka, ke) * elapsed) * -np.expm1(-gap * elapsed) / gap
    blood = blood * np.exp(-ke * elapsed) + gut * ka * passing
    gut = gut * np.exp(-ka * elapsed)
    return {"conc": blood / volume}, (gut[:, -1:], blood[:, -1:])
