"""Estimating the diffuse part of a start, by least squares on whitened innovations.

The filter is linear in its starting mean. If that mean moves by an unknown vector c on the k
diffuse states, a series' whitened innovations become v + V c, where V holds those of the k free
columns (de Jong, 1991). With a flat prior, c is the least-squares solution of V c = -v, and the
likelihood gains -log det(V'V) / 2. V is kept as a triangular factor, since V'V would square a
condition number that slow cycles beside a trend already make large.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes.wrappers._diffuse as _diffuse
from pybayes._core.types import Array

# With columns of unit length, a singular value under this much for each step taken is rounding.
_ROUNDING = 1e-13
# With every other singular value over this, the estimate can join the state: its variance is then
# not so much wider than later ones that an ordinary filter would lose the digits that matter.
SETTLED = 1e-3
# A result's response to an undetermined direction is rounding under this share of its size.
_NEGLIGIBLE = 1e-9


class Evidence(NamedTuple):
    """The cost |root @ c + targets|^2 + squares of the coefficients c, for each of S series."""

    root: Array
    """(..., k, k), upper triangular."""
    targets: Array
    """(..., k, S)."""
    squares: Array
    """(..., S)."""


class Estimate(NamedTuple):
    """The posterior of the coefficients: Gaussian, and flat along `unknown`."""

    coefficients: Array
    """(..., S, k)."""
    spread: Array
    """(..., k, k): spread' spread is the finite part of their covariance."""
    unknown: Any
    """(..., u, k): orthonormal rows, padded with rows of zeros; None if all is determined."""
    floor: Any
    """(..., u): the size of the terms whose rounding shows in each unknown direction."""
    squares: Array
    """(..., S): the least cost."""
    log_det: Array
    """(...): half the log of the product of the non-zero eigenvalues of root' root."""
    rank: Any
    settled: bool


def absorb(evidence: Evidence | None, innovations: Array, series: int) -> Evidence:
    """Add the innovations (G, S + k, T, j) of some more steps."""
    if evidence is None:
        groups, k = len(innovations), innovations.shape[1] - series
        fields = [
            np.zeros((groups, k, k)),
            np.zeros((groups, k, series)),
            np.zeros((groups, series)),
        ]
    else:
        fields = [field.copy() for field in evidence]
    _diffuse.absorb(innovations, fields[0], fields[1], fields[2])
    return Evidence._make(fields)


def running(evidence: Evidence, innovations: Array) -> Evidence:
    """The evidence before the steps of `innovations` and after each, along a new first axis."""
    steps = innovations.shape[2]
    root, targets, squares = [field[None].repeat(steps + 1, 0) for field in evidence]
    for t in range(1, steps + 1):
        root[t], targets[t], squares[t] = root[t - 1], targets[t - 1], squares[t - 1]
        _diffuse.absorb(innovations[:, :, t - 1 : t], root[t], targets[t], squares[t])
    return Evidence(root, targets, squares)


def rounding_after(steps: int) -> float:
    """The singular value under which a direction is undetermined, after so many steps."""
    return _ROUNDING * max(steps, 10)


def solve_regular(evidence: Evidence, steps: int, floor: Any) -> Estimate | None:
    """The quick way of `solve_singular`, for one axis of groups that are all plainly settled."""
    root, targets, squares = evidence
    if root.ndim != 3:
        return None
    solution = _diffuse.solve(root, targets, floor, SETTLED, rounding_after(steps))
    if solution is None:
        return None
    coefficients, spread, log_det = solution
    return Estimate(coefficients, spread, None, None, squares, log_det, root.shape[2], True)


