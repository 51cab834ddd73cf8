"""A timeline as JSON, for saved fits."""

from __future__ import annotations

import operator
import re
from typing import Any

import numpy as np

from pybayes.sts.series.timeline import Timeline


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _label(name: Any) -> Any:
    name = _plain(name)
    return name if name is None or isinstance(name, (str, int)) else str(name)


def encode_timeline(timeline: Timeline | None) -> dict[str, Any] | None:
    """The JSON value of a timeline."""
    if timeline is None:
        return None
    import pandas as pd

    first, step = timeline.first, _encode_step(timeline.step)
    if isinstance(first, pd.Timestamp):
        zone = None if first.tz is None else _zone_name(first)
        start = {"type": "datetime", "first": first.isoformat(), "time_zone": zone}
        start["unit"] = getattr(first, "unit", "ns")
    elif isinstance(first, pd.Period):
        start = {"type": "period", "first": first.ordinal, "period": _encode_step(first.freq)}
    elif isinstance(first, pd.Timedelta):
        start = {"type": "timedelta", "first": first.isoformat()}
    else:
        start = {"type": "number", "first": first}
    names = {"name": _label(timeline.index_name), "series_name": _label(timeline.series_name)}
    return {**start, "step": step, **names}


def _zone_name(date: Any) -> str:
    """The name of a date's time zone, whichever library provides it."""
    zone = date.tz
    if zone.utcoffset(None) is not None:
        return date.isoformat()[-6:] if zone.utcoffset(None) else "UTC"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)", repr(zone)):
        return match[1]
    raise ValueError(f"cannot save the time zone {zone!r}: convert y to one that has a name")


def _encode_step(step: Any) -> Any:
    """An offset by its class and arguments, since pandas's short names change between releases."""
    import pandas as pd

    if isinstance(step, (int, float)):
        return step
    if isinstance(step, pd.Timedelta):
        return step.isoformat()
    arguments: dict[str, Any] = {}
    for key, value in step.kwds.items():
        if key == "calendar":
            arguments["weekmask"] = "".join([str(int(day)) for day in value.weekmask])
        elif key in ("holidays", "start", "end"):
            arguments[key] = [str(item)[: 10 if key == "holidays" else 5] for item in value]
        elif key == "offset" and value:
            raise ValueError(f"cannot save an index with the step {step!r}")
        elif key not in ("offset", *arguments):
            arguments[key] = _plain(value)
    return {"offset": type(step).__name__, "n": step.n, "arguments": arguments}


def _decode_step(step: Any) -> Any:
    import pandas as pd

    if isinstance(step, dict):
        family = getattr(pd.offsets, step["offset"])
        if not issubclass(family, pd.offsets.BaseOffset):
            raise ValueError(f"{step['offset']} is not a date offset")
        return family(step["n"], **step["arguments"])
    return pd.Timedelta(step) if isinstance(step, str) else step


def decode_timeline(saved: Any) -> Timeline | None:
    """Undo `encode_timeline`."""
    if saved is None:
        return None
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("this fit has a pandas index: install pandas to load it") from None

    first = saved["first"]
    if saved["type"] == "datetime":
        if saved["unit"] not in ("s", "ms", "us", "ns"):
            raise ValueError(
                f"the unit of its dates must be s, ms, us or ns, got {saved['unit']!r}"
            )
        first = pd.Timestamp(first)
        first = first if saved["time_zone"] is None else first.tz_convert(saved["time_zone"])
        first = first.as_unit(saved["unit"]) if hasattr(first, "as_unit") else first
    elif saved["type"] == "period":
        first = pd.Period(ordinal=first, freq=_decode_step(saved["period"]))
    elif saved["type"] == "timedelta":
        first = pd.Timedelta(first)
    timeline = Timeline(first, _decode_step(saved["step"]), saved["name"], saved["series_name"])
    try:
        # Some offsets take a Python loop for each of their count, so that is checked first.
        counted = saved["type"] in ("number", "period")
        unit, count = (
            timeline.measure() if counted == isinstance(timeline.step, (int, float)) else ("", 0)
        )
        sound = 0 < count < {"number": 1e300, "second": 1e10}.get(unit, 1e5)
        sound = sound and operator.lt(*timeline.labels(0, 2))
    except (ArithmeticError, NotImplementedError, TypeError):
        sound = False
    if not sound:
        raise ValueError(f"its labels cannot advance from {first} by steps of {saved['step']}")
    return timeline
