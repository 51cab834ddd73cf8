"""What holds for every built-in density."""

import contextlib
import copy
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybayes as pb
from pybayes.tests.density_cases import CASES, conditions, every_case, every_pdf, is_discrete


@every_case
def test_log_density_agrees_with_scipy(make, truth):
    pdf = make()
    conds = conditions(pdf, 5)
    xs = pdf.sample_many(conds, rng=1)
    table = np.array([[expected.log(x) for x in xs] for expected in map(truth, conds)])
    scalars = [pdf.eval_log(x, cond) for x, cond in zip(xs, conds, strict=True)]
    assert {type(value) for value in scalars} == {float}
    assert_allclose(scalars, table.diagonal(), rtol=1e-10)
    assert_allclose(pdf.eval_log_many(xs, conds), table.diagonal(), rtol=1e-10)
    assert_allclose(pdf.eval_log_many(xs, conds[0]), table[0], rtol=1e-10)
    assert_allclose(pdf.eval_log_many(xs[0], conds), table[:, 0], rtol=1e-10)
    assert pdf.eval_log_many(xs[0], conds).shape == (5,)


@every_case
def test_moments_agree_with_scipy(make, truth):
    pdf = make()
    cond = conditions(pdf, 1)[0]
    marginals = truth(cond).marginals
    for _ in range(2):
        mean, variance = pdf.mean(cond), pdf.variance(cond)
        assert mean.shape == variance.shape == (pdf.shape(),)
        assert_allclose(mean, [part.mean() for part in marginals], rtol=1e-10, atol=1e-15)
        assert_allclose(variance, [part.var() for part in marginals], rtol=1e-10)
        mean += 1  # results are the caller's
        variance += 1


@every_case
def test_draws_follow_the_distribution_of_their_own_condition(make, truth):
    pdf = make()
    conds = conditions(pdf, 2)
    count = 400 if "Fat" in str(getattr(pdf, "base_class", "")) else 4000  # one object a row
    draws = pdf.sample_many(np.tile(conds, (count, 1)), rng=2)
    jitter = np.random.default_rng(3).random(count)
    for row, cond in enumerate(conds):
        for values, part in zip(draws[row::2].T, truth(cond).marginals, strict=True):
            levels = part.cdf(values) - (jitter * part.pmf(values) if is_discrete(part) else 0)
            assert stats.kstest(levels, "uniform").pvalue > 1e-4


@every_pdf
def test_rng_repeats_draws_and_leaves_the_global_stream_alone(make):
    pdf = make()
    conds = conditions(pdf, 20)
    np.random.seed(0)
    for draw in (
        lambda rng: pdf.sample(conds[0], rng=rng),
        lambda rng: pdf.samples(20, conds[0], rng=rng),
        lambda rng: pdf.sample_many(conds, rng=rng),
    ):
        assert_array_equal(draw(7), draw(np.random.default_rng(7)))
    assert not np.array_equal(draw(7), draw(8))
    assert np.random.random() == np.random.RandomState(0).random()


@every_pdf
def test_the_global_seed_repeats_draws(make):
    pdf, runs = make(), []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        runs.append([pdf.sample(cond) for cond in conditions(pdf, 10)])
    assert_array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


@every_pdf
@pytest.mark.parametrize("count", [0, 1, 3])
def test_results_are_new_contiguous_arrays(make, count):
    pdf = make()
    conds = conditions(pdf, count)
    conds.flags.writeable = False
    xs = pdf.sample_many(conds, rng=0)
    logs = pdf.eval_log_many(xs, conds)
    for result, shape in [(xs, (count, pdf.shape())), (logs, (count,))]:
        assert (type(result), result.dtype, result.shape) == (np.ndarray, np.float64, shape)
        assert result.flags.c_contiguous
        assert result.flags.writeable
    assert not np.shares_memory(logs, xs)


ROW_BY_ROW = {"callbacks", "poisson of a function", "mean-linear custom"}  # call the user's code


@pytest.mark.parametrize("name", sorted(set(CASES) - ROW_BY_ROW))
def test_no_python_call_is_made_for_a_row(name):
    pdf, events = CASES[name][0](), []
    conds = conditions(pdf, 20000)
    pdf.eval_log_many(pdf.sample_many(conds[:1], rng=0), conds[:1])  # imports what it needs
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        pdf.eval_log_many(pdf.sample_many(conds, rng=0), conds)
    finally:
        sys.setprofile(None)
    assert events.count("call") < len(conds) / 10


@every_pdf
def test_any_layout_is_accepted(make):
    pdf = make()
    conds = conditions(pdf, 4)
    xs = pdf.sample_many(conds, rng=0)
    for convert in (np.asfortranarray, np.ndarray.tolist, lambda a: a.repeat(2, axis=0)[::2]):
        assert_array_equal(pdf.sample_many(convert(conds), rng=0), xs)
        assert_array_equal(
            pdf.eval_log_many(convert(xs), convert(conds)), pdf.eval_log_many(xs, conds)
        )


