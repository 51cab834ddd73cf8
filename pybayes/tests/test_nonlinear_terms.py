"""The extended and unscented filters: rounded functions, varying noise, gates and overrides."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from pybayes import ExtendedKalmanFilter, GaussPdf, IMMFilter, PerStep, UnscentedKalmanFilter
from pybayes.tests import radar
from pybayes.tests.oracle import assert_estimates_equal, exact, random_model, with_gaps

NAN, ONE, ZERO = np.nan, [[1]], [[0]]
CLASSES = [ExtendedKalmanFilter, UnscentedKalmanFilter]


def two_alike(f, h, Q, R, prior, classes=CLASSES, **options):
    modes = [cls(f, h, Q, R, copy.deepcopy(prior), **options) for cls in classes]
    return IMMFilter(modes, [[0.9, 0.1], [0.3, 0.7]], [0.5, 0.5])


# A differenced Jacobian would magnify the rounding of the mixture ten million times.
two_unscented = partial(two_alike, classes=[UnscentedKalmanFilter] * 2)


KINDS = {
    "extended": ExtendedKalmanFilter,
    "unscented": UnscentedKalmanFilter,
    "narrow": partial(UnscentedKalmanFilter, alpha=1e-3),
    "multiple": two_alike,
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
each_class = pytest.mark.parametrize("cls", CLASSES)


def same(x):
    return x


def single(x):
    return x.astype("f4")


@each_kind
@pytest.mark.parametrize("mean", [5000, 5000.3, -0.7, 0])
@pytest.mark.parametrize(
    ("f", "h"),
    [(same, single), (single, same), (same, lambda x: single(x).astype(float) * 1.1 / 1.1)],
    ids=["h", "f", "hidden"],
)
def test_a_model_in_single_precision(kind, mean, f, h):
    tracker = kind(f, h, ZERO, ONE, GaussPdf([mean], ONE))
    tracker.bayes(mean + 2)
    assert_allclose([tracker.P.mu[0] - mean, tracker.P.R[0, 0]], [1, 0.5], 0.01)


@each_class
def test_a_radar_in_single_precision(cls):
    _, ys = radar.simulate(np.random.default_rng(0), [radar.A] * 30)
    rough, smooth = [
        cls(f, h, radar.Q, radar.R, radar.prior(), obs_angles=1).smooth(ys)
        for f, h in [
            (lambda x: single(radar.A) @ single(x), lambda x: radar.h(single(x))),
            (radar.A, radar.h),
        ]
    ]
    deviations = np.sqrt(np.einsum("tii->ti", smooth.covs))
    assert np.abs((rough.means - smooth.means) / deviations).max() < 0.01
    assert_allclose(np.sqrt(np.einsum("tii->ti", rough.covs)), deviations, 0.01)


@each_kind
def test_a_result_much_larger_than_its_change(kind):
    far, prior = lambda x: x + 2e7, GaussPdf([0], [[1e-6]])
    sensor = kind(same, far, ZERO, [[1e-6]], copy.deepcopy(prior))
    sensor.bayes(2e7 + 1e-3)
    assert_allclose([sensor.P.mu[0], sensor.P.R[0, 0]], [5e-4, 5e-7], 0.01)
    moved = kind(far, same, ZERO, ONE, prior)
    moved.predict()
    assert_allclose(moved.P.R, 1e-6, 0.01)


@each_kind
def test_the_predicted_density_knows_its_angles(kind):
    tracker = kind(same, same, ZERO, [[0.01]], GaussPdf([3.1], [[0.01]]), obs_angles=[0])
    expected = norm.logpdf(2 * np.pi - 6.2, scale=0.02**0.5)
    for step in (tracker.predict, partial(tracker.update, -3.1)):
        step()
        for S in (tracker.S, pickle.loads(pickle.dumps(tracker.S))):
            logs = [S.eval_log([-3.1]), *S.eval_log_many([[-3.1]]), tracker.evidence_log(-3.1)]
            assert_allclose(logs, expected, 1e-6)


@each_kind
def test_a_prediction_follows_edits(kind):
    tracker = kind(same, same, ZERO, ONE, GaussPdf([0], ONE))
    tracker.predict()
    assert_allclose(tracker.evidence_log(30), -226.2655, 1e-6)
    tracker.P.mu[0] += 30
    assert_allclose(tracker.evidence_log(30), -1.265512, 1e-6)
    for mode in getattr(tracker, "filters", [tracker]):
        mode.R = [[3]]
    assert_allclose(tracker.S.R, 4, 1e-6)


@each_class
@pytest.mark.parametrize("given", [same, None])
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_a_subclass_may_supply_the_terms(cls, given, method):
    class Doubling(cls):
        Q = property(lambda self: [[5]])

        def f(self, x):
            return 2 * x

    tracker = Doubling(given, same, ZERO, ONE, GaussPdf([1], ONE))
    resumed = copy.deepcopy(tracker)
    tracker.predict()
    assert_allclose([tracker.P.mu[0], tracker.P.R[0, 0]], [2, 9])
    plain = cls([[2]], ONE, [[5]], ONE, GaussPdf([1], ONE))
    assert_estimates_equal(getattr(resumed, method)([1, 5]), getattr(plain, method)([1, 5]), 1e-7)


@each_kind
def test_run_calls_a_replaced_bayes(kind):
    tracker, seen = kind(same, same, ZERO, ONE, GaussPdf([0], ONE)), []
    original = tracker.bayes
    tracker.bayes = lambda yt, cond=None: seen.append(yt[0]) or original(yt, cond)
    assert_allclose(tracker.run([2, 4]).means.ravel(), [1, 2], 1e-6)
    assert seen == [2, 4]


@each_class
def test_smoothing_a_fading_memory(cls):
    class Fading(cls):
        def predict(self, cond=None):
            super().predict(cond)
            self.P.R *= 2

    out = Fading(same, same, ZERO, ONE, GaussPdf([0], ONE)).smooth([0, 0, 0, 8])
    assert_allclose(out.means.ravel(), np.array([16, 32, 64, 128]) / 31, 1e-7)


def varying(form, kind):
    """A linear model whose four matrices differ at each step, and its filter."""
    rng = np.random.default_rng(2)
    model = random_model(rng, 3, 2, 6)
    draws = [random_model(rng, 3, 2, 1) for _ in range(6)]
    stacks = {name: np.concatenate([getattr(x, name) for x in draws]) for name in "ACQR"}
    model = model._replace(**stacks, b=0 * model.b, d=0 * model.d)
    ys, prior = with_gaps(rng, rng.normal(size=(6, 2))), GaussPdf(model.mean, model.cov)
    if form == "per step":
        return model, ys, [None] * 6, kind(*map(PerStep, stacks.values()), prior)
    terms = [lambda x, t, M=stacks[name]: M[int(t[0])] @ x for name in "AC"]
    terms += [lambda x, t, M=stacks[name]: M[int(t[0])] for name in "QR"]
    return model, ys, np.arange(6), kind(*terms, prior, obs_size=2 if kind is two_alike else None)


@pytest.mark.parametrize("kind", [*CLASSES, two_alike])
@pytest.mark.parametrize("form", ["per step", "functions"])
def test_terms_that_vary(kind, form):
    model, ys, conds, tracker = varying(form, kind)
    filtered, smoothed = exact(model, ys)
    series = None if conds[0] is None else conds
    assert_estimates_equal(copy.deepcopy(tracker).run(ys, series), filtered, 1e-7)
    if kind is not two_alike:
        assert_estimates_equal(copy.deepcopy(tracker).smooth(ys, series), smoothed, 1e-7)
    for t in range(3):
        tracker.predict(conds[t])
        assert_allclose(tracker.evidence_log(ys[t]), filtered.log_likelihoods[t], 1e-7, 1e-7)
        tracker.update(ys[t], conds[t])
    rest = copy.deepcopy(tracker).run(ys[3:], None if series is None else series[3:])
    assert_allclose(rest.means, filtered.means[3:], 1e-7, 1e-7)


@each_kind
def test_a_per_step_that_runs_out_is_told_and_can_be_renewed(kind):
    tracker = kind(ONE, ONE, PerStep([1, 2]), ONE, GaussPdf([0], ZERO))
    with pytest.raises(ValueError, match="Q has values for 2 steps, but needs 3"):
        tracker.run([NAN] * 3)
    assert_allclose(tracker.run([NAN] * 2).covs.ravel(), [1, 3])
    for mode in getattr(tracker, "filters", [tracker]):
        mode.Q = PerStep([4, 7], index=[1, 0])
    assert_allclose(tracker.run([NAN] * 2).covs.ravel(), [10, 14])


@each_class
def test_noise_is_taken_at_the_mean_that_is_linearised_about(cls):
    tracker = cls([[2]], ONE, np.abs, lambda x: x[0] ** 2, GaussPdf([3], ONE))
    tracker.predict()
    assert_allclose([tracker.P.R[0, 0], tracker.S.R[0, 0]], [4 + 3, 7 + 36])
    tracker.update(6, 10, R=lambda x, cond: cond[0] - 3)
    assert_allclose(tracker.P.R, 3.5)


@each_class
@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda x: [[1, 2], [2, 1]], "at step 0: the result of {} must be positive semi-definite"),
        (lambda x: np.ones(2), r"at step 0: the result of {} must have shape \(2, 2\)"),
        (PerStep([np.eye(2), -np.eye(2)]), r"{}\[1\] must be positive semi-definite"),
        (PerStep(np.ones((2, 2))), r"{} must have shape \(T, 2, 2\)"),
    ],
)
@pytest.mark.parametrize("name", "QR")
def test_bad_noise(cls, noise, message, name):
    tracker = cls(same, same, np.eye(2), np.eye(2), GaussPdf([0, 0], np.eye(2)))
    with pytest.raises(ValueError, match=message.format(name)):  # noqa: PT012
        setattr(tracker, name, noise)
        tracker.run(np.ones((2, 2)))
    assert_array_equal(tracker.P.R, np.eye(2))


@pytest.mark.parametrize(
    ("kind", "method"),
    [*[(x, y) for x in CLASSES for y in ("run", "smooth")], (two_unscented, "run")],
)
def test_a_gate_skips_outliers_and_tells_which(kind, method):
    def estimate(ys, **gate):
        tracker = kind(radar.A, radar.h, radar.Q, radar.R, radar.prior(), obs_angles=1)
        return getattr(tracker, method)(ys, **gate)

    _, ys = radar.simulate(np.random.default_rng(0), [radar.A] * 25)
    ys[2], ys[3, 0] = NAN, NAN
    spoilt = ys.copy()
    spoilt[[5, 11, 24]], ys[[5, 11, 24]] = [[100, 3], [NAN, 0], [1e200, 3]], NAN
    out = estimate(spoilt, gate=0.9999)
    assert_array_equal(np.flatnonzero(out.rejected), [5, 11, 24])
    assert_estimates_equal(out, estimate(ys), 1e-9)


@each_kind
def test_scoring_an_observation_changes_nothing(kind):
    tracker = kind(same, same, ZERO, ONE, GaussPdf([0], ONE))
    tracker.bayes(2)
    other = {"h": [[2], [0]], "R": 2 * np.eye(2)}
    other = {"sensor": other} if kind is two_alike else other
    assert_allclose(tracker.innovation_of([6, 2], **other).nis, 16 / 4 + 4 / 2, 1e-6)
    assert_allclose(tracker.innovation_of(4).nis, 9 / 1.5, 1e-6)
    assert_allclose([tracker.P.mu[0], tracker.P.R[0, 0], tracker.nis], [1, 0.5, 2], 1e-6)


def test_another_function_for_one_call_has_its_own_jacobian():
    tracker = ExtendedKalmanFilter(same, same, ZERO, ONE, GaussPdf([0], ONE), h_jacobian=ONE)
    assert_allclose(tracker.run([5], h=lambda x: 2 * x).means, 2)
    assert (tracker.h, tracker.h_jacobian) == (same, 1)


@each_class
def test_slips_with_a_time_step_are_told(cls):
    with pytest.raises(TypeError, match=r"Q\(x, dt\)"):
        cls(same, same, lambda dt: dt, ONE, GaussPdf([5], ONE))
    f, eye = lambda x, dt: [x[0] + dt * x[1], x[1]], np.eye(2)
    with pytest.raises(ValueError, match=r"cond\[0\]"):
        cls(f, same, eye, eye, GaussPdf([0, 0], eye)).predict(0.1)


@each_kind
def test_a_variance_that_cancels_is_none(kind):
    total = [[1, 0, 0], [0, 1, 0], [0.3, 0.7, 0]]  # and then its difference from that mix
    gap, cov = [[1, 0, 0], [0, 1, 0], [-0.3, -0.7, 1]], [[1.1, 0.2, 0], [0.2, 0.9, 0], [0, 0, 0]]
    tracker = kind(
        PerStep([total, gap]), [[0, 0, 1]], np.zeros((3, 3)), ZERO, GaussPdf([0] * 3, cov)
    )
    assert_allclose(tracker.run([NAN, 0]).log_likelihoods, 0, atol=1e-15)
