"""Many series give what each gives alone, wherever they are fitted, and failures stay apart."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from pybayes import sts
from pybayes._core import jobs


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
