"""The step that fits a row to its own data, by the Jacobian that all rows share.

A member minimises |r + e|² + |(w − expected) · whitener|², for its whitened residual r and its
draw e of the noise. That is randomised maximum likelihood (Oliver, He and Reynolds, 1996). The
stencil's runs are independent of the members, so on a linear model the members scatter about the
centre just as the truth does, however few the directions are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.state import EnsembleState, Replays


@dataclass(frozen=True)
class Gain:
    """Along q axes, the normal equations are diagonal. Along all others, only the prior counts.

    Attributes:
        axes, sizes, patterns: (d, q), (q,) and (q, n), the whitened Jacobian's singular values.
        weights: (q,) of the prior: 0 where π_pred cancels it, and else 1.
    """

    state: EnsembleState
    axes: Floats
    sizes: Floats
    patterns: Floats
    weights: Floats

    @classmethod
    def of(cls, state: EnsembleState, context: Context, correction: Floats | float = 0.0) -> Self:
        """`correction` is added to the tangent's Jacobian."""
        design = state.likelihood.whiten(state.tangent.jacobian + correction)
        axes, sizes, patterns = np.linalg.svd(design, full_matrices=False)
        cancels = state.basis.cancels and context.settings.update == "data_consistent"
        return cls(state, axes, sizes, patterns, np.where(cancels & (sizes > 1), 0.0, 1.0))

    @property
    def precisions(self) -> Floats:
        return self.sizes**2 + self.weights

    @property
    def shares(self) -> Floats:
        """(q,) how much of each axis the data decide."""
        return self.sizes**2 / (1 + self.sizes**2)

    @property
    def allowed(self) -> float:
        """A squared step or miss that does not matter: 1, or a tenth for each informed axis."""
        return max(float(self.shares.sum()) / 10, 1.0)

    @cached_property
    def whitener(self) -> Floats:
        """(d, d) that of the posterior."""
        root = (self.axes * (np.sqrt(self.precisions) - 1)) @ self.axes.T + np.eye(len(self.axes))
        return np.asarray(self.state.basis.whitener @ root)

    def steps(self, rows: Ints, runs: Replays, damping: Floats | float = 0.0) -> Floats:
        """(k, d) from the rows' runs, each held back by `damping` times its square."""
        offsets, residuals = self._parts(rows, runs)
        along = offsets @ self.axes
        descent = residuals @ self.patterns.T * self.sizes - along * self.weights
        held = np.reshape(damping, (-1, 1))
        steps = descent / (self.precisions + held) @ self.axes.T
        steps -= (offsets - along @ self.axes.T) / (1 + held)
        return np.asarray(np.linalg.solve(self.state.basis.whitener.T, steps.T).T)

    def squares(self, steps: Floats) -> Floats:
        """(k,) in units of the posterior's deviation, which is by how much the objective falls."""
        return np.asarray(np.nan_to_num(((steps @ self.whitener) ** 2).sum(axis=1), nan=np.inf))

    def objective(self, runs: Replays) -> Floats:
        """(k,) for runs of the centre, and infinite where they have failed."""
        offsets = self._parts(np.zeros(len(runs), np.intp), runs)[0]
        prior = (offsets**2).sum(axis=1) - (offsets @ self.axes) ** 2 @ (1 - self.weights)
        found = self.state.likelihood.misfit(runs.outputs) + prior
        return np.where(runs.ok & np.isfinite(found), found, np.inf)

    def _parts(self, rows: Ints, runs: Replays) -> tuple[Floats, Floats]:
        state = self.state
        offsets = (runs.points - state.basis.expected[rows]) @ state.basis.whitener
        errors = state.errors[rows] * state.segment.record.used
        return offsets, state.likelihood.residuals(runs.outputs) + errors


def is_saturated(state: EnsembleState, context: Context) -> bool:
    """Whether too few random directions double the variance of some block.

    If the data decide the share s of them, fitting adds s / (1 − s) times the variance that none
    reaches. The noise is taken as stated, since what they cannot take up passes for more noise.
    """
    stated = replace(state, noise=state.noise.as_stated(state.segment.record))
    left = (np.linalg.inv(Gain.of(stated, context).whitener) ** 2).sum(axis=0)
    for block, own in zip(state.basis.blocks, state.basis.slices, strict=True):
        if (exact := block.exact) < len(block):
            sizes, free = (block.directions**2).sum(axis=1), left[own][exact:].mean()
            rest = sizes[exact:].sum() * (1 - len(block) / len(block.parameters))
            if rest * (1 - free) > free * (sizes @ left[own] + rest * (1 - free)):
                return True
    return False
