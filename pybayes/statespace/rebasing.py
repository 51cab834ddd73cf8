"""Diffuse directions that shrink or grow while no observation shows them.

Over a run of gaps the transition turns all free columns towards its largest eigenvector, and what
tells them apart is soon rounding. So the filter goes a few steps at a time, and between them takes
new columns with the same span. A flat prior stays flat, but for a Jacobian.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import pybayes.statespace.diffuse as diffuse
from pybayes._core.types import Array, System

# Columns are replaced once their `distortion` is over this.
DISTORTION = 100.0
# An entry under this share of the terms that made it is rounding.
_CANCELLED = 1e-11
# A smoothed variance over this is about to overflow, and counts as infinite.
_VAST = 1e200


class Change(NamedTuple):
    """Two steps from old free columns to new ones, as matrices that multiply from the left."""

    kept: Array
    """(G, u, k): the undetermined directions, as in `Estimate.unknown`."""
    mixed: Array
    """(G, u, u)."""


def safe_steps(A: Array, states: Any) -> int:
    """For how many steps transitions (G, K, n, n) keep the diffuse `states` within DISTORTION."""
    blocks = A.take(states, 2).take(states, 3)
    if (np.abs(np.linalg.slogdet(blocks)[1]) < 1e-9).all():  # trends, seasons and weights
        return sys.maxsize
    moduli = np.abs(np.linalg.eigvals(blocks))
    rate = math.log(moduli.max(initial=1) / moduli.min(initial=1, where=moduli > _CANCELLED))
    return max(int(math.log(DISTORTION) / rate), 1) if rate > 1e-9 else sys.maxsize


def echelon(rows: Array) -> tuple[Array, Array, Array]:
    """Reduce rows (G, u, n) by Gauss and Jordan's elimination, which keeps their exact zeros.

    Returns the reduced rows, the matrix (G, u, u) that makes them, and a 1 at each one's pivot.
    A row that depends on the others becomes zero, and has no pivot.
    """
    groups, count, n = rows.shape
    table = np.concatenate([rows, np.broadcast_to(np.eye(count), (groups, count, count))], axis=2)
    every, pivots = np.arange(groups), np.zeros(rows.shape)
    for i in range(count):
        at = np.abs(table[:, i, :n]).argmax(1)
        pivot = table[every, i, at]
        pivots[every, i, at] = pivot != 0
        row = table[:, i] / np.where(pivot != 0, pivot, 1)[:, None]
        taken = (table[every, :, at] * (pivot != 0)[:, None])[:, :, None] * row[:, None]
        table -= taken
        table[np.abs(table) < _CANCELLED * np.abs(taken)] = 0
        table[:, i] = row
    return table[:, :, :n], table[:, :, n:], pivots


def distortion(rows: Array) -> float:
    """The largest factor by which rows (G, u, n) have shrunk, grown or closed in on each other."""
    sizes = np.abs(echelon(rows)[1]).max(-1)
    return max(sizes.max(), 1 / sizes.min(), np.abs(rows).max())


def narrow(
    means: Array, cov: Array, free: Array, pivots: Array, first: Array
) -> tuple[Array, Array]:
    """Shed what a mean and a covariance have gained along the `free` rows, in echelon form.

    It changes no limit, but would cost digits. `first` (G, n) has the variances at the start.
    """
    wanted, present = pivots @ first[:, :, None], pivots @ cov.diagonal(0, 1, 2)[:, :, None]
    grown = (wanted > 0) & (present > DISTORTION**3 * wanted)
    if not grown.any():
        return means, cov
    rest = np.eye(cov.shape[-1]) - pivots.swapaxes(1, 2) @ (free * grown)
    return means @ rest, rest.swapaxes(1, 2) @ cov @ rest + free.swapaxes(1, 2) @ (
        free * grown * wanted
    )


def _orthonormalise(rows: Array, least: float) -> Array:
    """Gram and Schmidt's process, in place. Returns the lengths: 1 for a row under `least`."""
    lengths = np.empty(rows.shape[:-1])
    for i in range(rows.shape[-2]):
        row, earlier = rows[..., i, None, :], rows[..., :i, :]
        for _ in range(2):
            row -= row @ earlier.swapaxes(-1, -2) @ earlier
        length = np.linalg.norm(row, axis=-1, keepdims=True)
        row /= np.where(length > least, length, np.inf)
        lengths[..., i] = np.where(length > least, length, 1)[..., 0, 0]
    return lengths


