"""Steady flow through a square of unknown log conductivity, with heads read at scattered wells."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial.distance import cdist

LENGTH, WELLS = 0.3, 60


@dataclass(frozen=True)
class Darcy:
    """Finite volumes on `side` by `side` cells. The head is 1 at x = 0, and 0 at x = 1."""

    side: int
    wells: np.ndarray
    recharge: float

    @property
    def points(self):
        centres = (np.arange(self.side) + 0.5) / self.side
        return np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1).reshape(-1, 2)

    def __call__(self, params, state, t0, times):
        return {"head": np.tile(self.heads(params["k"]), (len(times), 1))}, None

    def heads(self, field):
        return self._solved(field)[0].ravel()[self.wells]

    def jacobian(self, field):
        """(wells, cells), exactly, by one adjoint solve for each well."""
        head, factor, k, across, along = self._solved(field)
        sources = 1.0 * (np.arange(head.size)[:, None] == self.wells)
        adjoint = cho_solve_banded((factor, True), sources).T.reshape(-1, *head.shape)
        found = np.zeros_like(adjoint)
        flow = np.diff(adjoint, axis=1) * np.diff(head, axis=0) * across**2 / 2
        found[:, 1:] -= flow / k[1:]
        found[:, :-1] -= flow / k[:-1]
        flow = np.diff(adjoint, axis=2) * np.diff(head, axis=1) * along**2 / 2
        found[:, :, 1:] -= flow / k[:, 1:]
        found[:, :, :-1] -= flow / k[:, :-1]
        found[:, 0] += 2 * k[0] * adjoint[:, 0] * (1 - head[0])
        found[:, -1] -= 2 * k[-1] * adjoint[:, -1] * head[-1]
        return found.reshape(len(found), -1)

    def _solved(self, field):
        side, k = self.side, np.exp(field).reshape(self.side, self.side)
        across, along = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
        rows = np.vstack([2 * k[:1], across, 2 * k[-1:]])
        columns = np.pad(along, ((0, 0), (1, 1)))
        bands = np.zeros((side + 1, side**2))
        bands[0] = (rows[1:] + rows[:-1] + columns[:, 1:] + columns[:, :-1]).ravel()
        bands[1], bands[side, :-side] = -columns[:, 1:].ravel(), -across.ravel()
        inflow = np.full(k.shape, self.recharge / k.size)
        inflow[0] += 2 * k[0]
        factor = cholesky_banded(bands, lower=True, check_finite=False)
        head = cho_solve_banded((factor, True), inflow.ravel(), check_finite=False)
        return head.reshape(k.shape), factor, k, across, along


def covariance_times(points, rows):
    """rows (k, cells) times the prior's exact covariance, a thousand columns at a time."""
    parts = np.array_split(points, max(len(points) // 1000, 1))
    return np.hstack([rows @ np.exp(-cdist(points, part) / LENGTH) for part in parts])


def prior_draws(side, count, rng):
    """Exact draws (count, cells), by circulant embedding in a square four times as wide."""
    gaps = np.minimum(np.arange(4 * side), np.arange(4 * side, 0, -1)) / side
    spectrum = np.fft.fft2(np.exp(-np.hypot(gaps, gaps[:, None]) / LENGTH)).real.clip(0)
    noise = (np.fft.rfft2(rng.standard_normal(spectrum.shape)) for _ in range(count))
    root = np.sqrt(spectrum[:, : 2 * side + 1])
    return np.array([np.fft.irfft2(root * each)[:side, :side].ravel() for each in noise])


def problem(side, recharge, sigma, seed):
    """The model, the true field, and the data."""
    rng = np.random.default_rng([side, seed])
    model = Darcy(side, rng.choice(side**2, WELLS, replace=False), recharge)
    truth = prior_draws(side, 1, rng)[0]
    data = model.heads(truth) + sigma * rng.standard_normal(WELLS)
    return model, truth, data
