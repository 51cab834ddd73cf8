"""Many Kalman filters of one model, stepped together."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import pybayes._core.arrays as arrays
import pybayes.filters._bank_cases as _bank_cases
import pybayes.wrappers._bank as _bank
import pybayes.wrappers._numpy as _numpy
from pybayes._core.overrides import overrides
from pybayes._core.state import Saveable, TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters.gaussian import IMPOSSIBLE, OVERFLOW, ImpossibleError


class KalmanBank(Saveable):
    """Kalman filters that come and go, such as the tracks of many targets, stepped in one call.

    Each member follows ``x = A x + noise(Q)`` and is seen as ``y = C x + noise(R)``. A member is
    known by its row, from 0 to ``len(bank) - 1``. A new bank has none.

    Parameters
    ----------
    A : array_like, (n, n)
    C : array_like, (j, n)
    Q : array_like, (n, n)
    R : array_like, (j, j)

    Examples
    --------
    >>> bank = pb.KalmanBank(A=[[1]], C=[[1]], Q=[[1]], R=[[2]])
    >>> bank.add([[0], [10]], [[1]])
    >>> bank.predict()
    >>> bank.distances([[12], [2]])
    array([[36.,  1.],
           [ 1., 16.]])
    >>> log_likelihoods = bank.update([[12], [2]], rows=[1, 0])
    >>> bank.means
    array([[ 1.],
           [11.]])
    """

    # Steps read `_means` and `_covs`, and replace them. Users are shown copies, made on demand,
    # so that an edit is noticed and checked.
    __slots__ = (
        "_A", "_C", "_Q", "_R", "_covs", "_j", "_means", "_n", "_shown_covs", "_shown_means",
    )  # fmt: skip

    def __init__(self, A: ArrayLike, C: ArrayLike, Q: ArrayLike, R: ArrayLike) -> None:
        n = len(arrays.as_array(A, ("n", "n"), "A"))
        self._A, self._C = TrackedArray(A, (n, n), "A"), TrackedArray(C, ("j", n), "C")
        self._n, self._j = n, len(self._C.snapshot)
        if not self._C.snapshot.size:
            raise ValueError(f"C must not be empty, got shape {self._C.snapshot.shape}")
        self._Q, self._R = TrackedCovariance(Q, n, "Q"), TrackedCovariance(R, self._j, "R")
        self._set_members(np.empty((0, n)), np.empty((0, n, n)))

    def __len__(self) -> int:
        return len(self._means)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} members, {self._n} states, {self._j} outputs)"

    @property
    def A(self) -> Array:
        """The transition matrix, shape (n, n)."""
        return self._A.array

    @A.setter
    def A(self, value: ArrayLike) -> None:
        self._A.assign(value)

    @property
    def C(self) -> Array:
        """The observation matrix, shape (j, n)."""
        return self._C.array

    @C.setter
    def C(self, value: ArrayLike) -> None:
        self._C.assign(value)

    @property
    def Q(self) -> Array:
        """The covariance of the process noise, shape (n, n)."""
        return self._Q.array

    @Q.setter
    def Q(self, value: ArrayLike) -> None:
        self._Q.assign(value)

    @property
    def R(self) -> Array:
        """The covariance of the observation noise, shape (j, j)."""
        return self._R.array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        self._R.assign(value)

    @property
    def means(self) -> Array:
        """The members' means, shape (N, n). They may be replaced, or edited in place."""
        if self._shown_means is None:
            self._shown_means: Any = _numpy.copied(self._means)
        return self._shown_means

    @means.setter
    def means(self, value: ArrayLike) -> None:
        shown = arrays.as_floats(value, "means")
        self._means: Array = _numpy.copied(arrays.as_array(shown, self._means.shape, "means"))
        self._shown_means = shown

    @property
    def covs(self) -> Array:
        """The members' covariances, shape (N, n, n). They may be replaced, or edited in place."""
        if self._shown_covs is None:
            self._shown_covs: Any = _numpy.copied(self._covs)
        return self._shown_covs

    @covs.setter
    def covs(self, value: ArrayLike) -> None:
        shown = arrays.as_floats(value, "covs")
        covs = _numpy.copied(arrays.as_array(shown, self._covs.shape, "covs"))
        # Those that are unchanged pass: rounding may have left the bank's own result indefinite.
        arrays.check_covariance(covs * (covs != self._covs).any((1, 2), keepdims=True), "covs")
        self._covs: Array = covs
        self._shown_covs = shown

    def add(self, means: ArrayLike, covs: ArrayLike) -> None:
        """Append members, which take the next rows.

        Parameters
        ----------
        means : array_like, (M, n), or (n,) for one member
        covs : array_like, (M, n, n), or (n, n) for all of them
        """
        self._refresh()
        x, n = arrays.as_floats(means, "means"), self._n
        if x.ndim == 1 and (n == 1 or len(x) in (0, n)):
            x = x.reshape(-1, n)
        x = arrays.as_array(x, ("M", n), "means")
        P = _as_stack(covs, len(x), (n, n), "covs", "row of means")
        arrays.check_covariance(P, "covs")
        if P.ndim == 2:
            P = P[None].repeat(len(x), 0)
        self._set_members(np.concatenate((self._means, x)), np.concatenate((self._covs, P)))

    def keep(self, rows: ArrayLike) -> None:
        """Drop all members but `rows`, as ``means[rows]`` would; index your own records alike.

        Parameters
        ----------
        rows : array_like of int, (M,), or of bool, (N,)
            Indices also set the order, and one that is repeated copies its member.
        """
        self._refresh()
        index = _as_rows(rows, len(self._means))
        self._set_members(self._means.take(index, 0), self._covs.take(index, 0))

    def predict(self, A: ArrayLike | None = None, Q: ArrayLike | None = None) -> None:
        """Move every member one step on.

        Parameters
        ----------
        A, Q : array_like, (n, n), or (N, n, n) with one for each member; optional
            They replace the bank's own for this call.
        """
        self._refresh()
        A = self._matrices(self._A, A, len(self._means), "member")
        Q = self._matrices(self._Q, Q, len(self._means), "member")
        if np.count_nonzero(self._R.root().diagonal()) == self._j:
            means, covs = _bank.predict(self._means, self._covs, A, Q)
        else:
            C, R = self._matrices(self._C, None, 0, ""), self._R.checked()
            means, covs = _bank_cases.predict_exactly(self._means, self._covs, A, Q, C, R)
        _check_overflow(means, covs)
        self._set_members(means, covs)

    def distances(self, ys: ArrayLike, R: ArrayLike | None = None) -> Array:
        """Compare every member with every observation, changing nothing.

        Parameters
        ----------
        ys : array_like, (M, j)
            NaN where missing.
        R : array_like, (j, j), or (N, j, j) with one for each member; optional
            It replaces the bank's own for this call.

        Returns
        -------
        ndarray, (N, M)
            The squared Mahalanobis distances ``v' (C P C' + R)^-1 v``, for ``v = y - C x``, over
            the outputs that are not missing; inf where the model rules an observation out. For a
            true pair it is chi-square, with one degree of freedom for each of those outputs.
        """
        self._refresh()
        ys = _as_observations(ys, self._j)
        C = self._matrices(self._C, None, 0, "")
        R = self._matrices(self._R, R, len(self._means), "member")
        if _numpy.all_finite(ys):
            distances = _bank.distances(self._means, self._covs, C, R, ys)
        else:
            distances = _bank_cases.distances_with_gaps(self._means, self._covs, C, R, ys)
        if distances is None:
            raise FloatingPointError(OVERFLOW.format(" when seen through C"))
        return distances

    def update(
        self, ys: ArrayLike, rows: ArrayLike | None = None, R: ArrayLike | None = None
    ) -> Array:
        """Give the observation ``ys[i]`` to member ``rows[i]``. The others stay as they are.

        Parameters
        ----------
        ys : array_like, (M, j)
            NaN where missing.
        rows : array_like of int, (M,), or of bool, (N,); optional
            By default, every member. One that is repeated takes its observations in turn.
        R : array_like, (j, j), or (M, j, j) with one for each row of `ys`; optional
            It replaces the bank's own for this call.

        Returns
        -------
        ndarray, (M,)
            The log density of each observation, as its member predicted it.
        """
        self._refresh()
        ys, count = _as_observations(ys, self._j), len(self._means)
        index = np.arange(count) if rows is None else _as_rows(rows, count)
        if len(ys) != len(index):
            wanted = "members, unless rows says whose they are" if rows is None else "chosen rows"
            raise ValueError(
                f"ys must have one row for each of the {len(index)} {wanted}; got {len(ys)}"
            )
        C = self._matrices(self._C, None, 0, "")
        R = self._matrices(self._R, R, len(ys), "row of ys")
        results = _bank.update(self._means, self._covs, C, R, ys, index)
        if results is None:
            results = _bank_cases.update_exactly(self._means, self._covs, C, R, ys, index)
        means, covs, log_likelihoods = results
        _check_overflow(means, covs)
        if not _numpy.all_finite(log_likelihoods):
            i = np.isfinite(log_likelihoods).argmin()
            raise ImpossibleError(IMPOSSIBLE.format(f"ys[{i}], for member {index[i]},"))
        self._set_members(means, covs)
        return log_likelihoods

    def _matrices(self, own: TrackedArray, given: Any, count: int, each: str) -> Array:
        """The checked matrix or stack for one call: `given`, a subclass's, or the bank's `own`."""
        if given is None:
            if type(self) is KalmanBank or not overrides(self, KalmanBank, (own.name,)):
                return own.checked()
            given = getattr(self, own.name)
        if not each:
            return arrays.as_array(given, own.snapshot.shape, own.name)
        matrices = _as_stack(given, count, own.snapshot.shape, own.name, each)
        own.check(matrices)
        return matrices

    def _refresh(self) -> None:
        """Take in and check what the user has edited in place."""
        if self._shown_means is not None and not _numpy.same(self._shown_means, self._means):
            self.means = self._shown_means
        if self._shown_covs is not None and not _numpy.same(self._shown_covs, self._covs):
            self.covs = self._shown_covs

    def _set_members(self, means: Array, covs: Array) -> None:
        self._means, self._covs = means, covs
        self._shown_means = self._shown_covs = None

    def __getstate__(self) -> dict[str, Any]:
        self._refresh()
        model = {"A": self._A.array, "C": self._C.array, "Q": self._Q.array, "R": self._R.array}
        return {**super().__getstate__(), **model, "means": self._means, "covs": self._covs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        KalmanBank.__init__(self, state["A"], state["C"], state["Q"], state["R"])
        means = arrays.as_array(state["means"], ("N", self._n), "means")
        covs = arrays.as_array(state["covs"], (len(means), self._n, self._n), "covs")
        self._set_members(means, covs)


def _as_observations(ys: Any, j: int) -> Array:
    array = arrays.as_floats(ys, "ys")
    if array.ndim != 1 or (j > 1 and len(array)):
        arrays.check_shape(array, ("M", j), "ys")
    return arrays.as_series(array, j, "ys")


def _as_stack(value: Any, count: int, shape: tuple[int, ...], name: str, each: str) -> Array:
    """Convert to one finite matrix, or to `count` of them."""
    array, stacked = _numpy.contiguous(arrays.as_floats(value, name)), (count, *shape)
    if not count and array.shape == (0,):
        return array.reshape(stacked)
    if not (_numpy.has_shape(array, shape) or _numpy.has_shape(array, stacked)):
        raise ValueError(
            f"{name} must have shape {shape}, or {stacked} with one for each {each}; "
            f"got {array.shape}"
        )
    arrays.check_finite(array, name)
    return array


def _as_rows(rows: Any, count: int) -> NDArray[np.intp]:
    """Convert indices or a mask to new indices. A negative one often means no match: refuse it."""
    if np.ma.is_masked(rows):
        raise ValueError("rows must have no masked entries")
    index = np.asarray(rows)
    if index.dtype.kind == "b":
        arrays.check_shape(index, (count,), "rows, as a mask,")
        return np.flatnonzero(index)
    arrays.check_shape(index, ("M",), "rows")
    if index.dtype == np.intp and len(index) and index.view(np.uintp).max() < count:
        return index.copy()  # the common case, at half the cost
    return arrays.as_index(index, count, "rows")


def _check_overflow(means: Array, covs: Array) -> None:
    if not (_numpy.all_finite(means) and _numpy.all_finite(covs)):
        sound = np.isfinite(means).all(1) & np.isfinite(covs).all((1, 2))
        raise FloatingPointError(OVERFLOW.format(f" in member {sound.argmin()}"))
