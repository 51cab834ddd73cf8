"""Numbers from a column that may hold them as text."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.errors import warn
from pybayes._core.types import Array

_MISSING = re.compile(r"[-\u2013\u2014.:?*]*|#?n[./]?a\.?|nan|null|none|missing|<na>|\\n", re.I)
# A sign, a currency or a percent sign, and an accountant's brackets around the digits.
_DRESSED = re.compile(
    r"(?P<bracket>\()?(?P<sign>[-+]?)(?P<unit>[$€£¥₹]?) ?(?P<inner>-?)(?P<digits>[\d.,' ]*\d\.?)"
    r"(?P<exponent>[eE][-+]?\d+)? ?(?P<suffix>[%$€£¥₹]?)(?P<trailing>-?)(?(bracket)\))"
)
_PLAIN = str.maketrans({"\u2212": "-", "\u2019": "'"})
# By decimal mark: digits that are bare, or in groups of three (or of two, as in India).
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])(\d{2,3}\2)*\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])(\d{3}\2)*\d{3})(,\d*)?"),
}


def _cleaned(item: str) -> str:
    return unicodedata.normalize("NFKC", item).translate(_PLAIN).strip().removeprefix("'")


def is_text(column: Any) -> bool:
    """Tell whether a column has words, and no number among them."""
    if column.dtype.kind != "O" and column.dtype.kind != "U":
        return False
    texts = [_cleaned(item) if isinstance(item, str) else "0" for item in column.dropna().unique()]
    return not all(map(_MISSING.fullmatch, texts)) and not any(map(_DRESSED.fullmatch, texts))


def as_numbers(column: Any, name: str) -> Array:
    """Convert a pandas Series or an array to floats, NaN where missing. Errors show the label."""
    if not hasattr(column, "iloc"):
        return arrays.as_floats(column, name)
    if column.dtype.kind in "fiub":
        native = isinstance(column.dtype, np.dtype)
        floats = (
            np.asarray(column.values, float) if native else column.to_numpy(float, na_value=np.nan)
        )
    else:
        floats, texts = np.full(len(column), np.nan), {}
        for i, (item, missing) in enumerate(zip(column, column.isna(), strict=True)):
            if isinstance(item, str):
                texts[i] = _cleaned(item)
            elif not missing:
                if isinstance(item, (bytes, complex)) or not hasattr(item, "__float__"):
                    raise TypeError(f"{name} must hold numbers, got {item!r} at {column.index[i]}")
                floats[i] = item
        for i, number in _from_text(texts, column.index, name).items():
            floats[i] = number
    if np.isinf(floats).any():
        i = int(np.isinf(floats).argmax())
        raise ValueError(
            f"{name} must be finite, or NaN where missing; got {floats[i]} at {column.index[i]}"
        )
    return floats


def _from_text(texts: dict[int, str], labels: Any, name: str) -> dict[int, float]:
    """Numbers by position. One decimal mark and one unit must serve them all."""

    def shown(*positions: int) -> str:
        return " and ".join([f"{texts[i]!r} at {labels[i]}" for i in sorted(set(positions))])

    numbers = {i: match for i, text in texts.items() if (match := _DRESSED.fullmatch(text))}
    others = [i for i in texts if i not in numbers]
    if words := [i for i in others if not _MISSING.fullmatch(texts[i])]:
        raise TypeError(
            f"{name} must hold numbers, got {shown(others[0], words[0])}: correct that, or read "
            "the file with the right sep=, skiprows= or na_values="
        )
    units = {match["unit"] + match["suffix"]: i for i, match in numbers.items()}
    if len(units.keys() - {""}) > 1 or {"", "%"} <= units.keys():
        raise ValueError(f"{name} must be in one unit, got {shown(*units.values())}")
    misfits = {
        mark: [i for i, match in numbers.items() if not pattern.fullmatch(match["digits"])]
        for mark, pattern in _DIGITS.items()
    }
    if misfits["."] and misfits[","]:
        raise TypeError(
            f"{name} must hold numbers with one decimal mark, got "
            f"{shown(misfits['.'][0], misfits[','][0])}"
        )
    mark = "," if misfits["."] else "."
    if numbers and not any(misfits.values()) and all(["," in texts[i] for i in numbers]):
        warn(
            f"{name} has text such as {shown(min(numbers))}, whose comma is read as a thousands "
            "separator. Say which it is with thousands= or decimal= in pandas.read_csv"
        )
    return {i: _number(match, mark) for i, match in numbers.items()}


def _number(match: re.Match[str], mark: str) -> float:
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    negative = match["bracket"] or "-" in match.group("sign", "inner", "trailing")
    return float("-" * bool(negative) + digits + (match["exponent"] or ""))
