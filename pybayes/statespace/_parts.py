"""Systems with batch axes, and putting them together. Nothing here checks its arguments.

A *batched* `System` is one whose parts have values of shape (*batch, K, ...), each with any batch
axes that broadcast with the others', or none. `flatten` turns it into what the kernels read.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pybayes._core.types import Array, Part, System

Batch = tuple[int, ...]

RANKS = (2, 2, 2, 2, 1, 1)  # the axes of one value, for each field of a System


def diagonal(*entries: Any) -> Part:
    """The constant diagonal matrix with these entries, each a number or a batch of them."""
    size = len(entries)
    values = np.zeros((*np.broadcast(0, *entries).shape, 1, size, size))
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
    own, event = array.shape[:split], array.shape[split:]
    if math.prod(own) == 1:
        return np.ascontiguousarray(array.reshape(1, *event))
    if own != batch:
        array = np.broadcast_to(array, batch + event)
    return np.ascontiguousarray(array.reshape(math.prod(batch), *event))


def flatten(system: System, batch: Batch) -> System:
    """The system as the kernels read it, with one group for each member of `batch`."""
    return System._make(
        [
            part and Part(to_groups(part.values, rank + 1, batch), part.index)
            for part, rank in zip(system, RANKS, strict=True)
        ]
    )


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
    joined = np.zeros((*np.broadcast_shapes(*[block.shape[:-2] for block in blocks]), size, size))
    stop = 0
    for block in blocks:
        start, stop = stop, stop + block.shape[-1]
        joined[..., start:stop, start:stop] = block
    return joined


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Blocks (..., n_i) joined along their last axis; the others broadcast."""
    leading = np.broadcast_shapes(*[block.shape[:-1] for block in blocks])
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
