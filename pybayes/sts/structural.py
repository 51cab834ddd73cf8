"""The base of the structural state space models, and the models that are made of others.

Each family has a plain function that builds its batched `System` from arrays it trusts, and a
class that checks a user's arguments and calls it.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.arguments as arguments
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Ranks, Steps
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Batch, Start


@functools.lru_cache(16)
def first_state(size: int) -> Part:
    """The observation matrix that shows the first of `size` states; shared, so read-only."""
    values = np.zeros((1, 1, size))
    values[0, 0, 0] = 1
    values.setflags(write=False)
    return Part(values)


def check_model(value: Any, name: str) -> None:
    """Refuse anything but a state space model."""
    if not isinstance(value, LinearGaussianStateSpaceModel):
        raise TypeError(f"{name} must be a LinearGaussianStateSpaceModel, got {value!r}")


def _batch_in_use(inner: LinearGaussianStateSpaceModel, prior: Any) -> Batch:
    """A model's batch shape within another, whose `prior` takes the place of its own if given."""
    if prior is None:
        return inner.batch_shape
    return arguments.broadcast(LinearGaussianStateSpaceModel._batch_shapes(inner, inner._system))


class StructuralModel(LinearGaussianStateSpaceModel):
    """A model whose matrices follow from a few parameters, which `_RANKS` lists."""

    __slots__ = ()

    def _read(self) -> int:
        for name, rank in self._RANKS.items():
            given = self._parameters[name]
            if name.endswith("_scale"):
                self._values[name] = arguments.scale(given, name)
            else:
                value = arguments.batched(given, ("steps", "size")[2 - (rank or 0) :], name)
                self._values[name] = arguments.frozen(value)
        arguments.broadcast(self._batch_shapes(None))
        return LinearGaussianStateSpaceModel._read(self)

    def _batch_shapes(self, system: System | None) -> dict[str, Batch]:
        shapes = {}
        for name, rank in self._RANKS.items():
            shape = self._values[name].shape
            if len(shape) > (rank or 0):
                shapes[name] = shape[: len(shape) - (rank or 0)]
        return shapes

    def _varies(self) -> bool:
        return False

    def _default_start(self) -> Start:
        return systems.diffuse_start(self.latent_size)

    @property
    def observation_noise_scale(self) -> Array:
        """The standard deviation of the observation noise."""
        return self._values["observation_noise_scale"]


class AdditiveStateSpaceModel(LinearGaussianStateSpaceModel):
    """The sum of independent models. Its state is their states, one after another.

    Parameters
    ----------
    component_ssms : sequence of LinearGaussianStateSpaceModel
        With one `event_shape`, and batch shapes that broadcast. Their masks are not used.
    constant_offset : array_like, () or (..., 1) or (..., steps)
        Added to the output. With `num_timesteps` values it holds the model's own steps. With any
        other number it starts at step 0, and values beyond the data serve `forecast`.
    observation_noise_scale : array_like, (...), optional
        Takes the place of the components' observation variances, which are summed otherwise.
    initial_state_prior : optional
        On the whole state at the first observed step; the components' own priors if left out.
    initial_step : int
        The first step, for all components.
    validate_args : bool
    name : str, optional
    **options
        `mask` and the other options of `LinearGaussianStateSpaceModel`. `square_root` is on by
        default if it is for any component.
    """

    __slots__ = ()

    _RANKS = Ranks(constant_offset=1, observation_noise_scale=0)

    def __init__(
        self,
        component_ssms: Sequence[LinearGaussianStateSpaceModel],
        constant_offset: ArrayLike = 0.0,
        observation_noise_scale: ArrayLike | None = None,
        initial_state_prior: Any = None,
        initial_step: int = 0,
        validate_args: bool = False,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "component_ssms": component_ssms,
            "constant_offset": constant_offset,
            "observation_noise_scale": observation_noise_scale,
            "initial_state_prior": initial_state_prior,
            "initial_step": initial_step,
            "validate_args": validate_args,
            "name": name,
        }
        if isinstance(component_ssms, (list, tuple)):
            roots = [getattr(component, "square_root", False) for component in component_ssms]
            options.setdefault("square_root", any(roots))
        self._construct(parameters, options)

    def _read(self) -> int:
        given = self._parameters
        components = given["component_ssms"]
        if not isinstance(components, (list, tuple)):
            raise TypeError(f"component_ssms must be a list of models, got {components!r}")
        if not components:
            raise ValueError("component_ssms must hold at least one model")
        shapes = {}
        for i, component in enumerate(components):
            check_model(component, f"component_ssms[{i}]")
            shapes[f"component_ssms[{i}]"] = _batch_in_use(component, given["initial_state_prior"])
        for size in ("num_timesteps", "observation_size"):
            sizes = [getattr(component, size) for component in components]
            if len(set(sizes)) > 1:
                raise ValueError(f"component_ssms must all have the same {size}, got {sizes}")

        offset = arguments.batched(given["constant_offset"], (), "constant_offset")
        shapes["constant_offset"] = offset.shape[:-1]
        noise = given["observation_noise_scale"]
        if noise is not None:
            noise = arguments.scale(noise, "observation_noise_scale")
            shapes["observation_noise_scale"] = noise.shape
        arguments.broadcast(shapes)
        self._values.update(constant_offset=arguments.frozen(offset), observation_noise_scale=noise)
        return components[0].num_timesteps

    def _matrices(self, steps: Steps) -> System:
        system = systems.superpose(
            [component._window(steps.first, steps.count) for component in self.component_ssms]
        )
        j = system.C.values.shape[-2]
        if self.observation_noise_scale is not None:
            system = system._replace(R=systems.scaled(self.observation_noise_scale**2, np.eye(j)))
        offset = np.atleast_1d(self.constant_offset)
        if offset.shape[-1] != 1:
            offset = offset[..., steps.rows(offset.shape[-1], "constant_offset")]
        if offset.ndim > 1 or offset.any():
            system = system._replace(
                d=systems.add([system.d, Part(offset[..., None] * np.ones(j))], 1)
            )
        return system

    def _batch_shapes(self, system: System) -> dict[str, Batch]:
        # As in TensorFlow Probability, a replaced noise leaves its batch axes; a prior does not.
        shapes = LinearGaussianStateSpaceModel._batch_shapes(self, system)
        prior = self._parameters["initial_state_prior"]
        for i, component in enumerate(self.component_ssms):
            shapes[f"component_ssms[{i}]"] = _batch_in_use(component, prior)
        return shapes

    def _varies(self) -> bool:
        moving_offset = self.constant_offset.shape[-1:] not in ((), (1,))
        return moving_offset or any([component._varies() for component in self.component_ssms])

    def _default_start(self) -> Start:
        return systems.join_starts([component._start for component in self.component_ssms])

    def _has_gaussian_prior(self) -> bool:
        if self._parameters["initial_state_prior"] is None:
            return all([component._has_gaussian_prior() for component in self.component_ssms])
        return LinearGaussianStateSpaceModel._has_gaussian_prior(self)

    @property
    def component_ssms(self) -> list[LinearGaussianStateSpaceModel]:
        """The models that are summed."""
        return list(self._parameters["component_ssms"])

    @property
    def constant_offset(self) -> Array:
        """What is added to the output."""
        return self._values["constant_offset"]

    @property
    def observation_noise_scale(self) -> Array | None:
        """The standard deviation that replaces the components' noises, or None."""
        return self._values["observation_noise_scale"]


