"""Regression on known series."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes.statespace._start as starts
import pybayes.sts.fitting.regressors as regressors
import pybayes.sts.regression as regression
from pybayes._core.types import Array, System
from pybayes.statespace._start import Start
from pybayes.sts.component import Native, Values, scale_guess
from pybayes.sts.fitting.parameter import Guess, Parameter


class _Regression(Native):
    _SETTINGS = ("design_matrix", "feature_names")

    def _read(self, design_matrix: Any, feature_names: Sequence[str] | None) -> int:
        """Keep the design, with its labels if it has any, and return its number of columns."""
        self.design_matrix: Any = regressors.as_design(design_matrix, "design_matrix")
        count = self.design_matrix.shape[1]
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(design_matrix, (pandas.Series, pandas.DataFrame)):
            self.design_matrix = pandas.DataFrame(self.design_matrix, design_matrix.index)
            if feature_names is None and design_matrix.ndim == 2:
                feature_names = list(design_matrix.columns)
        self.feature_names = None if feature_names is None else [str(x) for x in feature_names]
        if self.feature_names is not None and len(self.feature_names) != count:
            raise ValueError(f"feature_names must hold {count} names, got {self.feature_names}")
        return count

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
        return [p for p in self.parameters if p.value is not None or not self._is_native()]

    def _complete(self, given: Mapping[str, Any]) -> Values:
        return {} if given == {} and self.parameters[0].value is None else super()._complete(given)

    def _model(self, steps: int, values: Values) -> Any:
        size = self.design_matrix.shape[1]
        prior = (values["weights"], np.zeros((size, size))) if values else None
        design = self._rows(0, max(steps, len(self.design_matrix)))
        return regression.DynamicLinearRegressionStateSpaceModel(
            steps, design, 0.0, prior, name=self.name
        )

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        start = starts.diffuse(self.design_matrix.shape[1])
        if values:
            start = Start(values["weights"], start.cov)
        return regression.dynamic_regression_system(self._rows(first, count), 0.0), start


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
        return regression.DynamicLinearRegressionStateSpaceModel(
            steps, design, **values, name=self.name
        )

    def _matrices(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        system = regression.dynamic_regression_system(self._rows(first, count), **values)
        return system, starts.diffuse(self.design_matrix.shape[1])

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        size = float(np.linalg.norm(self._rows(0, len(y)))) / len(y) ** 0.5
        return {"drift_scale": scale_guess(unit / (size or 1.0), 2 / len(y))}
