"""Regression on many series, of which few matter."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes.sts.components.regression import LinearRegression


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
