"""How particles start and move: the initial draws, and the transition density."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.pdfs._foreign as foreign
import pybayes.pdfs._rows as rows
import pybayes.wrappers._resampling as _resampling
from pybayes._core.types import Array
from pybayes.pdfs.base import CPdf

_SAMPLES: Any = CPdf.samples


def as_cpdf(value: Any, name: str) -> CPdf:
    """Return `value`, or raise if it is not a density."""
    if not isinstance(value, CPdf):
        raise TypeError(f"{name} must be a CPdf, got {value!r}")
    return value


def as_transition(value: Any, size: int, name: str) -> CPdf:
    """Return a density of `size` coordinates given as many, and perhaps a condition after them."""
    pdf = as_cpdf(value, name)
    if pdf.shape() != size or pdf.cond_shape() < size:
        raise ValueError(
            f"{name} must have shape {size} and a cond_shape of at least {size}, "
            f"got {pdf.shape()} and {pdf.cond_shape()}"
        )
    return pdf


def given(transition: CPdf, previous: Array, cond: Array) -> Array:
    """The conditions of a transition: the previous particles, and `cond` if it has room."""
    if len(cond) == 0 or transition.cond_shape() == previous.shape[1]:
        return previous
    return _resampling.join(previous, cond)


def first_draws(init_pdf: CPdf, count: int, rng: Any) -> Array:
    """The initial particles, in a new array."""
    generator = arrays.as_generator(rng)
    if not init_pdf._replaces("samples", _SAMPLES):
        return init_pdf._draw(np.empty((count, 0)), generator)
    with foreign.global_stream_from(generator):
        draws = init_pdf.samples(count)
    return rows.as_draws(draws, count, init_pdf.shape(), init_pdf._result_of("samples"))
