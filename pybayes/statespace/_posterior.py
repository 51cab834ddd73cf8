"""The methods of a model that condition on data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.arguments as arguments
import pybayes.statespace.diffuse as diffuse
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array
from pybayes.statespace._base import ModelBase
from pybayes.statespace.arguments import Layout
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.results import FilterResults, Forecast
from pybayes.statespace.systems import Batch


class Data(NamedTuple):
    """Checked series, arranged for the kernels."""

    layout: Layout
    ys: Array
    mask: Any
    cov_shape: Batch
    """The leading axes of the covariances that go back to the caller."""


def check_overflow(*results: Array) -> None:
    """Refuse results that hold NaN, which only overflow can cause."""
    for result in results:
        if result.size and np.isnan(result.min()):
            raise FloatingPointError(
                "the state overflowed: the model is unstable or its numbers are too large"
            )


class Posterior(ModelBase):
    """Likelihoods, filters, smoothers and forecasts."""

    __slots__ = ()

    def _data(self, value: Any, mask: Any, name: str, draws: Batch = ()) -> Data:
        """Check series and find which share their gaps; `draws` are further leading axes."""
        steps, j = self.event_shape
        x = arguments.as_series(value, steps, j, name)
        mask = self._mask if mask is None else arguments.as_mask(mask, steps)
        shapes = {"the model": self._batch, "mask": () if mask is None else mask.shape[:-1]}
        shape = arguments.broadcast({**shapes, name: x.shape[:-2]})
        if _numpy.any_infinite(x):
            used = x if mask is None else np.where(mask[..., None], np.nan, x)
            arrays.check_not_infinite(_numpy.contiguous(used), name)

        cov_shape = arguments.broadcast(shapes)
        if mask is not None:
            mask = arguments.distinct_axes(mask, 1)
            shapes["mask"] = mask.shape[:-1]
        if x.ndim > 2 and not _numpy.all_finite(x):
            gaps = np.isnan(x)
            if mask is None or (gaps & ~mask[..., None]).any():
                cov_shape = shape
                if math.prod(x.shape[:-2]) > 1:
                    shapes[name] = arguments.distinct_axes(gaps, 2).shape[:-2]
        layout = Layout(draws + shape, arguments.broadcast(shapes))
        mask = None if mask is None else layout.to_groups(mask, 1)
        return Data(layout, layout.to_series(x, 2), mask, cov_shape)

    def _pass(self, data: Data) -> ForwardFilter:
        batch = data.layout.batch
        system, start = systems.flatten(self._system, batch), self._start.flatten(batch)
        return ForwardFilter(system, data.ys, start, data.mask, self._kernel())

    def log_prob(self, value: ArrayLike, name: str | None = None, *, mask: Any = None) -> Any:
        """Return the log density of series (..., T, j), keeping nothing per step.

        NaN is missing, coordinate by coordinate, and so is a step where `mask` (..., T) is true.
        The leading axes of both broadcast with `batch_shape`, and give the shape of the result.
        """
        if name is not None and not isinstance(name, str):
            raise TypeError("the second argument is a name: give mask by keyword")
        data = self._data(value, mask, "value")
        totals = self._pass(data).finish().log_likelihood()
        check_overflow(totals)
        return data.layout.from_series(totals)[()]

    def prob(self, value: ArrayLike, name: str | None = None, *, mask: Any = None) -> Any:
        """Return the exponential of `log_prob`."""
        return np.exp(self.log_prob(value, name, mask=mask))

    def forward_filter(
        self, x: ArrayLike, mask: Any = None, final_step_only: bool = False
    ) -> FilterResults:
        """Run the Kalman filter, from the prior on the step of ``x[0]``.

        Parameters
        ----------
        x : array_like, (..., T, j)
            NaN where missing.
        mask : array_like of bool, (..., T), optional
            True at steps to leave out.
        final_step_only : bool
            Keep only the last step, without a time axis, and the total log-likelihood.

        Returns
        -------
        FilterResults
            Means have the leading axes of `x`, `mask` and the batch together. Covariances have
            those of `mask` and the batch, and those of `x` only if it holds unmasked NaN. After
            a diffuse start, a variance is infinite until the data determine it.
        """
        data = self._data(x, mask, "x")
        fields = filtering.filter_fields(self._pass(data), bool(final_step_only))
        check_overflow(fields[0], fields[1][:, :, -1], fields[2][:, -1])
        results = []
        for name, field in zip(FilterResults._fields, fields, strict=True):
            if name.endswith("covs"):
                field = field[:, 0] if final_step_only else field
                results.append(data.layout.from_groups(field, data.cov_shape))
            else:
                results.append(
                    data.layout.from_series(field[:, :, 0] if final_step_only else field)[()]
                )
        return FilterResults._make(results)

    def posterior_marginals(self, x: ArrayLike, mask: Any = None) -> tuple[Array, Array]:
        """Return each state's mean (..., T, n) and covariance (..., T, n, n) given all of `x`.

        Arguments and leading axes are as in `forward_filter`. A variance is infinite if it
        depends on a diffuse direction that the data never determine.
        """
        data = self._data(x, mask, "x")
        means, covs, unknown, totals = filtering.smooth(self._pass(data))
        check_overflow(totals, means[:, :, 0], covs[:, 0])
        covs = diffuse.unbounded(covs, unknown)
        return data.layout.from_series(means), data.layout.from_groups(covs, data.cov_shape)

    def backward_smoothing_pass(
        self,
        filtered_means: ArrayLike,
        filtered_covs: ArrayLike,
        predicted_means: ArrayLike,
        predicted_covs: ArrayLike,
    ) -> tuple[Array, Array]:
        """Smooth the results of `forward_filter`, by Rauch, Tung and Striebel's recursion.

        The predicted moments follow from the filtered ones, so only their shapes are read.
        `posterior_marginals` gives the same, and also works after a diffuse start.
        """
        steps, n = self.num_timesteps, self.latent_size
        if (
            len(self._start.diffuse)
            and np.isinf(arrays.as_floats(filtered_covs, "filtered_covs")).any()
        ):
            raise ValueError(
                "filtered_covs is infinite after a diffuse start: use posterior_marginals"
            )
        means = arguments.batched(filtered_means, (steps, n), "filtered_means")
        covs = arguments.batched(filtered_covs, (steps, n, n), "filtered_covs")
        arguments.batched(predicted_means, (steps, n), "predicted_means")
        arguments.batched(predicted_covs, (steps, n, n), "predicted_covs")
        shapes = {"the model": self._batch, "filtered_covs": covs.shape[:-3]}
        cov_shape = arguments.broadcast(shapes)
        layout = Layout(
            arguments.broadcast({**shapes, "filtered_means": means.shape[:-2]}), cov_shape
        )
        means = layout.to_series(means, 2).copy()
        covs = np.broadcast_to(layout.to_groups(covs, 3), (layout.groups, steps, n, n)).copy()
        if layout.groups:
            _kalman.smooth_filtered(systems.flatten(self._system, layout.batch), means, covs, False)
        return layout.from_series(means), layout.from_groups(covs, cov_shape)

    def latents_to_observations(
        self, latent_means: ArrayLike, latent_covs: ArrayLike
    ) -> tuple[Array, Array]:
        """Push means (..., T, n) and covariances (..., T, n, n) through the observation model.

        Returns C m + d, (..., T, j), and C P C' + R, (..., T, j, j). An entry that depends on an
        infinite one of P is NaN, since infinite terms may or may not cancel.
        """
        (steps, j), n = self.event_shape, self.latent_size
        means = arguments.batched(latent_means, (steps, n), "latent_means")
        covs = arrays.as_floats(latent_covs, "latent_covs")
        infinite = np.isinf(covs)
        covs = arguments.batched(np.where(infinite, 0, covs), (steps, n, n), "latent_covs")
        for name, shape in (("latent_means", means.shape[:-2]), ("latent_covs", covs.shape[:-3])):
            arguments.broadcast({"the model": self._batch, name: shape})
        C, R = systems.every_step(self._system.C, 2), systems.every_step(self._system.R, 2)
        d = systems.every_step(systems.or_zeros(self._system.d, j), 1)
        covs = C @ covs @ C.swapaxes(-1, -2)
        covs = 0.5 * (covs + covs.swapaxes(-1, -2)) + R
        if infinite.any():
            covs = np.where((C != 0) @ infinite @ (C != 0).swapaxes(-1, -2), np.nan, covs)
        return (C @ means[..., None])[..., 0] + d, covs

    def forecast(self, y: ArrayLike, num_steps: int, mask: Any = None) -> Forecast:
        """Predict the `num_steps` observations that follow the series `y`, (..., T, j).

        Parts that vary in time must reach that far. Gaps and leading axes are as in
        `forward_filter`, and nothing is kept for the steps of `y`.
        """
        count = arrays.as_count(num_steps, 1, "num_steps")
        data = self._data(y, mask, "y")
        future = systems.flatten(self._window(self._own.stop, count), data.layout.batch)
        means, covs = filtering.forecast(self._pass(data), future, count)
        check_overflow(means, covs)
        return Forecast(
            data.layout.from_series(means), data.layout.from_groups(covs, data.cov_shape)
        )
