"""The linear Gaussian state space model: it checks arguments and arranges axes.

The algorithms are functions in `filtering` and `distribution`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._online as _online
import pybayes.statespace.arguments as arguments
import pybayes.statespace.diffuse as diffuse
import pybayes.statespace.distribution as distribution
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._square_root as _square_root
from pybayes._core.arrays import PerStep
from pybayes._core.state import Saveable
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Array, Part, System
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.statespace.arguments import Data, Layout, Ranks, Selection, Steps
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.results import FilterResults, ForecastResults
from pybayes.statespace.systems import Batch, Start

_OPTIONS = {
    "initial_step": 0,
    "mask": None,
    "validate_args": False,
    "allow_nan_stats": True,
    "square_root": False,
}
_PART_NAMES = (
    "transition_matrix",
    "the covariance of transition_noise",
    "observation_matrix",
    "the covariance of observation_noise",
    "the mean of transition_noise",
    "the mean of observation_noise",
)


class LinearGaussianStateSpaceModel(Saveable):
    r"""A distribution over series, made by a linear Gaussian model of a hidden state.

    .. math::

        z_{t+1} &= A_t z_t + v_t, \quad v_t \sim N(b_t, Q_t) \\
        x_t &= C_t z_t + w_t, \quad w_t \sim N(d_t, R_t)

    The prior is on the first observed step, and the transition of step t leads from t to t + 1.
    A model never changes: it copies its arguments, and `copy` makes a variant.

    Axes before those shown are batch axes, which broadcast. A matrix, a mean or a covariance
    varies in time if it is a function of the step or a `PerStep`; so does a noise that is a
    function of the step. A `PerStep` of `num_timesteps` rows holds the model's own steps, and one
    of any other length starts at step 0.

    Parameters
    ----------
    num_timesteps : int
    transition_matrix : array_like, (..., n, n)
    transition_noise : GaussPdf, or (mean (..., n), cov (..., n, n))
    observation_matrix : array_like, (..., j, n)
    observation_noise : GaussPdf, or (mean (..., j), cov (..., j, j))
        Covariances may be singular or zero.
    initial_state_prior : GaussPdf, (mean, cov), "diffuse" or "stationary"
        "diffuse" is the exact limit of N(0, v I) as v grows, with log(v) / 2 added to the
        log-likelihood for each direction that the data determine. "stationary" is the
        distribution that the transition leaves unchanged.
    initial_step : int
        The number of the first step, for the parts that vary in time.
    mask : array_like of bool, (..., num_timesteps), optional
        True at steps to leave out, for methods that are given no mask of their own.
    validate_args : bool
        Without effect: arguments are always checked.
    allow_nan_stats : bool
        Whether a statistic that a diffuse start leaves undefined is NaN, or an error.
    name : str, optional
    square_root : bool
        Carry square roots of the covariances: slower, but accurate on ill-conditioned models.

    Examples
    --------
    >>> unit = ([0], [[1]])
    >>> model = pb.LinearGaussianStateSpaceModel(3, [[1]], unit, [[1]], unit, unit)
    >>> print(f"{model.log_prob([1, 2, 3]):.4f}")
    -5.2316
    >>> model.forecast([1, 2, 3], 2).stddev.round(2).tolist()
    [[1.62], [1.9]]
    """

    __slots__ = ("_batch", "_flat", "_mask", "_own", "_parameters", "_start", "_system", "_values")

    _RANKS = Ranks(
        transition_matrix=2, transition_noise=None, observation_matrix=2, observation_noise=None
    )

    def __init__(
        self,
        num_timesteps: int,
        transition_matrix: Any,
        transition_noise: Any,
        observation_matrix: Any,
        observation_noise: Any,
        initial_state_prior: Any,
        initial_step: int = 0,
        mask: Any = None,
        *,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str | None = None,
        square_root: bool = False,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "transition_matrix": transition_matrix,
            "transition_noise": transition_noise,
            "observation_matrix": observation_matrix,
            "observation_noise": observation_noise,
            "initial_state_prior": initial_state_prior,
            "initial_step": initial_step,
            "mask": mask,
            "validate_args": validate_args,
            "allow_nan_stats": allow_nan_stats,
            "name": name,
            "square_root": square_root,
        }
        self._construct(parameters, {})

    def _construct(self, parameters: dict[str, Any], options: dict[str, Any]) -> None:
        """Build the model from its constructor's arguments, which `_read` and `_matrices` read."""
        given = {key: arguments.frozen(value) for key, value in parameters.items()}
        for key, value in _OPTIONS.items():
            given.setdefault(key, value)
        for key, value in options.items():
            if key not in _OPTIONS:
                raise TypeError(f"{type(self).__name__} got an unexpected argument {key!r}")
            given[key] = arguments.frozen(value)
        if not isinstance(given["name"], (str, type(None))):
            raise TypeError(
                f"name must be a string, got {given['name']!r}: give initial_step and the other "
                "options by keyword"
            )
        self._parameters = given
        self._values: dict[str, Any] = {}
        steps = self._read()
        first = arrays.as_count(self._parameters["initial_step"], 0, "initial_step")
        self._own = range(first, first + steps)
        self._mask = arguments.frozen(arguments.as_mask(self._parameters["mask"], steps))

        self._system = self._matrices(Steps(first, steps, self._own))
        shapes = self._batch_shapes(self._system)
        arguments.broadcast(shapes)
        self._start = start = self._read_prior(self._parameters["initial_state_prior"])
        if start.mean.ndim > 1 or start.cov.ndim > 2:
            shapes["the mean of initial_state_prior"] = start.mean.shape[:-1]
            shapes["the covariance of initial_state_prior"] = start.cov.shape[:-2]
        self._batch = arguments.broadcast(shapes)
        self._flat: System | None = None
        if self._mask is not None:
            arguments.broadcast({"the model": self._batch, "mask": self._mask.shape[:-1]})

    def _read(self) -> int:
        """Check the arguments, keep what they were converted to in `_values`, give the length."""
        return arrays.as_count(self._parameters["num_timesteps"], 1, "num_timesteps")

    def _matrices(self, steps: Steps) -> System:
        """The batched system for any steps, the model's own or not."""
        given = self._parameters
        A = arguments.as_part(given["transition_matrix"], ("n", "n"), steps, "transition_matrix")
        rows, n = A.values.shape[-2:]
        if rows != n or n == 0:
            raise ValueError(f"transition_matrix must be square and not empty, got {(rows, n)}")
        C = arguments.as_part(given["observation_matrix"], ("j", n), steps, "observation_matrix")
        j = arrays.as_count(C.values.shape[-2], 1, "the number of rows of observation_matrix")
        b, Q = arguments.as_noise(given["transition_noise"], n, steps, "transition_noise")
        d, R = arguments.as_noise(given["observation_noise"], j, steps, "observation_noise")
        return System(A, Q, C, R, b, d)

    def _varies(self) -> bool:
        """Tell whether `_matrices` may depend on the steps."""
        values = [self._parameters[name] for name in self._RANKS]
        values += [item for value in values if isinstance(value, (tuple, list)) for item in value]
        return any([callable(value) or isinstance(value, PerStep) for value in values])

    def _default_start(self) -> Start:
        raise TypeError(
            'initial_state_prior must be a GaussPdf, a (mean, cov) pair, "diffuse" or "stationary"'
        )

    def _read_prior(self, prior: Any) -> Start:
        if prior is None:
            return self._default_start()
        if not isinstance(prior, str):
            return Start(*arguments.as_gaussian(prior, self.latent_size, "initial_state_prior"))
        if prior == "diffuse":
            return systems.diffuse_start(self.latent_size)
        if prior == "stationary":
            return systems.stationary_start(self._system)
        raise ValueError(f'initial_state_prior must be "diffuse" or "stationary", got {prior!r}')

    def _has_gaussian_prior(self) -> bool:
        """Tell whether the prior was given by its mean and covariance."""
        prior = self._parameters["initial_state_prior"]
        return prior is not None and not isinstance(prior, str)

    def _batch_shapes(self, system: System) -> dict[str, Batch]:
        shapes = {}
        for i, part in enumerate(system):
            if part is not None and part.values.ndim > systems.RANKS[i] + 1:
                shapes[_PART_NAMES[i]] = systems.batch_of(part, systems.RANKS[i])
        return shapes

    def _window(self, first: int, count: int) -> System:
        """The batched system for the steps ``first : first + count``."""
        if range(first, first + count) == self._own or not self._varies():
            return self._system
        system = self._matrices(Steps(first, count, self._own))
        for name, shape in self._batch_shapes(system).items():
            if arguments.broadcast({"the model": self._batch, name: shape}) != self._batch:
                raise ValueError(
                    f"{name} has batch shape {shape} from step {first} on, but the model has "
                    f"{self._batch}"
                )
        if system.C.values.shape[-2:] != self._system.C.values.shape[-2:]:
            raise ValueError(f"the model's matrices change their shapes from step {first} on")
        return system

    def _kernel(self) -> Kernel:
        return _square_root.sweep if self.square_root else _kalman.sweep

    def _described(self, system: System, field: str) -> Any:
        """A part as an argument would give it: an array, or a `PerStep` over the system's steps."""
        size = self.latent_size if field == "b" else self.observation_size
        rank = systems.RANKS[System._fields.index(field)]
        part: Part = systems.or_zeros(getattr(system, field), size)
        table = np.moveaxis(part.values, -rank - 1, 0)
        table.flags.writeable = False
        return PerStep(table, part.index) if len(table) > 1 else table[0]

    def _noise(self, name: str, mean: str, cov: str) -> Any:
        pair = self._described(self._system, mean), self._described(self._system, cov)
        return self._given(name, pair)

    def _given(self, name: str, otherwise: Any) -> Any:
        value = self._parameters.get(name)
        plain = value is None or (
            name.endswith("matrix") and not callable(value) and not isinstance(value, PerStep)
        )
        return otherwise if plain else arguments.frozen(value)

    @property
    def transition_matrix(self) -> Any:
        """An array, or if it varies a `PerStep` or the function that was given."""
        return self._given("transition_matrix", self._described(self._system, "A"))

    @property
    def transition_noise(self) -> Any:
        """As it was given; a (mean, cov) pair for a structural model."""
        return self._noise("transition_noise", "b", "Q")

    @property
    def observation_matrix(self) -> Any:
        """An array, or if it varies a `PerStep` or the function that was given."""
        return self._given("observation_matrix", self._described(self._system, "C"))

    @property
    def observation_noise(self) -> Any:
        """As it was given; a (mean, cov) pair for a structural model."""
        return self._noise("observation_noise", "d", "R")

    def _at_step(self, name: str, step: int, fields: str) -> Any:
        step = arrays.as_count(step, 0, "t")
        given = self._parameters.get(name)
        if len(fields) == 2 and (isinstance(given, GaussPdf) or callable(given)):
            return arguments.frozen(given if isinstance(given, GaussPdf) else given(step))
        system, values = self._window(step, 1), []
        for field in fields:
            value = self._described(system, field)
            values.append(value[0] if isinstance(value, PerStep) else value)
        return tuple(values) if len(fields) == 2 else values[0]

    def get_transition_matrix_for_timestep(self, t: int) -> Array:
        """Return the matrix (..., n, n) that leads from step `t` to the next."""
        return self._at_step("transition_matrix", t, "A")

    def get_transition_noise_for_timestep(self, t: int) -> Any:
        """Return the noise after step `t`: a `GaussPdf` if given as one, else (mean, cov)."""
        return self._at_step("transition_noise", t, "bQ")

    def get_observation_matrix_for_timestep(self, t: int) -> Array:
        """Return the matrix (..., j, n) of step `t`."""
        return self._at_step("observation_matrix", t, "C")

    def get_observation_noise_for_timestep(self, t: int) -> Any:
        """Return the noise of step `t`: a `GaussPdf` if given as one, else (mean, cov)."""
        return self._at_step("observation_noise", t, "dR")

    @property
    def initial_state_prior(self) -> Any:
        """As it was given. If it was left out: a pair, "diffuse", or None for a mix of the two."""
        mean, cov, unknown = self._start
        if len(unknown):
            return self._given(
                "initial_state_prior", "diffuse" if len(unknown) == self.latent_size else None
            )
        return self._given("initial_state_prior", arguments.frozen((mean, cov)))

    @property
    def num_timesteps(self) -> int:
        """T, the number of steps."""
        return len(self._own)

    @property
    def initial_step(self) -> int:
        """The number of the first step."""
        return self._own.start

    @property
    def mask(self) -> Any:
        """The steps that are left out when a method is given no mask of its own, or None."""
        return self._mask

    @property
    def latent_size(self) -> int:
        """n, the number of states."""
        return self._system.C.values.shape[-1]

    @property
    def observation_size(self) -> int:
        """j, the number of outputs."""
        return self._system.C.values.shape[-2]

    @property
    def batch_shape(self) -> Batch:
        """The shape to which the batch axes of the arguments broadcast."""
        return self._batch

    @property
    def event_shape(self) -> tuple[int, int]:
        """(num_timesteps, observation_size)."""
        return self.num_timesteps, self.observation_size

    @property
    def dtype(self) -> np.dtype[np.float64]:
        """Always float64."""
        return np.dtype(np.float64)

    @property
    def name(self) -> str:
        """As it was given, or the name of the class."""
        return self._parameters["name"] or type(self).__name__

    @property
    def validate_args(self) -> bool:
        """As it was given. Arguments are checked either way."""
        return bool(self._parameters["validate_args"])

    @property
    def allow_nan_stats(self) -> bool:
        """Whether a statistic that a diffuse start leaves undefined is NaN, or an error."""
        return bool(self._parameters["allow_nan_stats"])

    @property
    def square_root(self) -> bool:
        """Whether the methods carry square roots of the covariances."""
        return bool(self._parameters["square_root"])

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {key: arguments.frozen(value) for key, value in self._parameters.items()}

    def is_scalar_batch(self, name: str | None = None) -> bool:
        """Tell whether `batch_shape` is ()."""
        return not self._batch

    def is_scalar_event(self, name: str | None = None) -> bool:
        """Return False: an event is a series."""
        return False

    def copy(self, **overrides: Any) -> Any:
        """Return a model of the same class, with some of its `parameters` replaced."""
        if unknown := sorted(set(overrides) - set(self._parameters)):
            raise TypeError(f"{type(self).__name__} has no parameter {unknown[0]!r}")
        model = type(self).__new__(type(self))
        state = self.__getstate__()
        state["parameters"].update(overrides)
        model.__setstate__(state)
        return model

    def __getitem__(self, index: Any) -> Any:
        """Index the batch axes as NumPy would, and return the model of those members."""
        positions = np.arange(math.prod(self._batch)).reshape(self._batch)[index]
        return self._select(Selection(self._batch, np.asarray(positions)))

    def __iter__(self) -> Iterator[Any]:
        if not self._batch:
            raise TypeError("cannot iterate over a model without batch axes")
        return map(self.__getitem__, range(self._batch[0]))

    def _select(self, selection: Selection) -> Any:
        selected = {}
        for name, value in self._parameters.items():
            if isinstance(value, LinearGaussianStateSpaceModel):
                selected[name] = value._select(selection)
            elif name == "component_ssms":
                selected[name] = [component._select(selection) for component in value]
        for name, rank in {**self._RANKS, "initial_state_prior": None}.items():
            selected[name] = selection.of(self._parameters[name], rank)
        if self._mask is not None and self._mask.ndim > 1:
            if np.broadcast_shapes(self._mask.shape[:-1], selection.batch) != selection.batch:
                raise ValueError(
                    f"cannot index a model of batch shape {selection.batch} whose mask has more "
                    f"axes of its own: {self._mask.shape}"
                )
            selected["mask"] = selection.of_array(self._mask, 1)
        return self.copy(**selected)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r} batch_shape={self._batch} "
            f"event_shape={self.event_shape} latent_size={self.latent_size}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**Saveable.__getstate__(self), "parameters": dict(self._parameters)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Saveable.__setstate__(self, state)
        self._construct(state["parameters"], {})

    def _data(self, value: Any, mask: Any, name: str, draws: Batch) -> Data:
        steps = len(self._own)
        x = arguments.as_series(value, steps, self._system.C.values.shape[-2], name)
        mask = self._mask if mask is None else arguments.as_mask(mask, steps)
        return arguments.as_data(x, mask, self._batch, draws, name)

    def _flattened(self, batch: Batch) -> System:
        """The system as the kernels read it; without batch axes it is the same for any data."""
        if self._batch:
            return systems.flatten(self._system, batch)
        if self._flat is None:
            self._flat = systems.flatten(self._system, ())
        return self._flat

    def _filter(self, data: Data) -> ForwardFilter:
        batch = data.layout.batch
        system, start = self._flattened(batch), self._start.flatten(batch)
        return ForwardFilter(system, data.ys, start, data.mask, self._kernel())

    def _filter_series(self, data: Data) -> Any:
        """What `filtering.filter_series` gives, if the data are one series without a mask."""
        if data.layout.shape or data.mask is not None or self._parameters["square_root"]:
            return None
        return filtering.filter_series(self._flattened(()), data.ys, self._start)

    def log_prob(self, value: ArrayLike, name: str | None = None, *, mask: Any = None) -> Any:
        """Return the log density of series (..., T, j), keeping nothing per step.

        NaN is missing, coordinate by coordinate, and so is a step where `mask` (..., T) is true.
        The leading axes of both broadcast with `batch_shape`, and give the shape of the result.
        """
        if name is not None and not isinstance(name, str):
            raise TypeError("the second argument is a name: give mask by keyword")
        data = self._data(value, mask, "value", ())
        end = self._filter_series(data)
        if end is not None and end[0] == end[0]:
            return np.float64(end[0])
        totals = self._filter(data).finish().log_likelihood()
        filtering.check_overflow(totals)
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
        data = self._data(x, mask, "x", ())
        fields = filtering.filter_fields(self._filter(data), bool(final_step_only))
        filtering.check_overflow(fields[0], fields[1][:, :, -1], fields[2][:, -1])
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
        data = self._data(x, mask, "x", ())
        means, covs, unknown, totals = filtering.smooth(self._filter(data))
        filtering.check_overflow(totals, means[:, :, 0], covs[:, 0])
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
            _kalman.smooth_filtered(self._flattened(layout.batch), means, covs, False)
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

    def forecast(self, y: ArrayLike, num_steps: int, mask: Any = None) -> ForecastResults:
        """Predict the `num_steps` observations that follow the series `y`, (..., T, j).

        Parts that vary in time must reach that far. Gaps and leading axes are as in
        `forward_filter`, and nothing is kept for the steps of `y`.
        """
        count = arrays.as_count(num_steps, 1, "num_steps")
        data = self._data(y, mask, "y", ())
        batch, window = data.layout.batch, self._window(self._own.stop, count)
        future = (
            self._flattened(batch) if window is self._system else systems.flatten(window, batch)
        )
        end = self._filter_series(data)
        if end is None:
            means, covs = filtering.forecast(self._filter(data), future, count)
        else:
            ahead = filtering.run_ahead(
                future, end[1][None, None], end[2][None], 1, count, _kalman.sweep
            )
            means, covs = ahead.observation_means, ahead.observation_covs
        filtering.check_overflow(means, covs)
        return ForecastResults(
            data.layout.from_series(means), data.layout.from_groups(covs, data.cov_shape)
        )

    def to_filter(self, x: ArrayLike | None = None, mask: Any = None) -> KalmanFilter:
        """Return a `KalmanFilter` that carries on online, with this model's answers.

        Its first `bayes` call takes the observation after the series `x`, (T, j). Without `x` it
        takes the model's first observation: the prior is on that step, so nothing is predicted
        before it. The filter supplies the noises' means and the parts that vary in time by itself,
        and takes no `cond`. The model must have no batch axes. A diffuse direction that no
        observation can ever show gets a finite variance, which affects no prediction.
        """
        if self._batch:
            raise ValueError(
                f"a filter follows one model: index the batch of shape {self._batch} first"
            )
        if x is None:
            start = self._proper((), "to_filter without data")[1]
            return _online.make_filter(
                self, GaussPdf(start.mean[0].copy(), start.cov[0].copy()), None
            )
        last = self.forward_filter(x, mask, final_step_only=True)
        mean, cov = last.filtered_means, last.filtered_covs
        if mean.ndim > 1:
            raise ValueError(f"a filter follows one series, got {mean.shape[:-1]} of them")
        if np.isinf(cov).any():
            # What n more steps of a constant model cannot show, no later step can.
            if self._varies() or np.isinf(self.forecast(x, len(mean), mask).covariance).any():
                raise ValueError(
                    "x does not determine every diffuse state: give more data, a Gaussian "
                    "initial_state_prior, or a model without redundant states"
                )
            forward = self._filter(self._data(x, mask, "x", ()))
            cov = filtering.filter_fields(forward, True, True)[2][0, 0]
        return _online.make_filter(self, GaussPdf(mean, cov), self._own[-1])

    def _proper(self, batch: Batch, purpose: str) -> tuple[System, Start]:
        if len(self._start.diffuse):
            raise ValueError(
                f"{purpose} needs a Gaussian or stationary initial_state_prior, but {self.name} "
                "has a diffuse one"
            )
        return self._flattened(batch), self._start.flatten(batch)

    def sample(
        self, sample_shape: Any = (), seed: Any = None, name: str | None = None, *, rng: Any = None
    ) -> Array:
        """Draw series, ``(*sample_shape, *batch_shape, T, j)``. `seed` and `rng` are one.

        The model's mask plays no part here, nor in the moments and entropies.
        """
        layout = Layout(arguments.as_shape(sample_shape, "sample_shape") + self._batch, self._batch)
        system, start = self._proper(layout.batch, "sample")
        shape = layout.groups, layout.series, self.num_timesteps
        source = arguments.as_source(seed, rng)
        series = distribution.simulate(source, system, start.mean[:, None], start.cov, shape)[1]
        filtering.check_overflow(series)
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
        system, start = self._flattened(layout.batch), self._start.flatten(layout.batch)
        centred = system._replace(b=None, d=None)
        shape = layout.groups, layout.series, self.num_timesteps
        source = arguments.as_source(seed, rng)
        states, outputs = distribution.simulate(source, centred, np.zeros(1), start.cov, shape)
        filtering.check_overflow(outputs)
        smoothed = filtering.smooth(
            ForwardFilter(system, data.ys - outputs, start, data.mask, self._kernel())
        )
        filtering.check_overflow(smoothed.means)
        if smoothed.unknown is not None and smoothed.unknown.any():
            raise ValueError(
                "cannot draw states that have a diffuse prior and that x does not determine: give "
                "more data, a Gaussian initial_state_prior, or a model without redundant states"
            )
        states += smoothed.means
        return layout.from_series(states)

    def _marginals(self) -> tuple[Array, Array]:
        layout = Layout(self._batch, self._batch)
        system, start = self._flattened(self._batch), self._start.flatten(self._batch)
        nothing = np.empty((layout.groups, 1, 0, self.observation_size))
        forward = ForwardFilter(system, nothing, start, None, self._kernel())
        means, covs = filtering.forecast(forward, system, self.num_timesteps)
        filtering.check_overflow(means, covs)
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
        filtering.check_overflow(nats)
        return nats.reshape(self._batch)[()]

    def cross_entropy(self, other: LinearGaussianStateSpaceModel, name: str | None = None) -> Any:
        """Return the mean of ``-other.log_prob(x)`` over series x from this model, exactly.

        The models need the same `event_shape`, but not the same states.
        """
        if not isinstance(other, LinearGaussianStateSpaceModel):
            raise TypeError(f"other must be a LinearGaussianStateSpaceModel, got {other!r}")
        if other.event_shape != self.event_shape:
            raise ValueError(
                f"other must have event_shape {self.event_shape}, got {other.event_shape}"
            )
        batch = arguments.broadcast({"the model": self._batch, "other": other.batch_shape})
        p, q = self._proper(batch, "cross_entropy"), other._proper(batch, "cross_entropy")
        if np.isinf(other.entropy()).any():
            raise ValueError("other has no density: its series have a singular covariance")
        groups = Layout(batch, batch).groups
        if not groups:
            return np.empty(batch)
        nats = distribution.cross_entropy(*p, *q, groups, self.num_timesteps, other._kernel())
        filtering.check_overflow(nats)
        return nats.reshape(batch)[()]

    def kl_divergence(self, other: LinearGaussianStateSpaceModel, name: str | None = None) -> Any:
        """Return KL(self || other) of the whole series: `cross_entropy` less `entropy`."""
        return np.maximum(self.cross_entropy(other) - self.entropy(), 0)


def system_and_start(
    model: LinearGaussianStateSpaceModel, first: int, count: int
) -> tuple[System, Start]:
    """A model's batched system for `count` steps, from `first` steps after its own first."""
    return model._window(model.initial_step + first, count), model._start
