"""Batches and starting values for a component that only knows `make_state_space_model`."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes.statespace._parts as parts
import pybayes.sts._structural as structural
from pybayes._core.types import Part, System
from pybayes.statespace._start import Start
from pybayes.sts.fitting.parameter import Guess, Parameter

_DEFAULTS = {"positive": 1.0, "fraction": 0.5, "real": 0.0, "stationary": 0.0, "invertible": 0.0}


def guess(parameter: Parameter, steps: int, unit: float) -> Guess:
    """The parameter's `initial` value, or else one that suits its kind."""
    _, kind, shape, _, initial = parameter
    size = 0.0 if initial is None else float(np.abs(initial).max(initial=0))
    if initial is None:
        initial = np.full(shape, 0.3 * unit if kind == "scale" else _DEFAULTS[kind])
    if kind == "scale":
        return Guess(initial, 3 * size or unit, min(1 / steps, 0.1))
    return Guess(initial, (size or 1.0) if kind == "real" else 1.0)


def build(component: Any, values: dict[str, Any], first: int, count: int) -> tuple[System, Start]:
    """Make one model for each member of the batch, and stack their matrices."""
    shapes = {parameter.name: parameter.shape for parameter in component.parameters}
    batched = [name for name, value in values.items() if np.ndim(value) > len(shapes[name])]
    models: dict[bytes, Any] = {}
    members = []
    for i in range(len(values[batched[0]]) if batched else 1):
        own = {**values, **{name: values[name][i] for name in batched}}
        # Most members differ only in other components' parameters.
        key = b"".join([own[name].tobytes() for name in batched])
        if key not in models:
            own = {name: np.array(v) if shapes[name] else float(v) for name, v in own.items()}
            models[key] = _model(component, own, first, count)
        members.append(models[key])

    systems, starts = zip(*members, strict=True)
    if len({(start.mean.shape, start.diffuse.tobytes()) for start in starts}) > 1:
        raise TypeError(f"the states of {component.name} must not change with its parameters")
    fields = zip(zip(*systems, strict=True), parts.RANKS, strict=True)
    means, covs = np.stack([s.mean for s in starts]), np.stack([s.cov for s in starts])
    system = System._make([_stacked(field, rank) for field, rank in fields])
    return system, Start(means, covs, starts[0].diffuse)


def _model(component: Any, values: dict[str, Any], first: int, count: int) -> tuple[System, Start]:
    model = component.make_state_space_model(first + count, values)
    what = f"what {type(component).__name__}.make_state_space_model returns"
    structural.check_model(model, what)
    if model.batch_shape or model.event_shape != (first + count, 1):
        raise TypeError(
            f"{what} must have batch_shape () and event_shape {(first + count, 1)}, got "
            f"{model.batch_shape} and {model.event_shape}"
        )
    return model._window(model.initial_step + first, count), model._start


def _stacked(members: Any, rank: int) -> Part | None:
    present = [part for part in members if part is not None]
    if not present:
        return None
    members = [parts.or_zeros(part, present[0].values.shape[-1]) for part in members]
    tables, index = parts.align(members, rank)
    return Part(np.stack(np.broadcast_arrays(*tables)), index)
