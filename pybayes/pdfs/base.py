"""The interface of every density, and the bases of those that are written for a whole cloud."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
from pybayes._core.overrides import overrides
from pybayes._core.state import Saveable
from pybayes._core.types import Array
from pybayes.pdfs.rv import RV, RVComp, anonymous

RVLike: TypeAlias = "RV | RVComp | Iterable[RVComp] | None"

_DEFINED_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE


def _as_rv(rv: RVLike, dimension: int, name: str) -> RV:
    if rv is None:
        return anonymous(dimension)
    variable = rv if isinstance(rv, RV) else RV(rv)
    if variable.dimension != dimension:
        raise ValueError(f"{name} must have dimension {dimension}, got {variable.dimension}")
    return variable


def _is_in_c(pdf: Any, name: str) -> bool:
    """Tell whether a method can be called without Python's calling protocol."""
    cls = type(pdf)
    return not cls.__flags__ & _DEFINED_AT_RUN_TIME and not overrides(pdf, cls, (name,))


class CPdf(Saveable):
    """A conditional density p(x | cond).

    A subclass calls ``_set_rvs`` in its constructor, and needs only `sample` and `eval_log` to
    work in every filter. One that also overrides `sample_many` and `eval_log_many` is called
    once for a whole cloud of particles.

    Attributes
    ----------
    rv, cond_rv : RV
        The random variables of x and of the condition.
    """

    __slots__ = ("_cond_rv", "_rv")

    @property
    def rv(self) -> RV:
        with contextlib.suppress(AttributeError):
            if self._rv is not None:  # an unset field is None when compiled
                return self._rv
        raise AttributeError(*self._unset().args)

    @rv.setter
    def rv(self, value: RVLike) -> None:
        self._rv = value if isinstance(value, RV) else RV(() if value is None else value)

    @property
    def cond_rv(self) -> RV:
        with contextlib.suppress(AttributeError):
            if self._cond_rv is not None:
                return self._cond_rv
        if isinstance(self, Pdf):
            return RV()
        raise AttributeError(*self._unset().args)

    @cond_rv.setter
    def cond_rv(self, value: RVLike) -> None:
        self._cond_rv = value if isinstance(value, RV) else RV(() if value is None else value)

    def shape(self) -> int:
        """Return the number of coordinates of x."""
        try:
            return self._rv.dimension
        except AttributeError:
            raise self._unset() from None

    def cond_shape(self) -> int:
        """Return the number of coordinates of the condition."""
        try:
            return self._cond_rv.dimension
        except AttributeError:
            raise self._unset() from None

    def mean(self, cond: ArrayLike | None = None) -> Array:
        """Return E[x | cond], shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement mean()")

    def variance(self, cond: ArrayLike | None = None) -> Array:
        """Return the variance of each coordinate given `cond`, shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement variance()")

    def eval_log(self, x: ArrayLike, cond: ArrayLike | None = None) -> float:
        """Return log p(x | cond); -inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} does not implement eval_log()")

    def sample(self, cond: ArrayLike | None = None) -> Array:
        """Draw one x given `cond`, shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement sample()")

    def samples(self, n: int, cond: ArrayLike | None = None, rng: Any = None) -> Array:
        """Draw `n` independent x given one `cond`, shape (n, dim)."""
        count, generator = arrays.as_count(n, 0, "n"), arrays.as_generator(rng)
        one = self._check_cond(cond).reshape(1, -1) if self.cond_shape() else rows.NO_COND
        return self._draw(rows.spread(one, count), generator)

    def sample_many(self, conds: ArrayLike, rng: Any = None) -> Array:
        """Draw one x for each condition.

        Parameters
        ----------
        conds : array_like, (N, cond_dim)
            Scalar conditions may be 1-D.
        rng : seed or Generator, optional
            By default the stream that ``np.random.seed`` sets.

        Returns
        -------
        ndarray, (N, dim)
        """
        checked = rows.as_cond_rows(conds, self.cond_shape(), False)
        return self._draw_rows(checked, arrays.as_generator(rng))

    def eval_log_many(self, xs: ArrayLike, conds: ArrayLike | None = None) -> Array:
        """Return log p(xs[i] | conds[i]) for each i.

        Parameters
        ----------
        xs : array_like, (N, dim) or (dim,)
        conds : array_like, (N, cond_dim) or (cond_dim,), optional
            A single x goes with every condition, and a single condition with every x. Scalars
            may be 1-D.

        Returns
        -------
        ndarray, (N,)
        """
        points = rows.as_rows(xs, self.shape(), "xs", True)
        checked = rows.as_cond_rows(conds, self.cond_shape(), True)
        if len(points) != len(checked) and len(points) != 1 and len(checked) != 1:
            raise ValueError(
                "xs and conds must have as many rows, or one of them a single row; "
                f"got shapes {points.shape} and {checked.shape}"
            )
        return self._log_rows(points, checked)

    # What filters and compound densities call. These trust their arguments to be finite,
    # contiguous and of the right width, never write to them, honour every override, and return
    # a new contiguous array.

    def _draw(self, conds: Array, rng: Generator) -> Array:
        """`sample_many` for `conds` (N, cond_dim)."""
        if not overrides(self, CPdf, ("sample_many",)):
            return self._draw_rows(conds, rng)
        pdf: Any = self  # untyped, so that an override is called with these arguments alone
        if streams.method_takes_rng(self, "sample_many"):
            draws = pdf.sample_many(conds.copy(), rng=rng)
        else:
            with streams.global_stream_from(rng):
                draws = pdf.sample_many(conds.copy())
        return rows.as_draws(draws, len(conds), self.shape(), self._result_of("sample_many"))

    def _log_density(self, xs: Array, conds: Array) -> Array:
        """`eval_log_many` for `xs` (N or 1, dim) and `conds` (N or 1, cond_dim)."""
        if not overrides(self, CPdf, ("eval_log_many",)):
            return self._log_rows(xs, conds)
        pdf: Any = self
        count = _densities.paired_rows(xs, conds)
        # Full arrays, so that an override need not think about broadcasting.
        given = rows.spread(conds, count).copy() if self.cond_shape() else None
        logs = pdf.eval_log_many(rows.spread(xs, count).copy(), given)
        return rows.as_log_densities(logs, count, self._result_of("eval_log_many"))

    def _log_marginal(self, xs: Array, conds: Array) -> Array:
        """`_log_density` of the columns that are not NaN, which are the same in every row.

        It is 0 if all are NaN. If only some are, and this density has no known marginals, that is
        a ValueError.
        """
        if _numpy.all_finite(xs):
            return self._log_density(xs, conds)
        count = _densities.paired_rows(xs, conds)
        seen = len(rows.seen_columns(xs)) if count else 0
        if seen == 0:
            return np.zeros(count)
        if seen == self.shape():
            return self._log_density(xs, conds)
        return self._log_part(xs, conds)

    # Their defaults, by the scalar methods.

    def _draw_rows(self, conds: Array, rng: Generator) -> Array:
        pdf: Any = self
        size, conditional, name = self.shape(), self.cond_shape() > 0, self._result_of("sample")
        takes_rng, in_c = streams.method_takes_rng(self, "sample"), _is_in_c(self, "sample")
        draws = np.empty((len(conds), size))
        with contextlib.nullcontext() if takes_rng else streams.global_stream_from(rng):
            for i in range(len(conds)):
                cond = _densities.get_row(conds, i) if conditional else None
                if takes_rng:
                    draw = pdf.sample(cond, rng=rng)
                else:
                    draw = self.sample(cond) if in_c else pdf.sample(cond)
                _densities.set_row(draws, i, arrays.as_vector(draw, size, name))
        return draws

    def _log_rows(self, xs: Array, conds: Array) -> Array:
        pdf: Any = self
        conditional, name = self.cond_shape() > 0, self._result_of("eval_log")
        in_c = _is_in_c(self, "eval_log")
        logs = []
        for i in range(_densities.paired_rows(xs, conds)):
            x = _densities.get_row(xs, i)
            cond = _densities.get_row(conds, i) if conditional else None
            if in_c:
                logs.append(self.eval_log(x, cond))
            else:
                logs.append(rows.as_log_density(pdf.eval_log(x, cond), name))
        return rows.as_log_densities(np.array(logs), len(logs), name)

    def _log_part(self, xs: Array, conds: Array) -> Array:
        raise self._cannot_drop(xs)

    def _kernel_form(self) -> tuple[Any, ...] | None:
        """This density as `_bootstrap.sweep` takes it, if it has such a form."""
        return None

    def _angle_positions(self) -> list[int]:
        """The coordinates of [x, cond] that are known to be angles."""
        return []

    def _cannot_drop(self, xs: Array) -> ValueError:
        return ValueError(
            f"{type(self).__name__} cannot drop the missing coordinates "
            f"{np.flatnonzero(np.isnan(xs[0])).tolist()} of an observation: give all coordinates "
            "or none, or use a ProdCPdf with a factor for each part that may be missing"
        )

    def _result_of(self, method: str) -> str:
        return f"the result of {type(self).__name__}.{method}()"

    def _unset(self) -> NotImplementedError:
        name = type(self).__name__
        return NotImplementedError(f"{name} has no shape: its constructor must call _set_rvs()")

    def _set_rvs(self, shape: int, rv: RVLike, cond_shape: int, cond_rv: RVLike) -> None:
        """Set `rv` and `cond_rv`, checking their dimensions; None makes an anonymous one."""
        variable = _as_rv(rv, arrays.as_count(shape, 1, "shape"), "rv")
        self._cond_rv = _as_rv(cond_rv, arrays.as_count(cond_shape, 0, "cond_shape"), "cond_rv")
        self._rv = variable

    def _check_x(self, x: ArrayLike) -> Array:
        """Return `x` as a finite vector of this density's size, or raise."""
        return arrays.as_vector(x, self.shape(), "x")

    def _check_cond(self, cond: ArrayLike | None) -> Array:
        """Return `cond` as a finite vector of the condition's size, or raise."""
        return arrays.as_condition(cond, self.cond_shape(), "cond")

    def __getstate__(self) -> dict[str, Any]:
        rvs = {"rv": getattr(self, "rv", None), "cond_rv": getattr(self, "cond_rv", None)}
        return {**super().__getstate__(), **rvs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("rv", "cond_rv"):
            if state[name] is not None:
                setattr(self, name, state[name])


class Pdf(CPdf):
    """An unconditional density p(x). A subclass calls ``_set_rv`` in its constructor."""

    __slots__ = ()

    def cond_shape(self) -> int:
        """Return 0: there is no condition."""
        return 0

    def _set_rv(self, shape: int, rv: RVLike) -> None:
        """Set `rv`, checking its dimension; None makes an anonymous one."""
        self._set_rvs(shape, rv, 0, None)


class BatchedCPdf(CPdf):
    """Base of the built-in conditional densities, which are written once, for a whole cloud.

    A subclass supplies ``_draws`` and ``_logs``, and ``_part_logs`` if it knows its marginals.
    Their arguments are trusted and their results are new contiguous arrays. The scalar methods are
    the case of one row. Where a user overrides one, the cloud goes through it row by row instead.
    """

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
        if overrides(self, BatchedCPdf, ("sample",)):
            return CPdf._draw_rows(self, conds, rng)
        return self._draws(conds, rng)

    def _log_rows(self, xs: Array, conds: Array) -> Array:
        if overrides(self, BatchedCPdf, ("eval_log",)):
            return CPdf._log_rows(self, xs, conds)
        return self._logs(xs, conds)

    def _log_part(self, xs: Array, conds: Array) -> Array:
        if overrides(self, BatchedCPdf, ("eval_log", "eval_log_many")):
            raise self._cannot_drop(xs)
        return self._part_logs(xs, conds)


class BatchedPdf(Pdf):
    """As `BatchedCPdf`, for the unconditional densities."""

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
        if overrides(self, BatchedPdf, ("sample",)):
            return CPdf._draw_rows(self, conds, rng)
        return self._draws(len(conds), rng)

    def _log_rows(self, xs: Array, conds: Array) -> Array:
        if overrides(self, BatchedPdf, ("eval_log",)):
            logs = CPdf._log_rows(self, xs, rows.NO_COND)
        else:
            logs = self._logs(xs)
        return rows.spread(logs, _densities.paired_rows(xs, conds))

    def _log_part(self, xs: Array, conds: Array) -> Array:
        if overrides(self, BatchedPdf, ("eval_log", "eval_log_many")):
            raise self._cannot_drop(xs)
        return rows.spread(self._part_logs(xs), _densities.paired_rows(xs, conds))