def solve_singular(evidence: Evidence, steps: int, floor: Any, feeds: Any) -> Estimate:
    """Estimate the coefficients, whatever their rank and the units of each.

    Each column is measured against its own length, unless that may be all rounding. `floor`
    (..., k) then gives the length to use. Or `feeds` (k, k) says which states each one acts on
    in the transition, so that an entry such as sin(pi) does not pass for information.
    """
    root, targets, squares = evidence
    tolerance = rounding_after(steps)
    lengths = np.sqrt((root * root).sum(-2))
    if floor is None:
        fed = (lengths[..., :, None] * feeds).max(-2)
        floor = np.where(lengths < tolerance * fed, fed, 0)
    lengths = np.maximum(lengths, floor)
    overflowed: Any = ~np.isfinite(lengths).all(-1)
    units = np.where(lengths > 0, lengths, 1)[..., None, :]
    left, values, right = np.linalg.svd(np.where(overflowed[..., None, None], 0, root / units))
    # The smallest come first, so that the undetermined directions lead in every group.
    left, values, right = left[..., ::-1], values[..., ::-1], right[..., ::-1, :]
    known = values > tolerance
    rotated = left.swapaxes(-1, -2) @ targets
    squares = squares + np.where(known[..., None], 0, rotated * rotated).sum(-2)
    spread = right / units / np.where(known, values, np.inf)[..., None]
    log_det = np.log(np.where(known, values, 1) * units[..., 0, :]).sum(-1)

    unknown = floor = None
    if count := int((~known).sum(-1).max()):
        # The flat prior is the limit of a round one in the states' own units, so the estimate has
        # no part along the undetermined directions as those units measure angles.
        directions, present = right[..., :count, :], ~known[..., :count]
        directions = np.where(np.abs(directions) > tolerance, directions, 0) / units
        basis, triangle = np.linalg.qr(directions.swapaxes(-1, -2))
        unknown = basis.swapaxes(-1, -2) * present[..., None]
        floor = np.ascontiguousarray((np.abs(unknown) * lengths[..., None, :]).sum(-1))
        spread -= spread @ unknown.swapaxes(-1, -2) @ unknown
        log_det += np.log(np.where(present, np.abs(triangle.diagonal(0, -2, -1)), 1)).sum(-1)
    coefficients = -rotated.swapaxes(-1, -2) @ spread
    log_det = np.where(overflowed, np.nan, log_det)
    settled = not (known & (values < SETTLED)).any()
    return Estimate(coefficients, spread, unknown, floor, squares, log_det, known.sum(-1), settled)


def collapse(estimate: Estimate, columns: Array, cov: Array) -> tuple[Array, Array, Any]:
    """Put an estimate into the moments of a vector: columns (..., S + k, n), cov (..., n, n).

    Returns the means (..., S, n), the finite part of the covariance, and the response (..., u, n)
    to the undetermined directions, or None.
    """
    series = estimate.squares.shape[-1]
    free, pinned = columns[..., series:, :], cov.diagonal(0, -2, -1) == 0
    if np.count_nonzero(
        pinned
    ):  # what exact outputs have fixed owes nothing to the start but rounding
        free = np.where(pinned[..., None, :] & (np.abs(free) < _NEGLIGIBLE), 0, free)
    spread = estimate.spread @ free
    means = columns[..., :series, :] + estimate.coefficients @ free
    cov = cov + spread.swapaxes(-1, -2) @ spread
    if estimate.unknown is None:
        return means, cov, None
    size = (np.abs(estimate.unknown) @ np.abs(free)).max(-1, keepdims=True)
    return means, cov, significant(estimate.unknown @ free, 1e-3 * size)


def significant(responses: Array, size: Any) -> Array:
    """Clear the responses that are rounding errors of terms of the given size."""
    return np.where(np.abs(responses) > _NEGLIGIBLE * size, responses, 0)


def unbounded(cov: Array, responses: Any) -> Array:
    """The limit of cov + v responses' responses as the variance v grows: some entries infinite."""
    if responses is None or not np.count_nonzero(responses):
        return cov
    growth = responses.swapaxes(-1, -2) @ responses
    sizes = np.sqrt(growth.diagonal(0, -2, -1))
    grows = np.abs(growth) > _NEGLIGIBLE * sizes[..., :, None] * sizes[..., None, :]
    return np.where(grows, np.copysign(np.inf, growth), cov)
