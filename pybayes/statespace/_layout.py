"""From sample and batch axes that broadcast to the kernels' groups and series, and back."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import pybayes.statespace._parts as parts
from pybayes._core.types import Array
from pybayes.statespace._parts import Batch


class Layout:
    """Sorts the leading axes of a computation into those of groups and those of series.

    Parameters
    ----------
    shape : tuple
        The leading axes of the means.
    distinct : tuple
        Broadcasts to `shape`. Along its axes of length 1, series share their covariances.
    """

    def __init__(self, shape: Batch, distinct: Batch) -> None:
        self.shape = shape
        self.batch = (1,) * (len(shape) - len(distinct)) + distinct if all(shape) else shape
        grouped = [axis for axis, length in enumerate(self.batch) if length != 1]
        self._order = grouped + [axis for axis, length in enumerate(self.batch) if length == 1]
        self._sorted_shape = tuple([shape[axis] for axis in self._order])
        self.groups = math.prod(self.batch)
        self.series = math.prod(self._sorted_shape[len(grouped) :])

    def to_series(self, array: Array, rank: int) -> Array:
        """Arrange an array with `rank` axes of its own as (G, S, ...), without a copy if it can."""
        event = array.shape[array.ndim - rank :]
        if array.shape != self.shape + event:
            array = np.broadcast_to(array, self.shape + event)
        array = array.transpose(*self._order, *range(len(self.shape), array.ndim))
        return array.reshape(self.groups, self.series, *event)

    def to_groups(self, array: Any, rank: int) -> Any:
        """Arrange an array that all series of a group share as (G or 1, ...)."""
        return parts.to_groups(array, rank, self.batch)

    def from_series(self, array: Array) -> Array:
        """Undo `to_series`."""
        array = array.reshape(self._sorted_shape + array.shape[2:])
        axes = sorted(range(len(self.shape)), key=self._order.__getitem__)
        return np.asarray(array.transpose([*axes, *range(len(axes), array.ndim)]), order="C")

    def from_groups(self, array: Array, shape: Batch) -> Array:
        """Turn (G, ...) into (*shape, ...), where `shape` takes in every axis of groups."""
        event = array.shape[1:]
        if self.groups == 0:
            return np.full(shape + event, np.nan)
        array = array.reshape(self.batch[len(self.batch) - len(shape) :] + event)
        if array.shape != shape + event:
            return np.broadcast_to(array, shape + event).copy()
        return np.asarray(array, order="C")


def distinct_axes(gaps: Any, rank: int) -> Any:
    """Cut each leading axis along which the boolean array `gaps` is the same to length 1."""
    for axis in range(gaps.ndim - rank):
        if gaps.shape[axis] > 1:
            first = gaps.take([0], axis)
            # The second is compared alone first, since it usually settles the matter.
            if (gaps.take([1], axis) == first).all() and (gaps == first).all():
                gaps = first
    return gaps
