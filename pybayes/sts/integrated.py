"""The running sum of another model."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

import pybayes.statespace.systems as systems
import pybayes.sts._structural as structural
from pybayes._core.types import Array, Part, System
from pybayes.statespace.arguments import Selection, Steps
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Batch, Start


def _summing(tables: list[Array]) -> Array:
    A, C = tables
    j, n = C.shape[-2:]
    joined = systems.block_diagonal([A, np.zeros((*C.shape[:-1], j)) + np.eye(j)])
    joined[..., n:, :n] = C
    return joined


def integrated_system(system: System) -> System:
    """The batched system of `IntegratedStateSpaceModel`: the old state, then the sum so far."""
    _, Q, C, R, b, d = system
    j = C.values.shape[-2]
    return System(
        systems.combine([system.A, C], 2, _summing),
        Part(systems.block_diagonal([Q.values, np.zeros((j, j))]), Q.index),
        Part(systems.side_by_side([C.values, np.eye(j)]), C.index),
        R,
        b and Part(systems.side_by_side([b.values, np.zeros(j)]), b.index),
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
    **options
        The options of `LinearGaussianStateSpaceModel`, which default to the original's.
    """

    __slots__ = ()

    _RANKS: ClassVar[dict[str, int | None]] = {}

    def __init__(
        self,
        original_ssm: LinearGaussianStateSpaceModel,
        name: str | None = None,
        *,
        initial_state_prior: Any = None,
        **options: Any,
    ) -> None:
        structural.check_model(original_ssm, "original_ssm")
        inherited = ("initial_step", "mask", "validate_args", "allow_nan_stats", "square_root")
        options = {**{key: getattr(original_ssm, key) for key in inherited}, **options}
        parameters = {
            "original_ssm": original_ssm,
            "name": name,
            "initial_state_prior": initial_state_prior,
        }
        self._construct(parameters, options)

    def _read(self) -> int:
        structural.check_model(self.original_ssm, "original_ssm")
        return self.original_ssm.num_timesteps

    def _matrices(self, steps: Steps) -> System:
        return integrated_system(self.original_ssm._window(steps.first, steps.count))

    def _batch_shapes(self, system: System) -> dict[str, Batch]:
        return {"original_ssm": self.original_ssm.batch_shape, **super()._batch_shapes(system)}

    def _varies(self) -> bool:
        return self.original_ssm._varies()

    def _default_start(self) -> Start:
        total = systems.diffuse_start(self.observation_size)
        if self._has_gaussian_prior():
            total = Start(total.mean, total.cov)
        return systems.join_starts([self.original_ssm._start, total])

    def _has_gaussian_prior(self) -> bool:
        if self._parameters["initial_state_prior"] is None:
            return self.original_ssm._has_gaussian_prior()
        return super()._has_gaussian_prior()

    def _select(self, selection: Selection, **selected: Any) -> Any:
        return super()._select(selection, original_ssm=self.original_ssm._select(selection))

    @property
    def original_ssm(self) -> LinearGaussianStateSpaceModel:
        return self._parameters["original_ssm"]
