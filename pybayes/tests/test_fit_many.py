"""Many series give what each gives alone, wherever they are fitted, and failures stay apart."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from pybayes import PyBayesWarning, sts
from pybayes._core import jobs
from pybayes.tests.fitting_models import fixed_level, walk


def walks(count):
    rng = np.random.default_rng(0)
    sizes = enumerate(rng.integers(12, 15, count))
    return {f"s{i}": rng.normal(size=n).cumsum() + rng.normal(size=n) for i, n in sizes}


def assert_same(fits, model, data):
    assert list(fits) == list(data)
    for name, y in data.items():
        alone = model.fit(y)
        assert fits[name].params == alone.params
        np.testing.assert_array_equal(fits[name].forecast(2).mean, alone.forecast(2).mean)


@pytest.fixture
def eager(monkeypatch):
    """Start workers however small the job."""
    monkeypatch.setattr(jobs.Workers, "worth_starting", lambda *_: True)


@pytest.mark.parametrize("where", ["here", "local workers", "threads", "processes"])
def test_bad_series_lose_no_other_result(where, monkeypatch):
    monkeypatch.setattr(jobs.Workers, "worth_starting", lambda *_: where != "here")
    good, calls, model = walks(2), [], sts.LocalLevel()
    data = {"empty": [np.nan] * 9, **good, "text": ["a", "b"], "function": lambda: 0}
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) if where == "processes" else ThreadPoolExecutor(2) as pool:
        executor = pool if where in ("threads", "processes") else None
        fits = sts.fit_many(model, data, executor=executor, progress=lambda *c: calls.append(c))
    assert_same(fits, model, good)
    assert list(fits.errors) == ["empty", "text", "function"]
    assert isinstance(fits.errors["text"], TypeError)
    assert calls[-1] == (5, 5)
    assert "empty" not in fits
    assert "'empty': ValueError: y has no observations" in repr(fits)
    with pytest.raises(KeyError, match="'empty' was not fitted: ValueError"):
        fits["empty"]


def local_component(hook):
    class Walk(sts.StructuralTimeSeries):
        def __init__(self):
            super().__init__([sts.Parameter("scale")])

        def make_state_space_model(self, num_timesteps, param_vals):
            hook(num_timesteps)
            return sts.LocalLevelStateSpaceModel(num_timesteps, param_vals["scale"])

    return Walk()


@pytest.mark.usefixtures("eager")
def test_a_component_and_an_error_that_cannot_be_pickled():
    class Odd(Exception):
        pass

    def hook(steps):
        if steps == 30:
            raise Odd("not thirty")

    model, data = local_component(hook), walks(2)
    fits = sts.fit_many(model, {**data, "long": np.arange(30.0) ** 2})
    assert_same(fits, model, data)
    assert "not thirty" in str(fits.errors["long"])
    assert type(fits["s1"].model.components[0]) is type(model)


@pytest.mark.usefixtures("eager")
def test_a_series_that_ends_its_process():
    model = local_component(lambda steps: steps == 30 and os._exit(1))
    first, *rest = walks(3).items()
    fits = sts.fit_many(model, dict([first, ("fatal", np.arange(30.0) ** 2), *rest]))
    assert (list(fits), list(fits.errors)) == (["s0", "s1", "s2"], ["fatal"])


@pytest.mark.usefixtures("eager")
def test_the_columns_of_a_frame():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({name: y[:12] for name, y in walks(2).items()})
    frame.index = pd.period_range("2020-01", periods=12, freq="M")
    model = sts.Autoregressive(1)
    fits = pickle.loads(pickle.dumps(sts.fit_many(model, frame.assign(gaps=np.nan))))
    pd.testing.assert_series_equal(
        fits["s1"].forecast(2).mean, model.fit(frame.s1).forecast(2).mean
    )
    table = fits.to_frame()
    assert table.error.isna().to_dict() == {"s0": True, "s1": True, "gaps": False}
    expected = fits["s1"].params["Autoregressive/coefficients"][0]
    assert table.loc["s1", "Autoregressive/coefficients[0]"] == expected
    with pytest.raises(ValueError, match="more than one column named 's0'"):
        sts.fit_many(model, frame[["s0", "s0"]])


def test_mistakes_that_concern_every_series_are_raised():
    model, data = sts.LocalLevel(), walks(2)
    assert sts.fit_many(model, {}) == {}
    with pytest.raises(TypeError, match="model must be"):
        sts.fit_many(sts.LocalLevel, data)
    with pytest.raises(TypeError, match="a DataFrame or a mapping"):
        sts.fit_many(model, np.ones((3, 9)))
    with pytest.raises(ValueError, match="restarts must be at least 0"):
        sts.fit_many(model, data, restarts=-1)
    with pytest.raises(TypeError, match="use sample_posterior"):
        sts.fit_many(model + sts.SparseLinearRegression(np.eye(20)), data)
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(RuntimeError, match="after shutdown"):
        sts.fit_many(model, data, executor=closed)


def long_table():
    pd = pytest.importorskip("pandas")
    months = pd.date_range("2020-01-01", periods=16, freq="MS")
    clean = {name: pd.Series(y, months[2:][: len(y)]) for name, y in walks(3).items()}
    clean["s1"] = clean["s1"][:5]  # alone, its dates could as well be month first
    rows = [(name, f"{day:%d/%m/%Y}", v) for name, y in clean.items() for day, v in y.items()]
    return clean, pd.DataFrame(rows, columns=["shop", "date", "sales"])


@pytest.mark.parametrize("form", ["pandas", "shuffled", "indexed", "polars", "pyarrow"])
def test_a_long_table_in_and_out(form):
    (clean, table), model = long_table(), fixed_level()
    if form in ("polars", "pyarrow"):
        module = pytest.importorskip(form)
        table = (module.DataFrame if form == "polars" else module.table)(table.to_dict("list"))
    elif form != "pandas":
        table = table.sample(frac=1, random_state=0)
        table = table.set_index(["shop", "date"]) if form == "indexed" else table
    with pytest.raises(ValueError, match="looks like a long table"):
        sts.fit_many(model, table)
    for columns in ({"time": "date", "value": "sales"}, {}):
        ahead = sts.fit_many(model, table, key="shop", **columns).forecast(2, level=0.8)
        assert list(ahead) == ["shop", "date", "mean", "stddev", "low", "high"]
        assert len(ahead) == 6
        for name, y in clean.items():
            own, alone = ahead[ahead.shop == name], model.fit(y).forecast(2).to_frame(0.8)
            assert list(own.date) == list(alone.index)
            np.testing.assert_array_equal(own[list(alone)], alone)


def test_a_long_table_with_two_keys_and_a_bad_entry():
    table = long_table()[1].assign(region=1).astype({"sales": object})
    table.loc[0, "sales"] = "closed"
    fits = sts.fit_many(fixed_level(), table, key=["region", "shop"], value="sales")
    assert list(fits) == [(1, "s1"), (1, "s2")]
    assert "got 'closed' at 2020-03-01" in str(fits.errors[1, "s0"])
    assert list(fits.forecast(1))[:3] == ["region", "shop", "date"]
    assert fits.to_frame().index.names == ["region", "shop"]
    with pytest.raises(
        ValueError, match=r"say with value= which of the columns \['sales', 'region'\]"
    ):
        sts.fit_many(fixed_level(), table, key="shop")
    with pytest.raises(ValueError, match="time='day' is not among the columns"):
        sts.fit_many(fixed_level(), table, key="shop", time="day")


def test_a_wide_table_may_have_a_column_of_dates():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"day": walk(14), "night": -walk(14)})
    assert sts.fit_many(fixed_level(), frame).forecast(1).time.tolist() == [14, 14]
    frame["month"] = [*range(202001, 202013), 202101, 202102]
    ahead = sts.fit_many(fixed_level(), frame).forecast(1)
    assert ahead.series.tolist() == ["day", "night"]
    assert ahead.month.tolist() == [pd.Timestamp("2021-03-01")] * 2
    with pytest.raises(ValueError, match=r"long table.*key='id'"):
        sts.fit_many(
            fixed_level(), pd.concat([frame[["month", "night"]].assign(id=i) for i in (1, 2)])
        )


def test_a_long_table_with_no_telling_names_or_no_time():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"a": np.repeat([7, 8], 6), "b": [*range(6)] * 2, "c": walk(12)})
    for long in (table, table.sort_values("b"), table.assign(a=list("xy" * 6))[["a", "c"]]):
        with pytest.raises(ValueError, match="looks like a long table"):
            sts.fit_many(fixed_level(), long)
    with pytest.warns(PyBayesWarning, match="pass key='a'"):
        sts.fit_many(fixed_level(), table[["a", "c"]])
    assert sts.fit_many(fixed_level(), table[["a", "c"]], key="a")[8].num_observations == 6


@pytest.mark.parametrize("where", ["here", "local workers", "threads"])
def test_warnings_come_back_once_with_the_names_of_their_series(where, monkeypatch):
    pd = pytest.importorskip("pandas")
    monkeypatch.setattr(jobs.Workers, "worth_starting", lambda *_: where != "here")
    data = {"sound": walk(9), **{n: pd.Series(walk(n))[::-1] for n in (10, 11, 12)}}
    with ThreadPoolExecutor(2) as pool, pytest.warns(PyBayesWarning) as caught:
        fits = sts.fit_many(fixed_level(), data, executor=pool if where == "threads" else None)
    [warning] = caught
    assert str(warning.message).startswith("series 10 (and 2 more): the index of y looks like row")
    assert warning.filename == __file__
    assert list(fits.warnings) == [10, 11, 12]
