"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

import pybayes.wrappers._densities as _densities
import pybayes.wrappers._nonlinear as _nonlinear
from pybayes._core.callbacks import Function
from pybayes._core.types import Array
from pybayes.filters.nonlinear import ModelFunction, NonlinearFilter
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
    f : callable
        ``f(x)``, from (n,) to (n,). A step that is given a `cond` calls ``f(x, cond)``, with
        `cond` as a vector.
    h : callable
        ``h(x)``, from (n,) to (j,). If it requires a second argument, it gets `cond` too.
    Q : array_like, (n, n)
    R : array_like, (j, j)
        Either may be singular or zero.
    state_pdf : GaussPdf
        The prior. This object becomes the posterior `P`, so give each filter its own.
    f_jacobian, h_jacobian : callable, optional
        From one state to (n, n) and (j, n), with `cond` if f or h gets it. By default central
        differences, whose steps follow each coordinate's standard deviation.
    state_angles, obs_angles : sequence of int
        The coordinates that are angles, in radians. Their differences go the short way round, and
        their means are kept in :math:`[-\pi, \pi)`.
    vectorized : bool
        If true, f and h take states (N, n) and return a row for each.

    Notes
    -----
    The four functions, `Q` and `R` are attributes that may be replaced between steps, and the
    matrices may be edited in place.
    """

    __slots__ = ()

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: ArrayLike,
        R: ArrayLike,
        state_pdf: GaussPdf,
        *,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        state_angles: Sequence[int] = (),
        obs_angles: Sequence[int] = (),
        vectorized: bool = False,
    ) -> None:
        given: dict[str, Any] = {"f": f, "h": h, "Q": Q, "R": R, "vectorized": vectorized}
        given.update(f_jacobian=f_jacobian, h_jacobian=h_jacobian)
        given.update(state_angles=state_angles, obs_angles=obs_angles)
        self._set_model(given, state_pdf, ExtendedKalmanFilter)

    @property
    def f_jacobian(self) -> Function | None:
        return self._f.jacobian

    @f_jacobian.setter
    def f_jacobian(self, value: Function | None) -> None:
        self._f = self._f.replace(self._f.function, value)

    @property
    def h_jacobian(self) -> Function | None:
        return self._h.jacobian

    @h_jacobian.setter
    def h_jacobian(self, value: Function | None) -> None:
        self._h = self._h.replace(self._h.function, value)

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        h: Function | None = None,
        R: ArrayLike | None = None,
        obs_angles: Sequence[int] | None = None,
        h_jacobian: Function | None = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        The other arguments describe another sensor, of any number of outputs, for this call only.
        The filter's own angles and Jacobian belong to its own h, and are not applied to another.
        """
        self._update(yt, cond, h, R, obs_angles, h_jacobian)

    def _linearise(
        self, g: ModelFunction, mean: Array, cov: Array, noise: Array, cond: Any
    ) -> tuple[Array, Array, Array]:
        cond = cond if g.conditioned else None
        if g.jacobian is not None:
            x = _densities.as_row(mean)
            value = _nonlinear.wrapped(_densities.get_row(g.value.values(x, cond), 0), g.angles)
            return value, g.slope.values(x, cond)[0], noise
        steps = _nonlinear.difference_steps(mean, cov)
        values = g.value.values(_nonlinear.points(mean, steps, 1), cond)
        value = _nonlinear.wrapped(_densities.get_row(values, 0), g.angles)
        return value, _nonlinear.slope(values, steps, 1, g.angles), noise

    def __getstate__(self) -> dict[str, Any]:
        jacobians = {"f_jacobian": self.f_jacobian, "h_jacobian": self.h_jacobian}
        return {**super().__getstate__(), **jacobians}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_model(state, state["P"], ExtendedKalmanFilter)
        super().__setstate__(state)
