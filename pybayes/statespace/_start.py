"""The distribution of the first state: Gaussian, stationary, diffuse, or some states of each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

import pybayes.statespace._parts as parts
from pybayes._core.types import Array, System
from pybayes.statespace._parts import Batch

# An eigenvalue nearer to the unit circle than this cannot be told from one on it.
_LARGEST_ROOT = 1 - 1e-12
# Up to this size one linear system for a whole batch beats a call to SciPy for each member.
_FEW_STATES = 9

NO_STATES = np.empty(0, np.intp)


class Start(NamedTuple):
    """N(mean, cov), plus a variance that tends to infinity on each of the `diffuse` states."""

    mean: Array
    """(*batch, n)."""
    cov: Array
    """(*batch, n, n)."""
    diffuse: Any = NO_STATES
    """Positions in the state: intp, shape (k,)."""

    def flatten(self, batch: Batch) -> Start:
        """The start with one axis, of G or 1 groups, in the place of its batch axes."""
        mean, cov = parts.to_groups(self.mean, 1, batch), parts.to_groups(self.cov, 2, batch)
        return Start(mean, cov, self.diffuse)


def diffuse(size: int) -> Start:
    """Nothing is known about any state."""
    return Start(np.zeros(size), np.zeros((size, size)), np.arange(size))


def join(starts: Sequence[Start]) -> Start:
    """Independent starts as one, for the state that `_parts.superpose` makes."""
    positions, size = [], 0
    for start in starts:
        positions.append(start.diffuse + size)
        size += start.mean.shape[-1]
    return Start(
        parts.side_by_side([start.mean for start in starts]),
        parts.block_diagonal([start.cov for start in starts]),
        np.concatenate(positions),
    )


def stationary(system: System) -> Start:
    """The distribution that a batched system's transition leaves as it is, if there is one."""
    if parts.varies(system.A, 2) or parts.varies(system.Q, 2) or parts.varies(system.b, 1):
        raise ValueError("a stationary initial_state_prior needs a transition that does not vary")
    check_stable(system.A.values[..., 0, :, :])
    return equilibrium(system)


def check_stable(A: Array) -> None:
    """Refuse transition matrices (*batch, n, n) that have no stationary distribution."""
    radii = np.abs(np.linalg.eigvals(A)).max(-1)
    if (radii > _LARGEST_ROOT).any():
        member = np.argwhere(radii > _LARGEST_ROOT)[0].tolist()
        where = f" of batch member {member}" if member else ""
        raise ValueError(
            f"there is no stationary initial_state_prior: the transition matrix{where} has an "
            f"eigenvalue of modulus {radii[tuple(member)]:.12g}, and all must be below 1 (no unit "
            'root). Give a Gaussian prior or "diffuse"'
        )


def equilibrium(system: System) -> Start:
    """Solve m = A m + b and P = A P A' + Q for a batched system that is constant and stable."""
    A, Q, b = system.A.values[..., 0, :, :], system.Q.values[..., 0, :, :], system.b
    n = A.shape[-1]
    batch = np.broadcast_shapes(A.shape[:-2], Q.shape[:-2])
    if n <= _FEW_STATES:
        kronecker = A[..., :, None, :, None] * A[..., None, :, None, :]
        operator = np.eye(n * n) - kronecker.reshape(*A.shape[:-2], n * n, n * n)
        cov = _solve(operator, Q.reshape(*Q.shape[:-2], n * n)).reshape(*batch, n, n)
    else:
        cov = np.empty((*batch, n, n))
        As, Qs = np.broadcast_arrays(A, Q)
        for member in np.ndindex(*batch):
            cov[member] = solve_discrete_lyapunov(As[member], Qs[member])
    mean = np.zeros(n) if b is None else _solve(np.eye(n) - A, b.values[..., 0, :])
    return Start(mean, 0.5 * (cov + cov.swapaxes(-1, -2)))


def _solve(matrices: Array, vectors: Array) -> Array:
    # NumPy 1 reads a right-hand side with one axis fewer than the matrices as a stack of vectors.
    columns = vectors.reshape((1,) * (matrices.ndim - vectors.ndim - 1) + vectors.shape + (1,))
    solutions: Any = np.linalg.solve(matrices, columns)
    return solutions[..., 0]
