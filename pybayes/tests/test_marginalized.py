"""The marginalized particle filter and smoother, against exact enumeration and Kalman filters."""

import copy
import pickle

import numpy as np
import pytest

import pybayes as pb
from pybayes.tests.particle_models import (
    COV,
    MEAN,
    MODES,
    SCHEMES,
    US,
    YS,
    A,
    B,
    C,
    Modes,
    Q,
    R,
    Switch,
    assert_close,
    assert_identical,
    enumerated,
    kalman,
    switching,
    walk,
)


@pytest.fixture(scope="module")
def exact_filter():
    prefixes = [enumerated(YS[:t], US[:t]) for t in range(1, len(YS) + 1)]
    means, covs, totals = zip(*prefixes, strict=True)
    return [m[-1] for m in means], [c[-1] for c in covs], np.diff(totals, prepend=0)


def documented(n, arguments, b=0.7, size=2, **options):
    """A filter of the default kind in which b stays where it starts."""
    prior = pb.GaussPdf([*MEAN[:size], b], np.zeros((size + 1, size + 1)))
    return pb.MarginalizedParticleFilter(n, prior, walk(0), arguments, **options)


class Counting(pb.KalmanFilter):
    def __init__(self, *arguments, start=0, **matrices):
        super().__init__(*arguments, **matrices)
        self.steps = start

    def bayes(self, yt, cond=None):
        self.steps += 1
        return super().bayes(yt, cond)

    def evidence_log(self, yt):
        return super().evidence_log(yt) + self.steps


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("threshold", [1, 0.5])
def test_matches_enumeration(scheme, threshold, exact_filter):
    filt = switching(10_000, resampling=scheme, resample_threshold=threshold)
    assert_close(filt.run(YS, US), exact_filter, 0.04)


