"""Regression on known series, with weights that drift."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace._parts as parts
from pybayes._core.types import Array, Part, System
from pybayes.statespace._arguments import Steps
from pybayes.sts._structural import StructuralModel


def dynamic_regression_system(
    design_matrix: Array, drift_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `DynamicLinearRegressionStateSpaceModel`, for the rows given."""
    identity = np.eye(design_matrix.shape[-1])
    C = Part(np.ascontiguousarray(design_matrix[..., None, :]))
    return System(
        Part(identity[None]),
        parts.scaled(drift_scale**2, identity),
        C,
        parts.diagonal(observation_noise_scale**2),
    )


class DynamicLinearRegressionStateSpaceModel(StructuralModel):
    """The output ``design_matrix[t] @ weights[t]``, where each weight is a random walk.

    Parameters
    ----------
    num_timesteps : int
    design_matrix : array_like, (..., steps, num_features)
        With `num_timesteps` rows it holds the model's own steps. With any other number it starts
        at step 0, and rows beyond the data serve `forecast`.
    drift_scale : array_like, (...)
    initial_state_prior : optional
        On the weights at the first observed step; diffuse if left out.
    observation_noise_scale : array_like, (...)
    name : str, optional
    **options
        `initial_step`, `mask` and the other options of `LinearGaussianStateSpaceModel`.
    """

    __slots__ = ()

    _RANKS: ClassVar[dict[str, int | None]] = {
        "design_matrix": 2,
        "drift_scale": 0,
        "observation_noise_scale": 0,
    }

    def __init__(
        self,
        num_timesteps: int,
        design_matrix: ArrayLike,
        drift_scale: ArrayLike,
        initial_state_prior: Any = None,
        observation_noise_scale: ArrayLike = 0.0,
        name: str | None = None,
        **options: Any,
    ) -> None:
        parameters = {
            "num_timesteps": num_timesteps,
            "design_matrix": design_matrix,
            "drift_scale": drift_scale,
            "initial_state_prior": initial_state_prior,
            "observation_noise_scale": observation_noise_scale,
            "name": name,
        }
        self._construct(parameters, options)

    def _matrices(self, steps: Steps) -> System:
        length, features = self.design_matrix.shape[-2:]
        arrays.as_count(features, 1, "the number of columns of design_matrix")
        rows = self.design_matrix[..., steps.rows(length, "design_matrix"), :]
        return dynamic_regression_system(rows, self.drift_scale, self.observation_noise_scale)

    def _varies(self) -> bool:
        return True

    @property
    def design_matrix(self) -> Array:
        return self._values["design_matrix"]

    @property
    def drift_scale(self) -> Array:
        return self._values["drift_scale"]
