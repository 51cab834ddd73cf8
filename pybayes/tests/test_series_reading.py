"""Series as people save them give the values and labels of the clean series, or a message."""

import contextlib
import io
import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import PyBayesWarning, sts
from pybayes.sts import series
from pybayes.sts.series import frequency
from pybayes.tests.fitting_models import fixed_level, walk

pd = pytest.importorskip("pandas")
offsets = pd.offsets


def dates(start, step, count=54, zone=None):
    return pd.date_range(start, periods=count, freq=step, tz=zone)


MONTHS = dates("2019-03-01", offsets.MonthBegin())
QUARTERS = dates("1998-04-01", offsets.MonthBegin(3))
WEEKS = dates("2020-11-02", offsets.Week(weekday=0))
DAYS = dates("2023-12-20", offsets.Day())
HOURS = dates("2024-01-12", offsets.Hour())
VALUES = np.round(1000 * walk(54), 2)


def told(match):
    return pytest.warns(PyBayesWarning, match=match)


def assert_reads_as(y, index, values=VALUES[:48], periods=()):
    """The values are these, and the labels go on as `index` does, after saving too."""
    grid, timeline, _ = series.read(y, periods)
    assert_array_equal(grid, values)
    saved = series.decode_timeline(json.loads(json.dumps(series.encode_timeline(timeline))))
    for each in (timeline, saved):
        assert list(each.labels(0, len(index))) == list(index)
        assert list(each.labels(len(values), 3)) == list(index[len(values) :][:3])
    return timeline


def spelled(index, form):
    """`form` is a format of strftime, or else of str.format."""
    if "%" in form:  # Windows has strftime in ASCII alone
        return [re.sub("%.", lambda code, d=d: d.strftime(code[0]), form) for d in index]
    return [form.format(d=d, iso=d.isocalendar(), yy=f"{d:%y}") for d in index]


SPELLINGS = [
    *[
        (MONTHS, form)
        for form in [
            "%Y-%m-%d",
            "%Y-%m",
            "%Y/%m",
            "%Y%m",
            "%Y.%m",
            "%m.%Y",
            "%m/%Y",
            "%YM%m",
            "%b %Y",
            "%B %Y",
            "%b-%y",
            "%y-%b",
            "%m/%y",
            "%m%Y",
            "%Y年%m月",
            "%Y-%b",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y%m%d",
            "{d.month}/{d.day}/{yy}",
            "{d.year}-{d.month}",
        ]
    ],
    *[
        (QUARTERS, form)
        for form in [
            "{d.year}Q{d.quarter}",
            "{d.year} Q{d.quarter}",
            "Q{d.quarter} {d.year}",
            "{d.quarter}Q{yy}",
            "{d.year}{d.quarter}",
            "{d.year}.{d.quarter}",
            "{d.year}0{d.quarter}",
            "FY{d.year} T{d.quarter}",
            "%Y%m",
            "%d/%m/%Y",
        ]
    ],
    *[
        (WEEKS, form)
        for form in ("%G%V", "%G-W%V", "%G-%V", "%G.%V", "Week %V %G", "%Y%W", "%d/%m/%Y")
    ],
    *[
        (DAYS, form)
        for form in [
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a, %d %b %Y",
            "%Y.%m.%d",
            "%Y%j",
            "%y%m%d",
            "%d%m%Y",
            "%d %m %Y",
            "%Y_%m_%d",
            "%y-%m-%d",
            " %Y-%m-%d ",
            "%d. %m. %Y",
        ]
    ],
    *[
        (HOURS, form)
        for form in ("%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%Y%m%d%H")
    ],
]


def through_csv(labels, values, **options):
    text = "".join([f'"{label}","{value}"\n' for label, value in zip(labels, values, strict=True)])
    return pd.read_csv(io.StringIO("date,sales\n" + text), **options)


