"""Reading a model's arguments: matrices, noises and priors, with batch axes and in time."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.statespace.systems as systems
import pybayes.wrappers._numpy as _numpy
from pybayes._core.arrays import PerStep, Shape
from pybayes._core.types import Array, Part
from pybayes.pdfs.gauss import GaussPdf
from pybayes.statespace.systems import Batch

# For each argument that may have batch axes, how many other axes it has; None for a Gaussian.
Ranks = dict[str, int | None]

_IMMUTABLE = frozenset([type(None), bool, int, float, str, np.float64])


def frozen(value: Any) -> Any:
    """A copy of an argument that later edits to the caller's own cannot reach."""
    if type(value) in _IMMUTABLE:
        return value
    if type(value) is np.ndarray:
        if value.flags.writeable or value.base is not None:
            value = value.copy()
            value.setflags(write=False)
        return value
    if isinstance(value, PerStep):
        return PerStep(frozen(value.array), value.index)
    if isinstance(value, (list, tuple)):
        items = [frozen(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, GaussPdf) or hasattr(value, "__array__"):
        return copy.deepcopy(value)
    return value


def batched(value: Any, event: Shape, name: str) -> Array:
    """Convert to a finite array (*batch, *event)."""
    array = _numpy.contiguous(arrays.as_floats(value, name))
    shape, rank = array.shape, len(event)
    fits = len(shape) >= rank
    for axis in range(1, rank + 1):
        fits = fits and (isinstance(event[-axis], str) or event[-axis] == shape[-axis])
    if not fits:
        wanted = ", ".join(map(str, event))
        raise ValueError(f"{name} must have shape (..., {wanted}), got {array.shape}")
    arrays.check_finite(array, name)
    return array


def scale(value: Any, name: str) -> Any:
    """Convert to a standard deviation, or a read-only batch of them."""
    if isinstance(value, (float, int)) and 0 <= value <= 1e154:
        return np.float64(value)
    array = batched(value, (), name)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min()}")
    if (array > 1e154).any():
        raise ValueError(f"{name} is too large to be squared, got {array.max()}")
    return frozen(array)


def broadcast(shapes: dict[str, Batch]) -> Batch:
    """The shape to which the named batch shapes broadcast."""
    if not shapes:
        return ()
    try:
        return systems.common_shape(list(shapes.values()))
    except ValueError:
        listed = ", ".join([f"{name} has {shape}" for name, shape in shapes.items() if shape])
        raise ValueError(f"batch shapes do not broadcast: {listed}") from None


def as_shape(value: Any, name: str) -> Batch:
    """Convert a length, or a sequence of lengths, to a shape."""
    return tuple(
        [arrays.as_count(length, 0, name) for length in (value if np.ndim(value) else [value])]
    )


def as_mask(value: Any, steps: int) -> Any:
    """Convert to None or a boolean array (..., steps)."""
    if value is None:
        return None
    mask = np.asarray(value)
    if mask.dtype != bool:
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"mask must hold True or False, got other {mask.dtype} values")
        mask = mask.astype(bool)
    if mask.shape[-1:] != (steps,):
        raise ValueError(f"mask must have shape (..., {steps}), got {mask.shape}")
    return mask


def as_series(value: Any, steps: int, size: int, name: str) -> Array:
    """Convert to (..., steps, size), unchecked for infinity; a lone scalar series may be 1-D."""
    array = _numpy.contiguous(arrays.as_floats(value, name))
    if size == 1 and array.shape == (steps,):
        return array[:, None]
    if array.shape[-2:] != (steps, size):
        raise ValueError(f"{name} must have shape (..., {steps}, {size}), got {array.shape}")
    return array


def as_source(seed: Any, rng: Any) -> np.random.Generator:
    """Convert whichever of the two was given to a generator."""
    if seed is not None and rng is not None:
        raise TypeError("give seed or rng, not both")
    return arrays.as_generator(seed if rng is None else rng)


def moments_of(value: Any, name: str) -> tuple[Any, Any]:
    """The mean and the covariance of a Gaussian argument, unchecked."""
    if isinstance(value, GaussPdf):
        return value.mu, value.R
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise TypeError(f"{name} must be a GaussPdf or a (mean, cov) pair, got {value!r}")
    return value[0], value[1]