@every_pdf
def test_bad_points_and_conditions_are_refused_by_name(make):
    pdf = make()
    n, conds = pdf.shape(), conditions(pdf, 3)
    with pytest.raises(ValueError, match=rf"x must have shape \({n},\), got \({n + 1},\)"):
        pdf.eval_log(np.ones(n + 1), conds[0])
    with pytest.raises(ValueError, match="xs must be finite"):
        pdf.eval_log_many(np.full((3, n), np.nan), conds)
    with pytest.raises(ValueError, match="as many rows"):
        pdf.eval_log_many(np.ones((2, n)), conds)
    with pytest.raises(ValueError, match="conds must have shape"):
        pdf.sample_many(None)
    with pytest.raises(TypeError, match="rng must be"):
        pdf.sample_many(conds, rng="seed")
    if pdf.cond_shape():
        for method in (pdf.sample, pdf.mean, pdf.variance):
            with pytest.raises(ValueError, match="cond must have shape"):
                method()
        with pytest.raises(ValueError, match=r"conds must have shape \(N, "):
            pdf.sample_many(np.hstack([conds, conds]))
        with pytest.raises(ValueError, match="conds must be finite"):
            pdf.sample_many(conds * np.inf)


@every_pdf
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_copies_and_pickles_behave_the_same(make, clone):
    pdf = make()
    pdf.note = ["mine"]
    twin, conds = clone(pdf), conditions(pdf, 4)
    assert (type(twin), vars(twin), twin.rv.name) == (type(pdf), {"note": ["mine"]}, pdf.rv.name)
    xs = pdf.sample_many(conds, rng=0)
    assert_array_equal(twin.sample_many(conds, rng=0), xs)
    assert_array_equal(twin.eval_log_many(xs, conds), pdf.eval_log_many(xs, conds))
    if clone in (copy.copy, copy.deepcopy):
        assert twin.rv.components == pdf.rv.components


@every_pdf
def test_overrides_in_a_subclass_are_never_bypassed(make):
    pdf = make()

    class Shifted(type(pdf)):
        def sample(self, cond=None):
            return super().sample(cond) + 1000

        def eval_log(self, x, cond=None):
            return super().eval_log(x, cond) + 1000

    shifted, conds = Shifted.__new__(Shifted), conditions(pdf, 3)
    shifted.__setstate__(pdf.__getstate__())
    xs = pdf.sample_many(conds, rng=0)
    for outer in (shifted, pb.ProdCPdf([shifted])):
        assert outer.sample_many(conds, rng=0).min() > 900
        assert outer.samples(2, conds[0], rng=0).min() > 900
        assert_allclose(outer.eval_log_many(xs, conds), pdf.eval_log_many(xs, conds) + 1000)
    if pdf.shape() > 1:
        xs[0, 0] = np.nan
        with pytest.raises(ValueError, match=r"Shifted cannot drop the missing coordinates \[0\]"):
            shifted._log_marginal(xs[0][None], conds)


@pytest.mark.parametrize("name", CASES)
def test_missing_coordinates_are_integrated_out(name):
    make, truth = CASES[name]
    pdf = make()
    conds = conditions(pdf, 3)
    x, y = pdf.sample(conds[0], rng=0), np.full(pdf.shape(), np.nan)
    assert_array_equal(pdf._log_marginal(x[None], conds), pdf.eval_log_many(x, conds))
    assert_array_equal(pdf._log_marginal(y[None], conds), np.zeros(3))
    y[-1] = x[-1]
    if name in ("scipy multivariate", "scipy dirichlet"):
        with pytest.raises(ValueError, match="ScipyPdf cannot drop"):
            pdf._log_marginal(y[None], conds)
        return
    parts, step = [truth(cond).marginals[-1] for cond in conds], 1e-6
    masses = np.array([part.cdf(x[-1] + step) - part.cdf(x[-1] - step) for part in parts])
    expected = masses if is_discrete(parts[0]) else masses / (2 * step)
    assert_allclose(np.exp(pdf._log_marginal(y[None], conds)), expected, rtol=1e-6, atol=1e-9)


@every_pdf
def test_a_broken_object_raises_and_does_not_crash(make):
    pdf = make()
    blank = type(pdf).__new__(type(pdf))
    with pytest.raises((AttributeError, NotImplementedError, TypeError)):
        blank.sample()
    blank.rv, blank.cond_rv = pdf.rv, pdf.cond_rv
    with contextlib.suppress(AttributeError, TypeError, ValueError):  # some need no parameters
        blank.eval_log(np.ones(pdf.shape()), np.ones(pdf.cond_shape()))
    pdf.rv, pdf.cond_rv = pb.RVComp(7), pb.RVComp(9)  # sizes that the parameters do not have
    with contextlib.suppress(ValueError, IndexError):
        pdf.eval_log_many(np.ones((50, 7)), np.ones((50, 9)))
    with contextlib.suppress(ValueError, IndexError):
        pdf.sample_many(np.ones((50, 9)), rng=0)
