"""What a state space model is made of: its arguments, its shapes, and copies of it."""

from __future__ import annotations

import copyreg
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.statespace.arguments as arguments
import pybayes.statespace.systems as systems
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._square_root as _square_root
from pybayes._core.arrays import PerStep
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Part, System
from pybayes.statespace.arguments import Selection, Steps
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


class ModelBase:
    """An immutable model, built from the dictionary of its constructor's arguments.

    A subclass calls `_construct`, and says what the arguments mean in `_read` and `_matrices`.
    """

    __slots__ = (
        "__dict__",
        "__weakref__",
        "_batch",
        "_mask",
        "_own",
        "_parameters",
        "_start",
        "_system",
        "_values",
    )

    # For each argument that may have batch axes, how many other axes it has; None for a Gaussian.
    _RANKS: ClassVar[dict[str, int | None]] = {}

    def _construct(self, parameters: dict[str, Any], options: dict[str, Any]) -> None:
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"{type(self).__name__} got an unexpected argument {unknown[0]!r}")
        given = {
            **parameters,
            **{key: value for key, value in _OPTIONS.items() if key not in parameters},
            **options,
        }
        if not isinstance(given["name"], (str, type(None))):
            raise TypeError(
                f"name must be a string, got {given['name']!r}: give initial_step and the other "
                "options by keyword"
            )
        self._parameters = {key: arguments.frozen(value) for key, value in given.items()}
        self._values: dict[str, Any] = {}
        steps = self._read()
        first = arrays.as_count(self._parameters["initial_step"], 0, "initial_step")
        self._own = range(first, first + steps)
        self._mask = arguments.frozen(arguments.as_mask(self._parameters["mask"], steps))

        self._system = self._matrices(Steps(first, steps, self._own))
        shapes = self._batch_shapes(self._system)
        arguments.broadcast(shapes)
        self._start = start = self._read_prior(self._parameters["initial_state_prior"])
        shapes["the mean of initial_state_prior"] = start.mean.shape[:-1]
        shapes["the covariance of initial_state_prior"] = start.cov.shape[:-2]
        self._batch = arguments.broadcast(shapes)
        if self._mask is not None:
            arguments.broadcast({"the model": self._batch, "mask": self._mask.shape[:-1]})

    def _read(self) -> int:
        """Check the arguments, keep what they were converted to in `_values`, give the length."""
        return arrays.as_count(self._parameters["num_timesteps"], 1, "num_timesteps")

    def _matrices(self, steps: Steps) -> System:
        """The batched system for any steps, the model's own or not."""
        raise NotImplementedError

    def _varies(self) -> bool:
        """Tell whether `_matrices` may depend on the steps."""
        raise NotImplementedError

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
        named = zip(_PART_NAMES, system, systems.RANKS, strict=True)
        return {name: systems.batch_of(part, rank) for name, part, rank in named if part}

    def _window(self, first: int, count: int) -> System:
        """The batched system for the steps ``first : first + count``."""
        if range(first, first + count) == self._own:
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

    def _described(self, field: str) -> Any:
        """A part as an argument would give it: an array, or a `PerStep` over the model's steps."""
        size = self.latent_size if field == "b" else self.observation_size
        rank = systems.RANKS[System._fields.index(field)]
        part: Part = systems.or_zeros(getattr(self._system, field), size)
        table = np.moveaxis(part.values, -rank - 1, 0)
        table.flags.writeable = False
        return PerStep(table, part.index) if len(table) > 1 else table[0]

    def _given(self, name: str, otherwise: Any) -> Any:
        value = self._parameters.get(name)
        plain = value is None or (
            name.endswith("matrix") and not callable(value) and not isinstance(value, PerStep)
        )
        return otherwise if plain else arguments.frozen(value)

    @property
    def transition_matrix(self) -> Any:
        """An array, or if it varies a `PerStep` or the function that was given."""
        return self._given("transition_matrix", self._described("A"))

    @property
    def transition_noise(self) -> Any:
        """As it was given; a (mean, cov) pair for a structural model."""
        return self._given("transition_noise", (self._described("b"), self._described("Q")))

    @property
    def observation_matrix(self) -> Any:
        """An array, or if it varies a `PerStep` or the function that was given."""
        return self._given("observation_matrix", self._described("C"))

    @property
    def observation_noise(self) -> Any:
        """As it was given; a (mean, cov) pair for a structural model."""
        return self._given("observation_noise", (self._described("d"), self._described("R")))

    @property
    def initial_state_prior(self) -> Any:
        """As it was given. If it was left out: a pair, "diffuse", or None for a mix of the two."""
        mean, cov, diffuse = self._start
        if len(diffuse):
            return self._given(
                "initial_state_prior", "diffuse" if len(diffuse) == self.latent_size else None
            )
        return self._given("initial_state_prior", arguments.frozen((mean, cov)))

    @property
    def num_timesteps(self) -> int:
        return len(self._own)

    @property
    def initial_step(self) -> int:
        return self._own.start

    @property
    def mask(self) -> Any:
        """The steps that are left out when a method is given no mask of its own, or None."""
        return self._mask

    @property
    def latent_size(self) -> int:
        return self._system.C.values.shape[-1]

    @property
    def observation_size(self) -> int:
        return self._system.C.values.shape[-2]

    @property
    def batch_shape(self) -> Batch:
        return self._batch

    @property
    def event_shape(self) -> tuple[int, int]:
        """(num_timesteps, observation_size)."""
        return self.num_timesteps, self.observation_size

    @property
    def dtype(self) -> np.dtype[np.float64]:
        return np.dtype(np.float64)

    @property
    def name(self) -> str:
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
        model = object.__new__(type(self))
        model.__setstate__(
            {"parameters": {**self._parameters, **overrides}, "attributes": vars(self)}
        )
        return model

    def __getitem__(self, index: Any) -> Any:
        """Index the batch axes as NumPy would, and return the model of those members."""
        positions = np.arange(math.prod(self._batch)).reshape(self._batch)[index]
        return self._select(Selection(self._batch, np.asarray(positions)))

    def __iter__(self) -> Iterator[Any]:
        if not self._batch:
            raise TypeError("cannot iterate over a model without batch axes")
        return map(self.__getitem__, range(self._batch[0]))

    def _select(self, selection: Selection, **selected: Any) -> Any:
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

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return {"parameters": dict(self._parameters), "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        self._construct(state["parameters"], {})
