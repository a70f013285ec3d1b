"""The paper's diagnostics for a window: q, E(r) and KL."""

from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.dci.kde.density import SingularError
from smud_ray.inference.dci.wdci import invert
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.work import Work
from smud_ray.inference.summaries import effective_size
from smud_ray.study.packets import Readings

_MOST_COMPONENTS = 3
# A further component is used only if about this many members would still lie under π_obs.
_COVER = 10


@dataclass(frozen=True)
class Information:
    """`qoi` is (k, q), for the members of the outlook."""

    qoi: Floats
    expected_ratio: float | None = None
    kl: float | None = None


def measure(outlook: Outlook, readings: Readings, sigma: Floats, work: Work) -> Information:
    """Invert the packet's data against the members as they stood before it.

    q counts the components whose predicted variance exceeds the observed one, and is at least 1.
    Members that have pooled many windows are surer than one packet is, and π_obs would be wider
    than π_pred. So π_pred is that of the readings: noise is added to the members' QoI.
    """
    miss = outlook.against(readings, sigma)
    scores = outlook.scores @ (miss.turn.T * miss.spreads) - miss.residuals @ miss.axes
    if not scores.shape[1]:
        scores = np.full((len(scores), 1), -miss.residuals.sum() / np.sqrt(len(readings)))
    covered = np.cumprod(np.hypot(1, miss.spreads)) < effective_size(outlook.weights) / _COVER
    qoi = scores[:, : np.clip((covered & (miss.spreads > 1)).sum(), 1, _MOST_COMPONENTS)]
    noisy = qoi + work.rng.standard_normal(qoi.shape)
    [found] = work.engine.diagnose(ratio_and_gain, noisy, [(outlook.weights,)])
    return Information(qoi, *found)


def ratio_and_gain(qoi: Floats, weights: Floats) -> tuple[float | None, float | None]:
    """E(r) and KL. A task for `Engine.diagnose`."""
    try:
        inversion = invert(qoi, weights)[0]
    except SingularError:
        return None, None
    return inversion.expected_ratio, inversion.kl
