"""The bases of all components and of the built-in ones, and their sum."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.statespace.systems as systems
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.estimation as estimation
import pybayes.sts.sampling.sampler as sampler
import pybayes.sts.structural as structural
from pybayes._core.overrides import overrides
from pybayes._core.types import Array, Part, System
from pybayes.mcmc import Schedule
from pybayes.statespace.model import LinearGaussianStateSpaceModel, system_and_start
from pybayes.statespace.systems import Start
from pybayes.sts.fitting.parameter import Guess, Parameter, as_value, checked
from pybayes.sts.fitting.problem import moments
from pybayes.sts.fitting.result import Fit
from pybayes.sts.fitting.sparse import SparseModel
from pybayes.sts.sampling.posterior import Posterior
from pybayes.sts.structural import AdditiveStateSpaceModel

Values = dict[str, Any]

_DEFAULTS = {"positive": 1.0, "fraction": 0.5, "real": 0.0, "stationary": 0.0, "invertible": 0.0}


class StructuralTimeSeries:
    """A model of one series, or of a part of it, whose parameters are yet to be estimated.

    To write a component, pass its parameters to this constructor and override
    `make_state_space_model`.

    Parameters
    ----------
    parameters : sequence of Parameter
    name : str, optional
        Prefixes the parameters' names in a fit. The default is the name of the class.
    """

    # Whether a fit of this component alone adds observation noise.
    _NOISY: ClassVar[bool] = True

    def __init__(self, parameters: Sequence[Parameter], name: str | None = None) -> None:
        if name is not None and (not isinstance(name, str) or not name or "/" in name):
            raise ValueError(f"name must be a string without a slash, got {name!r}")
        self.name = name or type(self).__name__
        self.parameters = tuple([checked(parameter) for parameter in parameters])
        names = [parameter.name for parameter in self.parameters]
        if len(set(names)) < len(names):
            raise ValueError(f"the names of the parameters must differ, got {names}")

    def make_state_space_model(
        self, num_timesteps: int, param_vals: Mapping[str, Any]
    ) -> LinearGaussianStateSpaceModel:
        """Return the model of the steps from 0 on, given the parameters' values by name.

        Its prior is on the first observed step. A fit passes every parameter, fixed or not, as a
        float or a vector, and does not use the model's observation noise.
        """
        raise NotImplementedError(f"{type(self).__name__} must define make_state_space_model")

    def fit(
        self,
        y: Any,
        *,
        transform: str | float | None = None,
        initial: Mapping[str, Any] | None = None,
        restarts: int | None = None,
        max_iterations: int = 200,
    ) -> Fit:
        """Estimate the free parameters by maximum likelihood, with an exact diffuse start.

        A lone component is fitted as a `Sum` of one, and so gains observation noise, unless it is
        an autoregression or an ARIMA model.

        Parameters
        ----------
        y : array_like, (T,), or pandas.Series
            NaN where missing. Labels that a pandas index skips are missing too.
        transform : "log" or float, optional
            Fit the logarithm of `y`, or its Box-Cox transform with this power, for a series whose
            swings grow with its level. Forecasts come back in the units of `y`.
        initial : mapping, optional
            Values for the first search to start from, named as in `Fit.params`.
        restarts : int, optional
            How many further searches to run from other starting points. The default depends on
            how prone the model is to local maxima. 0 also leaves out those from likely places.
        max_iterations : int
            The most steps in one search.
        """
        self._check_fittable()
        return estimation.fit(self._as_sum(), y, transform, initial, restarts, max_iterations)

    def sample_posterior(
        self,
        y: Any,
        *,
        transform: str | float | None = None,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        thin: int = 1,
        rng: Any = None,
        executor: Any = None,
        progress: Any = None,
    ) -> Posterior:
        """Draw the free parameters from their posterior, by MCMC on the exact likelihood.

        Parameters
        ----------
        y : array_like, (T,), or pandas.Series
        transform : "log" or float, optional
            As for `fit`.
        priors : mapping, optional
            From names as in `Fit.params` to a `Pdf` each. The defaults are scaled to the data.
        draws, warmup, chains, thin, rng, executor, progress
            As for :func:`pybayes.mcmc.sample`.
        """
        plan = Schedule(chains, warmup, draws, thin)
        return sampler.sample(self._as_sum(), y, transform, priors, plan, rng, executor, progress)

    def _check_fittable(self) -> None:
        """Refuse maximum likelihood if it would make no sense."""
        for component in getattr(self, "components", ()):
            component._check_fittable()

    def __add__(self, other: StructuralTimeSeries) -> Sum:
        if not isinstance(other, StructuralTimeSeries):
            return NotImplemented
        return Sum([self, other])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    def _as_sum(self) -> Sum:
        return Sum([self], observation_noise_scale=None if self._NOISY else 0.0)

    def _complete(self, given: Mapping[str, Any]) -> Values:
        """Check values by name, and add the fixed ones that are left out."""
        if not isinstance(given, Mapping):
            raise TypeError(f"param_vals must map names to values, got {given!r}")
        if unknown := set(given) - {parameter.name for parameter in self.parameters}:
            raise ValueError(f"{self.name} has no parameter {min(unknown, key=str)!r}")
        values = {}
        for parameter in self.parameters:
            value = given.get(parameter.name, () if parameter.shape == (0,) else parameter.value)
            if value is None:
                raise ValueError(f"param_vals needs a value for {parameter.name}")
            values[parameter.name] = as_value(value, parameter)
        return values

    def _explicit_parameters(self) -> Sequence[Parameter]:
        """The parameters but for those that the filter estimates as states."""
        return self.parameters

    def _build(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        """The batched system for some steps and the start at step 0; values may have one axis.

        This makes one model for each member of the batch, and stacks their matrices.
        """
        shapes = {parameter.name: parameter.shape for parameter in self.parameters}
        batched = [name for name, value in values.items() if np.ndim(value) > len(shapes[name])]
        models: dict[bytes, Any] = {}
        members = []
        for i in range(len(values[batched[0]]) if batched else 1):
            own = {**values, **{name: values[name][i] for name in batched}}
            # Most members differ only in other components' parameters.
            key = b"".join([own[name].tobytes() for name in batched])
            if key not in models:
                own = {name: np.array(v) if shapes[name] else float(v) for name, v in own.items()}
                models[key] = self._build_one(own, first, count)
            members.append(models[key])

        blocks, beginnings = zip(*members, strict=True)
        if len({(start.mean.shape, start.diffuse.tobytes()) for start in beginnings}) > 1:
            raise TypeError(f"the states of {self.name} must not change with its parameters")
        fields = zip(zip(*blocks, strict=True), systems.RANKS, strict=True)
        means = np.stack([start.mean for start in beginnings])
        covs = np.stack([start.cov for start in beginnings])
        system = System._make([_stacked(field, rank) for field, rank in fields])
        return system, Start(means, covs, beginnings[0].diffuse)

    def _build_one(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        model = self.make_state_space_model(first + count, values)
        what = f"what {type(self).__name__}.make_state_space_model returns"
        structural.check_model(model, what)
        if model.batch_shape or model.event_shape != (first + count, 1):
            raise TypeError(
                f"{what} must have batch_shape () and event_shape {(first + count, 1)}, got "
                f"{model.batch_shape} and {model.event_shape}"
            )
        return system_and_start(model, first, count)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        """Write a built-in family for the lane filter, given its parameters' slots by name."""
        raise NotImplementedError

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        """Starting values for a series whose steps are about `unit` in size."""
        return {p.name: _default_guess(p, len(y), unit) for p in self.parameters}

    def _is_built_in(self) -> bool:
        """Tell whether the matrices are known to be those of a built-in family."""
        return False

    def _arguments(self) -> Values:
        """What the constructor of a built-in family needs to make this component again."""
        raise NotImplementedError

    def _has_level(self) -> bool:
        """Tell whether a diffuse state is known to take up any offset of the data."""
        return False

    def _regressors(self) -> Any:
        """The design matrix, if there is one."""
        return None

    def _fixed(self, name: str) -> Any:
        """The value at which a parameter is fixed; None if it is free, or there is none such."""
        return next((p.value for p in self.parameters if p.name == name), None)

    def _periods(self) -> list[float]:
        """The lengths in steps of the cycles that it is known to have."""
        return []

    def _with(self, **attributes: Any) -> Any:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


