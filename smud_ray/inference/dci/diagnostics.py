"""The diagnostic task: one candidate q, tried on a window's outputs."""

from dataclasses import dataclass

from smud_ray.arrays import Floats
from smud_ray.inference.dci.kde.density import SingularError
from smud_ray.inference.dci.pca import principal_components
from smud_ray.inference.dci.wdci import invert


@dataclass(frozen=True)
class Diagnosis:
    """Q_PCA (k, q) and log r (k,) of each member, with E(r) and the information gain."""

    qoi: Floats
    log_ratios: Floats
    expected_ratio: float
    kl: float

    @property
    def components(self) -> int:
        return int(self.qoi.shape[1])


def diagnose(
    outputs: Floats, data: Floats, sigma: Floats, weights: Floats, components: int
) -> Diagnosis | str:
    """A task for `Engine.diagnose`. If there is no such QoI, it returns the reason in words.

    Args:
        outputs: (k, n), only read.
        data, sigma: (n,).
        weights: (k,) that sum to 1. As in the paper, the PCA ignores their sizes.
    """
    held = weights > 0
    qoi = principal_components(outputs, data, sigma, held / held.sum(), components).qoi
    if not qoi.shape[1]:
        return "the outputs are the same for all members with weight"
    if qoi.shape[1] < components:
        return f"the QoI is singular: the outputs vary in only {qoi.shape[1]} direction(s)"
    try:
        inversion, log_ratios = invert(qoi, weights)
    except SingularError as error:
        return f"the QoI is singular: {error}"
    return Diagnosis(qoi, log_ratios, inversion.expected_ratio, inversion.kl)
