"""The sum of several models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes.statespace.arguments as arguments
import pybayes.statespace.systems as systems
import pybayes.sts._structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Selection, Steps
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Batch, Start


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

    _RANKS: ClassVar[dict[str, int | None]] = {"constant_offset": 1, "observation_noise_scale": 0}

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
            structural.check_model(component, f"component_ssms[{i}]")
            shapes[f"component_ssms[{i}]"] = component.batch_shape
        for size in ("num_timesteps", "observation_size"):
            sizes = [getattr(component, size) for component in components]
            if len(set(sizes)) > 1:
                raise ValueError(f"component_ssms must all have the same {size}, got {sizes}")

        offset = arguments.batched(given["constant_offset"], (), "constant_offset")
        shapes["constant_offset"] = offset.shape[:-1]
        noise = given["observation_noise_scale"]
        if noise is not None:
            noise = arguments.frozen(arguments.scale(noise, "observation_noise_scale"))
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
        # A component keeps its batch axes even if they came from a noise or prior that is replaced.
        shapes = {
            f"component_ssms[{i}]": one.batch_shape for i, one in enumerate(self.component_ssms)
        }
        return {**shapes, **super()._batch_shapes(system)}

    def _varies(self) -> bool:
        moving_offset = self.constant_offset.shape[-1:] not in ((), (1,))
        return moving_offset or any([component._varies() for component in self.component_ssms])

    def _default_start(self) -> Start:
        return systems.join_starts([component._start for component in self.component_ssms])

    def _has_gaussian_prior(self) -> bool:
        if self._parameters["initial_state_prior"] is None:
            return all([component._has_gaussian_prior() for component in self.component_ssms])
        return super()._has_gaussian_prior()

    def _select(self, selection: Selection, **selected: Any) -> Any:
        components = [component._select(selection) for component in self.component_ssms]
        return super()._select(selection, component_ssms=components)

    @property
    def component_ssms(self) -> list[LinearGaussianStateSpaceModel]:
        return list(self._parameters["component_ssms"])

    @property
    def constant_offset(self) -> Array:
        return self._values["constant_offset"]

    @property
    def observation_noise_scale(self) -> Array | None:
        return self._values["observation_noise_scale"]
