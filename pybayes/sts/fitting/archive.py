"""The saved form of a fit. The manual describes it; files of every version must stay readable."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from pybayes.sts.series import decode_timeline, encode_timeline

read_timeline = decode_timeline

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
    return plain({**state, "model": described, "index": encode_timeline(state["index"])})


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
