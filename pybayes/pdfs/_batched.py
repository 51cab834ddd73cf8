"""Bases of the built-in densities, which are written once, for a whole cloud.

A subclass supplies ``_draws`` and ``_logs``, and ``_part_logs`` if it knows its marginals.
Their arguments are trusted and their results are new contiguous arrays. The scalar
methods are the case of one row. Where a user's subclass overrides a scalar method, the cloud goes
through that override row by row instead.
"""

from __future__ import annotations

from typing import Any

from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
from pybayes._core.types import Array
from pybayes.pdfs.base import CPdf, Pdf


class BatchedCPdf(CPdf):
    """A conditional density with vectorised drawing and evaluation."""

    __slots__ = ()

    def sample(self, cond: ArrayLike | None = None, rng: Any = None) -> Array:
        """Draw one x given `cond`, shape (dim,); `rng` is a seed or a Generator."""
        draws = self._draws(_densities.as_row(self._check_cond(cond)), arrays.as_generator(rng))
        return _densities.get_row(draws, 0)

    def eval_log(self, x: ArrayLike, cond: ArrayLike | None = None) -> float:
        """Return log p(x | cond); -inf outside the support."""
        xs = _densities.as_row(self._check_x(x))
        return self._logs(xs, _densities.as_row(self._check_cond(cond))).item()

    def _draws(self, conds: Array, rng: Generator) -> Array:
        """One draw for each of `conds` (N, cond_dim), (N, dim)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement sample()")

    def _logs(self, xs: Array, conds: Array) -> Array:
        """The log densities, (N,), of `xs` (N or 1, dim) given `conds` (N or 1, cond_dim)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement eval_log()")

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        """As `_logs`, for the columns of `xs` that are not NaN; some are, and some are not."""
        raise self._cannot_drop(xs)

    def _draw_rows(self, conds: Array, rng: Generator) -> Array:
        if self._replaces("sample", _CPDF_SAMPLE):
            return CPdf._draw_rows(self, conds, rng)
        return self._draws(conds, rng)

    def _score_rows(self, xs: Array, conds: Array) -> Array:
        if self._replaces("eval_log", _CPDF_EVAL_LOG):
            return CPdf._score_rows(self, xs, conds)
        return self._logs(xs, conds)

    def _score_part(self, xs: Array, conds: Array) -> Array:
        if self._replaces("eval_log", _CPDF_EVAL_LOG):
            raise self._cannot_drop(xs)
        return self._part_logs(xs, conds)


class BatchedPdf(Pdf):
    """An unconditional density with vectorised drawing and evaluation."""

    __slots__ = ()

    def sample(self, cond: ArrayLike | None = None, rng: Any = None) -> Array:
        """Draw one x, shape (dim,); `rng` is a seed or a Generator, and `cond` is ignored."""
        return _densities.get_row(self._draws(1, arrays.as_generator(rng)), 0)

    def eval_log(self, x: ArrayLike, cond: ArrayLike | None = None) -> float:
        """Return log p(x), -inf outside the support; `cond` is ignored."""
        return self._log(self._check_x(x))

    def _draws(self, count: int, rng: Generator) -> Array:
        """Independent draws, (count, dim)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement sample()")

    def _logs(self, xs: Array) -> Array:
        """The log densities, (N,), of `xs` (N, dim)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement eval_log()")

    def _log(self, x: Array) -> float:
        return self._logs(_densities.as_row(x)).item()

    def _part_logs(self, xs: Array) -> Array:
        """As `_logs`, for the columns of `xs` that are not NaN; some are, and some are not."""
        raise self._cannot_drop(xs)

    def _draw_rows(self, conds: Array, rng: Generator) -> Array:
        if self._replaces("sample", _PDF_SAMPLE):
            return CPdf._draw_rows(self, conds, rng)
        return self._draws(len(conds), rng)

    def _score_rows(self, xs: Array, conds: Array) -> Array:
        if self._replaces("eval_log", _PDF_EVAL_LOG):
            logs = CPdf._score_rows(self, xs, rows.NO_COND)
        else:
            logs = self._logs(xs)
        return rows.spread(logs, _densities.paired_rows(xs, conds))

    def _score_part(self, xs: Array, conds: Array) -> Array:
        if self._replaces("eval_log", _PDF_EVAL_LOG):
            raise self._cannot_drop(xs)
        return rows.spread(self._part_logs(xs), _densities.paired_rows(xs, conds))


_CPDF_SAMPLE, _CPDF_EVAL_LOG = vars(BatchedCPdf)["sample"], vars(BatchedCPdf)["eval_log"]
_PDF_SAMPLE, _PDF_EVAL_LOG = vars(BatchedPdf)["sample"], vars(BatchedPdf)["eval_log"]
