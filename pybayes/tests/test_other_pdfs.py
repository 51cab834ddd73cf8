"""Particulars of the bounded, positive, discrete and adapted densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pybayes as pb

inf = np.inf
NORMAL = pb.GaussPdf([0], [[1]])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pb.UniPdf([0, 1], [1, 1]), ValueError, "b - a must be positive"),
        (lambda: pb.UniPdf([0, 1], [2]), ValueError, r"b must have shape \(2,\)"),
        (lambda: pb.UniPdf([0], [inf]), ValueError, "b must be finite"),
        (lambda: pb.UniPdf([0], [1], [pb.RVComp(2)]), ValueError, "rv must have dimension 1"),
        (lambda: pb.TruncatedNormPdf(0, 0), ValueError, "sigma_sq must be positive"),
        (lambda: pb.TruncatedNormPdf(0, 1, 2, 2), ValueError, "a must be less than b"),
        (lambda: pb.TruncatedNormPdf(0, 1, np.nan), ValueError, "a must be less than b"),
        (lambda: pb.TruncatedNormPdf(0, 1e-300, 1e300), ValueError, "no mass"),
        (lambda: pb.GammaPdf(0, 1), ValueError, "k must be positive"),
        (lambda: pb.GammaPdf(1, [1, 2]), ValueError, "theta must have shape"),
        (lambda: pb.InverseGammaPdf(1, -1), ValueError, "beta must be positive"),
        (lambda: pb.GammaCPdf(np.nan), ValueError, "gamma must be finite"),
        (lambda: pb.GammaCPdf(1).sample_many([1, 0]), ValueError, "cond.* must be positive"),
        (lambda: pb.InverseGammaCPdf(1).eval_log(1, -1), ValueError, "cond.* must be positive"),
        (lambda: pb.PoissonCPdf().eval_log(1, -1), ValueError, "rate must not be negative"),
        (lambda: pb.PoissonCPdf(None, 1, 2), ValueError, "without f, cond_shape must be 1"),
        (lambda: pb.PoissonCPdf(2), TypeError, "f must be callable"),
        (lambda: pb.AdditiveNoiseCPdf(None, stats.norm()), TypeError, "wrap it in ScipyPdf"),
        (lambda: pb.AdditiveNoiseCPdf(None, pb.GammaCPdf(1)), TypeError, "must be unconditional"),
        (lambda: pb.AdditiveNoiseCPdf(None, NORMAL, angles=[1]), ValueError, "angles must lie"),
        (lambda: pb.MixturePdf([]), ValueError, "at least one"),
        (lambda: pb.MixturePdf([NORMAL, pb.UniPdf([0, 0], [1, 1])]), ValueError, "one shape"),
        (lambda: pb.MixturePdf([NORMAL] * 2, [2, -1]), ValueError, "must not be negative"),
        (lambda: pb.MixturePdf([NORMAL] * 2, [0, 0]), ValueError, "nor all zero"),
        (lambda: pb.MixturePdf([NORMAL] * 2, [1]), ValueError, "weights must have shape"),
        (lambda: pb.ScipyPdf(stats.gamma), TypeError, "must be a frozen"),
        (lambda: pb.ScipyPdf(stats.multivariate_normal), TypeError, "must be a frozen"),
        (lambda: pb.ScipyPdf(NORMAL), TypeError, "must be a frozen"),
        (lambda: pb.ScipyPdf(stats.norm(0, -1)), ValueError, "does not allow"),
        (lambda: pb.ScipyPdf(stats.wishart(3, np.eye(2))), ValueError, "numbers or vectors"),
    ],
)
def test_bad_input_is_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("pdf", "outside"),
    [
        (pb.UniPdf([0, 0], [1, 2]), [[-0.1, 1], [0.5, 2.1]]),
        (pb.TruncatedNormPdf(0, 1, -1, 2), [-1.001, 2.001, 1e308]),
        (pb.GammaPdf(2, 1), [-1, 0]),
        (pb.InverseGammaPdf(2, 1), [-1, 0]),
        (pb.MixturePdf([pb.UniPdf([0], [1]), pb.UniPdf([2], [3])]), [-1, 1.5]),
        (pb.ScipyPdf(stats.dirichlet([2, 3])), [[0.5, 0.6], [-1, 2]]),
    ],
)
def test_outside_the_support(pdf, outside):
    assert_array_equal(pdf.eval_log_many(outside), -inf)


def test_uniform_includes_its_corners_which_may_move():
    pdf = pb.UniPdf([0], [2])
    assert_allclose(pdf.eval_log_many([0, 2]), -np.log(2))
    pdf.a = [5]
    with pytest.raises(ValueError, match="b - a must be positive"):
        pdf.sample()
    pdf.b[0] = 9
    assert pdf.mean().tolist() == [7]


@pytest.mark.parametrize(
    ("pdf", "name", "mean"),
    [
        (pb.GammaPdf(2, 3), "k", 15),
        (pb.InverseGammaPdf(3, 2), "beta", 2.5),
        (pb.TruncatedNormPdf(0, 1), "mu", 5),
    ],
)
def test_scalar_parameters_may_be_assigned_and_are_checked(pdf, name, mean):
    setattr(pdf, name, 5)
    assert_allclose(pdf.mean(), [mean])
    setattr(pdf, name, np.nan)
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        pdf.sample()


def test_inverse_gamma_moments_that_do_not_exist():
    assert pb.InverseGammaPdf(1, 1).mean()[0] == pb.InverseGammaPdf(2, 1).variance()[0] == inf


def test_a_gamma_walk_never_leaves_its_support():
    pdf, rng, cloud = pb.GammaCPdf(5), np.random.default_rng(0), np.ones((50, 1))
    for _ in range(200):
        cloud = pdf.sample_many(cloud, rng)
    assert cloud.min() > 0


@pytest.mark.parametrize(
    ("a", "b"),
    [(-inf, inf), (0, inf), (-inf, 0), (-0.1, 2.3), (-0.01, 2.6), (-3, 1), (0.5, 1), (-9, -6)],
)
def test_truncated_normal_agrees_with_scipy(a, b):
    pdf, truth = pb.TruncatedNormPdf(1, 4, 1 + 2 * a, 1 + 2 * b), stats.truncnorm(a, b, 1, 2)
    draws = pdf.samples(5000, rng=0)[:, 0]
    assert stats.kstest(draws, truth.cdf).pvalue > 1e-3
    assert_allclose(pdf.eval_log_many(draws[:9]), truth.logpdf(draws[:9]), rtol=1e-12, atol=1e-13)
    assert_allclose([*pdf.mean(), *pdf.variance()], [truth.mean(), truth.var()], rtol=1e-10)


@pytest.mark.parametrize("depth", [1e3, 1e6, 1e12, 1e100])
@pytest.mark.parametrize("side", [1, -1])
def test_truncated_normal_far_in_a_tail(depth, side):
    # The expansions of Mills's ratio; the tail is all but exponential with rate `depth`.
    pdf, e = pb.TruncatedNormPdf(-side * depth, 1, *sorted([0, side * inf])), depth**-2
    assert_allclose(pdf.mean(), side * (1 - 2 * e + 10 * e * e) / depth, rtol=1e-13)
    assert_allclose(pdf.variance(), e * (1 - 6 * e + 50 * e * e), rtol=1e-13)
    peak = -np.log(special.erfcx(depth / np.sqrt(2)) * np.sqrt(np.pi / 2))
    assert pdf.eval_log(0) == pytest.approx(peak, rel=1e-13)
    assert stats.kstest(side * depth * pdf.samples(5000, rng=0)[:, 0], "expon").pvalue > 1e-3


@pytest.mark.parametrize("a", [-(2.0**-31), 40])
def test_truncated_normal_on_a_narrow_interval_is_uniform(a):
    width = 2.0**-30
    pdf = pb.TruncatedNormPdf(0, 1, a, a + width)
    assert_allclose(pdf.variance(), width**2 / 12, rtol=1e-12)
    assert pdf.eval_log(a + width / 2) == pytest.approx(-np.log(width), rel=1e-13)
    assert stats.kstest((pdf.samples(5000, rng=0)[:, 0] - a) / width, "uniform").pvalue > 1e-3


def test_poisson_edges():
    logs = pb.PoissonCPdf().eval_log_many([0, 1, -1, 0.5, 0, 1000], [0, 0, 2, 2, 2, 900])
    assert_allclose(logs, [0, -inf, -inf, -inf, -2, stats.poisson(900).logpmf(1000)])
    assert pb.PoissonCPdf().sample(0).tolist() == [0]


def test_angles_are_compared_the_short_way_round():
    pdf = pb.AdditiveNoiseCPdf(None, pb.GaussPdf([0, 0], np.eye(2)), angles=[1])
    expected = stats.norm.logpdf([6, np.radians(4)]).sum()
    assert pdf.eval_log([6, np.radians(-177)], [0, np.radians(179)]) == pytest.approx(expected)


def test_mixture_far_from_every_component_does_not_underflow():
    pdf = pb.MixturePdf([NORMAL, pb.GaussPdf([1], [[1]])])
    assert pdf.eval_log(100) == pytest.approx(stats.norm(1).logpdf(100) + np.log(0.5))


def test_mixture_ignores_a_component_without_weight():
    pdf = pb.MixturePdf([pb.StudentTPdf([-9], [[1]], 1), pb.UniPdf([0], [1]), NORMAL])
    pdf.weights[:] = 0, 5, 0
    assert_allclose([*pdf.mean(), *pdf.variance(), pdf.eval_log(0.5)], [0.5, 1 / 12, 0])
    assert np.abs(pdf.samples(500, rng=0) - 0.5).max() < 0.5


def test_scipy_distributions_of_other_kinds():
    counts = pb.ScipyPdf(stats.multinomial(5, [0.2, 0.8]))
    assert counts.eval_log([1, 4]) == pytest.approx(stats.binom(5, 0.2).logpmf(1))
    assert_allclose(counts.variance(), [0.8, 0.8])
    scalar = pb.ScipyPdf(stats.multivariate_t([0], [[1]], 4))
    assert_allclose(scalar.eval_log_many([0, 2]), stats.t(4).logpdf([0, 2]))
    assert scalar.sample(rng=0).shape == (1,)
    table = pb.ScipyPdf(stats.rv_discrete(values=([1, 4], [0.25, 0.75])))
    assert table.eval_log(4) == pytest.approx(np.log(0.75))


@pytest.mark.parametrize("cls", [pb.GammaCPdf, pb.InverseGammaCPdf])
def test_a_narrow_gamma_density_tends_to_the_normal(cls):
    xs = 3 + 3e-9 * np.array([-2.0, 0, 1])
    logs = cls(1e-9).eval_log_many([*xs, 0, -1], [3])
    assert_allclose(logs, [*stats.norm.logpdf(xs, 3, 3e-9), -np.inf, -np.inf], rtol=0, atol=1e-5)


def test_gamma_densities_of_a_large_shape_agree_with_scipy():
    xs = np.array([0.5, 0.999, 1, 1.002])
    gamma, inverse = stats.gamma(2e6, scale=5e-7), stats.invgamma(2e6, scale=2e6)
    assert_allclose(pb.GammaPdf(2e6, 5e-7).eval_log_many(xs), gamma.logpdf(xs), atol=1e-7)
    assert_allclose(pb.InverseGammaPdf(2e6, 2e6).eval_log_many(xs), inverse.logpdf(xs), atol=1e-7)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
@pytest.mark.parametrize(
    ("make", "frozen"),
    [
        (lambda: stats.Normal(), stats.norm()),
        (lambda: stats.Normal(mu=[0, 1], sigma=2), stats.norm([0, 1], 2)),
        (lambda: 2 * stats.Uniform(a=0, b=1) + 0.5, stats.uniform(0.5, 2)),
        (lambda: stats.make_distribution(stats.gamma)(a=3), stats.gamma(3)),
        (lambda: stats.Binomial(n=9, p=0.3), stats.binom(9, 0.3)),
    ],
)
def test_scipys_random_variables_are_as_its_frozen_distributions(make, frozen):
    pdf = pb.ScipyPdf(make())
    x = np.ones(pdf.shape())
    log_density = frozen.logpmf if hasattr(frozen.dist, "logpmf") else frozen.logpdf
    assert pdf.eval_log(x) == pytest.approx(log_density(x).sum())
    np.testing.assert_allclose(pdf.mean(), frozen.mean(), atol=1e-12)
    np.testing.assert_allclose(pdf.variance(), frozen.var())
    draws = pdf.samples(4000, rng=0)
    np.testing.assert_array_equal(draws, pdf.samples(4000, rng=0))
    assert (np.abs(draws.mean(0) - frozen.mean()) < 4 * frozen.std() / 4000**0.5).all()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_mean_may_be_a_column_and_a_covariance_flat(vectorized):
    cov, lead = np.array([[2.0, 1.0], [1.0, 3.0]]), (1,) * vectorized
    pdf = pb.GaussCPdf(
        2, 2, lambda c: c[..., None], lambda c: cov.reshape(*lead, 4), vectorized=vectorized
    )
    want = stats.multivariate_normal([1, 2], cov).logpdf([0, 0])
    assert pdf.eval_log([0, 0], [1, 2]) == pytest.approx(want)
