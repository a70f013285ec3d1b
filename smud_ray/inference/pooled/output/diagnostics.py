"""The paper's diagnostics for a window: q, E(r) and KL. They are reported, and decide nothing.

Q projects the whitened residuals on the principal components of the predicted outputs, and its
observed density is N(0, I). Members that have pooled many windows are surer than one packet is, so
π_pred is that of the readings: N(b, 1 + s²) in each component, where s² is the predicted variance
and b the forecast's miss. Then

    KL(π_obs ‖ π_pred) = ½ Σ [(1 + b²) / (1 + s²) − 1 + log(1 + s²)],

which peaks at a drift. The sample mean of r log r would fall to 0 there.
"""

from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood

_MOST_COMPONENTS, _DRAWS = 3, 200
# A further component counts in q only if about this many draws would still lie under π_obs.
_COVER = 10


@dataclass(frozen=True)
class Diagnostics:
    """`qoi` is (k, q), for the first k of the draws."""

    qoi: Floats
    expected_ratio: float
    kl: float


def diagnose(
    outputs: Floats, likelihood: Likelihood, size: int, rng: np.random.Generator
) -> Diagnostics:
    """
    Args:
        outputs: (k, n) equally likely predictions of a packet.
        likelihood: Of that packet alone, at the forecast's mean.
        size: The number of parameters, which bounds that of the components.
    """
    white = likelihood.whiten(outputs[:_DRAWS] - outputs[:_DRAWS].mean(axis=0))
    if white.shape[1] > len(white):
        axes = np.linalg.eigh(white @ white.T)[1][:, : -size - 1 : -1].T @ white
    else:
        axes = np.linalg.eigh(white.T @ white)[1][:, : -size - 1 : -1].T
    lengths = np.linalg.norm(axes, axis=1)
    axes = (axes / np.maximum(lengths, 1e-300)[:, None])[lengths >= 1e-6 * lengths[0]]
    scores, miss = (
        likelihood.whiten(outputs - outputs.mean(axis=0)) @ axes.T,
        axes @ likelihood.residual,
    )
    variance = 1 + scores.var(axis=0)
    kl = ((1 + miss**2) / variance - 1 + np.log(variance)).sum() / 2
    covered = np.cumprod(np.sqrt(variance)) < len(outputs) / _COVER
    q = int(np.clip((covered & (variance > 2)).sum(), 1, _MOST_COMPONENTS))
    qoi = (scores - miss)[:, :q]
    # E(r) is 1 where the predictions reach the data, and 0 where none comes near.
    read = qoi + rng.standard_normal(qoi.shape)
    log_ratios = (((read + miss[:q]) ** 2 / variance[:q] - read**2) + np.log(variance[:q])).sum(
        axis=1
    ) / 2
    return Diagnostics(qoi[:_DRAWS], float(np.exp(log_ratios.clip(max=700)).mean()), float(kl))