@pytest.mark.parametrize(("index", "form"), SPELLINGS, ids=[form for _, form in SPELLINGS])
def test_dates_in_a_csv_file(index, form):
    labels = spelled(index, form)
    table = through_csv(labels[:48], VALUES[:48])
    timeline = assert_reads_as(table, index)
    assert (timeline.index_name, timeline.series_name) == ("date", "sales")
    assert_reads_as(table[::-1].set_index("date").sales, index)
    more = series.read_more(through_csv(labels[48:49], [7.0]), timeline, 48)[0]
    assert_array_equal(more, [7])


def test_a_csv_file_gives_the_forecast_of_the_clean_series(tmp_path):
    model = fixed_level() + sts.Seasonal(12, drift_scale=0)
    expected = model.fit(pd.Series(VALUES, MONTHS)).forecast(3).mean
    model.fit(through_csv(spelled(MONTHS, "%b-%y"), [f"${v:,.2f}" for v in VALUES])).save(
        tmp_path / "fit.json"
    )
    ahead = sts.load(tmp_path / "fit.json").forecast(3).mean
    assert_allclose(ahead, expected, rtol=1e-12)
    assert list(ahead.index) == list(expected.index)


@pytest.mark.parametrize(
    "spell",
    [
        "{:,.2f}".format,
        "{:.2f} €".format,
        "{:.2f}%".format,
        "'{:.2f}".format,
        lambda v: f"{v:,.2f}".replace(",", "\xa0").replace("-", "\u2212"),
        lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")),
        lambda v: f"{v}".replace(".", ","),
        lambda v: f"({-v:,.2f})" if v < 0 else f" {v:,.2f} ",
    ],
)
@pytest.mark.parametrize("missing", [".", "-", " "])
def test_numbers_in_a_csv_file(spell, missing):
    values = VALUES[:48] - np.round(VALUES[:48].mean())
    values = np.where(np.arange(48) == 5, np.nan, values.round(2))
    texts = [spell(v) if v == v else missing for v in values]
    assert_reads_as(through_csv(spelled(DAYS[:48], "%Y-%m-%d"), texts), DAYS, values)


def test_doubtful_numbers():
    assert_array_equal(series.read(pd.Series(["987", "1,234"]))[0], [987, 1234])
    assert_array_equal(series.read(pd.Series(["0,987", "1,234"]))[0], [0.987, 1.234])
    with told("'2,987' at 0, whose comma is read as a thousands"):
        assert_array_equal(series.read(pd.Series(["2,987", "1,234"]))[0], [2987, 1234])
    with pytest.raises(TypeError, match=r"one decimal mark, got '1,5' at 0 and '1\.25' at 1"):
        series.read(pd.Series(["1,5", "1.25"]))
    with pytest.raises(ValueError, match="in one unit"):
        series.read(pd.Series(["$1", "€2"]))


def test_rows_and_columns_that_saving_adds():
    table = pd.DataFrame({"month": spelled(MONTHS[:48], "%Y%m"), "shop": "A", "v": VALUES[:48]})
    lines = [line + "," for line in table.to_csv().splitlines()]
    assert_reads_as(pd.read_csv(io.StringIO("\n".join(lines))), MONTHS)
    lines = table.to_csv(index=False).splitlines()
    padded = pd.read_csv(io.StringIO("\n".join([*lines[:9], ",,", *lines[9:], ",,"])))
    assert_reads_as(padded, MONTHS)
    with pytest.raises(TypeError, match="got 'Total'"):
        series.read(through_csv([*spelled(MONTHS, "%Y-%m"), "Total"], [*VALUES, 0]))


