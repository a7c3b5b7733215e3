"""Tensor products of B-splines on a map of any number of dimensions, and their roughness.

The arithmetic is that of Currie, Durban & Eilers (2006). It works on one axis at a time, and never
builds the design matrix of all pixels and all coefficients.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from starclust._background.newton import PoissonFit
from starclust._base import Floats


class TensorModel:
    """The log rate eta[i, j] = sum over k, l of B0[i, k] B1[j, l] c[k, l], and so on for more axes.

    Parameters
    ----------
    bases
        For each axis, the basis functions B as the columns of an array (n_pixels, n_functions).
    counts, exposure
        The maps that are fitted, as in `newton.PoissonModel`.
    """

    def __init__(self, bases: list[Floats], counts: Floats, exposure: Floats) -> None:
        self.bases, self.counts, self.exposure = bases, counts, exposure
        self.sizes = [basis.shape[1] for basis in bases]
        self.n_coefficients = int(np.prod(self.sizes))

        # Few pairs of functions overlap. Only those have products, and entries in the information.
        firsts, seconds, self._products = [], [], []
        for basis in bases:
            first, second = np.nonzero(np.abs(basis.T) @ np.abs(basis))
            firsts.append(first)
            seconds.append(second)
            self._products.append(basis[:, first] * basis[:, second])  # (n_pixels, n_pairs)
        rows = np.ravel_multi_index(np.ix_(*firsts), self.sizes)
        columns = np.ravel_multi_index(np.ix_(*seconds), self.sizes)
        self._entries = rows, columns

    def log_rate(self, coefficients: Floats) -> Floats:
        """Return the map of eta, for flat coefficients."""
        return _along_each_axis(self.bases, coefficients.reshape(self.sizes))

    def derivatives(self, coefficients: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Return the score B^T (n - mu) and the information B^T diag(mu) B."""
        score = _along_each_axis([basis.T for basis in self.bases], self.counts - expected)
        information = np.zeros((self.n_coefficients, self.n_coefficients))
        information[self._entries] = _along_each_axis([p.T for p in self._products], expected)
        return score.ravel(), information

    def variance(self, fit: PoissonFit) -> Floats:
        """Return the map of the posterior variance of eta, the diagonal of B cov(c) B^T."""
        return _along_each_axis(self._products, fit.covariance[self._entries])


def _along_each_axis(matrices: Sequence[Floats], array: Floats) -> Floats:
    """Multiply an array (m0, m1, ...) by matrices (n0, m0), (n1, m1), ..., giving (n0, n1, ...)."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(0, 1))  # the new axis goes last
    return array


def n_splines(n_pixels: int, spacing: float) -> int:
    """Return how many cubic B-splines cover so many pixels, with knots `spacing` pixels apart."""
    return int(np.ceil(n_pixels / spacing)) + 3


def spline_basis(n_pixels: int, spacing: float) -> Floats:
    """Return uniform cubic B-splines at the centres of the pixels: (n_pixels, n_splines)."""
    count = n_splines(n_pixels, spacing)
    position = (np.arange(n_pixels) - (n_pixels - 1) / 2) / spacing
    knot = np.arange(count) - (count - 1) / 2
    distance = np.abs(position[:, None] - knot)
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def roughness(sizes: list[int], tension: float) -> Floats:
    """Return the matrix R of a thin plate under tension, for coefficients of the shape `sizes`.

    c^T R c is the sum over the knots of

        (second derivatives)^2 + 2 tension^2 (first derivatives)^2 + tension^4 c^2,

    with differences for derivatives. As a precision matrix, R is that of a Matérn field whose
    correlation length is 1 / tension knots (Lindgren, Rue & Lindström 2011).
    """

    def squared_difference(*axes: int) -> Floats:
        """Return D^T D, where D takes one difference along each of `axes`."""
        steps = [np.diff(np.eye(n), axes.count(axis), axis=0) for axis, n in enumerate(sizes)]
        return reduce(np.kron, [step.T @ step for step in steps])

    matrix = tension**4 * squared_difference()
    for first in range(len(sizes)):
        matrix += 2 * tension**2 * squared_difference(first)
        matrix += squared_difference(first, first)
        for second in range(first + 1, len(sizes)):
            matrix += 2 * squared_difference(first, second)
    return matrix
