"""The saved form of a fit. The manual describes it; files of every version must stay readable."""

from __future__ import annotations

import contextlib
import json
import os
import stat
import uuid
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from pybayes.sts.series import encode_timeline

if TYPE_CHECKING:
    from pybayes.sts.component import StructuralTimeSeries

FORMAT = "pybayes.sts.Fit"
VERSION = 2
# A few bytes can ask for any number of states, and each covariance holds its square.
MOST_STATES = 2048
# The classes that a file names and `load` makes again from their arguments.
FAMILIES: dict[str, type] = {}

# All that format 1 has. A fit that needs no more is written in it, so that 1.0 can open it.
_FIT_1 = "model y index estimates converged message num_fitted_steps diffuse_offset"
_INDEX_1 = "type first step name series_name time_zone unit period"
_INDEX_TYPES_1 = "number datetime timedelta period"
_ARGUMENTS_1 = """
    name level_scale slope_scale slope_mean autoregressive_coef drift_scale num_seasons
    num_steps_per_season constrain_mean_effect_to_zero period frequency_multipliers order
    coefficients ar_order ma_order integration_degree ar_coefficients ma_coefficients level_drift
    design_matrix feature_names weights
"""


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
    if FAMILIES.get(family.__name__) is family and component._is_built_in():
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
    check_size(count_states(described["components"]))
    return plain({**state, "model": described, "index": encode_timeline(state["index"])})


def count_states(components: list[dict[str, Any]]) -> int:
    """About how many states some described components have, found without making them."""
    total = 0
    for component in components:
        given = component.get("arguments", component)
        counts = "num_seasons", "order", "ar_order", "ma_order", "integration_degree"
        size = sum([abs(given.get(name, 0)) for name in counts])
        orders = [given.get(f"seasonal_{name}", 0) for name in counts[2:]]
        size += sum([abs(order * given["period"]) for order in orders if order])
        size += 2 * np.size(given.get("frequency_multipliers", ()))
        size += np.size((given.get("design_matrix") or [()])[0])
        total += max(size, 1)
    return total


class TooLarge(ValueError):
    """A model is past the limit that saving and loading share."""


def check_size(states: int) -> None:
    if not states <= MOST_STATES:
        raise TooLarge(
            f"the model has about {states} states, and the limit for a saved fit is {MOST_STATES}: "
            "for a long period use SmoothSeasonal, which needs few"
        )


def _version_needed(fit: dict[str, Any]) -> int:
    index, components = fit["index"] or {"type": "number"}, fit["model"].get("components")
    if components is None:
        return 2
    arguments = [name for component in components for name in component.get("arguments", ())]
    used = [(fit, _FIT_1), (index, _INDEX_1), ([index["type"]], _INDEX_TYPES_1)]
    used.append((arguments, _ARGUMENTS_1))
    return 1 if all([set(names) <= set(known.split()) for names, known in used]) else 2


def checksum(fit: Any) -> int:
    """CRC-32 of the compact text, so that a changed digit shows but a changed layout does not."""
    text = json.dumps(fit, separators=(",", ":"), sort_keys=True)
    return zlib.crc32(text.encode("ascii"))


def write(path: Any, fit: dict[str, Any]) -> None:
    """Write the file of a described fit, in the oldest format that can hold it."""
    saved = {"format": FORMAT, "version": _version_needed(fit), "checksum": checksum(fit)}
    text = json.dumps({**saved, "fit": fit}, separators=(",", ":"), allow_nan=False) + "\n"
    path = os.fsdecode(path)
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(os.path.realpath(path), text, old)
        else:  # a pipe or a device must stay one
            with open(path, "w", encoding="ascii") as file:
                file.write(text)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _replace(target: str, text: str, old: os.stat_result | None) -> None:
    """Write a draft beside `target`, never open to more people than it, and swap them durably."""
    folder = os.path.dirname(target)
    draft = os.path.join(folder, f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            if old is not None:
                _copy_access(old, draft)
            os.fsync(descriptor)
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_access(old: os.stat_result, draft: str) -> None:
    """Give the draft the old file's owners and mode; another group gets none of its rights."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    same_group = os.stat(draft).st_gid == old.st_gid
    os.chmod(draft, stat.S_IMODE(old.st_mode) & (0o777 if same_group else 0o707))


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
