"""The learned QoI map Q_PCA: residuals in units of σ, projected on their principal components."""

from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats

# Directions carried beyond those wanted. They make the wanted ones converge in a few passes.
_SPARE = 7
# Any orthonormal directions give a valid map. They settle slowly only where variances are
# nearly equal, and there the choice matters least, so the passes can be bounded.
_PASSES = 12
_SETTLED = 1e-10
# A spread this far below the size of the outputs is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Components:
    """The first q principal components, largest first.

    Attributes:
        qoi: (k, q) Q_PCA of each member. Its observed density is N(0, I).
        variances: (q,) the weighted variance of each column: the predicted one.
        directions: (n, q) orthonormal, each with its largest entry positive.
    """

    qoi: Floats
    variances: Floats
    directions: Floats


def principal_components(
    outputs: Floats, data: Floats, sigma: Floats, weights: Floats, count: int
) -> Components:
    """Q_PCA with `count` components, or fewer (even none) if the outputs vary in fewer ways.

    Subspace iteration only multiplies `outputs` by thin matrices. So it makes no copy, and its
    time is linear in k and in n. Its start is fixed: the same input gives the same result.

    Args:
        outputs: (k, n), finite.
        data, sigma: (n,).
        weights: (k,) that sum to 1.

    >>> outputs = np.array([[0.0, 0.0], [3.0, 4.0]])
    >>> found = principal_components(outputs, np.zeros(2), np.ones(2), np.full(2, 0.5), 2)
    >>> found.qoi.round(9) + 0, found.variances.round(9)
    (array([[0.],
           [5.]]), array([6.25]))
    """
    mean, roots = weights @ outputs, np.sqrt(weights)[:, None]

    def project(directions: Floats) -> Floats:
        scaled = directions / sigma[:, None]
        return np.asarray((scaled.T @ outputs.T).T - mean @ scaled)

    width = min(count + _SPARE, *outputs.shape)
    scores = project(np.random.default_rng(0).standard_normal((len(mean), width)))
    level = float(np.linalg.norm(mean / sigma))
    for _ in range(_PASSES):
        basis = np.linalg.qr(roots * scores).Q
        weighted = (roots * basis).T
        image = (weighted @ outputs - np.outer(weighted.sum(axis=1), mean)) / sigma
        directions, spreads, _ = np.linalg.svd(image.T, full_matrices=False)
        scores = project(directions)
        rounding = _ROUNDING * (level + spreads[0])
        kept = min(count, int((spreads > rounding).sum()))
        wanted = roots * scores[:, :kept]
        miss = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
        if (miss <= _SETTLED * spreads[:kept] + rounding).all():
            break
    signs = np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(width)])[:kept]
    directions, scores = directions[:, :kept] * signs, scores[:, :kept] * signs
    qoi = np.ascontiguousarray(scores + ((mean - data) / sigma) @ directions)
    return Components(qoi, weights @ scores**2, directions)
