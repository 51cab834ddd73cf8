"""The particle filter and smoother converge to the Kalman filter and smoother."""

import copy
import pickle

import numpy as np
import pytest

import pybayes as pb
from pybayes.tests.particle_models import (
    SCHEMES,
    US,
    YS,
    A,
    B,
    C,
    Q,
    R,
    assert_close,
    assert_identical,
    kalman,
    linear,
    walk,
)

GAIN = Q @ C.T @ np.linalg.inv(C @ Q @ C.T + R)
KEPT = np.eye(2) - GAIN @ C


def optimal(control=False):
    columns = [KEPT @ A, GAIN, KEPT @ B] if control else [KEPT @ A, GAIN]
    return pb.MLinGaussCPdf(KEPT @ Q, np.hstack(columns), np.zeros(2))


class Optimal(pb.Filter):
    def __init__(self):
        self.pdf = pb.GaussPdf([0, 0], KEPT @ Q)

    def bayes(self, yt, cond=None):
        self.pdf.mu = KEPT @ A @ cond + GAIN @ yt
        return True

    def posterior(self):
        return self.pdf


class PlainWalk(pb.CPdf):
    """As old programs write a density: scalar methods, and the global random state."""

    def __init__(self):
        self._set_rvs(1, None, 1, None)

    def sample(self, cond=None):
        return cond + np.random.normal(size=1)

    def eval_log(self, x, cond=None):
        return -0.5 * (np.log(2 * np.pi) + (x[0] - cond[0]) ** 2)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("threshold", [1, 0.5, 0])
@pytest.mark.parametrize("guided", [False, True])
def test_converges_to_kalman(scheme, threshold, guided):
    options = {"resampling": scheme, "resample_threshold": threshold}
    filt = linear(40_000, proposal=optimal() if guided else None, **options)
    assert_close(filt.run(YS), kalman().run(YS), 0.04)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_filter_as_proposal(scheme):
    filt = linear(1500, proposal=Optimal(), resampling=scheme)
    assert_close(filt.run(YS[:4]), kalman().run(YS[:4]), 0.15)


@pytest.mark.parametrize("proposal", [optimal(), Optimal()])
def test_optimal_proposal_from_a_known_state_is_exact(proposal):
    start = pb.EmpPdf(np.ones((20, 2)))
    model = linear(1)
    filt = pb.ParticleFilter(20, start, model.p_xt_xtp, model.p_yt_xt, proposal, rng=0)
    filt.bayes(YS[0])
    exact = pb.GaussPdf(C @ A @ np.ones(2), C @ Q @ C.T + R).eval_log(YS[0])
    assert filt.evidence_log(YS[0]) == pytest.approx(exact, abs=1e-12)
    assert filt.posterior() is start


@pytest.mark.parametrize("proposal", [None, optimal(), optimal(control=True)])
def test_cond_follows_the_previous_state(proposal):
    filt = linear(40_000, control=True, proposal=proposal)
    assert_close(filt.run(YS, US), kalman(control=True).run(YS, US), 0.04)


def test_cond_is_ignored_without_room():
    assert_identical(linear(50).run(YS, US), linear(50).run(YS))
    assert linear(50).bayes(YS[0], np.ones(7)) is True


def test_gaps():
    filt = pb.ParticleFilter(200_000, pb.GaussPdf([0], [[0]]), walk(), walk(), rng=0)
    out = filt.run([np.nan, np.nan, 4])
    assert_close([out.means[-1], out.covs[-1], out.log_likelihoods[-1]], [3, 0.75, -3.612086], 0.03)
    np.testing.assert_array_equal(out.log_likelihoods[:2], 0)


def test_weights_that_underflow_are_kept():
    start = pb.EmpPdf([[0.0], [50.0]])
    filt = pb.ParticleFilter(2, start, walk(0), walk(), resample_threshold=0)
    filt.bayes(0)
    np.testing.assert_array_equal(start.weights, [1, 0])  # the second is exp(-1250)
    filt = pickle.loads(pickle.dumps(filt))
    filt.bayes(50.02)
    np.testing.assert_allclose(filt.posterior().weights, [0.268941, 0.731059], atol=1e-6)


