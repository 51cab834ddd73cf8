"""The marginalized (Rao-Blackwellised) particle filter."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.filters._backward as backward
import pybayes.filters._backward_marginalized as backward_marginalized
import pybayes.filters._transition as transition
import pybayes.pdfs._foreign as foreign
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._kalman as _kalman
from pybayes._core.types import Array
from pybayes.filters._bank import BankModel, matrices_of
from pybayes.filters._cloud import CloudFilter
from pybayes.filters._step import Step
from pybayes.filters.base import Estimates, Filter
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf, from_stacks


class MarginalizedParticleFilter(CloudFilter):
    r"""A particle filter for a state [a, b] in which a is linear and Gaussian once b is known.

    .. math::

        b_t &\sim p(b_t \mid b_{t-1}) \\
        a_t &= A a_{t-1} + B u_t + v_t, \quad v_t \sim N(0, Q) \\
        y_t &= C a_t + D u_t + w_t, \quad w_t \sim N(0, R)

    Any matrix may depend on :math:`b_t`. Only b is sampled; each particle has a Kalman filter for
    a, whose evidence is its weight. `init_pdf` is the prior on the step before the first
    observation.

    Parameters
    ----------
    n : int
        The number of particles.
    init_pdf : Pdf
        The density of [a, b]. Each Kalman filter starts at its particle's draw of a, with unit
        covariance. A `MarginalizedEmpPdf` of n particles becomes the posterior itself, which lets
        you choose the covariances.
    p_bt_btp : CPdf
        The density of b given the previous b, and then `cond` if it has room.
    kalman_args : dict
        The matrices that do not depend on b, by name. `cond` is the control input of B and D.
    kalman_class : type
        Any class but `KalmanFilter` itself is instantiated for each particle, which is far
        slower. Its constructor also gets any other entries of `kalman_args`.
    kalman_params : callable, optional
        From the particles of b, (N, d), to a dict of stacks (N, rows, columns) under any of the
        names ``A B C D Q R``, which take the place of those in `kalman_args`. A stack of scalars
        may be (N,). By default b is one number, the variance of both noises: Q = b I and R = b I.
    resampling, resample_threshold, rng
        As for `ParticleFilter`.
    """

    __slots__ = ("_mixture", "_model", "_transition")

    def __init__(
        self,
        n: int,
        init_pdf: Pdf,
        p_bt_btp: CPdf,
        kalman_args: Mapping[str, Any],
        kalman_class: type[Filter] = KalmanFilter,
        *,
        kalman_params: Callable[[Array], Mapping[str, Any]] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 1.0,
        rng: Any = None,
    ) -> None:
        count = arrays.as_count(n, 1, "n")
        if not isinstance(init_pdf, Pdf):
            raise TypeError(f"init_pdf must be a Pdf, got {init_pdf!r}")
        size = transition.as_cpdf(p_bt_btp, "p_bt_btp").shape()
        self._transition = transition.as_transition(p_bt_btp, size, "p_bt_btp")
        linear = init_pdf.shape() - size
        if linear < 1:
            raise ValueError(
                f"init_pdf must cover both a and b, so its shape must exceed the {size} of "
                f"p_bt_btp; got {init_pdf.shape()}"
            )
        if kalman_params is None and size != 1:
            raise ValueError(
                f"p_bt_btp must have shape 1, got {size}: without kalman_params, b is one variance"
            )
        self._model = BankModel(linear, kalman_args, kalman_class, kalman_params)
        self._check_room(self._transition)
        self._set_options(resampling, resample_threshold, rng)
        if isinstance(init_pdf, MarginalizedEmpPdf):
            self._mixture = init_pdf
            arrays.check_shape(init_pdf.particles, ("N", size), "the particles of init_pdf")
        else:
            draws = transition.first_draws(init_pdf, count, self._rng)
            means, particles = draws[:, :linear].copy(), draws[:, linear:].copy()
            covs = np.tile(np.eye(linear), (count, 1, 1))
            self._mixture = from_stacks(means, covs, particles, init_pdf.rv)
        self._set_posterior(self._mixture, count)

    def _check_room(self, p_bt_btp: CPdf) -> None:
        room = p_bt_btp.cond_shape() - p_bt_btp.shape()
        if room and self._model.k not in (0, room):
            raise ValueError(
                f"p_bt_btp has room for a cond of size {room}, but B and D take {self._model.k}"
            )

    @property
    def p_bt_btp(self) -> CPdf:
        """The density of b given the previous b; it may be replaced between steps."""
        return self._transition

    @p_bt_btp.setter
    def p_bt_btp(self, value: CPdf) -> None:
        dynamics = transition.as_transition(value, self._transition.shape(), "p_bt_btp")
        self._check_room(dynamics)
        self._transition = dynamics

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None, *, moves: int = 4) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        Paths of b are sampled backwards as in `ParticleFilter.smooth`, which describes `moves`,
        and a is integrated out exactly. `p_bt_btp` must have `eval_log`, and C Q C' + R must be
        positive definite.
        """
        return self._smooth(ys, conds, moves)

    def _observation_size(self) -> int:
        return self._model.j

    def _cond_size(self, given: Any, axis: int) -> int:
        size = self._model.k or self._transition.cond_shape() - self._transition.shape()
        if size or given is None or self._model.kalman_params is None:
            return size
        shape = arrays.as_floats(given, "cond").shape  # it may be meant for a varying B or D
        return shape[axis] if len(shape) > axis else 1

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        pdf, model, y, u = self._mixture, self._model, step.y, step.cond
        conds = transition.given(self._transition, pdf._points, u)
        step.particles = self._transition._draw(conds, rng)
        matrices, varying = model.matrices(step.particles, len(y), len(u))
        A, B, C, D, Q, R = matrices
        kalmans = None
        if model.kalman_class is KalmanFilter:
            means, covs, logs = _kalman.step_bank(A, B, C, D, Q, R, y, u, pdf._means, pdf._covs)
        else:
            control = None if B is None and D is None else u
            with foreign.global_stream_from(rng):
                means, covs, logs, kalmans = model.step_objects(
                    pdf._kalmans, matrices, varying, y, control, pdf._means, pdf._covs
                )
        if not (_densities.all_above(means, -math.inf) and _densities.all_above(covs, -math.inf)):
            raise FloatingPointError("the linear state overflowed: the model is unstable")
        step.bank = {
            "matrices": matrices,
            "prior": (pdf._means, pdf._covs),
            "posterior": (means, covs),
            "kalman_filters": kalmans,
        }
        pdf._set_bank(means, covs, kalmans)
        return logs if observed else None

    def _rescore(self, step: Step, y: Array) -> Array:
        arrays.check_shape(y, step.y.shape, "yt")
        if step.bank["kalman_filters"] is not None:
            return np.array([float(each.evidence_log(y)) for each in step.bank["kalman_filters"]])
        A, B, C, D, Q, R = step.bank["matrices"]
        means, covs = step.bank["prior"]
        return _kalman.step_bank(A, B, C, D, Q, R, y, step.cond, means, covs)[2]

    def _remember(self, step: Step, changing: bool) -> Any:
        dynamics = copy.deepcopy(self._transition) if changing else self._transition
        cloud = backward.Cloud(step.particles, step.weights, step.ancestors, step.cond, dynamics)
        kalmans = step.bank["kalman_filters"]
        matrices = step.bank["matrices"] if kalmans is None else matrices_of(kalmans)
        return backward_marginalized.Bank(cloud, step.y, matrices, *step.bank["posterior"])

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        backward_marginalized.smooth_banks(history, out, moves, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "p_bt_btp": self._transition,
            "linear_size": self._model.n,
            "kalman_args": self._model.arguments(),
            "kalman_class": self._model.kalman_class,
            "kalman_params": self._model.kalman_params,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mixture, self._transition = state["posterior"], state["p_bt_btp"]
        self._model = BankModel(
            state["linear_size"],
            state["kalman_args"],
            state["kalman_class"],
            state["kalman_params"],
        )
