"""Regression on known series, with weights that are fixed, drift or are sparse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Ranks, Steps
from pybayes.statespace.systems import Start
from pybayes.sts.component import BuiltIn, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter
from pybayes.sts.fitting.sparse import ONE, SparseModel
from pybayes.sts.series import read_design
from pybayes.sts.structural import StructuralModel


def dynamic_regression_system(
    design_matrix: Array, drift_scale: Any, observation_noise_scale: Any = 0.0
) -> System:
    """The batched system of `DynamicLinearRegressionStateSpaceModel`, for the rows given."""
    identity = np.eye(design_matrix.shape[-1])
    C = Part(np.ascontiguousarray(design_matrix[..., None, :]))
    return System(
        Part(identity[None]),
        systems.scaled(drift_scale**2, identity),
        C,
        systems.diagonal(observation_noise_scale**2),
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

    _RANKS = Ranks(design_matrix=2, drift_scale=0, observation_noise_scale=0)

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
        """The regressors, (..., steps, num_features)."""
        return self._values["design_matrix"]

    @property
    def drift_scale(self) -> Array:
        """The standard deviation of the drift, (...)."""
        return self._values["drift_scale"]


class _Regression(BuiltIn):
    _SETTINGS = ("design_matrix", "feature_names")

    def _read(self, design_matrix: Any, feature_names: Sequence[str] | None) -> int:
        """Keep the design, with its labels if it has any, and return its number of columns."""
        design = read_design(design_matrix, feature_names, "design_matrix")
        self.design_matrix, self.feature_names = design
        return self.design_matrix.shape[1]

    def _regressors(self) -> Any:
        return self.design_matrix

    def _rows(self, first: int, count: int) -> Array:
        """Unknown rows count as zeros: a fit has no data there, and reports nothing for them."""
        design = np.asarray(self.design_matrix)
        if len(design) < first + count:
            raise ValueError(
                f"the design_matrix of {self.name} has {len(design)} rows, but {first + count} "
                "are needed"
            )
        return np.nan_to_num(design[first : first + count])


class LinearRegression(_Regression):
    """The effect ``design_matrix[t] @ weights`` of known series.

    Free weights are diffuse states, so the filter estimates them exactly, and forecasts include
    their uncertainty.

    Parameters
    ----------
    design_matrix : array_like, (steps, num_features) or (steps,), or a pandas object
        Rows beyond the data serve forecasts. Labels are matched with those of a pandas series.
        A row may hold NaN only where the series is missing.
    weights : array_like, (num_features,), optional
        Fixes them.
    feature_names : sequence of str, optional
        The default is a DataFrame's columns.
    name : str, optional
    """

    def __init__(
        self,
        design_matrix: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        feature_names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        count = self._read(design_matrix, feature_names)
        super().__init__([Parameter("weights", "real", (count,), weights)], name)

    def _explicit_parameters(self) -> Sequence[Parameter]:
        return [p for p in self.parameters if p.value is not None or not self._is_built_in()]

    def _complete(self, given: Mapping[str, Any]) -> Values:
        return {} if given == {} and self._fixed("weights") is None else super()._complete(given)

    def _model(self, steps: int, values: Values) -> Any:
        size = self.design_matrix.shape[1]
        prior = (values["weights"], np.zeros((size, size))) if values else None
        design = self._rows(0, max(steps, len(self.design_matrix)))
        return DynamicLinearRegressionStateSpaceModel(steps, design, 0.0, prior, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        start = systems.diffuse_start(self.design_matrix.shape[1])
        if values:
            start = Start(values["weights"], start.cov)
        return dynamic_regression_system(self._rows(first, count), 0.0), start

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        rows = self._rows(0, sparse.steps)
        if slots:
            sparse.offset.append((0, 0, ONE, rows @ self._fixed("weights")))
            return
        for column in rows.T:
            weight = sparse.add_states(1)
            sparse.add_diffuse([(weight, 1.0)])
            sparse.observe([(weight, ONE, column)])


class DynamicLinearRegression(_Regression):
    """The effect ``design_matrix[t] @ weights[t]``, where each weight is a random walk.

    Parameters
    ----------
    design_matrix : array_like, (steps, num_features) or (steps,), or a pandas object
        As for `LinearRegression`. The weights share one scale, so give the columns like sizes, or
        a component each.
    drift_scale : float, optional
        Fixes the parameter, which is estimated if left out.
    feature_names : sequence of str, optional
    name : str, optional
    """

    def __init__(
        self,
        design_matrix: ArrayLike,
        *,
        drift_scale: float | None = None,
        feature_names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self._read(design_matrix, feature_names)
        super().__init__([Parameter("drift_scale", value=drift_scale)], name)

    def _model(self, steps: int, values: Values) -> Any:
        design = self._rows(0, max(steps, len(self.design_matrix)))
        return DynamicLinearRegressionStateSpaceModel(steps, design, **values, name=self.name)

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        system = dynamic_regression_system(self._rows(first, count), **values)
        return system, systems.diffuse_start(self.design_matrix.shape[1])

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        for column in self._rows(0, sparse.steps).T:
            sparse.observe([(sparse.add_random_walk(slots["drift_scale"]), ONE, column)])

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        size = float(np.linalg.norm(self._rows(0, len(y)))) / len(y) ** 0.5
        return {"drift_scale": scale_guess(unit / (size or 1.0), 2 / len(y))}


class SparseLinearRegression(LinearRegression):
    """The effect ``design_matrix[t] @ weights``, with a horseshoe prior on the weights. ::

        global_scale ~ HalfCauchy(weights_prior_scale)
        local_scale[i] ~ HalfCauchy(1)
        weights[i] ~ N(0, (global_scale * local_scale[i] * unit[i])**2)

    The prior pulls small weights to nearly zero and leaves large ones alone. ``unit[i]`` is the
    standard deviation of the series' steps over that of column i, so no units matter. A model
    with this component is estimated by `sample_posterior`, and not by `fit`.

    Parameters
    ----------
    design_matrix : array_like, (steps, num_features) or (steps,), or a pandas object
        As for `LinearRegression`. There may be more features than steps.
    weights_prior_scale : float
        The smaller it is, the fewer weights are expected to matter.
    feature_names : sequence of str, optional
    name : str, optional
    """

    def __init__(
        self,
        design_matrix: ArrayLike,
        weights_prior_scale: float = 0.1,
        *,
        feature_names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(design_matrix, feature_names=feature_names, name=name)
        self.weights_prior_scale = arrays.as_number(weights_prior_scale, "weights_prior_scale")
        if not 1e-50 < self.weights_prior_scale < 1e50:
            raise ValueError(
                f"weights_prior_scale must lie between 1e-50 and 1e50, got {weights_prior_scale}"
            )

    def _arguments(self) -> dict[str, object]:
        arguments = {**super()._arguments(), "weights_prior_scale": self.weights_prior_scale}
        del arguments["weights"]
        return arguments

    def _check_fittable(self) -> None:
        raise TypeError(
            f"maximum likelihood would ignore the prior of {self.name}: use sample_posterior(y)"
        )
