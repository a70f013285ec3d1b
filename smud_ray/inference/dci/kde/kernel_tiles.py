"""Sums of Gaussian kernels in time linear in the points, for up to three dimensions.

A box is cut into cubic tiles. Along one side of a tile, every kernel is very nearly a combination
of the same few polynomials φ, so exp(-(x - y)² / 2) ≈ φ(x) · T φ(y), where T depends only on the
two tiles. A kernel in d dimensions is a product of d such factors. So the sums take three steps,
all of them matrix products: add up the sources' φ in each tile, apply T along each axis, and
read the result at the targets.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from smud_ray.arrays import Bools, Floats, Ints

MOST_DIMENSIONS = 3
_SIDE = 6.0  # of a tile, in kernel widths
_DEGREE = 34  # of the polynomials
_RANK = 24  # how many of them
# Tiles further apart than this exchange less than 1e-31. That counts as error.
_REACH = 2
# The error is bounded in cells, this many to the side of a tile.
_CELLS = 8
_ROUNDING = 4e-15
_BATCH, _PIECE = 16_384, 80
_MOST_COEFFICIENTS, _MOST_TILES_IN_LINE = 20_000_000, 100
# The work for one pair of points and for one tile, in multiplications inside a matrix product.
_PAIR, _TILE = 40, 1_000_000

# A tile's coefficients, the rows of some points in it, and φ (d, rows, rank) at those points.
_Piece = tuple[tuple[slice, ...], Ints, Floats]


@dataclass(frozen=True)
class Box:
    """Its lowest corner (d,), and the number of tiles along each axis."""

    corner: Floats
    tiles: tuple[int, ...]

    @classmethod
    def cheapest(cls, points: Floats, pairs: int) -> Self | None:
        """The box that leaves the least work, pairs outside it included. None if none pays."""
        count, dimensions = points.shape
        best, least = None, float(_PAIR * pairs)
        if dimensions > MOST_DIMENSIONS or least < 20 * _TILE:
            return None
        ordered = np.sort(points.T, axis=1)
        for trimmed in [0, *(2**power for power in range(int(math.log2(count)) - 2))]:
            low, high = ordered[:, trimmed], ordered[:, -1 - trimmed]
            tiles = np.floor((high - low) / _SIDE) + 1
            sides = tiles * _RANK
            if tiles.max() > _MOST_TILES_IN_LINE or sides.prod() > _MOST_COEFFICIENTS:
                continue
            corner = (low + high - tiles * _SIDE) / 2
            ends = zip(ordered, corner, corner + tiles * _SIDE, strict=True)
            outside = sum(count - np.ptp(line.searchsorted(edges)) for line, *edges in ends)
            work = sides.prod() * sides.sum() + _TILE * tiles.prod() + count * _RANK**dimensions
            work += _PAIR * pairs * 2 * (outside / count)
            if work < least:
                best, least = cls(corner, tuple(map(int, tiles))), work
        return best

    def contains(self, points: Floats) -> Bools:
        places = (points - self.corner) / _SIDE
        return np.asarray(((places >= 0) & (places < self.tiles)).all(axis=1))

    def sums(self, targets: Floats, sources: Floats, weights: Floats) -> Floats:
        """(m,) Σ_j w_j exp(-|x_i - y_j|² / 2), for points that are all in the box."""
        spread: Iterable[_Piece] = self._pieces(sources)
        read: Iterable[_Piece] = self._pieces(targets)
        if targets is sources and len(sources) <= _BATCH:
            spread = read = list(spread)

        coefficients = np.zeros([count * _RANK for count in self.tiles])
        shape = (_RANK,) * len(self.tiles)
        for tile, rows, basis in spread:
            first, *others = basis
            product = weights[rows, None]
            if others:
                first, product = first * product, others[-1]
            if others[1:]:
                product = np.einsum("ib,ic->ibc", *others).reshape(len(rows), -1)
            coefficients[tile] += (first.T @ product).reshape(shape)

        _along_axes(coefficients, [_line(_tables().transfer, count) for count in self.tiles])

        sums = np.empty(len(targets))
        for tile, rows, basis in read:
            product = basis[0] @ coefficients[tile].reshape(_RANK, -1)
            for factor in basis[1:]:
                product = factor[:, None] @ product.reshape(len(rows), _RANK, -1)
            sums[rows] = product.ravel()
        return sums

    def errors(self, targets: Floats, sources: Floats, weights: Floats) -> Floats:
        """(m,) bounds on the errors of `sums`: one factor's error times the others' peaks."""
        shape = [count * _CELLS for count in self.tiles]
        mass = np.bincount(self._cells(sources, _CELLS), weights, math.prod(shape)).reshape(shape)
        errors = [_line(_tables().error, count) for count in self.tiles]
        peaks = [_line(_tables().peak, count) for count in self.tiles]
        bound = np.zeros(shape)
        for axis, error in enumerate(errors):
            bound += _along_axes(mass.copy(), [*peaks[:axis], error, *peaks[axis + 1 :]])
        beyond_reach = weights.sum() * math.exp(-((_REACH * _SIDE) ** 2) / 2)
        return np.asarray(bound.ravel()[self._cells(targets, _CELLS)] + beyond_reach)

    def _cells(self, points: Floats, split: int) -> Ints:
        """The flat index of each point's cell, with `split` cells to the side of a tile."""
        places = ((points - self.corner) / _SIDE * split).astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(places.T), np.multiply(self.tiles, split)))

    def _pieces(self, points: Floats) -> Iterator[_Piece]:
        tiles = self._cells(points, 1).astype(np.uint16)  # Short integers sort in linear time.
        order = np.argsort(tiles, kind="stable")
        for start in range(0, len(order), _BATCH):
            rows = order[start : start + _BATCH]
            places = (points[rows] - self.corner) / _SIDE
            corners = places.astype(np.intp)
            basis = _basis((places - corners).ravel(), _tables().polynomials)
            basis = basis.reshape(len(rows), -1, _RANK).swapaxes(0, 1)
            firsts = np.unique(tiles[rows], return_index=True)[1].tolist()
            for first, last in zip(firsts, [*firsts[1:], len(rows)], strict=True):
                tile = tuple(slice(i * _RANK, (i + 1) * _RANK) for i in corners[first].tolist())
                for begin in range(first, last, _PIECE):
                    part = slice(begin, min(begin + _PIECE, last))
                    yield tile, rows[part], basis[:, part]