@pytest.mark.parametrize(
    ("index", "parts"),
    [
        (MONTHS, {"Year": MONTHS.year, "Month": MONTHS.month}),
        (MONTHS, {"year": MONTHS.year, "month": MONTHS.month_name()}),
        (QUARTERS, {"year": QUARTERS.year, "quarter": [f"Q{q}" for q in QUARTERS.quarter]}),
        (WEEKS, {"year": WEEKS.isocalendar().year.array, "week": WEEKS.isocalendar().week.array}),
        (HOURS, {"time": HOURS.strftime("%H:%M"), "date": HOURS.strftime("%d.%m.%Y")}),
        (HOURS + HOURS.freq, {"date": HOURS.normalize(), "hour": HOURS.hour + 1}),
        (WEEKS, {"week": WEEKS.to_period("W").astype(str)}),
        (MONTHS, {"when": (MONTHS - pd.Timestamp("1899-12-30")).days}),
        (MONTHS, {"timestamp": (MONTHS - pd.Timestamp(0)).days * 86400}),
        (pd.RangeIndex(1900, 1954), {"Jahr": np.arange(1900, 1954)}),
        (
            pd.RangeIndex(1990, 2044),
            {"season": [f"{y}/{(y + 1) % 100:02}" for y in range(1990, 2044)]},
        ),
    ],
)
def test_the_time_in_other_columns(index, parts):
    table = pd.DataFrame({**parts, "v": VALUES})[:48]
    assert_reads_as(table, index)
    assert_reads_as(table.set_index(list(parts)).v, index)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("index", [DAYS, dates("2024-03-10", offsets.Day(), zone="Europe/Prague")])
def test_tables_of_other_libraries(library, index):
    module, arrow = pytest.importorskip(library), pytest.importorskip("pyarrow")
    table = arrow.table({"v": [f"{v:,}" for v in VALUES[:48]], "day": index[:48]})
    assert_reads_as(table if module is arrow else module.from_arrow(table), index)
    typed = table.to_pandas(types_mapper=pd.ArrowDtype)
    assert_reads_as(typed.set_index("day").v, index)


@pytest.mark.parametrize("step", [offsets.Day(), offsets.Hour()], ids=str)
def test_text_whose_utc_offset_changes(step):
    index = dates("2024-11-02", step, zone="America/New_York")
    assert_reads_as(through_csv(index[:48].astype(str), VALUES[:48]), index)


def test_text_that_reads_as_well_day_first_as_month_first():
    with told("'01/02/2020' is taken for 02 January 2020, not 01 February 2020"):
        series.read(through_csv(spelled(dates("2020-01-01", "MS", 12), "%d/%m/%Y"), range(12)))


@pytest.mark.parametrize("index", [MONTHS, QUARTERS, DAYS], ids=["months", "quarters", "days"])
def test_dates_parsed_with_the_day_for_the_month(index):
    wrong = pd.DatetimeIndex(
        [d.replace(month=d.day, day=d.month) if d.day < 13 else d for d in index]
    )
    with told("day and month swapped"):
        timeline = assert_reads_as(pd.Series(VALUES, wrong)[:48], index)
    with told("day and month swapped"):
        rows = series.align_design(pd.Series(VALUES, wrong), timeline, 0, np.arange(48), "x")
    assert_array_equal(rows[:, 0], VALUES)


def moved(index, days):
    """Some labels, by position, are so many days late."""
    return index + pd.to_timedelta([days.get(i, 0) for i in range(len(index))], "D")


def late(index, most, unit):
    return index + pd.to_timedelta(np.random.default_rng(0).integers(0, most + 1, 54), unit)


