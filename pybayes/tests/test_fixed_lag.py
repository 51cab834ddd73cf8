"""The fixed-lag smoother against the dense joint Gaussian, with observations in any order."""

import collections
import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb
from pybayes.tests import gaussian_filters, radar
from pybayes.tests.gaussian_filters import KINDS, members, of_model, unit
from pybayes.tests.oracle import Model, assert_estimates_equal, exact, random_model, with_gaps

STEPS, LAG = 8, 3
MODEL = gaussian_filters.without_offsets(random_model(np.random.default_rng(0), 3, 2, STEPS))
MODEL = MODEL._replace(Q=MODEL.Q * np.linspace(0.5, 3, STEPS)[:, None, None])
YS = with_gaps(np.random.default_rng(1), np.random.default_rng(2).normal(size=(STEPS, 2)), 0.1)
MISSING = [np.nan, np.nan]

every_kind = pytest.mark.parametrize("kind", KINDS)


def check_window(smoother, ys, model=MODEL):
    so_far = Model(*[part[: len(ys)] for part in model[:6]], model.mean, model.cov)
    count = min(len(ys), LAG + 1)
    expected = pb.Estimates(*[field[-count:] for field in exact(so_far, ys)[1]])
    assert_estimates_equal(pb.Estimates(*[x[-count:] for x in smoother.window()]), expected)
    assert_allclose(smoother.filter.posterior().mean(), expected.means[-1], atol=1e-9)


def step(smoother, t, y):
    for member in members(smoother.filter):
        if t % 2:
            member.Q = MODEL.Q[t].copy()
        else:
            member.Q[:] = MODEL.Q[t]
    smoother.bayes(y)


@every_kind
def test_the_window_is_the_exact_smoother(kind):
    smoother = pb.FixedLagSmoother(of_model(kind, MODEL), LAG)
    for t, y in enumerate(YS):
        step(smoother, t, y)
        check_window(smoother, YS[: t + 1])
    smoothed = exact(MODEL, YS)[1]
    assert len(smoother.window().means) == LAG + 1
    assert_allclose(smoother.posterior().mean(), smoothed.means[-1 - LAG])
    assert_allclose(smoother.posterior().covariance(), smoothed.covs[-1 - LAG])


@every_kind
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_late_observations_count_as_in_order(kind, clone):
    filt = of_model(kind, MODEL)
    smoother, seen = pb.FixedLagSmoother(filt, LAG), np.full(YS.shape, np.nan)
    arrivals = [3, 1, 5, 5, 7, 5, 7, 7]
    for t in range(STEPS):
        step(smoother, t, MISSING)
        filt, smoother = clone((filt, smoother))
        assert smoother.filter is filt
        for made in np.flatnonzero(np.equal(arrivals, t))[::-1]:
            smoother.update(YS[made], delay=t - made)
            seen[made] = YS[made]
            check_window(smoother, seen[: t + 1])


@every_kind
def test_a_late_observation_of_another_sensor(kind):
    C, R, y = np.array([[1.0, -2, 0.5]]), np.array([[0.3]]), np.array([0.7])
    late, in_order = (pb.FixedLagSmoother(of_model(kind, MODEL), LAG) for _ in range(2))
    for t in range(4):
        step(late, t, YS[t])
        step(in_order, t, YS[t])
        if t == 1:
            in_order.update(y, **gaussian_filters.sensor(kind, C, R))
    late.update(y, delay=2, **gaussian_filters.sensor(kind, C, tuple(R)))
    y[:] = R[:] = 99  # the caller fills them again
    for smoother in (late, in_order):
        smoother.update(YS[5], delay=3)
    assert_estimates_equal(late.window(), in_order.window())


@pytest.mark.parametrize("make", [radar.extended, radar.unscented])
def test_a_nonlinear_track_across_the_wrap_of_its_bearing(make):
    ys = radar.simulate(np.random.default_rng(0), [radar.A] * 24)[1]
    assert np.ptp(ys[:, 1]) > 6
    smoother = pb.FixedLagSmoother(make(), 5)
    for t in range(0, len(ys), 2):
        smoother.predict()
        smoother.bayes(ys[t + 1])
        smoother.update(ys[t], delay=1)
    expected = pb.Estimates(*[field[-6:] for field in make().smooth(ys)])
    assert_estimates_equal(smoother.window(), expected)


def test_controls_are_replayed():
    model = random_model(np.random.default_rng(3), 3, 2, 4)
    smoother, us = pb.FixedLagSmoother(model.filter(), LAG), model.controls()
    for t in range(4):
        smoother.bayes(YS[t] if t else MISSING, us[t])
    smoother.update(YS[0], us[0], delay=3)
    check_window(smoother, YS[:4], model)


