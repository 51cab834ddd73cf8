"""Systems and starts with batch axes, and putting them together.

A *batched* `System` is one whose parts have values of shape (*batch, K, ...), each with any batch
axes that broadcast with the others', or none. `flatten` turns it into what the kernels read.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from pybayes._core.types import Array, Part, System

Batch = tuple[int, ...]

RANKS = (2, 2, 2, 2, 1, 1)  # the axes of one value, for each field of a System

_new_tuple: Any = tuple.__new__  # makes a named tuple in half the time of its constructor


def common_shape(shapes: list[Batch]) -> Batch:
    """`np.broadcast_shapes`, but quick in the usual case that all are equal or empty."""
    common: Batch = ()
    for shape in shapes:
        if shape and shape != common:
            common = np.broadcast_shapes(common, shape) if common else shape
    return common


def broadcasts_to(shape: Batch, batch: Batch) -> bool:
    """Tell whether broadcasting with `shape` leaves `batch` as it is."""
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    return len(shape) <= len(batch) and all([own in (1, wanted) for own, wanted in pairs])


def diagonal(*entries: Any) -> Part:
    """The constant diagonal matrix with these entries, each a number or a batch of them."""
    size = len(entries)
    if size == 1 and isinstance(entries[0], float):
        return _new_tuple(Part, (np.array(entries[0], ndmin=3), None))
    batch = common_shape([getattr(entry, "shape", ()) for entry in entries])
    values = np.zeros((*batch, 1, size, size))
    for i, entry in enumerate(entries):
        values[..., 0, i, i] = entry
    return Part(values)


def scaled(factor: Any, pattern: Array) -> Part:
    """The constant part `factor` * `pattern`, for a number or a batch of them."""
    return Part(np.multiply.outer(factor, pattern[None]))


def batch_of(part: Part, rank: int) -> Batch:
    """The batch axes of a part whose values have `rank` axes each."""
    return part.values.shape[: part.values.ndim - rank - 1]


def varies(part: Part | None, rank: int) -> bool:
    """Tell whether a part has more than one value in time."""
    return part is not None and part.values.shape[-rank - 1] > 1


def every_step(part: Part, rank: int) -> Array:
    """The values without an index: (*batch, T or 1, ...)."""
    return part.values if part.index is None else part.values.take(part.index, axis=-rank - 1)


def to_groups(array: Array, rank: int, batch: Batch) -> Array:
    """Lay the batch axes of `array`, all but its last `rank`, out as one: (G or 1, ...)."""
    split = array.ndim - rank
    if split == 0:
        return np.ascontiguousarray(array[None])
    own, event = array.shape[:split], array.shape[split:]
    if math.prod(own) == 1:
        return np.ascontiguousarray(array.reshape(1, *event))
    if own != batch:
        array = np.broadcast_to(array, batch + event)
    return np.ascontiguousarray(array.reshape(math.prod(batch), *event))


def flatten(system: System, batch: Batch) -> System:
    """The system as the kernels read it, with one group for each member of `batch`."""
    parts: list[Any] = list(system)
    for i, part in enumerate(parts):
        if part is not None:
            parts[i] = _new_tuple(Part, (to_groups(part[0], RANKS[i] + 1, batch), part[1]))
    return _new_tuple(System, parts)


def align(parts: Sequence[Part], rank: int) -> tuple[list[Array], Any]:
    """Give parts one index. Returns their tables, each with K or 1 rows, and that index."""
    varying = [part for part in parts if varies(part, rank)]
    if len(varying) < 2:
        return [part.values for part in parts], varying[0].index if varying else None
    if any([part.index is None for part in varying]):
        return [every_step(part, rank) for part in parts], None
    index: Any = 0
    for part in varying:
        codes = index * part.values.shape[-rank - 1] + part.index
        _, examples, index = np.unique(codes, return_index=True, return_inverse=True)
    tables = [
        part.values.take(part.index[examples], -rank - 1) if varies(part, rank) else part.values
        for part in parts
    ]
    return tables, index


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square blocks (..., n_i, n_i) along a diagonal; their leading axes broadcast."""
    size = sum([block.shape[-1] for block in blocks])
    joined = np.zeros((*common_shape([block.shape[:-2] for block in blocks]), size, size))
    stop = 0
    for block in blocks:
        start, stop = stop, stop + block.shape[-1]
        joined[..., start:stop, start:stop] = block
    return joined


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Blocks (..., n_i) joined along their last axis; the others broadcast."""
    leading = common_shape([block.shape[:-1] for block in blocks])
    joined = np.empty((*leading, sum([block.shape[-1] for block in blocks])))
    stop = 0
    for block in blocks:
        start, stop = stop, stop + block.shape[-1]
        joined[..., start:stop] = block
    return joined


def combine(parts: Sequence[Part], rank: int, join: Any) -> Part:
    """Apply `join` to the list of the parts' values, step by step."""
    tables, index = align(parts, rank)
    return Part(join(tables), index)


def add(parts: Sequence[Part | None], rank: int) -> Part | None:
    """The sum of parts, where None stands for zero."""
    present = [part for part in parts if part is not None]
    return combine(present, rank, sum) if present else None


def or_zeros(offset: Part | None, size: int) -> Part:
    """An offset, with zeros in the place of None."""
    return offset or Part(np.zeros((1, size)))


def superpose(systems: Sequence[System]) -> System:
    """The system whose state is the states of all, and whose output is the sum of theirs."""
    b = None
    if any([system.b is not None for system in systems]):
        offsets = [or_zeros(system.b, system.A.values.shape[-1]) for system in systems]
        b = combine(offsets, 1, side_by_side)
    return System(
        combine([system.A for system in systems], 2, block_diagonal),
        combine([system.Q for system in systems], 2, block_diagonal),
        combine([system.C for system in systems], 2, side_by_side),
        combine([system.R for system in systems], 2, sum),
        b,
        add([system.d for system in systems], 1),
    )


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
        mean, cov = to_groups(self.mean, 1, batch), to_groups(self.cov, 2, batch)
        return Start(mean, cov, self.diffuse)


@functools.lru_cache(16)
def diffuse_start(size: int) -> Start:
    """Nothing is known about any state. Models share the result, which is read-only."""
    start = Start(np.zeros(size), np.zeros((size, size)), np.arange(size))
    for array in start:
        array.setflags(write=False)
    return start


def join_starts(starts: Sequence[Start]) -> Start:
    """Independent starts as one, for the state that `superpose` makes."""
    positions, size = [], 0
    for start in starts:
        positions.append(start.diffuse + size)
        size += start.mean.shape[-1]
    return Start(
        side_by_side([start.mean for start in starts]),
        block_diagonal([start.cov for start in starts]),
        np.concatenate(positions),
    )


def stationary_start(system: System) -> Start:
    """The distribution that a batched system's transition leaves as it is, if there is one."""
    if varies(system.A, 2) or varies(system.Q, 2) or varies(system.b, 1):
        raise ValueError("a stationary initial_state_prior needs a transition that does not vary")
    check_stable(system.A.values[..., 0, :, :])
    return solve_stationary(system)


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


def solve_stationary(system: System) -> Start:
    """Solve m = A m + b and P = A P A' + Q for a batched system that is constant and stable."""
    A, Q, b = system.A.values[..., 0, :, :], system.Q.values[..., 0, :, :], system.b
    n = A.shape[-1]
    batch = common_shape([A.shape[:-2], Q.shape[:-2]])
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