THIRTIETHS = pd.DatetimeIndex([d.replace(day=min(30, d.days_in_month)) for d in MONTHS])
MONTH_ENDS = dates("2020-01-31", offsets.BMonthEnd())
HALVES = dates("2020-01-01", offsets.SemiMonthBegin(day_of_month=16))
TENTHS = dates("2024-01-01 08:00", offsets.Milli(100))
WANDERING = {
    "seconds late": (HOURS, late(HOURS, 3, "s")),
    "early or late": (HOURS, late(HOURS, 90, "s") - pd.Timedelta("45s")),
    "about midnight": (DAYS, late(DAYS, 4, "s") - pd.Timedelta("2s")),
    "a fast logger": (TENTHS, late(TENTHS, 2000, "us")),
    "durations": (HOURS - HOURS[0], late(HOURS, 3, "s") - HOURS[0]),
    "last trading days": (MONTH_ENDS, moved(MONTH_ENDS, {0: -1, 16: -3, 30: -1})),
    "the 30th": (THIRTIETHS, THIRTIETHS),
    "the 10th and the 25th": (HALVES, HALVES + pd.Timedelta(days=9)),
    "holiday weeks": (WEEKS, moved(WEEKS, {0: 1, 8: -3, 47: 1})),
    "four weeks": (dates("2020-01-06", "28D"), moved(dates("2020-01-06", "28D"), {3: 1})),
    **{
        str(step): (dates("2020-01-01", step), pd.DatetimeIndex(list(dates("2020-01-01", step))))
        for step in (
            offsets.SemiMonthBegin(),
            offsets.SemiMonthBegin(day_of_month=16),
            offsets.SemiMonthEnd(),
            offsets.WeekOfMonth(week=2, weekday=4),
            offsets.CustomBusinessDay(weekmask="Mon Thu"),
        )
    },
}


@pytest.mark.parametrize("kind", WANDERING)
def test_labels_that_wander_about_their_steps(kind):
    clean, labels = WANDERING[kind]
    timeline = assert_reads_as(pd.Series(VALUES, labels)[:48], clean)
    gaps = np.where(np.isin(np.arange(48), [4, 20, 21]), np.nan, VALUES[:48])
    assert_reads_as(pd.Series(gaps, labels[:48]).dropna(), clean, gaps)
    more = series.read_more(pd.Series([1.0, 2.0], labels[[48, 50]]), timeline, 48)[0]
    assert_array_equal(more, [1, np.nan, 2])


def test_short_series_that_fit_more_than_one_step():
    fourth_weeks = dates("2020-01-06", "28D", 6)
    assert_reads_as(pd.Series(VALUES[:3], list(fourth_weeks[:3])), fourth_weeks, VALUES[:3])
    with pytest.raises(ValueError, match="no regular step: 2020-12-07"):
        series.read(pd.Series(1.0, list(WEEKS[[0, 2, 5, 9]])))
    one_year = pd.DataFrame({"month": range(201903, 201913), "v": VALUES[:10]})
    assert_reads_as(one_year.set_index("month").v, MONTHS, VALUES[:10])


def test_months_as_years_with_two_decimals():
    years = np.round(1990 + (np.arange(54) + 0.5) / 12, 2)
    values, timeline, _ = series.read(pd.Series(VALUES, years))
    assert_array_equal(values, VALUES)
    assert timeline.seasonal_periods() == [12]


def test_a_clock_that_drifts_and_readings_at_any_hour():
    drifting = late(dates("2024-01-01", "61s"), 500, "ms")
    for labels in (
        drifting,
        late(DAYS + pd.Timedelta("6h"), 16 * 60, "min"),
        late(MONTHS, 27, "D"),
    ):
        assert_array_equal(series.read(pd.Series(VALUES, labels))[0], VALUES)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", ["s", "h"])
def test_events_at_random_times_have_no_step(seed, unit):
    waits = np.random.default_rng(seed).exponential(500, 54).round() + 1
    with pytest.raises(ValueError, match="no regular step"):
        series.read(pd.Series(VALUES, DAYS[0] + pd.to_timedelta(waits.cumsum(), unit)))


def test_row_numbers_out_of_order():
    table = pd.DataFrame({"date": DAYS, "v": VALUES})[::-1].reset_index(drop=True)
    with told(r"row numbers that are out of order \(53, 52"):
        series.read(table.sort_values("date")["v"])
    assert_reads_as(table.sort_values("date")[:48], DAYS)
    assert_array_equal(series.read(pd.Series([3, 2, 1], [2003, 2002, 2001]))[0], [1, 2, 3])


