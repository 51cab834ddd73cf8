"""The base of the built-in families, which make their matrices for a whole batch at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.types import System
from pybayes.statespace._start import Start
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.sts.components.base import StructuralTimeSeries, Values
from pybayes.sts.fitting.parameter import Guess


def scale_guess(unit: float, resolution: float) -> Guess:
    """The guess for a scale: halfway, in logarithms, between mattering and dominating."""
    resolution = min(resolution, 0.1)
    return Guess(unit * resolution**0.5, unit, resolution)


class Native(StructuralTimeSeries):
    """A component whose constructor takes `_SETTINGS`, and each parameter to fix it."""

    _SETTINGS: ClassVar[tuple[str, ...]] = ()

    def make_state_space_model(
        self, num_timesteps: int, param_vals: Mapping[str, Any]
    ) -> LinearGaussianStateSpaceModel:
        """Return the model of the steps from 0 on, given the free parameters' values by name.

        Its prior, on the first observed step, is diffuse or stationary as suits each state.
        """
        steps = arrays.as_count(num_timesteps, 1, "num_timesteps")
        return self._model(steps, self._complete(param_vals))

    def _model(self, steps: int, values: Values) -> LinearGaussianStateSpaceModel:
        raise NotImplementedError

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        raise NotImplementedError

    def _is_native(self) -> bool:
        return type(self).make_state_space_model is Native.make_state_space_model

    def _build(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        if self._is_native():
            return self._matrices(values, first, count)
        return super()._build(values, first, count)

    def _arguments(self) -> Values:
        """What the constructor needs to make this component again."""
        settings = {name: getattr(self, name) for name in self._SETTINGS}
        return {**settings, **{p.name: p.value for p in self.parameters}, "name": self.name}

    def __repr__(self) -> str:
        shown = []
        for name, value in self._arguments().items():
            if np.ndim(value) > 1 or np.size(value) > 12:
                shown.append(f"{name}=<shape {np.shape(value)}>")
            elif value is not None and (name != "name" or value != type(self).__name__):
                shown.append(f"{name}={np.asarray(value).tolist()!r}")
        return f"{type(self).__name__}({', '.join(shown)})"
