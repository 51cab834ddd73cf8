"""What labels may mean: dates from text, and from numbers such as 202001.

Some labels can be read in several ways. This module lists the readings; the caller picks the one
that makes the most regular series.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pybayes.sts.series.timeline import counted, instants, wall_clock

if TYPE_CHECKING:
    import pandas as pd

# Three numbers whose order the text does not tell, as in 01/02/2020.
UNORDERED = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
_YEAR_AND_PART = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?=\D)[-/.: ]*(?P<unit>[HSQTWM]?)(?:eek|tr)? ?(?P<part>\d\d?)",
        r"(?P<year>\d{4})-?(?P<unit>W)(?P<part>\d\d)-?1",
        r"(?P<unit>[HSQTWM]?)(?:eek )?(?P<part>\d\d?)[-/., ]+(?P<year>\d{4})",
        r"(?P<unit>)(?P<part>0?\d|1[012])[-/](?P<year>\d\d)",
        r"(?P<unit>Q)(?P<part>\d)[-/' ]*(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d)(?P<unit>Q)[-/' ]*(?P<year>\d{4}|\d\d)",
    )
]
# The months in each part of a year: halves or semesters, quarters or trimesters.
_MONTHS_IN = {"H": 6, "S": 6, "Q": 3, "T": 3, "M": 1}
# A month and two digits, which may be a year or a day.
_MONTH_AND_TWO = re.compile(r"(?:[A-Za-z]{3,9}|\d\d?)[-/. ]+\d\d|\d\d-[A-Za-z]{3}")
_FRILLS = re.compile(r"^['\ufeff\s]+|^FY ?(?=\d{4})|[月월]\s*$|[日일]|['\s]+$")
_SEPARATOR = re.compile(r"(?<=\d)(?:_|[年년月월] ?)(?=\d)")
# A month's name, and then a year of two digits: Jan-20, 15-Jan-20, Jan 15, 20.
_SHORT_YEAR = re.compile(r"((?:\d\d?[-/. ]*)?[A-Za-z]{3,9}(?: \d\d?,)?)[-/.' ]*(\d\d)((?: .*)?)")
_UTC_OFFSET = re.compile(r"\d:\d\d[\d:.]*\s*(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)$")
_DURATION = re.compile(r"(-?\d+ days?,? )?\+?\d+:\d\d(:[\d.]+)?|\d+ days?")
_YEAR_FIRST = re.compile(r"(\d\d)-([A-Za-z]{3})")  # 20-Jan, as a spreadsheet shows a month
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # as pandas writes a week
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:00)")
# Dates as numbers, by their count of digits. Those that do not start with a whole year look more
# like other numbers.
_CODES = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_RARE_CODES = {6: ["%y%m%d"], 8: ["%d%m%Y", "%m%d%Y"]}


def readings(index: pd.Index, name: str) -> list[pd.Index]:
    """Each way to take labels as dates, periods, durations or numbers, the most likely first."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        raise TypeError(
            f"the index of {name} must have one level, got {index[0]!r}; for several series in "
            "one table, use sts.fit_many(model, table, key=...)"
        )
    if index.hasnans:
        raise ValueError(f"the index of {name} has no label at position {index.isna().argmax()}")
    ready = isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex))
    if isinstance(index, pd.DatetimeIndex) and index[0].year == 1:  # pandas found none in Jan-20
        return [index, *_from_parts([_year(f"{day:02}") for day in index.day], index.month, "M")]
    if ready or (isinstance(index, pd.RangeIndex) and index.name is None):
        return [index]
    if index.dtype.kind in "iuf":
        return _from_numbers(index.to_numpy(np.float64 if index.dtype.kind == "f" else np.int64))
    items = list(index)
    if all([isinstance(item, datetime.date) for item in items]):
        zone = getattr(items[0], "tzinfo", None)
        dates = pd.to_datetime(items, utc=zone is not None)
        if isinstance(zone, datetime.timezone):
            return [_in_zone(dates, [item.utcoffset() for item in items])]
        return [dates if zone is None else dates.tz_convert(zone)]
    typed = pd.Index(items, tupleize_cols=False)
    if typed.dtype.kind in "iufMm" or isinstance(typed, pd.PeriodIndex):
        return readings(typed, name)
    texts = [" ".join(_SEPARATOR.sub("-", _FRILLS.sub("", str(item))).split()) for item in items]
    found = _from_text(texts, name)
    if _MONTH_AND_TWO.fullmatch(texts[0]) and found[0].dtype.kind == "M":
        changes = np.count_nonzero(np.diff(found[0].month))
        if 0 < changes < len(texts) / 2:
            raise TypeError(
                f"the index of {name} has days with no year, such as {items[0]!r}: add the years"
            )
    return found