class Steps:
    """The steps ``first : first + count``, asked of a model whose own steps are `own`."""

    def __init__(self, first: int, count: int, own: range) -> None:
        self.first, self.count, self.own = first, count, own

    def rows(self, length: int, name: str) -> slice:
        """Find them in a table over time.

        One with a row for each of the model's own steps holds those. Any other starts at step 0.
        """
        origin = self.own.start if length == len(self.own) else 0
        if not origin <= self.first <= origin + length - self.count:
            raise ValueError(
                f"{name} has {length} steps, from step {origin} on, but steps {self.first} to "
                f"{self.first + self.count - 1} are needed"
            )
        return slice(self.first - origin, self.first - origin + self.count)

    def evaluate(self, function: Any) -> list[Any]:
        """Call a function of the step. It may hand out one array again and again, edited."""
        return [frozen(function(step)) for step in range(self.first, self.first + self.count)]


def _stacked(values: list[Any], event: Shape, steps: Steps, name: str) -> PerStep:
    """The values that a callable gave, as a table in which each distinct one appears once."""
    positions: dict[tuple[Batch, bytes], int] = {}
    table: list[Array] = []
    index = []
    for step, value in enumerate(values, steps.first):
        array = arrays.as_floats(value, f"{name} at step {step}")
        key = array.shape, array.tobytes()
        if key not in positions:
            positions[key] = len(table)
            table.append(batched(array, event, f"{name} at step {step}"))
            event = table[0].shape[-len(event) :]
        index.append(positions[key])
    shape = broadcast({f"{name} of shape {array.shape}": array.shape for array in table})
    return PerStep([np.broadcast_to(array, shape) for array in table], index)


def _part(table: Array, index: Any, rank: int) -> Part:
    values = np.ascontiguousarray(np.moveaxis(table, 0, -rank - 1))
    return Part(values, index if len(table) > 1 else None)


def as_part(value: Any, event: Shape, steps: Steps, name: str) -> Part:
    """Convert an array, a `PerStep` or a function of the step to a batched part."""
    rank = len(event)
    if callable(value):
        value = _stacked(steps.evaluate(value), event, steps, name)
        return _part(value.array, value.index, rank)
    if not isinstance(value, PerStep):
        array = batched(value, event, name)
        return Part(array[..., None, :] if rank == 1 else array[..., None, :, :])
    rows = steps.rows(len(value), name)
    if value.index is None:
        return _part(batched(value.array[rows], ("T", *event), name), None, rank)
    return _part(batched(value.array, ("K", *event), name), value.index[rows], rank)


def as_noise(value: Any, size: int, steps: Steps, name: str) -> tuple[Part | None, Part]:
    """Convert a noise to its mean, which is None if it is a plain zero, and its covariance."""
    mean_name, cov_name = f"the mean of {name}", f"the covariance of {name}"
    if callable(value):
        pairs = steps.evaluate(lambda step: moments_of(value(step), f"what {name} returns"))
        means = _stacked([pair[0] for pair in pairs], (size,), steps, mean_name)
        covs = _stacked([pair[1] for pair in pairs], (size, size), steps, cov_name)
        mean, cov = _part(means.array, means.index, 1), _part(covs.array, covs.index, 2)
    else:
        pair = moments_of(value, name)
        cov = as_part(pair[1], (size, size), steps, cov_name)
        mean = as_part(pair[0], (size,), steps, mean_name)
    constant = cov.values.shape[-3] == 1
    arrays.check_covariance(cov.values[..., 0, :, :] if constant else cov.values, cov_name)
    return (mean if mean.values.ndim > 2 or np.count_nonzero(mean.values) else None), cov


def as_gaussian(value: Any, size: int, name: str) -> tuple[Array, Array]:
    """Convert to a mean (*batch, size) and a covariance (*batch, size, size)."""
    mean, cov = moments_of(value, name)
    mean = batched(mean, (size,), f"the mean of {name}")
    cov = batched(cov, (size, size), f"the covariance of {name}")
    arrays.check_covariance(cov, f"the covariance of {name}")
    return mean, cov


class Selection:
    """Picks members of a batch out of each argument of a model."""

    def __init__(self, batch: Batch, positions: Any) -> None:
        self.batch, self.positions = batch, positions

    def of_array(self, array: Any, rank: int) -> Any:
        event = array.shape[array.ndim - rank :]
        own = array.shape[: array.ndim - rank]
        if not systems.broadcasts_to(own, self.batch):  # then the model has replaced this argument
            array = array[(0,) * len(own)]
        if self.batch and array.ndim == rank:
            return array
        members = np.broadcast_to(array, self.batch + event)
        if not self.batch:
            return np.broadcast_to(members, self.positions.shape + event)
        return members[np.unravel_index(self.positions, self.batch)]

    def of(self, value: Any, rank: int | None) -> Any:
        """Select from a value with `rank` axes of its own; None stands for a Gaussian."""
        if value is None or isinstance(value, (str, GaussPdf)):
            return value
        if callable(value):
            return _SelectedFunction(self, value, rank)
        if rank is None:
            return self.of(value[0], 1), self.of(value[1], 2)
        if isinstance(value, PerStep):
            table = self.of_array(np.moveaxis(value.array, 0, -rank - 1), rank + 1)
            return PerStep(np.moveaxis(table, -rank - 1, 0), value.index)
        return self.of_array(np.atleast_1d(value) if rank else np.asarray(value), rank)