def _summing(lag: int, tables: list[Array]) -> Array:
    A, C = tables
    j, n = C.shape[-2:]
    turn = np.roll(np.eye(lag * j), j, 1)
    joined = systems.block_diagonal([A, np.zeros((*C.shape[:-2], 1, 1)) + turn])
    joined[..., -j:, :n] = C
    return joined


def integrated_system(system: System, lag: int = 1) -> System:
    """The batched system of `IntegratedStateSpaceModel`: the old state, then the last sums."""
    _, Q, C, R, b, d = system
    j = C.values.shape[-2]
    size = lag * j
    return System(
        systems.combine([system.A, C], 2, partial(_summing, lag)),
        Part(systems.block_diagonal([Q.values, np.zeros((size, size))]), Q.index),
        Part(systems.side_by_side([C.values, np.eye(j, size)]), C.index),
        R,
        b and Part(systems.side_by_side([b.values, np.zeros(size)]), b.index),
        d,
    )


class IntegratedStateSpaceModel(LinearGaussianStateSpaceModel):
    """The cumulative sum of another model's signal; its observation noise is added afterwards.

    The state is the other model's, followed by the sum of the signal before the present step.
    Integrating an ARMA model d times gives ARIMA(p, d, q).

    Parameters
    ----------
    original_ssm : LinearGaussianStateSpaceModel
    name : str, optional
    initial_state_prior : optional
        On the whole state at the first observed step. If it is left out, the original's prior
        is kept. The sum then starts at zero if that was given as a Gaussian, and else is diffuse.
    lag : int
        Each step's signal is added to the sum of `lag` steps before, as in a seasonal ARIMA model.
        The state then holds the last `lag` sums, oldest first.
    **options
        The options of `LinearGaussianStateSpaceModel`, which default to the original's.
    """

    __slots__ = ()

    _RANKS = Ranks()

    def __init__(
        self,
        original_ssm: LinearGaussianStateSpaceModel,
        name: str | None = None,
        *,
        initial_state_prior: Any = None,
        lag: int = 1,
        **options: Any,
    ) -> None:
        check_model(original_ssm, "original_ssm")
        inherited = ("initial_step", "mask", "validate_args", "allow_nan_stats", "square_root")
        options = {**{key: getattr(original_ssm, key) for key in inherited}, **options}
        parameters = {
            "original_ssm": original_ssm,
            "name": name,
            "initial_state_prior": initial_state_prior,
            "lag": lag,
        }
        self._construct(parameters, options)

    def _read(self) -> int:
        check_model(self.original_ssm, "original_ssm")
        self._values["lag"] = arrays.as_count(self._parameters.get("lag", 1), 1, "lag")
        return self.original_ssm.num_timesteps

    def _matrices(self, steps: Steps) -> System:
        return integrated_system(self.original_ssm._window(steps.first, steps.count), self.lag)

    def _batch_shapes(self, system: System) -> dict[str, Batch]:
        return {"original_ssm": self.original_ssm.batch_shape}

    def _varies(self) -> bool:
        return self.original_ssm._varies()

    def _default_start(self) -> Start:
        total = systems.diffuse_start(self.lag * self.observation_size)
        if self._has_gaussian_prior():
            total = Start(total.mean, total.cov)
        return systems.join_starts([self.original_ssm._start, total])

    def _has_gaussian_prior(self) -> bool:
        if self._parameters["initial_state_prior"] is None:
            return self.original_ssm._has_gaussian_prior()
        return LinearGaussianStateSpaceModel._has_gaussian_prior(self)

    @property
    def original_ssm(self) -> LinearGaussianStateSpaceModel:
        """The model whose signal is summed."""
        return self._parameters["original_ssm"]

    @property
    def lag(self) -> int:
        """The steps between a sum and the one that it continues."""
        return self._values["lag"]