def log_volume(directions: Array, changes: Sequence[Change]) -> Any:
    """The log of the volume that orthonormal directions (..., G, u, k) had before the changes."""
    total: Any = 0.0
    for kept, mixed in reversed(changes):
        directions = np.where(np.abs(directions) > _CANCELLED, directions, 0) @ mixed
        total = total + np.log(_orthonormalise(directions, 0)).sum(-1)
        directions = directions @ kept
        _orthonormalise(directions, 1e-6)  # to drop the padding
    return total


def _product(left: Array, right: Array) -> Array:
    """The matrix product, with zeros where its terms cancel."""
    product = left @ right
    return np.where(np.abs(product) < _CANCELLED * np.abs(left) @ np.abs(right), 0, product)


def _pseudo_inverse(cov: Array, variances: Array) -> Array:
    """A generalised inverse in which whatever is rounding beside `variances` counts as zero."""
    scales = np.where(variances > 0, variances, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(cov * scales[:, :, None] * scales[:, None])
    vectors *= scales[:, :, None]
    return vectors / np.where(values > _CANCELLED, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)


def smooth_step(system: System, t: int, filtered: Any, later: Any) -> tuple[Array, Array, Array]:
    """The limit of Rauch, Tung and Striebel's step, where the filtered state is partly diffuse.

    `filtered` at t, `later` at t + 1 and the result are each means (G, S, n), the finite part of
    the covariance (G, n, n), and the responses (G, u, n) to undetermined directions.
    """
    (m, P, free), (later_means, later_cov, responses) = filtered, later
    A, Q, identity = system.A.at(t), system.Q.at(t), np.eye(P.shape[-1])
    At = A.swapaxes(1, 2)
    reduced, mixed, pivots = echelon(_product(free, At))
    free = _product(mixed, free)

    # The next state's pivots tell the diffuse coefficients, and the rest of it tells the noise.
    S, direct = A @ P @ At + Q, pivots.swapaxes(1, 2) @ free
    rest = identity - pivots.swapaxes(1, 2) @ reduced
    rest_t = rest.swapaxes(1, 2)
    inverse = _pseudo_inverse(
        rest_t @ S @ rest, (rest * rest * S.diagonal(0, 1, 2)[:, :, None]).sum(1)
    )
    gain = direct + rest @ inverse @ rest_t @ (A @ P - S @ direct)

    predicted = m @ At if system.b is None else m @ At + system.b.at(t)[:, None]
    means, left = m + (later_means - predicted) @ gain, identity - At @ gain
    cov = left.swapaxes(1, 2) @ P @ left + gain.swapaxes(1, 2) @ (Q + later_cov) @ gain
    vast = cov.diagonal(0, 1, 2) > _VAST
    sizes = (np.abs(responses) @ np.abs(gain)).max(2, keepdims=True)
    found = [
        diffuse.significant(responses @ gain, sizes),
        free * ~pivots.any(2, keepdims=True),  # what the transition forgets, no later step shows
        identity * vast[:, None],
    ]
    cov = np.where(vast[:, None] | vast[:, :, None], 0, 0.5 * (cov + cov.swapaxes(1, 2)))
    return np.where(vast[:, None], 0, means), cov, as_square(np.concatenate(found, axis=1))


def as_square(responses: Array) -> Array:
    """Rows (G, n, n) with the span of `responses` (G, u, n), padded with zeros."""
    groups, _, n = responses.shape
    square = np.zeros((groups, n, n))
    if responses.any():
        reduced, _, pivots = echelon(responses[:, responses.any((0, 2))])
        square += pivots.swapaxes(1, 2) @ reduced
    return square