@pytest.mark.parametrize(("position", "year"), [(20, 2201), (53, 2032), (53, 2024), (0, 1919)])
def test_a_mistyped_year(position, year):
    labels = list(MONTHS)
    labels[position] = labels[position].replace(year=year)
    with told(f"the gap from.*{year}-.*mistyped"):
        series.read(pd.Series(VALUES, labels))


def test_a_mistyped_year_that_leaves_a_short_gap():
    labels = list(MONTHS)
    labels[46] = labels[46].replace(year=2024)
    with told("2024-01-01.* stands between 2022-12-01.* and 2023-02-01"):
        series.read(pd.Series(VALUES, labels))


@pytest.mark.parametrize("form", ["%d-%b", "%b-%d", "%m/%d"])
def test_days_without_a_year_are_not_taken_for_years(form):
    with pytest.raises(TypeError, match="days with no year"):
        series.read(pd.Series(VALUES, DAYS.strftime(form)))


def test_months_in_which_pandas_found_no_year():
    table = through_csv(spelled(MONTHS, "%b-%y")[:48], VALUES[:48], index_col=0)
    with contextlib.suppress(ValueError):  # old releases cannot hold the year 1
        table.index = pd.DatetimeIndex([pd.Timestamp(label) for label in table.index])
    assert_reads_as(table, MONTHS)


def test_values_grouped_by_year_and_month():
    table = pd.DataFrame({"date": MONTHS[:48], "v": VALUES[:48]})
    assert_reads_as(table.groupby([table.date.dt.year, table.date.dt.month]).v.sum(), MONTHS)


@pytest.mark.parametrize(
    "index", [MONTHS, MONTHS - DAYS.freq, QUARTERS, WEEKS, DAYS, HOURS, MONTHS.to_period("M")]
)
def test_the_quick_way_to_a_step_agrees_with_the_full_one(index):
    for labels in (index, pd.Index(list(index))):
        assert frequency.evident(labels) == frequency.infer(labels)[0]
    assert frequency.evident(index.delete(5)) is frequency.evident(index[::-1]) is None


def test_a_mistyped_label_takes_no_memory():
    numbered, dated = (
        fixed_level().fit(pd.Series(VALUES)),
        fixed_level().fit(pd.Series(VALUES, MONTHS)),
    )
    with pytest.raises(ValueError, match="gap from 53 to 1600000000"):
        numbered.update(pd.Series([1.0], [1_600_000_000]))
    with told("gap from 2023-08-01.* to 2201-09-01"):
        dated.update(pd.Series([1.0], [pd.Timestamp("2201-09-01")]))
    design = pd.Series([*VALUES, 1], [*range(54), 1_600_000_000])
    assert len(series.align_design(design, series.Timeline(0, 1), 0, np.arange(54), "x")) == 54


