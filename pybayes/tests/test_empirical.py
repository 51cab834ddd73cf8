"""Densities made of weighted particles."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import pybayes as pb
from pybayes.tests.particle_models import SCHEMES

POINTS = np.array([[1.0, 4.0], [2.0, -1.0], [0.0, 3.0], [5.0, 2.0]])
WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])


def cloud():
    pdf = pb.EmpPdf(POINTS.copy())
    pdf.weights = WEIGHTS.copy()
    return pdf


def mixture():
    gausses = [pb.GaussPdf([0.0], [[1.0]]), pb.GaussPdf([4.0], [[0.25]])]
    pdf = pb.MarginalizedEmpPdf(np.array(gausses), np.array([[1.0], [3.0]]))
    pdf.weights[:] = 0.75, 0.25
    return pdf


def test_moments_and_effective_size():
    pdf, cov = cloud(), np.cov(POINTS.T, aweights=WEIGHTS, bias=True)
    np.testing.assert_allclose(pdf.mean(), WEIGHTS @ POINTS)
    np.testing.assert_allclose(pdf.covariance(), cov)
    np.testing.assert_allclose(pdf.variance(), cov.diagonal())
    assert pdf.effective_sample_size() == pytest.approx(1 / 0.365)
    assert pb.EmpPdf(POINTS).effective_sample_size() == 4
    with pytest.raises(NotImplementedError):
        pdf.eval_log(POINTS[0])


def test_quantiles():
    np.testing.assert_array_equal(cloud().quantiles(0.5), [1, 3])
    np.testing.assert_array_equal(cloud().quantiles([0, 0.66, 1]), [[0, -1], [2, 4], [5, 4]])
    points, probs = np.random.default_rng(0).normal(size=(100, 3)), np.linspace(0, 1, 5)
    expected = np.quantile(points, probs, axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(pb.EmpPdf(points).quantiles(probs), expected)
    with pytest.raises(ValueError, match="probs must lie in"):
        cloud().quantiles(95)


def test_samples_are_independent_draws_by_weight():
    draws = cloud().samples(4000, rng=0)
    counts = (draws[:2000, :1] == POINTS[:, 0]).sum(axis=0)
    assert stats.chisquare(counts, 2000 * WEIGHTS).pvalue > 0.001
    assert cloud().sample(rng=0).tolist() in POINTS.tolist()


def test_edits_are_noticed():
    particles = POINTS.copy()
    pdf = pb.EmpPdf(particles)
    assert pdf.particles is particles
    weights = pdf.weights
    for at in range(4):
        weights[:] = 3 * (np.arange(4) == at)
        particles[at] += 1
        np.testing.assert_array_equal(pdf.mean(), POINTS[at] + 1)
    pdf.particles, pdf.weights = [[0, 0], [2, 4]], [1, 3]
    np.testing.assert_allclose(pdf.mean(), [1.5, 3])


@pytest.mark.parametrize("make", [cloud, pb.AbstractEmpPdf])
def test_normalising(make):
    pdf = make()
    for scale in 7, 1e308, 1e-310:
        pdf.weights = WEIGHTS * scale
        pdf.normalise_weights()
        np.testing.assert_allclose(pdf.weights, WEIGHTS)
    for bad in [1, -1, 1, 1], [0, 0, 0, 0], [1, np.nan, 1, 1], [1, np.inf, 1, 1]:
        pdf.weights = bad
        with pytest.raises(AttributeError, match="weights must"):
            pdf.normalise_weights()
        with pytest.raises(ValueError, match="weights must"):
            pdf.get_resample_indices()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_in_place(scheme):
    pdf = cloud()
    particles, weights = pdf.particles, pdf.weights
    index = pdf.get_resample_indices(scheme, rng=3)
    np.testing.assert_array_equal(weights, WEIGHTS)
    pdf.resample(scheme, rng=3)
    assert pdf.particles is particles
    assert pdf.weights is weights
    np.testing.assert_array_equal(particles, POINTS[index])
    np.testing.assert_array_equal(weights, 0.25)
    np.testing.assert_allclose(pdf.mean(), particles.mean(axis=0))


@pytest.mark.parametrize("layout", ["read-only", "fortran", "strided"])
def test_any_layout_of_particles(layout):
    particles = {"fortran": np.asfortranarray(POINTS), "strided": POINTS.repeat(2, 0)[::2]}.get(
        layout, np.broadcast_to(POINTS, (4, 2))
    )
    pdf = pb.EmpPdf(particles)
    pdf.transition_using(1, pb.MLinGaussCPdf(np.zeros((2, 2)), 2 * np.eye(2), [1, 0]))
    pdf.weights = [0, 1, 0, 0]
    pdf.resample()
    np.testing.assert_array_equal(pdf.particles, [[5, -2]] * 4)


def test_bad_clouds_are_refused():
    for particles in [1, 2], np.empty((0, 2)), [[np.nan]]:
        with pytest.raises(ValueError, match="init_particles must"):
            pb.EmpPdf(particles)
    pdf = cloud()
    with pytest.raises(ValueError, match=r"particles must have shape \(N, 2\)"):
        pdf.particles = np.ones((4, 3))
    with pytest.raises(IndexError, match="no particle 4"):
        pdf.transition_using(4, pb.MLinGaussCPdf(np.eye(2), np.eye(2), [0, 0]))
    pdf.weights = [0.5, 0.5]
    with pytest.raises(ValueError, match=r"weights must have shape \(4,\), got \(2,\)"):
        pdf.mean()
    pdf.particles[0, 0] = np.inf
    with pytest.raises(ValueError, match="particles must be finite"):
        pdf.resample()


@pytest.mark.parametrize("make", [cloud, mixture])
def test_copies(make):
    pdf = make()
    assert copy.copy(pdf).particles is pdf.particles
    for other in copy.deepcopy(pdf), pickle.loads(pickle.dumps(pdf)):
        np.testing.assert_array_equal(other.covariance(), pdf.covariance())
        other.particles[:] = 0
        assert pdf.particles.any()


def test_mixture_moments_quantiles_and_samples():
    pdf = mixture()
    cov = [[0.75 + 0.0625 + 3, 1.5], [1.5, 0.75]]
    np.testing.assert_allclose(pdf.mean(), [1, 1.5])
    np.testing.assert_allclose(pdf.covariance(), cov)

    def cdf(a):
        return 0.75 * stats.norm.cdf(a) + 0.25 * stats.norm.cdf(a, 4, 0.5)

    quantiles = pdf.quantiles([0.1, 0.8])
    np.testing.assert_allclose(cdf(quantiles[:, 0]), [0.1, 0.8])
    np.testing.assert_array_equal(quantiles[:, 1], [1, 3])
    np.testing.assert_array_equal(pdf.quantiles(1), [np.inf, 3])
    draws = pdf.samples(5000, rng=0)
    assert stats.kstest(draws[:, 0], cdf).pvalue > 0.001
    assert draws[draws[:, 1] == 3, 0].mean() == pytest.approx(4, abs=0.06)


def test_mixture_follows_its_gausses():
    pdf = mixture()
    gausses = pdf.gausses
    gausses[1].mu[0] = 8
    assert pdf.mean()[0] == pytest.approx(2)
    pdf.weights = [0, 1]
    pdf.resample()
    assert pdf.gausses is gausses
    gausses[0].mu[0] = 0  # the other copy must not follow
    np.testing.assert_allclose(pdf.mean(), [4, 3])


def test_bad_mixtures_are_refused():
    one, two = pb.GaussPdf([0], [[1]]), pb.GaussPdf([0, 0], np.eye(2))
    with pytest.raises(TypeError, match=r"init_gausses\[1\] must be a GaussPdf"):
        pb.MarginalizedEmpPdf([one, 3], [[1], [2]])
    with pytest.raises(ValueError, match=r"init_gausses\[1\] must have shape \(1,\)"):
        pb.MarginalizedEmpPdf([one, two], [[1], [2]])
    with pytest.raises(ValueError, match=r"init_gausses must have shape \(2,\)"):
        pb.MarginalizedEmpPdf([one], [[1], [2]])
