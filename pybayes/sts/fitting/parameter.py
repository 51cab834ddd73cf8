"""What a component says about its parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.constraints as constraints

KINDS = ("scale", "positive", "fraction", "real", "stationary", "invertible")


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
    if value is None and initial is None:
        return parameter
    values = [None if given is None else as_value(given, parameter) for given in (value, initial)]
    return Parameter(name, kind, shape, *values)


def as_value(value: Any, parameter: Parameter) -> Any:
    """Convert to a float, or to a new read-only vector, that the parameter's kind allows."""
    name, kind, shape = parameter[:3]
    array = arrays.as_vector(value, shape[0], name) if shape else arrays.as_array(value, (), name)
    if not constraints.allowed([(kind, 0, array.size)], array.reshape(1, array.size))[0]:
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
