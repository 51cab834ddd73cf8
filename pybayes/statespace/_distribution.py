"""The methods of a model that treat it as a distribution: draws, moments and information."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._posterior as posterior
import pybayes.statespace.arguments as arguments
import pybayes.statespace.distribution as distribution
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, System
from pybayes.statespace._posterior import Posterior
from pybayes.statespace.arguments import Layout
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Batch, Start


def _generator(seed: Any, rng: Any) -> Generator:
    if seed is not None and rng is not None:
        raise TypeError("give seed or rng, not both")
    return arrays.as_generator(seed if rng is None else rng)


class Distribution(Posterior):
    """Except in `posterior_sample`, the model's mask plays no part here."""

    __slots__ = ()

    def _proper(self, batch: Batch, purpose: str) -> tuple[System, Start]:
        if len(self._start.diffuse):
            raise ValueError(
                f"{purpose} needs a Gaussian or stationary initial_state_prior, but {self.name} "
                "has a diffuse one"
            )
        return systems.flatten(self._system, batch), self._start.flatten(batch)

    def sample(
        self, sample_shape: Any = (), seed: Any = None, name: str | None = None, *, rng: Any = None
    ) -> Array:
        """Draw series, ``(*sample_shape, *batch_shape, T, j)``. `seed` and `rng` are one."""
        layout = Layout(arguments.as_shape(sample_shape, "sample_shape") + self._batch, self._batch)
        system, start = self._proper(layout.batch, "sample")
        shape = layout.groups, layout.series, self.num_timesteps
        source = _generator(seed, rng)
        series = distribution.simulate(source, system, start.mean[:, None], start.cov, shape)[1]
        posterior.check_overflow(series)
        return layout.from_series(series)

    def posterior_sample(
        self,
        x: ArrayLike,
        sample_shape: Any = (),
        mask: Any = None,
        seed: Any = None,
        name: str | None = None,
        *,
        rng: Any = None,
    ) -> Array:
        """Draw whole paths of the state given `x`, ``(*sample_shape, ..., T, n)``.

        A path is one drawn from the model, plus the smoothed mean of the difference between `x`
        and the observations drawn with it (Durbin and Koopman, 2002).
        """
        data = self._data(x, mask, "x", arguments.as_shape(sample_shape, "sample_shape"))
        layout = data.layout
        system, start = (
            systems.flatten(self._system, layout.batch),
            self._start.flatten(layout.batch),
        )
        centred = system._replace(b=None, d=None)
        shape = layout.groups, layout.series, self.num_timesteps
        source = _generator(seed, rng)
        states, outputs = distribution.simulate(source, centred, np.zeros(1), start.cov, shape)
        posterior.check_overflow(outputs)
        smoothed = filtering.smooth(
            ForwardFilter(system, data.ys - outputs, start, data.mask, self._kernel())
        )
        posterior.check_overflow(smoothed.means)
        if smoothed.unknown is not None and smoothed.unknown.any():
            raise ValueError(
                "cannot draw states that have a diffuse prior and that x does not determine: give "
                "more data, a Gaussian initial_state_prior, or a model without redundant states"
            )
        states += smoothed.means
        return layout.from_series(states)

    def _marginals(self) -> tuple[Array, Array]:
        layout = Layout(self._batch, self._batch)
        system, start = systems.flatten(self._system, self._batch), self._start.flatten(self._batch)
        nothing = np.empty((layout.groups, 1, 0, self.observation_size))
        state = ForwardFilter(system, nothing, start, None, self._kernel())
        means, covs = filtering.forecast(state, system, self.num_timesteps)
        posterior.check_overflow(means, covs)
        return layout.from_series(means), layout.from_groups(covs, self._batch)

    def _location_and_scale(self) -> tuple[Array, Array]:
        means, covs = self._marginals()
        scales = np.sqrt(covs.diagonal(0, -2, -1))
        undefined = np.isinf(scales) if len(self._start.diffuse) else np.False_
        if undefined.any() and not self.allow_nan_stats:
            raise ValueError(
                "the mean is undefined after a diffuse start, and allow_nan_stats is False"
            )
        return np.where(undefined, np.nan, means), scales

    def mean(self, name: str | None = None) -> Array:
        """Return each step's mean, (..., T, j): NaN where it depends on a diffuse state."""
        return self._location_and_scale()[0]

    def mode(self, name: str | None = None) -> Array:
        """Return the most probable series, which is the `mean`."""
        return self.mean()

    def covariance(self, name: str | None = None) -> Array:
        """Return the covariance within each step, (..., T, j, j); not that between steps."""
        return self._marginals()[1]

    def variance(self, name: str | None = None) -> Array:
        """Return each step's variance, (..., T, j): inf where it depends on a diffuse state."""
        return self.covariance().diagonal(0, -2, -1).copy()

    def stddev(self, name: str | None = None) -> Array:
        """Return the square root of `variance`."""
        return np.sqrt(self.variance())

    def _elementwise(self, value: ArrayLike) -> Array:
        values = arrays.as_floats(value, "value")
        if values.ndim:
            steps, j = self.event_shape
            if values.ndim > 1:  # an axis of length 1 stands for every step, or every output
                steps = 1 if values.shape[-2] == 1 else steps
                j = 1 if values.shape[-1] == 1 else j
            values = arguments.as_series(values, steps, j, "value")
            arguments.broadcast({"the model": self._batch, "value": values.shape[:-2]})
        return values

    def _standardised(self, value: ArrayLike) -> Array:
        values = self._elementwise(value)
        means, scales = self._location_and_scale()
        with np.errstate(divide="ignore", invalid="ignore"):
            # A value without variance is certain to be at or below its mean.
            return np.where((scales == 0) & (values == means), np.inf, (values - means) / scales)

    def cdf(self, value: ArrayLike, name: str | None = None) -> Array:
        """Return P(x[t, i] <= value[t, i]) for each step and output on its own, (..., T, j).

        These are marginal probabilities, not the joint one of the series. `value` is a number
        or has the shape (..., T or 1, j or 1).
        """
        from scipy.special import ndtr

        return ndtr(self._standardised(value))

    def log_cdf(self, value: ArrayLike, name: str | None = None) -> Array:
        """Return the log of the per-step marginal `cdf`, accurate far into the tail."""
        from scipy.special import log_ndtr

        return log_ndtr(self._standardised(value))

    def survival_function(self, value: ArrayLike, name: str | None = None) -> Array:
        """Return one minus the per-step marginal `cdf`, accurate far into the tail."""
        from scipy.special import ndtr

        return ndtr(-self._standardised(value))

    def log_survival_function(self, value: ArrayLike, name: str | None = None) -> Array:
        """Return the log of the per-step marginal `survival_function`."""
        from scipy.special import log_ndtr

        return log_ndtr(-self._standardised(value))

    def quantile(self, value: ArrayLike, name: str | None = None) -> Array:
        """Invert the per-step marginal `cdf`, at probabilities in the shapes that it takes."""
        from scipy.special import ndtri

        probabilities = self._elementwise(value)
        outside = probabilities[(probabilities < 0) | (probabilities > 1)]
        if outside.size:
            raise ValueError(f"value must lie in [0, 1], got {outside[0]}")
        means, scales = self._location_and_scale()
        with np.errstate(invalid="ignore"):
            return means + np.where(scales == 0, 0 * probabilities, scales * ndtri(probabilities))

    def entropy(self, name: str | None = None) -> Any:
        """Return the entropy of the whole series in nats: -inf if it has a singular covariance."""
        system, start = self._proper(self._batch, "entropy")
        groups = Layout(self._batch, self._batch).groups
        nats = distribution.entropy(system, start, groups, self.num_timesteps, self._kernel())
        posterior.check_overflow(nats)
        return nats.reshape(self._batch)[()]

    def cross_entropy(self, other: Distribution, name: str | None = None) -> Any:
        """Return the mean of ``-other.log_prob(x)`` over series x from this model, exactly.

        The models need the same `event_shape`, but not the same states.
        """
        if not isinstance(other, Distribution):
            raise TypeError(f"other must be a LinearGaussianStateSpaceModel, got {other!r}")
        if other.event_shape != self.event_shape:
            raise ValueError(
                f"other must have event_shape {self.event_shape}, got {other.event_shape}"
            )
        batch = arguments.broadcast({"the model": self._batch, "other": other._batch})
        p, q = self._proper(batch, "cross_entropy"), other._proper(batch, "cross_entropy")
        if np.isinf(other.entropy()).any():
            raise ValueError("other has no density: its series have a singular covariance")
        groups = Layout(batch, batch).groups
        if not groups:
            return np.empty(batch)
        nats = distribution.cross_entropy(*p, *q, groups, self.num_timesteps, other._kernel())
        posterior.check_overflow(nats)
        return nats.reshape(batch)[()]

    def kl_divergence(self, other: Distribution, name: str | None = None) -> Any:
        """Return KL(self || other) of the whole series: `cross_entropy` less `entropy`."""
        return np.maximum(self.cross_entropy(other) - self.entropy(), 0)