@dataclass(frozen=True)
class _Tables:
    """All but `polynomials` hold a matrix for each offset between two tiles in reach.

    Attributes:
        polynomials: (rank, degree + 1) the Chebyshev coefficients of φ.
        transfer: T.
        error, peak: The largest error and value of a one-dimensional kernel between two cells.
    """

    polynomials: Floats
    transfer: Floats
    error: Floats
    peak: Floats


@cache
def _tables() -> _Tables:
    """On one thread, or the first caller's threads would decide the last digits of later runs."""
    with threadpool_limits(1):
        return _build_tables()


def _build_tables() -> _Tables:
    offsets = np.arange(-_REACH, _REACH + 1)[:, None, None]

    def kernels(places: Floats) -> Floats:
        return np.asarray(np.exp(-((_SIDE * (places[:, None] - places - offsets)) ** 2) / 2))

    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    exact = kernels((nodes + 1) / 2)
    shapes = np.linalg.svd(np.hstack(list(exact)), full_matrices=False).U[:, :_RANK]
    polynomials = np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, _DEGREE), shapes).T
    transfer = shapes.T @ exact @ shapes

    probes = (np.arange(_CELLS)[:, None] + np.linspace(0, 1, 25)).ravel() / _CELLS
    basis, exact = _basis(probes, polynomials), kernels(probes)
    error, peak = (
        values.reshape(len(offsets), _CELLS, 25, _CELLS, 25).max(axis=(2, 4))
        for values in (np.abs(basis @ transfer @ basis.T - exact), exact)
    )
    error += _ROUNDING * peak.max(axis=(1, 2), keepdims=True)
    return _Tables(polynomials, transfer, error, peak + error)


def _basis(places: Floats, polynomials: Floats) -> Floats:
    """(k, rank) φ at (k,) places from 0 to 1."""
    basis, work = np.empty((len(places), _RANK)), np.ones((_DEGREE + 1, 2000))
    for first in range(0, len(places), 2000):
        twice = 4 * places[first : first + 2000] - 2
        chebyshev = list(work[:, : len(twice)])
        chebyshev[1][:] = twice / 2
        for before, last, new in zip(chebyshev, chebyshev[1:], chebyshev[2:], strict=False):
            np.subtract(np.multiply(twice, last, new), before, new)
        np.matmul(work[:, : len(twice)].T, polynomials.T, out=basis[first : first + 2000])
    return basis


def _line(blocks: Floats, count: int) -> Floats:
    """The matrix for `count` tiles in a line, from the block of each offset."""
    size = blocks.shape[1]
    matrix = np.zeros((count, size, count, size))
    for offset, block in enumerate(blocks, -_REACH):
        rows = np.arange(max(0, -offset), min(count, count - offset))
        matrix[rows, :, rows + offset] = block
    return matrix.reshape(count * size, -1)


def _along_axes(values: Floats, matrices: list[Floats]) -> Floats:
    """Apply a symmetric matrix along each axis, in place, one cached plane at a time."""
    for axis, matrix in enumerate(matrices[:-2]):
        for plane in values.swapaxes(axis, 1):
            plane[:] = matrix @ plane
    for plane in values if values.ndim == 3 else [values]:
        np.matmul(matrices[-2] @ plane if values.ndim > 1 else plane, matrices[-1], out=plane)
    return values
