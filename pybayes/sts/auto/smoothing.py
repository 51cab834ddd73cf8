"""The components of a series under a few members of the family, given all its data.

This is Durbin and Koopman's backward pass. It keeps each state's covariance with the components
alone, where a general smoother would keep n * n numbers a step.
"""

from __future__ import annotations

import numpy as np

from pybayes._core.types import Array
from pybayes.sts.auto.family import MOVING, Family

_ROOM = 30_000_000  # the numbers to keep from the forward pass, if one member allows it


def affordable(family: Family, steps: int) -> int:
    """How many members to smooth over so many steps."""
    return max(_ROOM // (steps * family.n * (len(family.parts) + 8)), 1)


def _sandwich(A: Array, P: Array) -> None:
    """P = A P A', for an A that is the identity outside the block given."""
    P[:, :MOVING] = A @ P[:, :MOVING]
    P[:, :, :MOVING] = P[:, :, :MOVING] @ A.swapaxes(1, 2)


def smooth(family: Family, values: Array, z: Array, design: Array) -> tuple[Array, Array]:
    """The means and variances (G, T, parts + 1) of each part of z (T,), and then of their sum."""
    (A, Q, P), C, noise = family.matrices(values), family.outputs(design, 0), values[:, 0]
    masks = np.zeros((family.n, len(family.parts) + 1))
    for column, states in enumerate(family.parts.values()):
        masks[states, [[column], [-1]]] = 1
    A, shape = A[:, :MOVING, :MOVING], (len(z), len(values))
    back = A.swapaxes(1, 2)
    # The diffuse level is a regression on a constant, which is filtered beside the series.
    data, x = np.column_stack([z, np.ones(len(z))]), np.zeros((len(values), family.n, 2))
    crosses, means = np.empty((*shape, *masks.shape)), np.empty((*shape, masks.shape[1], 2))
    errors, precisions = np.zeros((*shape, 1, 2)), np.zeros((*shape, 1, 1))
    variances = np.empty((*shape, masks.shape[1]))
    for t, seen in enumerate((z == z).tolist()):
        rows = C[t, :, None] * masks
        crosses[t], means[t] = P @ rows, rows.T @ x
        variances[t] = np.einsum("gnk,nk->gk", crosses[t], rows)
        if seen:
            cross = crosses[t, :, :, -1:]
            precisions[t, :, 0, 0] = 1 / (variances[t, :, -1] + noise)
            errors[t] = data[t] - means[t, :, -1:]
            gain = cross * precisions[t]
            x += gain * errors[t]
            P -= gain * cross.swapaxes(1, 2)
        x[:, :MOVING] = A @ x[:, :MOVING]
        _sandwich(A, P)
        P += Q

    r, N = np.zeros(x.shape), np.zeros(P.shape)
    for t in range(len(z) - 1, -1, -1):
        r[:, :MOVING] = back @ r[:, :MOVING]
        _sandwich(back, N)
        c, gain = C[t, :, None], crosses[t, :, :, -1:] * precisions[t]
        pulled, row = N @ gain, gain.swapaxes(1, 2)
        r += c * (precisions[t] * errors[t] - row @ r)
        half = (0.5 * (precisions[t] + row @ pulled) * c - pulled) * c.T
        N += half + half.swapaxes(1, 2)
        means[t] += crosses[t].swapaxes(1, 2) @ r
        variances[t] -= np.einsum("gnk,gnk->gk", N @ crosses[t], crosses[t])

    product, information = (precisions * errors * errors[..., 1:]).sum((0, 2)).T[..., None]
    responses = masks[0] - means[..., 1]
    means = means[..., 0] + responses * (product / information)
    return means.swapaxes(0, 1), (variances + responses**2 / information).swapaxes(0, 1)