def are_dates(column: Any) -> bool:
    """Tell whether a column starts with dates, periods or durations, as such or as text."""
    if column.dtype.kind in "fiub":
        return False
    import pandas as pd

    if column.dtype.kind in "Mm":
        return bool(pd.notna(column.array).any())
    try:
        first = pd.Index(column.dropna().iloc[:1])
        if not len(first) or _NUMBER.fullmatch(str(first[0]).strip()):
            return False
        return readings(first, "")[-1].dtype.kind not in "if" or isinstance(first[0], str)
    except (TypeError, ValueError):
        return False


def with_day_and_month_swapped(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Undo a parser that took the day for the month wherever it could."""
    import pandas as pd

    wall, day, month = wall_clock(index), index.day.to_numpy(), index.month.to_numpy()
    months = (counted(wall, "M") + day - month).astype("datetime64[M]")
    swapped = months + (wall - wall.astype("datetime64[D]")) + (month - 1).astype("timedelta64[D]")
    return pd.DatetimeIndex(np.where(day <= 12, swapped, wall))


def _from_numbers(values: NDArray[Any]) -> list[pd.Index]:
    """The numbers themselves, and the dates of which they may be codes."""
    import pandas as pd

    if not np.isfinite(values).all():
        raise ValueError(f"labels must be finite, got {values[np.isinf(values)][0]}")
    whole = values.dtype.kind == "i" or (np.abs(values).max() < 2**62 and not (values % 1).any())
    values = values.astype(np.int64) if whole else values
    plain, low, high = pd.Index(values), values.min(), values.max()
    if not whole:
        year, fraction = np.divmod(values, 1)
        hundredths = _from_parts(year, 100 * fraction, "M")
        rest = _from_parts(year, 100 * fraction, "W") + _from_parts(year, 10 * fraction, "Q")
        return [*hundredths, plain, *rest, *_from_parts(10_000 * fraction, year, "M")]
    if low < 10_000:
        return [plain]
    likely, width = _from_parts(*np.divmod(values, 100), "MWQ"), len(str(high))
    if width in _CODES:
        likely += _from_code(values, _CODES[width], width)
    possible = _from_parts(*np.divmod(values, 10), "Q")
    possible += _from_parts(*np.divmod(values, 10_000)[::-1], "M")
    for form in _RARE_CODES.get(width + (width == 7), []):
        possible += _from_code(values, form, width + (width == 7))
    if low > 25_569 and high < 55_000 and len(values) > 5:  # a spreadsheet's days, from 1970 on
        possible.append(pd.DatetimeIndex((values - 25_569).astype("datetime64[D]")))
    for unit, size in (("s", 1), ("ms", 1000)):
        if low > 3e8 * size and high < 4e9 * size:  # Unix time, from 1980 on
            possible.append(pd.DatetimeIndex(values.astype(f"datetime64[{unit}]")))
    return [*likely, plain, *possible]


def _from_code(values: NDArray[np.int64], form: str, width: int) -> list[pd.Index]:
    import pandas as pd

    for some in (values[:20], values):  # most numbers show at once that they are no dates
        dates = pd.to_datetime(np.char.zfill(some.astype(str), width), format=form, errors="coerce")
        if dates.hasnans or dates.year.min() < 1800 or dates.year.max() > 2200:
            return []
    return [dates]


def _from_parts(years: ArrayLike, parts: ArrayLike, units: str) -> list[pd.Index]:
    """The first days of numbered weeks ("W"), or of other parts, of some years."""
    import pandas as pd

    numbers = np.array([years, parts], float)
    if np.abs(numbers - np.rint(numbers)).max() > 0.02 or numbers.max() > 2260:
        return []
    year, part = np.rint(numbers).astype(np.int64)
    if year.min() < 1700 or part.min() < 1:
        return []
    january, found = (year - 1970).astype("datetime64[Y]").astype("datetime64[M]"), []
    for unit in units:
        if unit == "W" and part.max() <= 53:
            # Week 1 holds 4 January, as ISO 8601 has it, or starts on the first Monday or Sunday.
            for day, first in ((-3, "Mon"), (0, "Mon"), (0, "Sun")):
                eve = january.astype("datetime64[D]") + np.timedelta64(day, "D")
                found.append(np.busday_offset(eve, part - 1, "forward", first))
        elif unit != "W" and part.max() * _MONTHS_IN[unit] <= 12:
            found.append(january + (part - 1) * np.timedelta64(_MONTHS_IN[unit], "M"))
    resolution = pd.to_datetime(["2000-01-01"]).dtype
    return [pd.DatetimeIndex(dates.astype(resolution)) for dates in found]


def _year(digits: str) -> int:
    """A year of two digits is at most ten years ahead."""
    latest = datetime.date.today().year + 10
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def _from_year_and_part(texts: list[str]) -> list[pd.Index]:
    import pandas as pd

    pattern = next((form for form in _YEAR_AND_PART if form.fullmatch(texts[0])), None)
    matches = [match for text in texts if pattern and (match := pattern.fullmatch(text))]
    if len(matches) < len(texts):
        return []
    years, parts = np.array([(_year(match["year"]), int(match["part"])) for match in matches]).T
    found = _from_parts(years, parts, matches[0]["unit"].upper() or "MWQ")
    fiscal = not matches[0]["unit"] and (parts == (years + 1) % 100).all()  # as in 2019/20
    return [pd.Index(years), *found] if fiscal else found


def _from_text(texts: list[str], name: str) -> list[pd.Index]:
    import pandas as pd

    found = _from_year_and_part(texts)
    if all(map(_NUMBER.fullmatch, texts)):
        found += _from_numbers(pd.to_numeric(texts))
    elif all(map(_DURATION.fullmatch, texts)):
        found.append(pd.to_timedelta([text + ":00" * (text.count(":") == 1) for text in texts]))
    if found:
        return found
    unordered = [UNORDERED.fullmatch(text) for text in texts]
    example = next(filter(None, unordered), None)
    orders = ["mdy"] if example is None else ["dmy", "mdy"] if example[2] == "." else ["mdy", "dmy"]
    orders += ["ymd"] if example and len(example[4]) == 2 else []
    parsed = [
        _parse([_spelled_out(*pair, order) for pair in zip(texts, unordered, strict=True)])
        for order in orders
    ]
    if found := [dates for dates in parsed if not dates.hasnans]:
        return found
    failed = min([dates.isna() for dates in parsed], key=np.count_nonzero)
    if failed.all():  # then the first label may be sound, but in a form that the others lack
        forms = [*_YEAR_AND_PART, _NUMBER, _DURATION]
        form = next((form for form in forms if form.fullmatch(texts[0])), None)
        failed = np.array([not (form and form.fullmatch(text)) for text in texts])
    raise TypeError(
        f"the index of {name} must hold dates, periods or numbers, got {texts[failed.argmax()]!r}: "
        "drop that row, check the file's sep=, or convert with pandas.to_datetime(..., format=...)"
    )


def _spelled_out(text: str, numbers: re.Match[str] | None, order: str) -> str:
    """A date that pandas can read in one way only, or "". It would make up a missing year."""
    if numbers is not None:
        field = dict(zip(order, numbers.group(1, 3, 4), strict=True))
        if int(field["m"]) > 12 or len(field["d"]) > 2:
            return ""
        return f"{_year(field['y'])}-{field['m']:0>2}-{field['d']:0>2}{numbers[5]}"
    if week := _RANGE.fullmatch(text):
        return week[1]
    if month := _YEAR_FIRST.fullmatch(text):
        return f"{month[2]} {_year(month[1])}"
    if re.search(r"\d{4}", text):
        return "" if _NUMBER.fullmatch(text) else text
    short = _SHORT_YEAR.fullmatch(text)
    return f"{short[1].replace('-', ' ')} {_year(short[2])}{short[3]}" if short else ""


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    """Let pandas read dates, with NaT where it cannot."""
    import pandas as pd

    options = {} if pd.__version__.startswith("1.") else {"format": "mixed"}
    zones = [_UTC_OFFSET.search(text) for text in texts]
    aware = zones[0] is not None
    alike = [text if bool(zone) == aware else "" for text, zone in zip(texts, zones, strict=True)]
    early = [_MIDNIGHT.sub("00", text) for text in alike]  # 24:00 is the next day's 00:00
    dates = pd.to_datetime(early, errors="coerce", utc=True, **options)
    dates += np.not_equal(np.array(early, object), alike) * np.timedelta64(1, "D")
    if not aware or dates.hasnans:
        return dates.tz_localize(None)
    offsets = [
        datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
        for sign, hours, minutes in [zone.groups("0") for zone in zones if zone]
    ]
    return _in_zone(dates, offsets)


def _in_zone(dates: pd.DatetimeIndex, offsets: Sequence[datetime.timedelta]) -> pd.DatetimeIndex:
    """UTC dates in a time zone that has these offsets at them, so that their days stay whole."""
    import zoneinfo

    if len(set(offsets)) == 1:
        return dates.tz_convert(datetime.timezone(offsets[0]))
    wall = instants(dates) + np.array(offsets, "timedelta64[s]")
    first = dates[0].to_pydatetime(warn=False)
    # Names such as CET and EST5EDT come first, since they claim no place.
    for key in sorted(zoneinfo.available_timezones(), key=lambda key: (not key.isupper(), key)):
        starts_alike = first.astimezone(zoneinfo.ZoneInfo(key)).utcoffset() == offsets[0]
        if starts_alike and (wall_clock(local := dates.tz_convert(key)) == wall).all():
            return local
    return dates
