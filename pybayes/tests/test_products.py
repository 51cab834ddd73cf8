"""Products of densities: what feeds what."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pybayes as pb

a, b, c, u = pb.RVComp(1, "a"), pb.RVComp(2, "b"), pb.RVComp(1, "c"), pb.RVComp(1, "u")

# a | b, c, u;  b | c, u;  c | u.  Together: x = FEEDS @ x + GAIN * u + noise.
FEEDS = np.array([[0, 0.5, -1, 2], [0, 0, 0, 0.7], [0, 0, 0, -0.4], [0, 0, 0, 0]])
GAIN = np.array([1, -2, 3, 0.5])
NOISE = np.array([[0.5, 0, 0, 0], [0, 1, 0.3, 0], [0, 0.3, 2, 0], [0, 0, 0, 0.8]])
SOLVE = np.linalg.inv(np.eye(4) - FEEDS)


def chain():
    weights = np.column_stack([FEEDS, GAIN])
    return [
        pb.MLinGaussCPdf(NOISE[:1, :1], weights[:1, 1:], [0], [a], [b, c, u]),
        pb.MLinGaussCPdf(NOISE[1:3, 1:3], weights[1:3, 3:], [0, 0], [b], [c, u]),
        pb.MLinGaussCPdf(NOISE[3:, 3:], weights[3:, 4:], [0], [c], [u]),
    ]


def assert_is_the_joint_gaussian(pdf, order):
    mean, cov = (SOLVE @ GAIN * 2)[order], (SOLVE @ NOISE @ SOLVE.T)[np.ix_(order, order)]
    draws = pdf.samples(20000, [2], rng=0)
    white = (draws - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    assert_allclose(white.T @ white / len(white), np.eye(4), atol=0.05)
    expected = stats.multivariate_normal(mean, cov).logpdf(draws[:5])
    assert_allclose(pdf.eval_log_many(draws[:5], [2]), expected)


def step(made, *given):
    return pb.MLinGaussCPdf([[1]], np.ones((1, len(given))), [0], [made], given)


def test_by_order():
    assert_is_the_joint_gaussian(pb.ProdCPdf(chain()), [0, 1, 2, 3])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_by_random_variables_in_any_order(order):
    pdf = pb.ProdCPdf([chain()[i] for i in order], [c, a, b], [u])
    assert_is_the_joint_gaussian(pickle.loads(pickle.dumps(pdf)), [3, 0, 1, 2])


def test_rv_defaults_to_that_of_the_factors():
    assert pb.ProdCPdf(chain()[::-1], cond_rv=[u]).rv.components == [c, b, a]
    parts = pb.GammaPdf(1, 1, [a]), pb.UniPdf([0, 0], [1, 1], [b])
    assert pb.ProdPdf(parts).rv.components == [a, b]
    assert pb.ProdPdf(parts, [b, u]).rv.components == [b, u]
    assert pb.ProdPdf(iter(parts)).factors == parts


def test_by_order_with_unconditional_factors():
    gamma = pb.GammaPdf(2, 1)
    plain = pb.ProdCPdf([step(a, c), gamma])
    expected = stats.norm(2).logpdf(1) + stats.gamma(2).logpdf(2)
    assert plain.eval_log([1, 2]) == plain.eval_log([1, 2], []) == pytest.approx(expected)
    assert pb.ProdCPdf([step(a, c, u), gamma]).eval_log([6, 2], [5]) == pytest.approx(expected)
    assert pb.ProdCPdf([gamma, step(a, u)]).eval_log([2, 1], [2]) == pytest.approx(expected)


def test_a_variance_that_walks():
    a_before, c_before = pb.RVComp(1), pb.RVComp(1)
    level = pb.LinGaussCPdf(1.0, 0.0, 1.0, 0.0, [a], [a_before, c])
    variance = pb.MLinGaussCPdf([[0.0001]], [[1.0]], [0.0], [c], [c_before])
    pdf = pb.ProdCPdf((level, variance), [a, c], [a_before, c_before])
    x = pdf.sample([1.0, 2.0], rng=0)
    assert pdf.eval_log(x, [1, 2]) == pytest.approx(
        stats.norm([1, 2], [x[1] ** 0.5, 0.01]).logpdf(x).sum()
    )
    with pytest.raises(NotImplementedError, match="no closed form"):
        pdf.mean([1, 2])


def test_a_point_that_one_factor_rules_out_is_not_shown_to_those_it_feeds():
    # A negative variance is outside the gamma's support; the normal factor would refuse it.
    level = pb.LinGaussCPdf(1, 0, 1, 0, [a], [u, c])
    pdf = pb.ProdCPdf([level, pb.GammaPdf(2, 1, [c])], [a, c], [u])
    expected = stats.norm(3, 2).logpdf(1) + stats.gamma(2).logpdf(4)
    assert_allclose(pdf.eval_log_many([[1, -4], [1, 4]], [3]), [-np.inf, expected])
    assert_allclose(pdf.eval_log_many([[1, -4], [1, 4]], [[0], [3]]), [-np.inf, expected])
    assert pdf.eval_log([1, -4], [3]) == -np.inf


def test_missing_coordinates_in_a_chain():
    pdf, conds = pb.ProdCPdf(chain()), np.array([[2.0]])
    y, seen = np.array([np.nan, 1, np.nan, 3]), [1, 3]
    cov = (SOLVE @ NOISE @ SOLVE.T)[np.ix_(seen, seen)]
    expected = stats.multivariate_normal((SOLVE @ GAIN * 2)[seen], cov).logpdf(y[seen])
    assert_allclose(pdf._log_marginal(y[None], conds), [expected])
    with pytest.raises(ValueError, match=r"cannot drop .* observed \[b\] is conditioned"):
        pdf._log_marginal(np.array([[1, 1, 1, np.nan]]), conds)


@pytest.mark.parametrize(
    ("factors", "rv", "cond_rv", "message"),
    [
        ([step(a, c), step(c, a)], [a, c], [], r"cycle: .*\[a\].*\[c\]"),
        ([step(a, a)], [a], [], r"cycle: .*\[a\]"),
        ([step(a, c)], [a], [u], "conditioned on 'c', which is in neither"),
        ([step(a, u)], [a, c], [u], "no factor describes 'c'"),
        ([step(a, u), step(c, u)], [a], [u], "describes 'c', which rv lacks"),
        ([step(a, u), step(a, u)], [a], [u], "both describe 'a'"),
        ([step(a, u)], [a], [u, a], "'a' occurs more than once"),
        ([pb.GammaPdf(1, 1)], [a], [], "unnamed component of dimension 1"),
        ([step(a, u), step(c, u)], None, None, r"factors\[0\] must have cond_shape 2"),
        ([], None, None, "at least one"),
    ],
)
def test_faulty_links_are_named(factors, rv, cond_rv, message):
    with pytest.raises(ValueError, match=message):
        pb.ProdCPdf(factors, rv, cond_rv)


@pytest.mark.parametrize("factors", [pb.GammaPdf(1, 1), [1], [step(a, u)]])
def test_faulty_factors_are_named(factors):
    with pytest.raises(TypeError, match="factors"):
        pb.ProdPdf(factors)