def _default_guess(parameter: Parameter, steps: int, unit: float) -> Guess:
    """The parameter's `initial` value, or else one that suits its kind."""
    _, kind, shape, _, initial = parameter
    size = 0.0 if initial is None else float(np.abs(initial).max(initial=0))
    if initial is None:
        initial = np.full(shape, 0.3 * unit if kind == "scale" else _DEFAULTS[kind])
    if kind == "scale":
        return Guess(initial, 3 * size or unit, min(1 / steps, 0.1))
    return Guess(initial, (size or 1.0) if kind == "real" else 1.0)


def _stacked(members: Any, rank: int) -> Part | None:
    present = [part for part in members if part is not None]
    if not present:
        return None
    members = [systems.or_zeros(part, present[0].values.shape[-1]) for part in members]
    tables, index = systems.align(members, rank)
    return Part(np.stack(np.broadcast_arrays(*tables)), index)


def scale_guess(unit: float, resolution: float) -> Guess:
    """The guess for a scale: halfway, in logarithms, between mattering and dominating."""
    resolution = min(resolution, 0.1)
    return Guess(unit * resolution**0.5, unit, resolution)


class BuiltIn(StructuralTimeSeries):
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

    def _is_built_in(self) -> bool:
        return not overrides(self, BuiltIn, ("make_state_space_model",))

    def _build(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        if self._is_built_in():
            return self._matrices(values, first, count)
        return super()._build(values, first, count)

    def _arguments(self) -> Values:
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


class Sum(StructuralTimeSeries):
    """Independent components added together, plus an offset and observation noise.

    ``a + b`` builds one too. Its `parameters` are its own two, and the components' under names
    such as "LocalLevel/level_scale".

    Parameters
    ----------
    components : sequence of StructuralTimeSeries
        A `Sum` among them gives its own components. Default names that recur are numbered.
    constant_offset : float, optional
        If left out, it is estimated, unless a component has a level that would take it up.
    observation_noise_scale : float, optional
        Fixes the standard deviation of the noise; 0 for none.
    name : str, optional
    """

    def __init__(
        self,
        components: Sequence[StructuralTimeSeries],
        constant_offset: float | None = None,
        observation_noise_scale: float | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(components, (list, tuple)):
            raise TypeError(f"components must be a list of components, got {components!r}")
        own = {
            "observation_noise_scale": observation_noise_scale,
            "constant_offset": constant_offset,
        }
        self.components = _named_apart(list(_flattened(components, own)))
        parameters = [
            Parameter("observation_noise_scale", value=own["observation_noise_scale"]),
            Parameter("constant_offset", "real", value=own["constant_offset"]),
        ]
        super().__init__(parameters, name)
        for component in self.components:
            self.parameters += tuple(_prefixed(component, component.parameters))

    def make_state_space_model(
        self, num_timesteps: int, param_vals: Mapping[str, Any]
    ) -> LinearGaussianStateSpaceModel:
        """Return the `AdditiveStateSpaceModel` for values named as in `Fit.params`.

        Fixed parameters and the offset may be left out. So may regression weights, which are
        then diffuse states.
        """
        if not isinstance(param_vals, Mapping):
            raise TypeError(f"param_vals must map names to values, got {param_vals!r}")
        if unknown := set(param_vals) - {parameter.name for parameter in self.parameters}:
            raise ValueError(f"{self.name} has no parameter {min(unknown, key=str)!r}")
        steps = arrays.as_count(num_timesteps, 1, "num_timesteps")
        values = {p.name: p.value for p in self.parameters if p.value is not None} | {**param_vals}
        if "observation_noise_scale" not in values:
            raise ValueError("param_vals needs a value for observation_noise_scale")
        models = []
        for component in self.components:
            own = _own(component, values)
            own = own if component._is_built_in() else component._complete(own)
            models.append(component.make_state_space_model(steps, own))
        offset, noise = values.get("constant_offset", 0.0), values["observation_noise_scale"]
        return AdditiveStateSpaceModel(models, offset, noise, name=self.name)

    def __repr__(self) -> str:
        own = [f", {name}={x!r}" for name, x in self._settings().items() if x is not None]
        return f"Sum({list(self.components)!r}{''.join(own)})"

    def _as_sum(self) -> Sum:
        if overrides(self, Sum, ("make_state_space_model",)):
            raise TypeError(
                "a component of your own must derive from StructuralTimeSeries, not Sum"
            )
        return self

    def _explicit_parameters(self) -> Sequence[Parameter]:
        parameters = list(self.parameters[:2])
        for component in self.components:
            parameters += _prefixed(component, component._explicit_parameters())
        return parameters

    def _build_each(self, values: Values, first: int, count: int) -> list[tuple[System, Start]]:
        return [part._build(_own(part, values), first, count) for part in self.components]

    def _build(self, values: Values, first: int, count: int) -> tuple[System, Start]:
        blocks, beginnings = zip(*self._build_each(values, first, count), strict=True)
        system = systems.superpose(blocks) if len(blocks) > 1 else blocks[0]
        offset = values["constant_offset"]
        if np.count_nonzero(offset):
            system = system._replace(
                d=systems.add([system.d, systems.scaled(offset, np.ones(1))], 1)
            )
        system = system._replace(R=systems.diagonal(values["observation_noise_scale"] ** 2))
        return system, systems.join_starts(beginnings)

    def _add_terms(self, sparse: SparseModel, slots: Values) -> None:
        sparse.R.append((0, 0, slots["observation_noise_scale"], 1.0))
        sparse.offset.append((0, 0, slots["constant_offset"], 1.0))
        for part in self.components:
            part._add_terms(sparse, _own(part, slots))

    def _guesses(self, y: Array, unit: float) -> dict[str, Guess]:
        guesses = {"observation_noise_scale": Guess(0.5 * unit, unit)}
        if self._fixed("constant_offset") is None:
            mean, spread = moments(y)
            guesses["constant_offset"] = Guess(mean, spread or unit)
        for component in self.components:
            for name, guess in component._guesses(y, unit).items():
                guesses[f"{component.name}/{name}"] = guess
        return guesses

    def _has_level(self) -> bool:
        return any([part._is_built_in() and part._has_level() for part in self.components])

    def _scales_freely(self) -> bool:
        """Tell whether a factor on the free scales is a factor on every standard deviation."""
        if not all([part._is_built_in() for part in self.components]):
            return False
        return not any([p.value for p in self.parameters if p.kind == "scale"])

    def _periods(self) -> list[float]:
        return [period for part in self.components for period in part._periods()]

    def _regressions(self) -> list[StructuralTimeSeries]:
        """The components whose free weights are constant states."""
        return [
            part
            for part in self.components
            if [p.name for p in part.parameters] == ["weights"] and not part._explicit_parameters()
        ]

    def _has_free_weights(self) -> bool:
        """Tell whether any regression, static or dynamic, has weights to estimate."""
        parts = [part for part in self.components if part._regressors() is not None]
        return any([part._fixed("weights") is None for part in parts])

    def _shifted(self, origins: Mapping[str, Array]) -> Sum:
        """The model with a row taken from every row of some design matrices, by name."""
        components = list(self.components)
        for i, part in enumerate(components):
            if (origin := origins.get(part.name)) is not None:
                design = part._regressors() - origin
                design[np.abs(design) <= 1e-14 * np.abs(origin)] = 0  # rounding is no variation
                components[i] = part._with(design_matrix=design)
        return self._with(components=tuple(components)) if origins else self

    def _without_offset(self) -> Sum:
        """The model with a free offset fixed at zero."""
        noise, offset, *rest = self.parameters
        return self._with(parameters=(noise, offset._replace(value=offset.value or 0.0), *rest))

    def _with_offset_state(self) -> Sum:
        """The model whose offset is one more state, the last: a level that never moves."""
        level = archive.FAMILIES["LocalLevel"](level_scale=0.0, name="(offset)")
        noise = self._fixed("observation_noise_scale")
        return Sum([*self.components, level], 0.0, noise, self.name)

    def _settings(self) -> Values:
        """The values of the sum's own two parameters, None where free."""
        return {parameter.name: parameter.value for parameter in self.parameters[:2]}


def _prefixed(component: StructuralTimeSeries, parameters: Sequence[Parameter]) -> list[Parameter]:
    return [Parameter(f"{component.name}/{p.name}", *p[1:]) for p in parameters]


def _own(component: StructuralTimeSeries, values: Values) -> Values:
    prefix = component.name + "/"
    return {name[len(prefix) :]: value for name, value in values.items() if name.startswith(prefix)}


def _flattened(components: Sequence[Any], own: Values) -> Iterator[StructuralTimeSeries]:
    """The components, with each sum's in its place. What a sum fixes goes into `own`."""
    for i, component in enumerate(components):
        if not isinstance(component, StructuralTimeSeries):
            raise TypeError(f"components[{i}] must be a StructuralTimeSeries, got {component!r}")
        if not isinstance(component, Sum):
            yield component
            continue
        yield from component._as_sum().components
        for name, value in component._settings().items():
            if own[name] is None:
                own[name] = value
            elif value is not None:
                raise ValueError(f"{name} is fixed by more than one Sum")


def _named_apart(components: list[StructuralTimeSeries]) -> tuple[StructuralTimeSeries, ...]:
    if not components:
        raise ValueError("components must hold at least one component")
    named: dict[str, StructuralTimeSeries] = {}
    for component in components:
        name, default, number = component.name, type(component).__name__, 1
        if name in named and name.rstrip("0123456789") not in (default, default + "_"):
            raise ValueError(f"two components are named {name!r}")
        while name in named:
            number += 1
            name = f"{default}_{number}"
        named[name] = component if name == component.name else component._with(name=name)
    return tuple(named.values())
