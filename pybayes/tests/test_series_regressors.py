"""Regressors in tables give what the plain matrix gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pybayes import PyBayesWarning, sts
from pybayes.tests.fitting_models import fixed_level, walk

pd = pytest.importorskip("pandas")

MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
X = np.random.default_rng(1).normal(size=(30, 2))
Y = walk(30)[:26] + X[:26] @ [3, -20]


def fit(design, y=Y):
    return (fixed_level() + sts.LinearRegression(design)).fit(y)


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def table(request):
    module = pytest.importorskip(request.param)
    return module.table if request.param == "pyarrow" else module.DataFrame


def test_columns_are_matched_by_name(table):
    fitted = fit(table({"a": X[:26, 0], "b": X[:26, 1]}))
    future = table({"note": list("wxyz"), "b": X[26:, 1], "a": X[26:, 0]})
    assert_allclose(fitted.forecast(4, future).mean, fit(X).forecast(4).mean)
    with pytest.raises(ValueError, match="must have the column 'b'"):
        fitted.forecast(4, table({"c": X[26:, 1], "a": X[26:, 0]}))


@pytest.mark.parametrize("codes", [False, True])
def test_rows_are_matched_by_a_column_of_dates(table, codes):
    months = [int(f"{d:%Y%m}") if codes else f"{d:%d/%m/%Y}" for d in MONTHS]
    y, expected = table({"month": months[:26], "v": Y}), fit(X).forecast(4).mean
    whole = table({"a": X[::-1, 0].copy(), "month": months[::-1], "b": X[::-1, 1].copy()})
    assert_allclose(fit(whole, y).forecast(4).mean, expected)
    assert_allclose(
        fit(table({"a": X[:26, 0], "b": X[:26, 1]}), y).forecast(4, whole).mean, expected
    )


def test_parts_of_one_table_stay_together():
    frame = pd.DataFrame({"date": MONTHS, "v": [*Y, 0, 0, 0, 0], "a": X[:, 0], "b": X[:, 1]})
    past = frame[:26].sample(frac=1, random_state=0)
    ahead = fit(past[["a", "b"]], past[["date", "v"]]).forecast(4, frame[["a", "b"]][26:])
    assert_allclose(ahead.mean, fit(X).forecast(4).mean)
    with pytest.warns(PyBayesWarning, match="row numbers of.*matched with the labels 't'"):
        fit(frame[["a", "b"]], pd.DataFrame({"t": range(1, 27), "v": Y}))


def test_month_ends_meet_month_starts_and_days_meet_their_own():
    expected, y = fit(X).log_likelihood, pd.Series(Y, MONTHS[:26])
    assert fit(pd.DataFrame(X, MONTHS + pd.offsets.MonthEnd()), y).log_likelihood == expected
    daily = pd.DataFrame(X, MONTHS).asfreq("D", fill_value=9.0)
    assert fit(daily, y).log_likelihood == expected
    with pytest.raises(ValueError, match="no value at 2020-03-01"):
        fit(daily.drop(MONTHS[2]), y)


def test_weeks_that_start_on_another_day_are_not_matched():
    sundays = pd.date_range("2024-01-07", periods=30, freq="W")
    with pytest.raises(ValueError, match="no value at 2024-01-07"):
        fit(pd.DataFrame(X, sundays + pd.Timedelta(days=1)), pd.Series(Y, sundays[:26]))


KINDS = np.array([10, 2, 7])[np.random.default_rng(2).integers(3, size=30)]
INDICATORS = np.c_[KINDS == 7, KINDS == 10]


@pytest.mark.parametrize("future", [list, np.array, pd.Series, lambda x: pd.DataFrame({"kind": x})])
def test_a_categorical_gets_an_effect_for_each_category(future, tmp_path):
    fit(pd.Series(KINDS[:26], name="kind", dtype="category")).save(tmp_path / "fit.json")
    fitted = sts.load(tmp_path / "fit.json")
    assert fitted.model.components[1].feature_names == ["kind: 7 vs 2", "kind: 10 vs 2"]
    assert_allclose(fitted.forecast(4, future(KINDS[26:])).mean, fit(INDICATORS).forecast(4).mean)
    with pytest.raises(ValueError, match="category '3', which is not among"):
        fitted.forecast(1, future([3]))


def test_words_are_categories_but_a_mistyped_number_is_not(table):
    words = [f"kind {kind:02}" for kind in KINDS]
    fitted = fit(table({"kind": words[:26], "a": X[:26, 0]}))
    ahead = fitted.forecast(4, table({"a": X[26:, 0], "kind": words[26:]}))
    assert_allclose(ahead.mean, fit(np.c_[INDICATORS, X[:, 0]]).forecast(4).mean)
    with pytest.raises(TypeError, match="column 'a' of design_matrix must hold numbers, got '1o'"):
        fit(table({"a": ["1", "1o", "2"]}))


def test_categories_outside_a_table():
    for kinds in (pd.Categorical(KINDS), pd.CategoricalIndex(KINDS), [f"k{k}" for k in KINDS]):
        assert_allclose(fit(kinds).forecast(4).mean, fit(INDICATORS).forecast(4).mean)


def test_one_row_of_a_frame_or_a_mapping_of_columns():
    frame, expected = pd.DataFrame(X, MONTHS, ["a", "b"]), fit(X).forecast(2).mean
    fitted = fit(frame[:25], pd.Series(Y[:25], MONTHS[:25])).update(Y[25], frame.iloc[25][::-1])
    assert_allclose(fitted.forecast(2, {"b": X[26:28, 1], "a": X[26:28, 0]}).mean, expected)
    assert_allclose(fitted.forecast(1, {"b": X[26, 1], "a": X[26, 0]}).mean, expected[0])