def test_a_grid_that_is_mostly_empty():
    with told("values at only 54 of its"):
        series.read(pd.Series(VALUES, 100 * (np.arange(54) // 6) + np.arange(54) % 6))


def weekly_pattern(open_days):
    index = dates("2024-01-01", offsets.Day(), 84)
    y = pd.Series(10.0 + index.day_of_week**2, index)
    return y[index.day_of_week < open_days]


@pytest.mark.parametrize(("open_days", "period"), [(5, 5), (5, 7), (6, 6), (6, 7)])
def test_a_weekly_season_keeps_to_its_weekday(open_days, period):
    y, model = weekly_pattern(open_days), fixed_level() + sts.Seasonal(period, drift_scale=0)
    with pytest.warns(PyBayesWarning) if period == 7 else contextlib.nullcontext():
        fit = model.fit(y[:-10])
        ahead = fit.forecast(16).mean
        assert ("business days" in fit.summary()) == (period < 7)
    assert_allclose(ahead[y.index[-10:]], y[-10:])


def test_the_days_of_the_week_follow_the_model():
    def read(open_days, periods):
        timeline = series.read(weekly_pattern(open_days), periods)[1]
        return timeline.describe(), timeline.seasonal_periods()[0]

    assert read(6, None) == read(6, [6]) == ("business days (Mon Tue Wed Thu Fri Sat)", 6)
    assert read(6, []) == read(6, [7]) == ("days", 7)
    assert read(5, None) == read(5, [21, 252]) == ("business days", 5)
    with told("other days count as steps.*use a period of 260.9"):
        assert read(5, [365.25]) == ("days", 7)
    with told("365.25 steps slips"):
        assert read(5, [5, 365.25]) == ("business days", 5)


def test_a_daily_season_over_a_change_of_clocks_or_closing_hours():
    index = dates("2024-10-25", offsets.Hour(), 120, "Europe/Prague")
    y = pd.Series(index.hour, index, float)
    with told(r"clocks change in y at 2024-10-27 02:00:00\+01:00.*tz_localize"):
        series.read(y, [24])
    series.read(y.tz_convert("UTC"), [24])
    with told("2024-10-27 02:00:00 twice"):
        assert_array_equal(series.read(y.tz_localize(None), [24])[0], np.arange(119) % 24)
    with told("9 of every 24 steps"):
        series.read(y.tz_convert("UTC").between_time("9:00", "17:00"), [9])


@pytest.mark.parametrize(
    ("index", "words", "periods"),
    [
        (MONTHS, "month starts", [12]),
        (QUARTERS, "quarters", [4]),
        (dates("1950", offsets.YearEnd()), "years", []),
        (WEEKS, "weeks", [365.25 / 7]),
        (DAYS, "days", [7, 365.25]),
        (dates("2024", offsets.Minute(15)), "steps of 15 minutes", [96, 672, 35064]),
        (dates("2024", offsets.SemiMonthEnd()), "half months", [24]),
        (pd.period_range("2020-01", periods=54, freq="2M"), "steps of 2 months", [6]),
        (pd.period_range("2020Q1", periods=54, freq="Q"), "quarters", [4]),
        (pd.Index(1990 + np.arange(54) / 4), "steps of 0.25", [4]),
        (pd.RangeIndex(54), "", []),
    ],
)
def test_what_a_step_is_called_and_which_seasons_it_suggests(index, words, periods):
    timeline = assert_reads_as(pd.Series(VALUES[:48], index[:48]), index)
    assert timeline.describe() == words
    assert timeline.seasonal_periods() == pytest.approx(periods)


@pytest.mark.parametrize(
    "change",
    [
        {"unit": "D"},
        {"step": "P0D"},
        {"step": 1},
        {"step": {"offset": "BDay", "n": 10**12, "arguments": {}}},
    ]
    + [{"type": "number", "first": 0, "step": step} for step in (0, -1, np.nan, np.inf)],
    ids=str,
)
def test_a_saved_timeline_must_advance(change):
    saved = series.encode_timeline(series.read(pd.Series(VALUES, DAYS))[1])
    with pytest.raises(ValueError, match=r"cannot advance|unit of its dates"):
        series.decode_timeline({**saved, **change})


def test_tables_that_hold_more_than_one_series():
    table = pd.DataFrame({"date": DAYS.repeat(2), "shop": ["a", "b"] * 54, "v": 1.0})
    with pytest.raises(ValueError, match=r"more than once.*fit_many"):
        series.read(table)
    with pytest.raises(ValueError, match=r"one column of values, got \['v', 'w'\]"):
        series.read(table[::2].assign(w=2.0))
    with pytest.raises(TypeError, match="must hold dates, periods or numbers, got 'a'"):
        series.read(table[["shop", "v"]])
    with pytest.raises(ValueError, match=r"one column of values, got \['v', 'shop'\]"):
        series.read(table[["v", "shop"]].assign(v=np.sin(np.arange(108))))
