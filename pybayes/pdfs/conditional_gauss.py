"""Normal densities whose mean and covariance depend on a condition."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.callbacks import Callback, Function
from pybayes._core.overrides import overrides
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedCPdf, RVLike
from pybayes.pdfs.gauss import AbstractGaussPdf, GaussPdf, LogNormPdf, marginal_root, to_logarithms

_COEFFICIENTS = ("a", "b", "c", "d")  # of LinGaussCPdf


class GaussFamilyCPdf(BatchedCPdf):
    """``base_class(mean, cov)``, with the mean and covariance functions of the condition.

    A subclass supplies ``_moments``. `GaussPdf` and `LogNormPdf` go through the kernels; any
    other class is made anew for each row, since its constructor may derive things.
    """

    __slots__ = ("_base_class",)

    @property
    def base_class(self) -> type[AbstractGaussPdf]:
        """The class of the density of x once the condition is given."""
        return self._base_class

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._given(self._check_cond(cond)[None])[0].mean()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._given(self._check_cond(cond)[None])[0].variance()

    def _set_base_class(self, base_class: Any) -> None:
        if base_class is None:
            base_class = GaussPdf
        if not (isinstance(base_class, type) and issubclass(base_class, AbstractGaussPdf)):
            raise TypeError(
                f"base_class must be a subclass of AbstractGaussPdf, got {base_class!r}"
            )
        self._base_class: Any = base_class

    def _moments(self, conds: Array) -> tuple[Array, Array]:
        """Valid means (N, dim) and covariances (N, dim, dim), which must not be written to."""
        raise NotImplementedError

    def _normal_draws(self, conds: Array, rng: Generator) -> Array:
        means, covs = self._moments(conds)
        return _random.gauss(rng, means, covs)

    def _normal_logs(self, xs: Array, conds: Array) -> Array:
        means, covs = self._moments(conds)
        return _densities.gauss_log(xs, means, covs)

    def _normal_part(self, xs: Array, conds: Array) -> Array:
        seen = rows.seen_columns(xs)
        means, covs = self._moments(conds)
        covs = covs.take(seen, axis=1).take(seen, axis=2)
        return _densities.gauss_log(xs.take(seen, axis=1), means.take(seen, axis=1), covs)

    def _given(self, conds: Array) -> list[Any]:
        means, covs = self._moments(conds)
        return [self._base_class(means[i].copy(), covs[i].copy()) for i in range(len(conds))]

    def _draws(self, conds: Array, rng: Generator) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_draws(conds, rng)
        if self._base_class is LogNormPdf:
            return _densities.exp(self._normal_draws(conds, rng))
        draws = np.empty((len(conds), self.shape()))
        for i, pdf in enumerate(self._given(conds)):
            draws[i] = pdf._draw(rows.NO_COND, rng)
        return draws

    def _logs(self, xs: Array, conds: Array) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_logs(xs, conds)
        if self._base_class is LogNormPdf:
            zs, log_jacobians = to_logarithms(xs)
            return self._normal_logs(zs, conds) + log_jacobians
        return self._logs_by_row(xs, conds)

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_part(xs, conds)
        if self._base_class is LogNormPdf:
            zs, log_jacobians = to_logarithms(xs)
            return self._normal_part(zs, conds) + log_jacobians
        return self._logs_by_row(xs, conds)

    def _logs_by_row(self, xs: Array, conds: Array) -> Array:
        pdfs = self._given(conds)
        if len(pdfs) == 1:
            return pdfs[0]._log_marginal(xs, rows.NO_COND)
        xs = rows.spread(xs, len(pdfs))
        logs = [pdfs[i]._log_marginal(xs[i : i + 1], rows.NO_COND) for i in range(len(pdfs))]
        return np.array(logs).reshape(len(pdfs))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "base_class": self._base_class}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_base_class(state["base_class"])


class MLinGaussCPdf(GaussFamilyCPdf):
    r"""A normal density whose mean is linear in the condition c.

    .. math:: p(x \mid c) = \mathcal N(x; A c + b, R)

    Parameters
    ----------
    cov : array_like, (n, n)
        The covariance R, which may be singular.
    A : array_like, (n, m)
    b : array_like, (n,)
    rv, cond_rv : RV, optional
    base_class : subclass of AbstractGaussPdf, optional
        The density to use in place of `GaussPdf`, such as `LogNormPdf`.

    Attributes
    ----------
    cov, A, b : ndarray
        Each may be replaced or edited in place, keeping its shape.
    """

    __slots__ = ("_A", "_b", "_cov")

    def __init__(
        self,
        cov: ArrayLike,
        A: ArrayLike,
        b: ArrayLike,
        rv: RVLike = None,
        cond_rv: RVLike = None,
        base_class: type | None = None,
    ) -> None:
        self._set_base_class(base_class)
        self._set_parameters(cov, A, b)
        self._set_rvs(len(self._b.array), rv, self._A.array.shape[1], cond_rv)

    def _set_parameters(self, cov: ArrayLike, A: ArrayLike, b: ArrayLike) -> None:
        self._A = TrackedArray(A, ("n", "m"), "A")
        self._b = TrackedArray(b, (len(self._A.array),), "b")
        self._cov = TrackedCovariance(cov, len(self._A.array), "cov")

    @property
    def cov(self) -> Array:
        return self._cov.array

    @cov.setter
    def cov(self, value: ArrayLike) -> None:
        self._cov.assign(value)

    @property
    def A(self) -> Array:
        return self._A.array

    @A.setter
    def A(self, value: ArrayLike) -> None:
        self._A.assign(value)

    @property
    def b(self) -> Array:
        return self._b.array

    @b.setter
    def b(self, value: ArrayLike) -> None:
        self._b.assign(value)

    def _current(self) -> MLinGaussCPdf:
        """This density, or a plain one with the parameters that a subclass's properties give."""
        if not overrides(self, MLinGaussCPdf, ("cov", "A", "b")):
            return self
        return MLinGaussCPdf(self.cov, arrays.as_array(self.A, self._A.array.shape, "A"), self.b)

    def _moments(self, conds: Array) -> tuple[Array, Array]:
        pdf = self._current()
        means = _densities.affine(conds, pdf._A.checked(), pdf._b.checked())
        return means, rows.spread(pdf._cov.checked()[None], len(conds))

    def _normal_draws(self, conds: Array, rng: Generator) -> Array:
        pdf = self._current()
        return _random.linear_gauss(rng, conds, pdf._A.checked(), pdf._b.checked(), pdf._cov.root())

    def _normal_logs(self, xs: Array, conds: Array) -> Array:
        pdf = self._current()
        A, b = pdf._A.checked(), pdf._b.checked()
        return _densities.linear_gauss_log(xs, conds, A, b, pdf._cov.root())

    def _normal_part(self, xs: Array, conds: Array) -> Array:
        pdf, seen = self._current(), rows.seen_columns(xs)
        A, b = pdf._A.checked().take(seen, axis=0), pdf._b.checked()[seen]
        root = marginal_root(pdf._cov.checked(), seen)
        return _densities.linear_gauss_log(xs.take(seen, axis=1), conds, A, b, root)

    def _kernel_form(self) -> tuple[Any, ...] | None:
        if self._base_class is not GaussPdf or not rows.is_plain(self, MLinGaussCPdf):
            return None
        A, b, root = self._A.checked(), self._b.checked(), self._cov.root()
        return self.cond_shape(), None, None, A, b, root, arrays.NOTHING

    def __repr__(self) -> str:
        return f"{type(self).__name__}(cov={self.cov!r}, A={self.A!r}, b={self.b!r})"

    def __getstate__(self) -> dict[str, Any]:
        parameters = {"cov": self._cov.array, "A": self._A.array, "b": self._b.array}
        return {**super().__getstate__(), **parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_parameters(state["cov"], state["A"], state["b"])


class LinGaussCPdf(GaussFamilyCPdf):
    r"""A scalar normal density whose mean and variance are linear in a condition of two numbers.

    .. math:: p(x \mid c_1, c_2) = \mathcal N(x; a c_1 + b, c c_2 + d)

    Parameters
    ----------
    a, b, c, d : float
        Also attributes, which may be assigned. A negative variance is an error.
    rv, cond_rv : RV, optional
    base_class : subclass of AbstractGaussPdf, optional
        The density to use in place of `GaussPdf`, such as `LogNormPdf`.
    """

    __slots__ = ("a", "b", "c", "d")
    a: float
    b: float
    c: float
    d: float

    def __init__(
        self,
        a: float,
        b: float,
        c: float,
        d: float,
        rv: RVLike = None,
        cond_rv: RVLike = None,
        base_class: type | None = None,
    ) -> None:
        given = {"a": a, "b": b, "c": c, "d": d}
        rows.store(self, LinGaussCPdf, {name: rows.as_scalar(given[name], name) for name in given})
        self._set_base_class(base_class)
        self._set_rvs(1, rv, 2, cond_rv)

    def _moments(self, conds: Array) -> tuple[Array, Array]:
        means = conds[:, :1] * rows.scalar(self, "a")
        means += rows.scalar(self, "b")
        variances = conds[:, 1:, None] * rows.scalar(self, "c")
        variances += rows.scalar(self, "d")
        if not _densities.all_above(variances, 0) and variances.min() < 0:
            raise ValueError(
                f"the variance c * cond[1] + d must not be negative, got {variances.min()} "
                f"for cond {conds[variances.argmin()]}"
            )
        return means, variances

    def __repr__(self) -> str:
        return f"{type(self).__name__}(a={self.a}, b={self.b}, c={self.c}, d={self.d})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **rows.stored(self, LinGaussCPdf, _COEFFICIENTS)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows.store(self, LinGaussCPdf, {name: state[name] for name in _COEFFICIENTS})
        super().__setstate__(state)


class GaussCPdf(GaussFamilyCPdf):
    r"""A normal density whose mean and covariance are any functions of the condition c.

    .. math:: p(x \mid c) = \mathcal N(x; f(c), g(c))

    Parameters
    ----------
    shape, cond_shape : int
        The sizes n of x and m of c.
    f, g : callable
        From (m,) to n numbers and to n * n, flat or in a column or a matrix. If n is 1, either may
        return a number. They may be compiled: see :doc:`/densities`.
    rv, cond_rv : RV, optional
    base_class : subclass of AbstractGaussPdf, optional
        The density to use in place of `GaussPdf`, such as `LogNormPdf`.
    vectorized : bool
        If true, `f` and `g` take all conditions at once, (N, m), and return (N, n) and
        (N, n, n). That is far faster in a particle filter.
    """

    __slots__ = ("_f", "_g", "vectorized")

    def __init__(
        self,
        shape: int,
        cond_shape: int,
        f: Function,
        g: Function,
        rv: RVLike = None,
        cond_rv: RVLike = None,
        base_class: type | None = None,
        vectorized: bool = False,
    ) -> None:
        self._set_base_class(base_class)
        self._set_rvs(shape, rv, cond_shape, cond_rv)
        self._set_functions(f, g, vectorized)

    def _set_functions(self, f: Function, g: Function, vectorized: bool) -> None:
        n = self.shape()
        self._f: Callback = rows.callback_for(None, f, vectorized, "f", (n,))
        self._g: Callback = rows.callback_for(None, g, vectorized, "g", (n, n))
        self.vectorized = bool(vectorized)

    @property
    def f(self) -> Function:
        """The mean as a function of the condition; it may be replaced."""
        return self._f.function

    @f.setter
    def f(self, value: Function) -> None:
        self._f = rows.callback_for(None, value, self.vectorized, "f", self._f.shape)

    @property
    def g(self) -> Function:
        """The covariance as a function of the condition; it may be replaced."""
        return self._g.function

    @g.setter
    def g(self, value: Function) -> None:
        self._g = rows.callback_for(None, value, self.vectorized, "g", self._g.shape)

    def _moments(self, conds: Array) -> tuple[Array, Array]:
        f = rows.callback_for(self._f, self.f, self.vectorized, "f", self._f.shape)
        g = rows.callback_for(self._g, self.g, self.vectorized, "g", self._g.shape)
        means, covs = f.values(conds), g.evaluate(conds)
        if f.shape[0] > 1 or not _densities.all_above(covs, 0):
            arrays.check_finite(covs, "the covariance g(cond)")
            arrays.check_covariance(covs, "the covariance g(cond)")
        return means, covs

    def _kernel_form(self) -> tuple[Any, ...] | None:
        if self._base_class is not GaussPdf or not rows.is_plain(self, GaussCPdf):
            return None
        f = rows.callback_for(self._f, self.f, self.vectorized, "f", self._f.shape).native(False)
        g = rows.callback_for(self._g, self.g, self.vectorized, "g", self._g.shape).native(False)
        if f is None or g is None:
            return None
        unused = np.eye(self.shape())
        return self.cond_shape(), f, g, unused, unused[0], unused, arrays.NOTHING

    def __getstate__(self) -> dict[str, Any]:
        functions = {"f": self._f.function, "g": self._g.function}
        return {**super().__getstate__(), **functions, "vectorized": self.vectorized}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_functions(state["f"], state["g"], state["vectorized"])
