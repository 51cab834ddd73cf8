"""What a component says about its parameters, and the constraint that each kind implies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.types import Array

KINDS = ("scale", "positive", "fraction", "real", "stationary", "invertible")
# Nearer to 1 than this, a stationary variance is lost to rounding.
_LARGEST_PARTIAL = 1 - 1e-8


class Parameter(NamedTuple):
    """A number or a vector on which a component depends."""

    name: str
    kind: str = "scale"
    """Which values are allowed.

    - "scale": the standard deviation of a noise, in the units of the data. It may be zero.
    - "positive", "fraction" (between 0 and 1), "real".
    - "stationary": the coefficients of a stationary autoregression; a number is in (-1, 1).
    - "invertible": the coefficients of an invertible moving average.
    """
    shape: tuple[int, ...] = ()
    """() or (size,)."""
    value: Any = None
    """The value at which it is fixed, or None to estimate it."""
    initial: Any = None
    """Where the search starts, or None for a default that suits the kind."""


class Guess(NamedTuple):
    """What the data suggest for a parameter before any fit."""

    value: Any
    unit: float = 1.0
    """For a scale, the size at which it alone would explain the data. For a real, a large move."""
    resolution: float = 0.1
    """For a scale, the share of `unit` under which it is hard to tell from zero."""


def checked(parameter: Any) -> Parameter:
    """The same declaration, with its values converted and tested against its kind."""
    if not isinstance(parameter, Parameter):
        raise TypeError(f"parameters must hold Parameter objects, got {parameter!r}")
    name, kind, shape, value, initial = parameter
    if not isinstance(name, str) or not name:
        raise TypeError(f"a parameter's name must be a string, got {name!r}")
    if kind not in KINDS:
        raise ValueError(f"the kind of {name} must be one of {', '.join(KINDS)}; got {kind!r}")
    if not isinstance(shape, tuple) or len(shape) > 1:
        raise ValueError(f"the shape of {name} must be () or (size,), got {shape!r}")
    shape = tuple([arrays.as_count(size, 0, f"the size of {name}") for size in shape])
    parameter = Parameter(name, kind, shape)
    return parameter._replace(
        value=None if value is None else as_value(value, parameter),
        initial=None if initial is None else as_value(initial, parameter),
    )


def as_value(value: Any, parameter: Parameter) -> Any:
    """Convert to a float, or to a new read-only vector, that the parameter's kind allows."""
    name, kind, shape = parameter[:3]
    array = arrays.as_vector(value, shape[0], name) if shape else arrays.as_array(value, (), name)
    if not allowed(kind, array.reshape(1, array.size))[0]:
        wanted = {
            "scale": "lie between 0 and 1e150",
            "positive": "be positive",
            "fraction": "lie between 0 and 1",
            "stationary": "give a stationary process, with no root on or inside the unit circle",
        }
        raise ValueError(f"{name} must {wanted[kind]}, got {array.tolist()}")
    if not shape:
        return float(array)
    array = array.copy()
    array.flags.writeable = False
    return array


def allowed(kind: str, values: Array) -> Any:
    """Tell which rows of (G, size) have a likelihood. Any moving average has one."""
    good = np.isfinite(values)
    if kind == "scale":
        good = (values >= 0) & (values <= 1e150)
    elif kind == "positive":
        good &= values > 0
    elif kind == "fraction":
        good = (values >= 0) & (values <= 1)
    elif kind == "stationary":
        good = np.abs(to_partials(values)) < 1
    return good.all(-1)


def from_partials(partials: Array) -> Array:
    """Autoregressive coefficients (..., p) from partial autocorrelations (Durbin and Levinson)."""
    coefficients = partials.copy()
    for k in range(1, partials.shape[-1]):
        coefficients[..., :k] -= partials[..., k, None] * coefficients[..., k - 1 :: -1]
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """Undo `from_partials`. The process is stationary if all results lie in (-1, 1)."""
    partials = np.array(coefficients, float)
    with np.errstate(all="ignore"):
        for k in range(partials.shape[-1] - 1, 0, -1):
            last = partials[..., k, None]
            partials[..., :k] = (partials[..., :k] + last * partials[..., k - 1 :: -1]) / (
                1 - last * last
            )
    return partials


def constrain(kind: str, x: Array) -> Array:
    """Map any reals (..., size) to values of a kind other than "scale".

    A moving average often fits best with a unit root. The sine makes that an ordinary maximum.
    """
    if kind == "positive":
        return np.exp(np.clip(x, -300, 300))
    if kind == "fraction":
        return 0.5 + 0.5 * _LARGEST_PARTIAL * np.tanh(x)
    if kind == "stationary":
        return from_partials(_LARGEST_PARTIAL * np.tanh(x))
    if kind == "invertible":
        return -from_partials(_LARGEST_PARTIAL * np.sin(x))
    return x


def unconstrain(kind: str, values: Array) -> Array:
    """Undo `constrain`; a value on or beyond the boundary moves just inside it."""
    if kind == "positive":
        return np.log(values)
    if kind == "real":
        return values
    if kind == "fraction":
        inside = 2 * values - 1
    else:
        inside = to_partials(values if kind == "stationary" else -values)
    inside = np.clip(np.nan_to_num(inside) / _LARGEST_PARTIAL, 1e-12 - 1, 1 - 1e-12)
    return np.arcsin(inside) if kind == "invertible" else np.arctanh(inside)