@pytest.mark.parametrize("kind", ["extended", "unscented"])
def test_a_per_step_noise_keeps_its_place(kind):
    smoother = pb.FixedLagSmoother(of_model(kind, MODEL), LAG)
    for t in range(6):
        if t in (0, 4):
            smoother.filter.Q = pb.PerStep(MODEL.Q[t : t + 4])
        smoother.bayes(MISSING if t == 2 else YS[t])
    smoother.update(YS[2], delay=3)
    smoother.bayes(YS[6])
    check_window(smoother, YS[:7])


def test_a_subclass_that_adapts_is_replayed_with_its_attributes():
    class Adaptive(pb.KalmanFilter):
        energy = 1.0

        def update(self, yt, cond=None):
            super().update(yt, cond)
            self.energy += self.nis
            self.Q = [[self.energy]]

    def made():
        filt = Adaptive([[1]], C=[[1]], Q=[[1]], R=[[1]], state_pdf=pb.GaussPdf([0], [[1]]))
        return filt, pb.FixedLagSmoother(filt, 2)

    (filt, late), (expected, in_order) = made(), made()
    late.predict()
    late.bayes(3)
    late.update(5, delay=1)
    in_order.bayes(5)
    in_order.bayes(3)
    assert_estimates_equal(late.window(), in_order.window())
    assert [filt.energy, filt.Q[0, 0]] == pytest.approx([expected.energy] * 2)


@pytest.mark.parametrize("container", [list, collections.deque])
def test_a_history_in_a_container_is_wound_back(container):
    class Adaptive(pb.KalmanFilter):
        def update(self, yt, cond=None):
            super().update(yt, cond)
            self.history.append(self.nis)
            self.Q = [[1 + sum(self.history)]]

    def made():
        filt = Adaptive([[1]], C=[[1]], Q=[[1]], R=[[1]], state_pdf=pb.GaussPdf([0], [[1]]))
        filt.history = container()
        return filt

    late, in_order = pb.FixedLagSmoother(made(), 3), made()
    late.bayes(1)
    late.predict()
    late.bayes(3)
    late.update(5, delay=1)
    late.bayes(4)
    assert_estimates_equal(late.window(), in_order.smooth([1, 5, 3, 4]))
    assert_allclose(late.filter.history, in_order.history)


def test_the_users_arrays_stay_the_users():
    smoother, Q = pb.FixedLagSmoother(unit("kalman", Q=1), 2), np.array([[1.0]])
    smoother.filter.Q = Q
    smoother.bayes(1)
    kept = smoother.filter.posterior().mu
    smoother.predict()
    smoother.bayes(3)
    kept += 100
    smoother.update(2, delay=1)
    assert_allclose(smoother.window().means.ravel(), np.array([24, 39, 51]) / 21)
    assert smoother.filter.Q is Q


def test_memory_is_bounded():
    smoother, sizes = pb.FixedLagSmoother(unit("kalman", Q=1), 2), []
    for _ in range(3):
        for y in range(20):
            smoother.bayes(y)
            smoother.update(y, delay=1)
        sizes.append(len(pickle.dumps(smoother)))
    assert sizes[2] == sizes[1]


def test_no_lag_is_the_filter():
    smoother = pb.FixedLagSmoother(unit("kalman"), 0)
    smoother.bayes(4)
    assert_allclose(smoother.posterior().mean(), [2])


@every_kind
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.update(YS[0], delay=LAG + 1), ValueError, "too old: with lag 3"),
        (lambda s: s.update(YS[0], delay=-1), ValueError, "delay must be at least 0"),
        (lambda s: s.update(YS[0], delay=0.5), TypeError, "delay must be an integer"),
        (lambda s: s.update([1, 2, 3], delay=2), ValueError, "yt must have shape"),
        (lambda s: s.update([1e200, 0], delay=2), ValueError, "impossible"),
        (lambda s: s.update(YS[0], delay=1, gain=3), TypeError, "gain"),
        (lambda s: s.bayes([np.inf, 0]), ValueError, "yt must be finite"),
    ],
)
def test_a_bad_call_changes_nothing(kind, call, error, message):
    smoother = pb.FixedLagSmoother(of_model(kind, MODEL), LAG)
    for t in range(5):
        step(smoother, t, YS[t])
    before = smoother.window()
    with pytest.raises(error, match=message):
        call(smoother)
    assert_array_equal(smoother.window().means, before.means)
    step(smoother, 5, YS[5])
    check_window(smoother, YS[:6])


def test_what_cannot_be_smoothed_is_refused():
    with pytest.raises(TypeError, match="Gaussian filter"):
        pb.FixedLagSmoother(pb.Filter(), 2)
    smoother = pb.FixedLagSmoother(unit("kalman"), 2)
    smoother.filter.bayes(1)
    with pytest.raises(ValueError, match="outside this smoother"):
        smoother.bayes(2)
