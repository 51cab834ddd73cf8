"""Autoregressive and moving average processes: their state space models, then their components."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

import pybayes._core.arrays as arrays
import pybayes.statespace.systems as systems
import pybayes.sts.fitting.constraints as constraints
import pybayes.sts.structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Ranks, Steps
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Start
from pybayes.sts.component import BuiltIn, Values
from pybayes.sts.fitting.parameter import Guess, Parameter
from pybayes.sts.fitting.problem import moments
from pybayes.sts.fitting.sparse import NO_SLOTS, SparseModel
from pybayes.sts.structural import StructuralModel


def arma_system(
    ar_coefficients: Array,
    ma_coefficients: Array,
    level_scale: Any,
    level_drift: Any = None,
    observation_noise_scale: Any = 0.0,
) -> System:
    """The batched system of `AutoregressiveMovingAverageStateSpaceModel`, in Hamilton's form."""
    p, q = ar_coefficients.shape[-1], ma_coefficients.shape[-1]
    order = max(p, q + 1)
    A = np.zeros((*ar_coefficients.shape[:-1], 1, order, order)) + np.eye(order, k=-1)
    A[..., 0, 0, :p] = ar_coefficients
    C = np.zeros((*ma_coefficients.shape[:-1], 1, 1, order))
    C[..., 0] = 1
    C[..., 0, 0, 1 : q + 1] = ma_coefficients
    newest = np.eye(order)[0]
    b = None
    if level_drift is not None:
        # The moving average passes the drift on with the sum of its weights, so that is undone.
        gain = np.where(level_drift == 0, 1, 1 + ma_coefficients.sum(-1))
        b = systems.scaled(level_drift / gain, newest)
    Q = systems.scaled(level_scale**2, np.diag(newest))
    return System(Part(A), Q, Part(C), systems.diagonal(observation_noise_scale**2), b)


