"""The extended and unscented filters: callbacks, bad input, editing, saving and subclassing."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import ExtendedKalmanFilter, GaussPdf, UnscentedKalmanFilter
from pybayes.tests import radar
from pybayes.tests.oracle import assert_estimates_equal

NAN, ONE = np.nan, [[1]]


@pytest.fixture(params=[ExtendedKalmanFilter, UnscentedKalmanFilter])
def cls(request):
    return request.param


def same(x):
    return x


def unit(cls, f=same, h=same, **options):
    return cls(f, h, ONE, ONE, GaussPdf([0], [[0]]), **options)


def plane(cls, **changes):
    prior = GaussPdf([0, 0], np.eye(2))
    return cls(
        **{"f": same, "h": same, "Q": np.eye(2), "R": np.eye(2), "state_pdf": prior, **changes}
    )


def everything(tracker):
    parts = tracker.P.mu, tracker.P.R, tracker.S.mu, tracker.S.R, tracker.innovation
    return np.concatenate([*map(np.ravel, parts), [tracker.evidence_log(np.ones(tracker.j))]])


def fail(x):
    raise ZeroDivisionError("my own words")


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("name", ["f", "h"])
@pytest.mark.parametrize(
    ("callback", "error", "message"),
    [
        (lambda x: x * NAN, ValueError, "the result of {} must be finite, got nan"),
        (lambda x: x + np.inf, ValueError, "the result of {} must be finite, got inf"),
        (lambda x: x[..., :1], ValueError, r"the result of {} must have shape \(.*2,?\), got"),
        (lambda x: x[..., None], ValueError, "the result of {} must have shape"),
        (lambda x: None, TypeError, "the result of {} must be an array of numbers, got None"),
        (fail, ZeroDivisionError, "my own words"),
    ],
)
def test_a_bad_callback_names_the_step_and_changes_nothing(
    cls, vectorized, name, callback, error, message
):
    tracker = plane(cls, vectorized=vectorized)
    tracker.run(np.ones((3, 2)))
    before = everything(tracker)
    setattr(tracker, name, callback)
    for method, data in (("bayes", [1, 2]), ("run", [[1, 2]]), ("smooth", [[1, 2]])):
        with pytest.raises(error, match="at step 3: " + message.format(name)):
            getattr(tracker, method)(data)
        assert_array_equal(everything(tracker), before)


@pytest.mark.parametrize("name", ["f_jacobian", "h_jacobian"])
@pytest.mark.parametrize(
    ("result", "message"),
    [(np.full((2, 2), NAN), "be finite"), (np.ones(2), r"have shape \(2, 2\), got \(2,\)")],
)
def test_a_bad_jacobian(name, result, message):
    tracker = plane(ExtendedKalmanFilter, **{name: lambda x: result})
    with pytest.raises(ValueError, match=f"at step 0: the result of {name} must {message}"):
        tracker.bayes([1, 2])
    assert_array_equal(tracker.P.R, np.eye(2))


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
def test_a_series_that_fails_midway_is_undone(cls, method, error):
    def f(x):
        if x[0] > 50:
            raise error
        return x

    tracker = unit(cls, f)
    tracker.bayes(1)
    before = everything(tracker)
    with pytest.raises(error, match="at step 3" if error is ArithmeticError else None):
        getattr(tracker, method)([2, 1000, 3])
    assert_array_equal(everything(tracker), before)
    assert_allclose(tracker.run([2, 3]).means[-1], 31 / 13)


def test_overflow_is_an_error_from_which_the_filter_recovers(cls):
    tracker = plane(cls, f=lambda x: 1e200 * x)
    with pytest.raises(FloatingPointError, match="at step 0: the state overflowed"):
        tracker.bayes([1, 2])
    tracker.f, tracker.h = same, tracker.f
    with pytest.raises(FloatingPointError, match="at step 0: the state overflowed"):
        tracker.bayes([1, 2])
    tracker.h = same
    tracker.bayes([3, 3])
    assert_allclose(tracker.P.mu, 2)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": None}, TypeError, "f must be callable, a matrix or a PerStep"),
        ({"h": np.eye(3)}, ValueError, r"h must have shape \(2, 2\), got \(3, 3\)"),
        ({"Q": 0.1}, ValueError, r"Q must have shape \(2, 2\), got \(\)"),
        ({"R": [[1, 2]]}, ValueError, r"R must have shape \(1, 1\), got \(1, 2\)"),
        ({"R": -np.eye(2)}, ValueError, "R must be positive semi-definite"),
        ({"state_pdf": None}, TypeError, "state_pdf must be a GaussPdf"),
        ({"state_angles": [2]}, ValueError, r"state_angles must lie in \[0, 2\)"),
        ({"obs_angles": [True, False]}, TypeError, "obs_angles must hold integers"),
    ],
)
def test_bad_arguments(cls, change, error, message):
    with pytest.raises(error, match=message):
        plane(cls, **change)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.bayes([1, 2, 3]), ValueError, r"yt must have shape \(2,\), got \(3,\)"),
        (lambda x: x.bayes([1, np.inf]), ValueError, "yt must be finite, or NaN"),
        (lambda x: x.bayes([1, 2], [NAN]), ValueError, "cond must be finite"),
        (lambda x: x.predict(np.eye(2)), ValueError, r"cond must have shape \(k,\)"),
        (lambda x: x.run([1, 2]), ValueError, r"ys must have shape \(T, 2\)"),
        (lambda x: x.smooth([[1, 2]], [1, 2]), ValueError, r"conds must have shape \(1, k\)"),
        (lambda x: x.update(1, R=ONE), ValueError, r"R must have shape \(2, 2\), got \(1, 1\)"),
        (lambda x: x.update(1, h=sum, R=[[-1]]), ValueError, "R must be positive semi-definite"),
        (lambda x: x.update([1, 2], obs_angles=[0]), TypeError, "so they need its h"),
    ],
)
def test_bad_calls(cls, call, error, message):
    tracker = plane(cls)
    with pytest.raises(error, match=message):
        call(tracker)
    assert_array_equal(tracker.P.R, np.eye(2))


@pytest.mark.parametrize(
    ("scaling", "message"),
    [
        ({"alpha": 0}, "alpha must be positive"),
        ({"beta": -1}, "beta must not be negative"),
        ({"kappa": -2}, "kappa must be above -2"),
        ({"kappa": -1, "beta": 0}, "beta must be at least 0.5"),
    ],
)
def test_bad_scaling(scaling, message):
    with pytest.raises(ValueError, match=message):
        plane(UnscentedKalmanFilter, **scaling)


def test_callbacks_may_edit_their_argument_and_reuse_their_result():
    value, slope = np.empty(1), np.empty((1, 1))

    def f(x):
        x += np.sin(x)
        value[:] = x
        return value

    def jacobian(x):
        slope[:] = 1 + np.cos(x)
        x[:] = NAN
        return slope

    def tidy(x):
        return x + np.sin(x)

    ys = [1, 2, NAN, 3]
    for cls, options in [
        (ExtendedKalmanFilter, {"f_jacobian": jacobian, "h_jacobian": jacobian}),
        (ExtendedKalmanFilter, {}),
        (UnscentedKalmanFilter, {}),
    ]:
        assert_estimates_equal(
            unit(cls, f, f, **options).smooth(ys), unit(cls, tidy, tidy).smooth(ys), 1e-7
        )


def test_results_may_be_numbers_lists_or_strided():
    tracker = plane(
        ExtendedKalmanFilter, f=lambda x: x[::-1], h=lambda x: float(x[0]), R=ONE,
        f_jacobian=lambda x: np.eye(2, dtype=int)[::-1], h_jacobian=lambda x: [1, 0],
    )  # fmt: skip
    tracker.P.mu = [1, 3]
    tracker.bayes(6)
    assert_allclose(tracker.P.mu, [5, 1])


@pytest.mark.parametrize("h", [same, lambda x, offset=0: x + offset, np.positive])
def test_control_reaches_f_and_only_an_h_that_requires_it(cls, h):
    out = unit(cls, lambda x, u: x + u[0], h).smooth([0, 10, 20], [0, 10, 10])
    assert_allclose(out.means[:, 0], [0, 10, 20], atol=1e-8)
    assert_allclose(out.covs[:, 0, 0], np.array([5, 6, 8]) / 13)


def test_vectorized_functions_are_called_once_a_step(cls):
    shapes = []
    noted = lambda x: shapes.append(x.shape) or x  # noqa: E731
    plane(cls, f=noted, h=noted, vectorized=True).smooth([[1, 2], [NAN, NAN], [NAN, 3]])
    assert shapes == [(5, 2)] * 5


def test_a_prediction_can_gate_an_observation(cls):
    tracker, cond = unit(cls, lambda x, u: x, lambda x, u: x + u), np.array([5.0])
    tracker.predict(cond)
    cond[0] = 0
    assert_allclose(tracker.evidence_log(7), -0.5 * np.log(4 * np.pi) - 1)
    assert_allclose([tracker.S.mu[0], tracker.S.R[0, 0], tracker.nis], [5, 2, 0])


def test_edits_count_and_results_stay(cls):
    Q, prior = np.ones((1, 1)), GaussPdf([0], [[0]])
    tracker = cls(same, same, Q, ONE, prior)
    tracker.bayes(2)
    mean = tracker.posterior().mean()
    Q[0, 0], tracker.R, prior.R[0, 0] = 3, [[2]], 5
    tracker.bayes(6)
    assert tracker.posterior() is prior
    assert_allclose([mean[0], prior.mu[0], prior.R[0, 0]], [1, 5, 1.6])


def test_an_empty_series(cls):
    for out in (plane(cls).run([]), plane(cls).smooth(np.empty((0, 2)))):
        assert [field.shape for field in out] == [(0, 2), (0, 2, 2), (0,)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("last", [[600, -3.1], [NAN, NAN]])
def test_resume(cls, clone, last):
    options = {"alpha": 0.5} if cls is UnscentedKalmanFilter else {"h_jacobian": radar.h_jacobian}
    tracker = cls(radar.A.dot, radar.h, radar.Q, radar.R, radar.prior(), obs_angles=1, **options)
    tracker.run([[600, 3], last])
    tracker.label = "north"
    resumed = clone(tracker)
    assert resumed.label == "north"
    assert_array_equal(everything(resumed), everything(tracker))
    assert_estimates_equal(resumed.run([[590, -3.1]]), tracker.run([[590, -3.1]]), 0)
    resumed.f = fail
    with pytest.raises(ZeroDivisionError, match="at step 3"):
        resumed.predict()


def test_an_overriding_update_is_used_by_every_method(cls):
    class Gated(cls):
        def update(self, yt, cond=None):
            if self.evidence_log(yt) > -20:
                super().update(yt, cond)

    def make(cls):
        return cls(radar.A.dot, radar.h, radar.Q, radar.R, radar.prior(), obs_angles=[1])

    _, ys = radar.simulate(np.random.default_rng(0), [radar.A] * 30)
    spoilt = ys.copy()
    ys[4], spoilt[4] = NAN, [100, 0]
    for method in ("run", "smooth"):
        actual, expected = getattr(make(Gated), method)(spoilt), getattr(make(cls), method)(ys)
        assert_allclose(actual.means, expected.means, 1e-9)
        assert_allclose(actual.covs, expected.covs, 1e-9, 1e-12)


def test_smoothing_a_step_that_predicts_twice(cls):
    class Twice(cls):
        def predict(self, cond=None):
            super().predict(cond)
            super().predict(cond)

    once = cls(same, same, [[2]], ONE, GaussPdf([0], [[0]]))
    assert_estimates_equal(unit(Twice).smooth([3, 1, 4]), once.smooth([3, 1, 4]), 1e-9)


def test_an_uninitialised_filter_raises(cls):
    blank = cls.__new__(cls)
    for call in (lambda: blank.bayes([]), blank.predict, lambda: blank.f, lambda: blank.update([])):
        with pytest.raises((AttributeError, TypeError)):
            call()


def test_a_callback_may_write_to_its_condition(cls):
    def f(x, cond):
        cond *= 2
        return x + cond

    filt, cond = unit(cls, f), np.array([5.0])
    filt.predict(cond)
    assert_allclose([filt.P.mu[0], filt.P.R[0, 0], cond[0]], [10, 1, 5])
