"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from pybayes.filters.nonlinear import NonlinearFilter, TermLike
from pybayes.pdfs.gauss import GaussPdf


class ExtendedKalmanFilter(NonlinearFilter):
    r"""The Kalman filter on the tangents of a nonlinear model.

    .. math::

        x_t &= f(x_{t-1}) + v_t, \quad v_t \sim N(0, Q) \\
        y_t &= h(x_t) + w_t, \quad w_t \sim N(0, R)

    Each step predicts and then updates, so `state_pdf` is the prior on the step before the first
    observation.

    Parameters
    ----------
    f : callable or array_like
        ``f(x)``, from (n,) to (n,), or a matrix (n, n). A step that is given a `cond` calls
        ``f(x, cond)`` if it can, with `cond` as a vector.
    h : callable or array_like
        ``h(x)``, from (n,) to (j,), or a matrix (j, n). It gets `cond` if it requires a second
        argument, or has one of that name.
    Q, R : array_like or callable
        Covariances (n, n) and (j, j), which may be singular or zero. A function is called as `h`
        is, at the mean that f or h is linearised about.
    state_pdf : GaussPdf
        The prior. This object becomes the posterior `P`, so give each filter its own.
    f_jacobian, h_jacobian : callable or array_like, optional
        From one state to (n, n) and (j, n), with `cond` as for `f`. By default central differences,
        whose steps follow each coordinate's standard deviation and the precision of the results.
    state_angles, obs_angles : sequence of int
        The coordinates that are angles, in radians. Their differences go the short way round, and
        their means are kept in :math:`[-\pi, \pi)`.
    obs_size : int, optional
        The number j of outputs. By default R or h shows it; if both are functions that require
        `cond`, `j` is 0 until the first observation.
    vectorized : bool
        If true, f and h take states (N, n) and return a row for each.

    Notes
    -----
    Any function may be a `numba.njit` function or a `scipy.LowLevelCallable`, and any matrix a
    `PerStep`. All six terms are attributes that may be replaced between steps or overridden by a
    subclass, and the matrices may be edited in place.

    Examples
    --------
    >>> prior = pb.GaussPdf([3], [[1]])
    >>> ekf = pb.ExtendedKalmanFilter([[1]], np.square, Q=[[0]], R=[[36]], state_pdf=prior)
    >>> ekf.run([15]).means.round(6)
    array([[3.5]])
    """

    __slots__ = ()

    def __init__(
        self,
        f: TermLike,
        h: TermLike,
        Q: TermLike,
        R: TermLike,
        state_pdf: GaussPdf,
        *,
        f_jacobian: TermLike | None = None,
        h_jacobian: TermLike | None = None,
        state_angles: Sequence[int] = (),
        obs_angles: Sequence[int] = (),
        obs_size: int | None = None,
        vectorized: bool = False,
    ) -> None:
        given: dict[str, Any] = {"f": f, "h": h, "Q": Q, "R": R, "vectorized": vectorized}
        given.update(f_jacobian=f_jacobian, h_jacobian=h_jacobian)
        given.update(state_angles=state_angles, obs_angles=obs_angles, obs_size=obs_size)
        self._set_model(given, state_pdf)
        self._claim()

    @property
    def f_jacobian(self) -> Any:
        """The Jacobian of f, or None to take differences."""
        return self._terms[1].value()

    @f_jacobian.setter
    def f_jacobian(self, value: TermLike | None) -> None:
        self._assign("f_jacobian", value)

    @property
    def h_jacobian(self) -> Any:
        """The Jacobian of h, or None to take differences."""
        return self._terms[4].value()

    @h_jacobian.setter
    def h_jacobian(self, value: TermLike | None) -> None:
        self._assign("h_jacobian", value)

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        h: TermLike | None = None,
        R: TermLike | None = None,
        obs_angles: Sequence[int] | None = None,
        h_jacobian: TermLike | None = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        The other arguments describe another sensor, of any number of outputs, for this call only.
        The filter's own angles and Jacobian belong to its own h, and are not applied to another.
        """
        self._update(yt, cond, h, R, obs_angles, h_jacobian)