class _SelectedFunction:
    def __init__(self, selection: Selection, function: Any, rank: int | None) -> None:
        self.selection, self.function, self.rank = selection, function, rank

    def __call__(self, step: int) -> Any:
        return self.selection.of(self.function(step), self.rank)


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
        if not self.shape:
            return array[None, None]
        event = array.shape[array.ndim - rank :]
        if array.shape != self.shape + event:
            array = np.broadcast_to(array, self.shape + event)
        array = array.transpose(*self._order, *range(len(self.shape), array.ndim))
        return array.reshape(self.groups, self.series, *event)

    def to_groups(self, array: Any, rank: int) -> Any:
        """Arrange an array that all series of a group share as (G or 1, ...)."""
        return systems.to_groups(array, rank, self.batch)

    def from_series(self, array: Array) -> Array:
        """Undo `to_series`."""
        if not self.shape:
            return np.asarray(array[0, 0, ...], order="C")
        array = array.reshape(self._sorted_shape + array.shape[2:])
        axes = sorted(range(len(self.shape)), key=self._order.__getitem__)
        return np.asarray(array.transpose([*axes, *range(len(axes), array.ndim)]), order="C")

    def from_groups(self, array: Array, shape: Batch) -> Array:
        """Turn (G, ...) into (*shape, ...), where `shape` takes in every axis of groups."""
        if not self.shape:
            return np.asarray(array[0, ...], order="C")
        event = array.shape[1:]
        if self.groups == 0:
            return np.full(shape + event, np.nan)
        array = array.reshape(self.batch[len(self.batch) - len(shape) :] + event)
        if array.shape != shape + event:
            return np.broadcast_to(array, shape + event).copy()
        return np.asarray(array, order="C")


_ONE_SERIES = Layout((), ())


def _distinct_axes(gaps: Any, rank: int) -> Any:
    """Cut each leading axis along which the boolean array `gaps` is the same to length 1."""
    for axis in range(gaps.ndim - rank):
        if gaps.shape[axis] > 1:
            first = gaps.take([0], axis)
            # The second is compared alone first, since it usually settles the matter.
            if (gaps.take([1], axis) == first).all() and (gaps == first).all():
                gaps = first
    return gaps


class Data:
    """Checked series, arranged for the kernels.

    `cov_shape` has the leading axes of the covariances that go back to the caller.
    """

    def __init__(self, layout: Layout, ys: Array, mask: Any, cov_shape: Batch) -> None:
        self.layout, self.ys, self.mask, self.cov_shape = layout, ys, mask, cov_shape


def as_data(x: Array, mask: Any, batch: Batch, draws: Batch, name: str) -> Data:
    """Check series and find which share their gaps; `draws` are further leading axes."""
    if x.ndim == 2 and mask is None and not batch and not draws:
        arrays.check_not_infinite(x, name)
        return Data(_ONE_SERIES, x[None, None], None, ())
    shapes = {"the model": batch, "mask": () if mask is None else mask.shape[:-1]}
    shape = broadcast({**shapes, name: x.shape[:-2]})
    if _numpy.any_infinite(x):
        used = x if mask is None else np.where(mask[..., None], np.nan, x)
        arrays.check_not_infinite(_numpy.contiguous(used), name)

    cov_shape = broadcast(shapes)
    if mask is not None:
        mask = _distinct_axes(mask, 1)
        shapes["mask"] = mask.shape[:-1]
    if x.ndim > 2 and not _numpy.all_finite(x):
        gaps = np.isnan(x)
        if mask is None or (gaps & ~mask[..., None]).any():
            cov_shape = shape
            if math.prod(x.shape[:-2]) > 1:
                shapes[name] = _distinct_axes(gaps, 2).shape[:-2]
    layout = Layout(draws + shape, broadcast(shapes))
    mask = None if mask is None else layout.to_groups(mask, 1)
    return Data(layout, layout.to_series(x, 2), mask, cov_shape)