def test_likelihood_is_unbiased_with_few_particles():
    rng, exact = np.random.default_rng(0), kalman().run(YS[:2]).log_likelihoods.sum()
    runs = [linear(10, rng=rng, resample_threshold=0.5).run(YS[:2]) for _ in range(800)]
    ratios = np.exp([out.log_likelihoods.sum() - exact for out in runs])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(800) < 0.1


@pytest.mark.parametrize("proposal", [None, optimal()])
def test_evidence_of_other_observations(proposal):
    filt, exact = linear(40_000, proposal=proposal, resample_threshold=0.3), kalman()
    with pytest.raises(RuntimeError, match="call bayes"):
        filt.evidence_log(YS[0])
    for y in YS[:2]:
        filt.bayes(y)
        exact.bayes(y)
    for y in [YS[1], [0.8, 0.1], [0.8, np.nan], [np.nan, np.nan]]:
        assert filt.evidence_log(y) == pytest.approx(exact.evidence_log(y), abs=0.03)


def test_resampling_follows_the_threshold():
    filt, sizes = linear(500, resample_threshold=0.5), []
    for y in np.tile(YS, (3, 1)):
        filt.bayes(y)
        sizes.append(filt.posterior().effective_sample_size())
    assert 250 <= min(sizes) < 450
    assert max(sizes) == 500
    filt.resample_threshold = 1
    filt.bayes(YS[0])
    np.testing.assert_array_equal(filt.posterior().weights, 1 / 500)


def test_run_takes_moments_before_resampling():
    weighted, resampled = linear(50, resample_threshold=0), linear(50)
    weighted.bayes(YS[0])
    out = resampled.run(YS[:1])
    np.testing.assert_array_equal(out.means[0], weighted.posterior().mean())
    assert (out.means[0] != resampled.posterior().mean()).all()


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("threshold", [1, 0.5])
def test_a_series_ends_where_single_steps_do(method, threshold):
    whole, single = (linear(60, control=True, resample_threshold=threshold) for _ in range(2))
    out = getattr(whole, method)(YS, US)
    for y, u, score in zip(YS, US, out.log_likelihoods, strict=True):
        single.bayes(y, u)
        assert single.posterior().weights.sum() == pytest.approx(1)  # looking changes nothing
        assert single.evidence_log(y) == score
    assert_identical(whole.run(YS, US), single.run(YS, US))
    assert getattr(whole, method)([], []).covs.shape == (0, 2, 2)


def test_copies_resume_alike_and_apart():
    filt = linear(60, resample_threshold=0.2, resampling="residual", proposal=optimal())
    filt.run(YS[:2])
    others = copy.deepcopy(filt), pickle.loads(pickle.dumps(filt))
    evidence, out = filt.evidence_log([0, 0]), filt.run(YS)
    for other in others:
        assert other.evidence_log([0, 0]) == evidence
        assert_identical(other.run(YS), out)


def test_edits_of_the_posterior_and_the_model_count():
    filt = pb.ParticleFilter(3, pb.GaussPdf([0], [[1]]), walk(0), walk(), resample_threshold=0)
    filt.posterior().particles[:, 0] = 1, 2, 3
    filt.posterior().weights[:] = 0, 5, 0
    filt.p_xt_xtp.b[0] = 10
    filt.p_yt_xt = walk(4)
    out = filt.run([12])
    assert_close(out, [12, 0, -0.5 * np.log(8 * np.pi)], 1e-12)


def test_a_users_scalar_density_and_the_global_state():
    def run(rng):
        prior = pb.GaussPdf([0], [[0]])
        return pb.ParticleFilter(1000, prior, PlainWalk(), PlainWalk(), rng=rng).run([1, 2])

    np.random.seed(4)
    seeded, first = run(0), run(None)
    np.random.seed(4)
    assert_identical(run(None), first)
    assert_identical(run(0), seeded)
    np.testing.assert_allclose(seeded.means[:, 0], [0.5, 1.4], atol=0.12)


def test_threads_do_not_change_the_result(monkeypatch):
    many = linear(600_000).run(YS[:1])
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "1")
    assert_identical(linear(600_000).run(YS[:1]), many)


