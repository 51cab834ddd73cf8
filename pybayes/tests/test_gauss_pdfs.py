"""Particulars of the densities with a mean and a covariance."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybayes as pb
from pybayes.tests.density_cases import CASES, COV, MEAN, A, conditions


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        ([[0]], [[1]], r"mean must have shape \(n,\), got \(1, 1\)"),
        ([], [], "at least one coordinate"),
        ([np.nan], [[1]], "mean must be finite"),
        ([0, 0], [[1, 2]], r"cov must have shape \(2, 2\), got \(1, 2\)"),
        ([0, 0], 0.1, r"cov must have shape \(2, 2\), got \(\)"),
        ([0, 0], [[1, 0.5], [0, 1]], "cov must be symmetric"),
        ([0, 0], [[1, 2], [2, 1]], "cov must be positive semi-definite"),
    ],
)
@pytest.mark.parametrize("family", [pb.GaussPdf, pb.LogNormPdf])
def test_bad_parameters(family, mean, cov, message):
    with pytest.raises(ValueError, match=message):
        family(mean, cov)


def test_edits_take_effect_at_once():
    mean, cov = np.zeros(1), np.ones((1, 1))
    pdf = pb.GaussPdf(mean, cov)
    assert pdf.eval_log(1) == pytest.approx(stats.norm.logpdf(1))
    mean[0], pdf.R[0, 0] = 3, 4
    assert pdf.eval_log(1) == pytest.approx(stats.norm(3, 2).logpdf(1))
    pdf.mu, pdf.R = [5], [[0]]
    assert pdf.samples(2).tolist() == [[5], [5]]


def test_bad_edits_are_refused():
    pdf = pb.GaussPdf([0], [[1.0]])
    with pytest.raises(ValueError, match="cov must have shape"):
        pdf.R = np.eye(2)
    assert pdf.covariance().tolist() == [[1]]
    pdf.R[0, 0] = -1
    with pytest.raises(ValueError, match="cov must be positive semi-definite"):
        pdf.sample()


def test_edits_of_a_linear_model_take_effect_at_once():
    pdf = pb.MLinGaussCPdf([[1]], [[1]], [0])
    assert pdf.eval_log(1, 2) == pytest.approx(stats.norm(2).logpdf(1))
    pdf.A[0, 0], pdf.b[0], pdf.cov[0, 0] = 2, 1, 4
    assert pdf.eval_log(1, 2) == pytest.approx(stats.norm(5, 2).logpdf(1))
    pdf.A, pdf.b, pdf.cov = [[3]], [2], [[0]]
    assert pdf.sample_many([1, 2]).tolist() == [[5], [8]]


def test_copy_shares_arrays_and_deepcopy_does_not():
    pdf = pb.GaussPdf([0], [[1]])
    shallow, deep = copy.copy(pdf), copy.deepcopy(pdf)
    pdf.mu[0] = 1
    assert (shallow.mean()[0], deep.mean()[0]) == (1, 0)


@pytest.mark.parametrize("name", ["gauss", "mean-linear", "vectorized callbacks", "student"])
def test_draws_have_the_right_correlations(name):
    pdf = CASES[name][0]()
    draws = pdf.samples(50000, conditions(pdf, 1)[0], rng=0)
    scales = np.sqrt(COV.diagonal())
    assert_allclose(np.corrcoef(draws.T), COV / np.outer(scales, scales), atol=0.025)


def test_student_coordinates_share_one_scale():
    draws = pb.StudentTPdf(MEAN, COV, 3).samples(5000, rng=0) - MEAN
    distances = (draws @ np.linalg.inv(COV) * draws).sum(axis=1)
    assert stats.kstest(distances / 3, stats.f(3, 3).cdf).pvalue > 1e-3


def test_singular_covariance():
    cov, scalar = [[4, 2], [2, 1]], pb.StudentTPdf([2], [[4]], 3)
    for pdf, first in [
        (pb.GaussPdf([2, 1], cov), stats.norm(2, 2).logpdf),
        (pb.GaussCPdf(2, 0, lambda c: [2, 1], lambda c: cov), stats.norm(2, 2).logpdf),
        (pb.StudentTPdf([2, 1], cov, 3), scalar.eval_log_many),
    ]:
        draws = pdf.samples(50, rng=0)
        assert_allclose(draws[:, 0], 2 * draws[:, 1], atol=1e-12)
        assert_allclose(pdf.eval_log_many(draws), first(draws[:, 0]))
        assert pdf.eval_log([2, 1.01]) == -np.inf


def test_two_of_three_coordinates_keep_their_correlation():
    y, seen, cond = np.array([1, np.nan, -1]), [0, 2], np.array([[1.0, 2.0]])
    marginal = stats.multivariate_normal((A @ cond[0] + MEAN)[seen], COV[np.ix_(seen, seen)])
    for pdf in (
        pb.GaussPdf(A @ cond[0] + MEAN, COV),
        pb.MLinGaussCPdf(COV, A, MEAN),
        pb.GaussCPdf(3, 2, lambda c: A @ c + MEAN, lambda c: COV),
    ):
        assert_allclose(pdf._log_marginal(y[None], cond), [marginal.logpdf(y[seen])])


def test_log_normal_is_zero_unless_every_coordinate_is_positive():
    logs = pb.LogNormPdf([0, 0], np.eye(2)).eval_log_many([[1, 0], [-1, 1], [1, 1]])
    assert_allclose(logs, [-np.inf, -np.inf, -np.log(2 * np.pi)])


@pytest.mark.parametrize("dof", [0.5, 1, 999, 1001, 1e5])
def test_student_at_any_degrees_of_freedom(dof):
    xs = np.array([0, 1.5, -40, 1e6])
    assert_allclose(
        pb.StudentTPdf([1], [[4]], dof).eval_log_many(xs), stats.t(dof, 1, 2).logpdf(xs), rtol=1e-10
    )


def test_student_limits():
    assert pb.StudentTPdf(MEAN, COV, 1e15).eval_log([1, 2, 3]) == pytest.approx(
        stats.multivariate_normal(MEAN, COV).logpdf([1, 2, 3]), rel=1e-12
    )
    cauchy = pb.StudentTPdf([0], [[1]], 1)
    assert_array_equal([cauchy.mean(), cauchy.variance()], np.nan)
    cauchy.dof = 2
    assert_array_equal([cauchy.mean(), cauchy.variance()], [[0], [np.inf]])
    with pytest.raises(ValueError, match="dof must be positive"):
        pb.StudentTPdf([0], [[1]], 0)
    with pytest.raises(ValueError, match="scale must have shape"):
        pb.StudentTPdf([0], 1, 3)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pb.MLinGaussCPdf(COV, A[0], MEAN), ValueError, "A must have shape"),
        (lambda: pb.MLinGaussCPdf(COV, A, [0]), ValueError, r"b must have shape \(3,\)"),
        (lambda: pb.MLinGaussCPdf([[1]], A, MEAN), ValueError, r"cov must have shape \(3, 3\)"),
        (lambda: pb.MLinGaussCPdf(COV, A, MEAN, base_class=pb.UniPdf), TypeError, "base_class"),
        (lambda: pb.LinGaussCPdf(1, np.nan, 1, 0), ValueError, "b must be finite"),
        (lambda: pb.LinGaussCPdf(1, 0, "1", 0), TypeError, "c must hold real numbers"),
        (lambda: pb.LinGaussCPdf(1, 0, 1, 0).sample([0, -2]), ValueError, "variance.*-2"),
        (lambda: pb.GaussCPdf(1, 1, np.sin, [[1]]), TypeError, "g must be callable"),
        (lambda: pb.GaussCPdf(0, 1, np.sin, np.exp), ValueError, "shape must be at least 1"),
    ],
)
def test_bad_conditional_parameters(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("vectorized", [False, True])
def test_scalar_callbacks_may_leave_out_axes_and_change_their_argument(vectorized):
    def doubled(c):
        c *= 2
        return c[..., 0]

    conds = np.array([[0.0], [1.0], [2.0]])
    logs = pb.GaussCPdf(1, 1, doubled, np.exp, vectorized=vectorized).eval_log_many(1, conds)
    assert_allclose(logs, stats.norm([0, 2, 4], np.exp([0, 0.5, 1])).logpdf(1))
    assert conds.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("f", "g", "message"),
    [
        (lambda c: np.ones(4), np.exp, r"mean f\(cond\) must have shape"),
        (lambda c: c * np.nan, np.exp, r"mean f\(cond\) must be finite"),
        (np.sin, lambda c: np.eye(3), r"covariance g\(cond\) must have shape"),
        (np.sin, lambda c: c + np.inf, r"covariance g\(cond\) must be finite"),
        (np.sin, lambda c: 1.5 - c, r"covariance g\(cond\)\[2\] must be positive semi-definite"),
    ],
)
def test_bad_callback_results_are_named(vectorized, f, g, message):
    with pytest.raises(ValueError, match=message):
        pb.GaussCPdf(1, 1, f, g, vectorized=vectorized).sample_many([0, 1, 2])