def autoregressive_system(
    coefficients: Array, level_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `AutoregressiveStateSpaceModel`."""
    return arma_system(coefficients, arrays.NOTHING, level_scale, None, observation_noise_scale)


class AutoregressiveStateSpaceModel(StructuralModel):
    """A level that depends on its last values, which make up the state, newest first. ::

        level[t + 1] = sum(coefficients[i] * level[t - i]) + N(0, level_scale**2)

    Parameters
    ----------
    num_timesteps : int
    coefficients : array_like, (..., order)
    level_scale : array_like, (...)
    initial_state_prior : optional
        On the state at the first observed step; stationary if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(coefficients=1, level_scale=0, observation_noise_scale=0)

    def __init__(
        self,
        num_timesteps: int,
        coefficients: ArrayLike,
        level_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "coefficients": coefficients,
            "level_scale": level_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        arrays.as_count(self.order, 1, "the number of coefficients")
        return autoregressive_system(**self._values)

    def _default_start(self) -> Start:
        return systems.stationary_start(self._system)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.coefficients.shape[-1]

    @property
    def coefficients(self) -> Array:
        """The weights of the last values, newest first, (..., order)."""
        return self._values["coefficients"]

    @property
    def level_scale(self) -> Array:
        """The standard deviation of the level's noise, (...)."""
        return self._values["level_scale"]


class AutoregressiveMovingAverageStateSpaceModel(StructuralModel):
    """An ARMA(p, q) process, with ``order = max(p, q + 1)`` states. ::

        level[t + 1] = level_drift + sum(ar_coefficients[i] * level[t - i])
                       + noise[t + 1] + sum(ma_coefficients[i] * noise[t - i])
        noise[t] ~ N(0, level_scale**2)

    The state holds the last values of the autoregression alone, newest first. The output is their
    moving average.

    Parameters
    ----------
    num_timesteps : int
    ar_coefficients : array_like, (..., p)
    ma_coefficients : array_like, (..., q)
        Either may be empty.
    level_scale : array_like, (...)
    initial_state_prior : optional
        On the state at the first observed step; stationary if left out.
    level_drift, observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS = Ranks(
        ar_coefficients=1,
        ma_coefficients=1,
        level_scale=0,
        level_drift=0,
        observation_noise_scale=0,
    )

    def __init__(
        self,
        num_timesteps: int,
        ar_coefficients: ArrayLike,
        ma_coefficients: ArrayLike,
        level_scale: ArrayLike,
        initial_state_prior: Any = None,
        level_drift: ArrayLike = 0.0,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "ar_coefficients": ar_coefficients,
            "ma_coefficients": ma_coefficients,
            "level_scale": level_scale,
            "initial_state_prior": initial_state_prior,
            "level_drift": level_drift,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        if np.any((self.level_drift != 0) & (np.abs(1 + self.ma_coefficients.sum(-1)) < 1e-12)):
            raise ValueError(
                "level_drift must be 0 where ma_coefficients sum to -1, which cancels it"
            )
        return arma_system(**self._values)

    def _default_start(self) -> Start:
        return systems.stationary_start(self._system)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.latent_size

    @property
    def ar_coefficients(self) -> Array:
        """The weights of the last values, newest first, (..., p)."""
        return self._values["ar_coefficients"]

    @property
    def ma_coefficients(self) -> Array:
        """The weights of the last noises, newest first, (..., q)."""
        return self._values["ma_coefficients"]

    @property
    def level_scale(self) -> Array:
        """The standard deviation of the level's noise, (...)."""
        return self._values["level_scale"]

    @property
    def level_drift(self) -> Array:
        """The constant that each step adds, (...)."""
        return self._values["level_drift"]


def _lags(x: Array, count: int) -> Array:
    """(T, count): the values 1 to `count` steps earlier, and zeros before the first."""
    padded = np.concatenate([np.zeros(count), x])
    return padded[np.arange(len(x))[:, None] + np.arange(count - 1, -1, -1)]


def _regress(x: Array, columns: Array) -> Any:
    """Least squares, with a ridge that only tells where columns repeat."""
    gram = columns.T.dot(columns)
    gram.flat[:: len(gram) + 1] += 1e-12 * x.dot(x)
    return lapack.dposv(gram, x.dot(columns))[1]


def _shrunk(coefficients: Array) -> Array:
    """Move the roots outwards until the autoregression is safely stationary."""
    while max(map(abs, constraints.to_partials(coefficients).tolist()), default=0) >= 0.995:
        coefficients = coefficients * 0.97 ** np.arange(1, len(coefficients) + 1)
    return coefficients


def _arma_guess(x: Array, p: int, q: int) -> tuple[Array, Array]:
    """Hannan and Rissanen's estimate: regress on the past, and on a long regression's errors."""
    seen, (mean, spread) = x == x, moments(x)
    if not (p + q and spread and np.count_nonzero(seen) > 2 * (p + q) + 1):
        return np.zeros(p), np.zeros(q)
    errors = x = np.where(seen, (x - mean) / spread, 0)
    if q:
        past = _lags(x, min(2 * (p + q) + 8, len(x) // 3))
        errors = x - past.dot(_regress(x, past))
    both = _regress(x, np.concatenate([_lags(x, p), _lags(errors, q)], 1))
    return _shrunk(both[:p]), -_shrunk(-both[p:])


def _multiplied(plain: Array, seasonal: Array, period: int, sign: float) -> Array:
    """The c of 1 + sign * sum(c[i] L**(i + 1)) that is a plain factor times a seasonal one."""
    order, seasons = plain.shape[-1], seasonal.shape[-1]
    batch = np.broadcast_shapes(plain.shape[:-1], seasonal.shape[:-1])
    product = np.zeros((*batch, order + period * seasons))
    product[..., :order] = plain
    for j in range(seasons):
        lag = period * (j + 1)
        product[..., lag - 1] += seasonal[..., j]
        product[..., lag : lag + order] += sign * seasonal[..., j, None] * plain
    return product


class Autoregressive(BuiltIn):
    """A stationary autoregression. ::

        level[t + 1] = sum(coefficients[i] * level[t - i]) + N(0, level_scale**2)

    Fitted alone it has no observation noise, and its mean is the fit's "constant_offset".

    Parameters
    ----------
    order : int
    coefficients : array_like, (order,), optional
    level_scale : float, optional
        Fix the parameters, which are estimated if left out.
    name : str, optional
    """

    _NOISY = False
    _SETTINGS = ("order",)

    def __init__(
        self,
        order: int,
        *,
        coefficients: ArrayLike | None = None,
        level_scale: float | None = None,
        name: str | None = None,
    ) -> None:
        self.order = arrays.as_count(order, 1, "order")
        parameters = [
            Parameter("coefficients", "stationary", (self.order,), coefficients),
            Parameter("level_scale", value=level_scale),
        ]
        super().__init__(parameters, name)

    def _model(self, steps: int, values: Values) -> Any:
        return AutoregressiveStateSpaceModel(steps, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        system = autoregressive_system(**values)
        return system, systems.solve_stationary(system)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        ar, ma = (slots["coefficients"], NO_SLOTS), (NO_SLOTS, NO_SLOTS)
        sparse.observe(sparse.add_arma(ar, ma, 1, slots["level_scale"], sparse.add_value(0.0))[0])

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        return {
            "coefficients": Guess(_arma_guess(y, self.order, 0)[0]),
            "level_scale": Guess(0.5 * unit, unit, 0.03),
        }


class AutoregressiveIntegratedMovingAverage(BuiltIn):
    """ARIMA(p, d, q): the series, differenced d times, is the stationary process ::

        level[t + 1] = level_drift + sum(ar_coefficients[i] * level[t - i])
                       + noise[t + 1] + sum(ma_coefficients[i] * noise[t - i])
        noise[t] ~ N(0, level_scale**2)

    With a `period` it is Box and Jenkins's seasonal model: the series is also differenced D times
    at that lag, and each polynomial is multiplied by a seasonal one in that lag.

    Fitted alone it has no observation noise. Undifferenced, its mean is the fit's
    "constant_offset".

    Parameters
    ----------
    ar_order, ma_order, integration_degree : int
        p, q and d.
    period : int, optional
        The steps in a seasonal cycle.
    seasonal_ar_order, seasonal_ma_order, seasonal_integration_degree : int
        P, Q and D.
    ar_coefficients, ma_coefficients : array_like, (p,) and (q,), optional
    seasonal_ar_coefficients, seasonal_ma_coefficients : array_like, (P,) and (Q,), optional
    level_scale : float, optional
        Fix the parameters, which are estimated if left out.
    level_drift : float or None
        None estimates it, which needs d + D > 0.
    name : str, optional

    Examples
    --------
    The airline model:

    >>> AutoregressiveIntegratedMovingAverage(
    ...     0, 1, 1, period=12, seasonal_ma_order=1, seasonal_integration_degree=1
    ... ).parameters[-1].name
    'seasonal_ma_coefficients'
    """

    _NOISY = False
    _SETTINGS = ("ar_order", "ma_order", "integration_degree")
    _SEASONAL_ORDERS = ("seasonal_ar_order", "seasonal_ma_order", "seasonal_integration_degree")

    period: int | None = None
    seasonal_ar_order = seasonal_ma_order = seasonal_integration_degree = 0

    def __init__(
        self,
        ar_order: int,
        ma_order: int,
        integration_degree: int = 0,
        *,
        period: int | None = None,
        seasonal_ar_order: int = 0,
        seasonal_ma_order: int = 0,
        seasonal_integration_degree: int = 0,
        ar_coefficients: ArrayLike | None = None,
        ma_coefficients: ArrayLike | None = None,
        seasonal_ar_coefficients: ArrayLike | None = None,
        seasonal_ma_coefficients: ArrayLike | None = None,
        level_scale: float | None = None,
        level_drift: float | None = 0.0,
        name: str | None = None,
    ) -> None:
        self.ar_order = arrays.as_count(ar_order, 0, "ar_order")
        self.ma_order = arrays.as_count(ma_order, 0, "ma_order")
        self.integration_degree = arrays.as_count(integration_degree, 0, "integration_degree")
        parameters = [
            Parameter("ar_coefficients", "stationary", (self.ar_order,), ar_coefficients),
            Parameter("ma_coefficients", "invertible", (self.ma_order,), ma_coefficients),
            Parameter("level_scale", value=level_scale),
            Parameter("level_drift", "real", value=level_drift),
        ]
        ar, ma = seasonal_ar_coefficients, seasonal_ma_coefficients
        orders = seasonal_ar_order, seasonal_ma_order, seasonal_integration_degree
        if period is not None:
            self.period = arrays.as_count(period, 2, "period")
            for setting, order in zip(self._SEASONAL_ORDERS, orders, strict=True):
                setattr(self, setting, arrays.as_count(order, 0, setting))
            if not any(orders):
                raise ValueError(f"period needs one of {', '.join(self._SEASONAL_ORDERS)}")
            parameters += [
                Parameter("seasonal_ar_coefficients", "stationary", (self.seasonal_ar_order,), ar),
                Parameter("seasonal_ma_coefficients", "invertible", (self.seasonal_ma_order,), ma),
            ]
        elif any(orders) or ar is not None or ma is not None:
            raise ValueError("seasonal orders and coefficients need a period, such as period=12")
        if level_drift is None and not self._differences():
            raise ValueError(
                "level_drift can be estimated only if integration_degree is positive: the mean of "
                "a stationary series is estimated as constant_offset"
            )
        super().__init__(parameters, name)

    def _arguments(self) -> Values:
        seasonal = ("period", *self._SEASONAL_ORDERS) if self.period else ()
        return super()._arguments() | {name: getattr(self, name) for name in seasonal}

    def _differences(self) -> list[int]:
        """The lag of each."""
        return [1] * self.integration_degree + [self.period or 1] * self.seasonal_integration_degree

    def _expanded(self, values: Values) -> Values:
        """The values of the plain ARMA process that the differences follow."""
        values = dict(values)
        for name, sign in (("ar_coefficients", -1), ("ma_coefficients", 1)):
            if self.period:
                seasonal = values.pop(f"seasonal_{name}")
                values[name] = _multiplied(values[name], seasonal, self.period, sign)
        return values

    def _model(self, steps: int, values: Values) -> Any:
        model: LinearGaussianStateSpaceModel = AutoregressiveMovingAverageStateSpaceModel(
            steps, **self._expanded(values), name=self.name
        )
        for lag in self._differences():
            model = structural.IntegratedStateSpaceModel(model, self.name, lag=lag)
        return model

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        values = self._expanded(values)
        if not np.count_nonzero(values["level_drift"]):
            values["level_drift"] = None
        system = arma_system(**values)
        start = systems.solve_stationary(system)
        for lag in self._differences():
            system = structural.integrated_system(system, lag)
            start = systems.join_starts([start, systems.diffuse_start(lag)])
        return system, start

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        ar = slots["ar_coefficients"], slots.get("seasonal_ar_coefficients", NO_SLOTS)
        ma = slots["ma_coefficients"], slots.get("seasonal_ma_coefficients", NO_SLOTS)
        noise, drift, lags = slots["level_scale"], slots["level_drift"], self._differences()
        row, mean = sparse.add_arma(ar, ma, self.period or 1, noise, drift)
        response: Any = 1.0  # of the series to the mean of its differences
        if lags and sparse.difference(lags):
            lags = []
        for lag in lags:
            row, cycles = sparse.add_integral(row, lag), (-(-sparse.steps // lag), lag)
            response = np.resize(response, cycles).cumsum(0).ravel()[: sparse.steps]
        sparse.observe(row)
        if self._fixed("level_drift") != 0:
            sparse.offset.append((0, 0, mean, response))

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        for lag in self._differences():
            y = y[lag:] - y[:-lag]
        ar, ma = _arma_guess(y, self.ar_order, self.ma_order)
        return {
            "ar_coefficients": Guess(ar),
            "ma_coefficients": Guess(ma),
            "seasonal_ar_coefficients": Guess(np.zeros(self.seasonal_ar_order)),
            "seasonal_ma_coefficients": Guess(np.zeros(self.seasonal_ma_order)),
            "level_scale": Guess(0.5 * unit, unit, 0.03),
            "level_drift": Guess(moments(y)[0] * (1 - sum(ar.tolist())), unit),
        }

    def _periods(self) -> list[float]:
        return [self.period] if self.period else []

    def _has_level(self) -> bool:
        return bool(self._differences())