@pytest.mark.parametrize(
    ("threshold", "changes"),
    [(1, {}), (0.5, {}), (1, {"R": 0 * MODES["R"]}), (0.5, {"Q": 0 * MODES["Q"]})],
)
def test_smoother_matches_enumeration(threshold, changes):
    modes = {**MODES, **changes}
    out = switching(10_000, modes=modes, resample_threshold=threshold).smooth(YS, US)
    assert_close([*out[:2], out.log_likelihoods.sum()], enumerated(YS, US, modes), 0.04)


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize(("size", "outputs"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_b_is_both_variances_by_default(method, size, outputs):
    arguments = {
        "A": A[:size, :size],
        "B": B[:size],
        "C": C[:outputs, :size],
        "Q": 9 * np.eye(size),
    }
    before = copy.deepcopy(arguments)
    out = getattr(documented(4, arguments, size=size), method)(YS[:, :outputs], US)
    noises = {"Q": 0.7 * np.eye(size), "R": 0.7 * np.eye(outputs)}
    prior = pb.GaussPdf(MEAN[:size], np.eye(size))
    exact = pb.KalmanFilter(**{**arguments, **noises}, state_pdf=prior)
    linear_part = out.means[:, :size], out.covs[:, :size, :size], out.log_likelihoods
    assert_close(linear_part, getattr(exact, method)(YS[:, :outputs], US), 1e-12)
    np.testing.assert_equal(arguments, before)


def test_smoother_far_from_the_origin():
    def smoothed(offset):
        prior = pb.GaussPdf([offset, 1], np.diag([1, 0.01]))
        filt = pb.MarginalizedParticleFilter(
            200, prior, pb.GammaCPdf(0.3), {"A": [[1]], "C": [[1]]}, rng=0
        )
        return filt.smooth(YS[:, 0] + offset).means - [offset, 0]

    np.testing.assert_allclose(smoothed(1e8), smoothed(0), atol=1e-5)


def test_own_posterior_as_prior_and_other_evidence():
    start = pb.MarginalizedEmpPdf([pb.GaussPdf(MEAN, COV)] * 3, np.zeros((3, 1)))
    matrices = {"A": A, "C": C, "R": R}
    filt = pb.MarginalizedParticleFilter(
        3, start, walk(), matrices, kalman_params=lambda b: {"Q": Q}
    )
    exact = kalman()
    assert filt.bayes(YS[0]) is exact.bayes(YS[0]) is True
    assert filt.posterior() is start
    for gauss in start.gausses:
        assert_close([gauss.mu, gauss.R], [exact.P.mu, exact.P.R], 1e-12)
    for y in YS[:4]:
        assert filt.evidence_log(y) == pytest.approx(exact.evidence_log(y))


def test_cond_reaches_the_transition_of_b():
    prior = pb.GaussPdf([0, 1], np.zeros((2, 2)))
    pushed = pb.MLinGaussCPdf([[0]], [[1, 1]], [0])
    filt = pb.MarginalizedParticleFilter(2, prior, pushed, {"A": [[1]], "C": [[1]]})
    np.testing.assert_allclose(filt.run([0, 0], [2, 3]).means[:, 1], [3, 6])


def test_lower_variance_than_the_plain_filter():
    ys, rng = np.random.default_rng(0).normal(size=15) * 2, np.random.default_rng(1)
    a, b, old_a, old_b = (pb.RVComp(1) for _ in range(4))
    drift = pb.GammaCPdf(0.2, [b], [old_b])
    noisy = pb.LinGaussCPdf(1, 0, 1, 0, [a], [old_a, b])
    both, sensor = pb.ProdCPdf([noisy, drift], [a, b], [old_a, old_b]), pb.LinGaussCPdf(1, 0, 1, 0)
    known, unit = pb.GaussPdf([0, 2], np.zeros((2, 2))), pb.GaussPdf([0, 2], np.diag([1, 0]))
    matrices = {"A": [[1]], "C": [[1]]}
    plain = [pb.ParticleFilter(100, unit, both, sensor, rng=rng).run(ys) for _ in range(30)]
    marginalized = [
        pb.MarginalizedParticleFilter(100, known, drift, matrices, rng=rng).run(ys)
        for _ in range(30)
    ]
    for measure in (lambda out: out.means[-1, 0], lambda out: out.log_likelihoods.sum()):
        ours, theirs = ([measure(out) for out in runs] for runs in (marginalized, plain))
        assert np.var(ours) < np.var(theirs) / 3
        assert abs(np.mean(ours) - np.mean(theirs)) < np.std(theirs)


@pytest.mark.parametrize("kind", [pb.SquareRootKalmanFilter, type("Own", (pb.KalmanFilter,), {})])
def test_another_kalman_class_gives_the_same(kind):
    class Repeatable(Switch):
        """The same draws whichever filter asks."""

        def sample_many(self, conds, rng=None):
            return super().sample_many(conds, np.random.default_rng(int(conds.sum())))

    filters = switching(12, resample_threshold=0), switching(12, kind, resample_threshold=0)
    for filt in filters:
        filt.p_bt_btp = Repeatable()
        filt.run(YS[:1], US[:1])
        filt.posterior().gausses[3].mu += 1
        filt.posterior().resample(rng=0)
    assert_close(filters[1].run(YS, US), filters[0].run(YS, US), 1e-10)
    assert filters[1].evidence_log([0, 1]) == pytest.approx(filters[0].evidence_log([0, 1]))


@pytest.mark.parametrize("method", ["run", "smooth"])
def test_each_particle_keeps_its_own_kalman_object(method):
    ours = documented(4, {"A": A, "C": C, "start": 10}, kalman_class=Counting)
    out, plain = (
        getattr(ours, method)(YS[:2]),
        getattr(documented(4, {"A": A, "C": C}), method)(YS[:2]),
    )
    assert_close(out, [*plain[:2], plain.log_likelihoods + np.array([11, 12])], 1e-12)


@pytest.mark.parametrize("kind", [pb.KalmanFilter, Counting])
def test_copies_and_single_steps_agree(kind):
    filt = switching(8, kind, resample_threshold=0.7)
    filt.run(YS[:2], US[:2])
    others = copy.deepcopy(filt), pickle.loads(pickle.dumps(filt))
    evidence, out = filt.evidence_log([0, 0]), filt.run(YS, US)
    for other in others:
        assert other.evidence_log([0, 0]) == evidence
        for y, u, score in zip(YS, US, out.log_likelihoods, strict=True):
            other.bayes(y, u)
            assert other.evidence_log(y) == score
        np.testing.assert_array_equal(other.posterior().mean(), filt.posterior().mean())


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"Q": -MODES["Q"]}, r"\['Q'\]\[0\] must be positive semi-definite"),
        ({"A": MODES["A"] * np.nan}, r"\['A'\] must be finite"),
        ({"R": np.ones((2, 1, 1))}, r"\['R'\] must have shape \(6, 2, 2\), got \(6, 1, 1\)"),
        ({"F": MODES["A"]}, "may return A B C D Q R, got 'F'"),
        ({name: 0 * MODES[name] for name in "AQR"}, "collapsed"),
    ],
)
def test_bad_matrices_change_nothing(changes, text):
    modes = Modes()
    filt, sound = switching(6, kalman_params=modes), switching(6)
    assert_identical(filt.run(YS[:1], US[:1]), sound.run(YS[:1], US[:1]))
    modes.modes = {**MODES, **changes}
    with pytest.raises(ValueError, match=f"at step 1: .*{text}"):
        filt.bayes(YS[1], US[1])
    modes.modes = MODES
    assert_identical(filt.run(YS, US), sound.run(YS, US))


def test_bad_models():
    matrices = {"A": A, "C": C}
    with pytest.raises(ValueError, match="at step 0: b is a variance"):
        documented(3, matrices, b=-1).bayes(YS[0])
    with pytest.raises(ValueError, match="gives the matrix Q"):
        documented(3, matrices, kalman_params=lambda b: {}).bayes(YS[0])
    with pytest.raises(TypeError, match="must return a dict"):
        documented(3, matrices, kalman_params=lambda b: b).bayes(YS[0])
    with pytest.raises(ValueError, match="needs a control input"):
        switching(3).bayes(YS[0])
    with pytest.raises(ValueError, match="must hold the matrix C"):
        documented(3, {"A": A})
    with pytest.raises(ValueError, match=r"kalman_args\['A'\] must have shape \(1, 1\)"):
        documented(3, matrices, size=1)
    with pytest.raises(ValueError, match="must not hold state_pdf"):
        documented(3, {**matrices, "state_pdf": kalman().P})
    with pytest.raises(TypeError, match="got 'H'"):
        documented(3, {**matrices, "H": C})
    with pytest.raises(ValueError, match="init_pdf must cover both a and b"):
        documented(3, matrices, size=0)
    exact = {**MODES, "Q": 0 * MODES["Q"], "R": MODES["R"] * [[1, 0], [0, 0]]}
    with pytest.raises(ValueError, match=r"from step 1: smooth.* positive definite"):
        switching(3, modes=exact).smooth(YS[:2], US[:2])
