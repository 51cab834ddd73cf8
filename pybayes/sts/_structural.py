"""The base of the structural state space models.

Each family has a plain function that builds its batched `System` from arrays it trusts, and a
class that checks a user's arguments and calls it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes.statespace.arguments as arguments
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, Part, System
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Batch, Start


def first_state(size: int) -> Part:
    """The observation matrix that shows the first of `size` states."""
    return Part(np.eye(1, size)[None])


def check_model(value: Any, name: str) -> None:
    """Refuse anything but a state space model."""
    if not isinstance(value, LinearGaussianStateSpaceModel):
        raise TypeError(f"{name} must be a LinearGaussianStateSpaceModel, got {value!r}")


class StructuralModel(LinearGaussianStateSpaceModel):
    """A model whose matrices follow from a few parameters, which `_RANKS` lists."""

    __slots__ = ()

    def _read(self) -> int:
        for name, rank in self._RANKS.items():
            given = self._parameters[name]
            if name.endswith("_scale"):
                value = arguments.scale(given, name)
            else:
                value = arguments.batched(given, ("steps", "size")[2 - (rank or 0) :], name)
            self._values[name] = arguments.frozen(value)
        arguments.broadcast(self._batch_shapes(None))
        return super()._read()

    def _batch_shapes(self, system: System | None) -> dict[str, Batch]:
        shapes = {}
        for name, rank in self._RANKS.items():
            shape = self._values[name].shape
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