@pytest.mark.parametrize(
    ("method", "calls"),
    [
        ("resample", 2),
        ("get_resample_indices", 2),
        ("normalise_weights", 2),
        ("transition_using", 2 * 1500),
        ("mean", 2),
    ],
)
def test_overrides_in_the_posterior_are_called(method, calls):
    seen = []

    def override(self, *arguments):
        seen.append(method)
        return getattr(pb.EmpPdf, method)(self, *arguments)

    start = type("Own", (pb.EmpPdf,), {method: override})(np.zeros((1500, 1)))
    out = pb.ParticleFilter(1500, start, walk(), walk(), rng=0).run([1, 2])
    assert len(seen) == calls
    np.testing.assert_allclose(out.means[:, 0], [0.5, 1.4], atol=0.12)


def test_an_override_of_the_evidence_is_reported():
    class Tempered(pb.ParticleFilter):
        def evidence_log(self, yt):
            return super().evidence_log(yt) / 2

    plain, tempered = (
        kind(20, pb.GaussPdf([0], [[1]]), walk(), walk(), rng=0).run([1, 2]).log_likelihoods
        for kind in (pb.ParticleFilter, Tempered)
    )
    np.testing.assert_array_equal(tempered, plain / 2)


def test_an_override_of_bayes_may_change_the_model():
    class Driven(pb.ParticleFilter):
        def bayes(self, yt, cond=None):
            self.p_xt_xtp.b = B @ cond
            return super().bayes(yt)

    for method in "run", "smooth":
        model = linear(1)
        filt = Driven(30_000, kalman().posterior(), model.p_xt_xtp, model.p_yt_xt, rng=0)
        exact = getattr(kalman(control=True), method)(YS, US)
        assert_close(getattr(filt, method)(YS, US), exact, 0.04)


@pytest.mark.parametrize(
    "options",
    [{}, {"resample_threshold": 0.4}, {"proposal": optimal(True)}, {"resampling": "multinomial"}],
)
def test_smoother_converges_to_kalman(options):
    out = linear(30_000, control=True, **options).smooth(YS, US)
    assert_close(out, kalman(control=True).smooth(YS, US), 0.04)


def test_backward_moves_keep_early_steps_diverse():
    ys = np.random.default_rng(0).normal(size=(300, 2))
    exact = kalman().smooth(ys).means[:100]
    errors = [linear(300).smooth(ys, moves=moves).means[:100] - exact for moves in (4, 0)]
    assert errors[0].std() < 0.08
    assert errors[1].std() > 3 * errors[0].std()


def test_smoother_with_a_singular_transition():
    moves, noise = np.array([[1.0, 1], [0, 1]]), np.diag([0.0, 0.3])
    prior, ys = pb.GaussPdf([0, 1], np.eye(2)), [1, 2.5, 3, 3.2]
    sensor = pb.MLinGaussCPdf([[1]], [[1, 0]], [0])
    filt = pb.ParticleFilter(30_000, prior, pb.MLinGaussCPdf(noise, moves, [0, 0]), sensor, rng=0)
    exact = pb.KalmanFilter(moves, None, [[1, 0]], None, noise, [[1]], prior)
    assert_close(filt.smooth(ys), exact.smooth(ys), 0.04)


@pytest.mark.parametrize(
    "edit",
    [
        lambda pdf: pdf.resample(rng=0),
        lambda pdf: pdf.particles.fill(9),
        lambda pdf: pdf.transition_using(0, pb.GaussPdf([50], [[1]]), rng=0),
    ],
)
def test_editing_the_posterior_leaves_the_evidence_alone(edit):
    step = pb.MLinGaussCPdf([[1]], [[1]], [0])
    filt = pb.ParticleFilter(20, pb.GaussPdf([0], [[1]]), step, step, resample_threshold=0, rng=0)
    filt.bayes(1)
    evidence, mean = filt.evidence_log(2), filt.posterior().mean()
    edit(filt.posterior())
    assert filt.evidence_log(2) == evidence
    assert filt.posterior().mean() != mean
