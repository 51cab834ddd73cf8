"""The saved form of a fit. The manual describes it; files of every version must stay readable."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import uuid
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from pybayes.sts.fitting.timeline import Timeline

if TYPE_CHECKING:
    from pybayes.sts.component import StructuralTimeSeries

FORMAT = "pybayes.sts.Fit"
VERSION = 1
# The classes that a file names and `load` makes again from their arguments.
FAMILIES: dict[str, type] = {}


def register(*families: type) -> None:
    FAMILIES.update({family.__name__: family for family in families})


def plain(value: Any) -> Any:
    """Arrays as lists, with null for NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return np.where(value == value, np.asarray(value, object), np.array(None)).tolist()
    return value


def describe_component(component: StructuralTimeSeries) -> dict[str, Any]:
    """A built-in component's arguments. Code cannot be saved, so of any other just the outline."""
    family = type(component)
    if FAMILIES.get(family.__name__) is family and component._is_native():
        return {"type": family.__name__, "arguments": plain(component._arguments())}
    fixed = {parameter.name: parameter.value for parameter in component.parameters}
    outline = {"type": "custom", "class": family.__name__, "name": component.name}
    design = component._regressors()
    return {**outline, "parameters": plain(fixed), "design_matrix": plain(design)}


def describe(state: dict[str, Any]) -> dict[str, Any]:
    """The JSON value of a fit's state."""
    model = state["model"]
    described = {
        "name": model.name,
        **model._settings(),
        "components": [describe_component(component) for component in model.components],
    }
    return plain({**state, "model": described, "index": _describe_timeline(state["index"])})


def _label(name: Any) -> Any:
    name = plain(name)
    return name if name is None or isinstance(name, (str, int)) else str(name)


def _describe_timeline(timeline: Timeline | None) -> Any:
    if timeline is None:
        return None
    import pandas as pd

    first, step = timeline.first, _describe_step(timeline.step)
    if isinstance(first, pd.Timestamp):
        zone = None if first.tz is None else _zone_name(first)
        start = {"type": "datetime", "first": first.isoformat(), "time_zone": zone}
        start["unit"] = getattr(first, "unit", "ns")
    elif isinstance(first, pd.Period):
        start = {"type": "period", "first": first.ordinal, "period": _describe_step(first.freq)}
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


def _describe_step(step: Any) -> Any:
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
            arguments[key] = plain(value)
    return {"offset": type(step).__name__, "n": step.n, "arguments": arguments}


def _read_step(step: Any) -> Any:
    import pandas as pd

    if isinstance(step, dict):
        family = getattr(pd.offsets, step["offset"])
        if not issubclass(family, pd.offsets.BaseOffset):
            raise ValueError(f"{step['offset']} is not a date offset")
        return family(step["n"], **step["arguments"])
    return pd.Timedelta(step) if isinstance(step, str) else step


def read_timeline(saved: Any) -> Timeline | None:
    """Undo `_describe_timeline`."""
    if saved is None:
        return None
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("this fit has a pandas index: install pandas to load it") from None

    first = saved["first"]
    if saved["type"] == "datetime":
        first = pd.Timestamp(first)
        first = first if saved["time_zone"] is None else first.tz_convert(saved["time_zone"])
        first = first.as_unit(saved["unit"]) if hasattr(first, "as_unit") else first
    elif saved["type"] == "period":
        first = pd.Period(ordinal=first, freq=_read_step(saved["period"]))
    elif saved["type"] == "timedelta":
        first = pd.Timedelta(first)
    timeline = Timeline(first, _read_step(saved["step"]), saved["name"], saved["series_name"])
    timeline.labels(0, 2)
    return timeline


def _text(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def checksum(fit: Any) -> int:
    """CRC-32 of the compact text, so that a changed digit shows but a changed layout does not."""
    text = json.dumps(fit, separators=(",", ":"), sort_keys=True)
    return zlib.crc32(text.encode("ascii"))


def write(path: Any, fit: dict[str, Any]) -> None:
    """Write a new file beside `path`, and then put it in its place in one step."""
    text = _text({"format": FORMAT, "version": VERSION, "checksum": checksum(fit), "fit": fit})
    target = os.path.realpath(os.fsdecode(path))
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def read(path: Any) -> Any:
    """The "fit" entry of a file, after checking its format, version and checksum."""
    with open(os.fspath(path), "rb") as file:
        content = file.read()
    try:
        saved = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved fit: {error}") from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved fit: its "format" is not "{FORMAT}"')
    version = saved.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}: "
            "upgrade PyBayes"
        )
    if "fit" not in saved or saved.get("checksum") != checksum(saved["fit"]):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return saved["fit"]
