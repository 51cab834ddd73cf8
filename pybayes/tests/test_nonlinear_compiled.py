"""Nonlinear filters on Numba and C functions: the answers and errors of Python functions."""

import copy
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes
from pybayes import ExtendedKalmanFilter, GaussPdf, IMMFilter, KalmanFilter, UnscentedKalmanFilter
from pybayes.tests import radar
from pybayes.tests.c_functions import low_level
from pybayes.tests.interrupts import interrupted_after
from pybayes.tests.oracle import assert_estimates_equal
from pybayes.tests.twins import needs_compiled

NAN, ONE = np.nan, [[1]]
SWITCH = [[0.9, 0.05, 0.05], [0.1, 0.8, 0.1], [0.3, 0, 0.7]]
JITTED = {}


def jitted(function):
    """Compiled once for all tests. The pure build calls it plainly, which needs one test only."""
    if not pybayes.COMPILED:
        pytest.skip("the pure build makes plain calls")
    return JITTED.setdefault(function, pytest.importorskip("numba").njit(function))


each_compiler = pytest.mark.parametrize("compiled", [jitted, low_level])


def plain(function):
    return function


def f(x, dt):
    return x[0] + dt[0] * x[2], x[1] + dt[0] * x[3], x[2], x[3]


def h(x, dt):
    return math.hypot(x[0], x[1]), math.atan2(x[1], x[0])


def h_jacobian(x, dt):
    r = math.hypot(x[0], x[1])
    return (x[0] / r, x[1] / r, 0.0, 0.0), (-x[1] / r**2, x[0] / r**2, 0.0, 0.0)


def R(x, dt):
    return (1 + abs(x[0]) / 200, 0.0), (0.0, 1e-4)


def tracker(kind, compiled):
    def mode(cls, transition, **options):
        sensor = compiled(h), radar.Q, compiled(R), radar.prior()
        return cls(transition, *sensor, obs_angles=[1], obs_size=2, **options)

    modes = {
        "extended": mode(ExtendedKalmanFilter, compiled(f)),
        "jacobian": mode(ExtendedKalmanFilter, radar.turn(0.1), h_jacobian=compiled(h_jacobian)),
        "unscented": mode(UnscentedKalmanFilter, compiled(f)),
    }
    return modes.get(kind) or IMMFilter(modes.values(), SWITCH, [0.5, 0.5, 0])


def everything(filt):
    parts = filt.P.mu, filt.P.R, filt.S.mu, filt.S.R, filt.innovation, filt.evidence_log([600, 3])
    own = [getattr(filt, "mode_probs", 1), *map(everything, getattr(filt, "filters", ()))]
    return np.concatenate([*map(np.ravel, [*parts, *own])])


@each_compiler
@pytest.mark.parametrize("kind", ["extended", "jacobian", "unscented", "multiple"])
@pytest.mark.parametrize("gate", [None, 0.999])
def test_compiled_functions_give_the_answers_of_python_ones(compiled, kind, gate):
    _, ys = radar.simulate(np.random.default_rng(0), [radar.A] * 24)
    ys[3], ys[6, 0], ys[9], dts = NAN, NAN, ys[9] + [25, 0], np.linspace(0.9, 1.1, 24)
    ours, expected = tracker(kind, compiled), tracker(kind, plain)
    for method in ("run",) if kind == "multiple" else ("run", "smooth"):
        pair = copy.deepcopy([ours, expected])
        results = [getattr(each, method)(ys, dts, gate=gate) for each in pair]
        assert_estimates_equal(*results, 1e-7)
        assert_array_equal(results[0].rejected, results[1].rejected)
        assert gate is None or results[0].rejected[9]
        assert_allclose(*map(everything, pair), 1e-7, 1e-7)
    for each in (ours, expected):
        each.bayes(ys[0], 1)
        each.predict(0.5)
    assert_allclose(everything(ours), everything(expected), 1e-7, 1e-7)


@pytest.mark.parametrize("gate", [None, 0.99])
def test_a_series_of_linear_modes_is_their_steps(gate):
    class ByStep(IMMFilter):
        def bayes(self, yt, cond=None):
            return super().bayes(yt, cond)

    def make(cls):
        model = {"C": np.eye(2, 4), "Q": radar.Q, "R": np.eye(2)}
        turns = [radar.A, radar.turn(0.1), radar.turn(-0.1)]
        modes = [KalmanFilter(A, state_pdf=radar.prior(), **model) for A in turns]
        return cls(modes, SWITCH, [1, 0, 0])

    rng = np.random.default_rng(1)
    ys = radar.simulate(rng, [radar.A] * 20 + [radar.turn(0.1)] * 20)[0][:, :2]
    ys += rng.normal(size=ys.shape) + 20 * (rng.random(ys.shape) < 0.05)
    ys[rng.random(ys.shape) < 0.2] = NAN
    pair = make(IMMFilter), make(ByStep)
    for each in pair:
        each.P.R *= 2
    results = [each.run(ys, gate=gate) for each in pair]
    assert_estimates_equal(*results, 1e-9)
    assert_array_equal(results[0].rejected, results[1].rejected)
    assert_allclose(*map(everything, pair), 1e-9, 1e-9)


def misbehave(x, cond):
    if cond[0] == 1:
        raise ZeroDivisionError("my own words")
    return NAN if cond[0] == 2 else -1.0 if cond[0] == 3 else 1.0


@each_compiler
@pytest.mark.parametrize("name", ["f", "h", "Q", "R", "h_jacobian"])
@pytest.mark.parametrize("method", ["run", "smooth", "multiple"])
def test_a_failure_names_its_step_and_changes_nothing(compiled, name, method):
    mode = filt = ExtendedKalmanFilter(ONE, ONE, ONE, ONE, GaussPdf([0], ONE))
    place = "at step 31: "
    if method == "multiple":
        steady = UnscentedKalmanFilter(compiled(follow), ONE, ONE, ONE, GaussPdf([0], ONE))
        filt, method = IMMFilter([steady, mode], np.full((2, 2), 0.5), [1, 0]), "run"
        place = r"in filters\[1\]: " + place
    if name == "h_jacobian":
        mode.h = compiled(follow)
    setattr(mode, name, compiled(misbehave))
    filt.bayes(1, 0)
    state = lambda: [filt.P.mu[0], filt.P.R[0, 0], filt.nis, mode.P.mu[0]]  # noqa: E731
    before, conds = state(), np.zeros(40)
    failures = [(2, ValueError, f"the result of {name} must be finite")]
    if name in "QR":
        failures.append((3, ValueError, f"the result of {name} must be positive semi-definite"))
    if compiled is jitted:
        failures.append((1, ZeroDivisionError, "my own words"))
    else:
        failures.append((1, RuntimeError, f"{name} failed"))
    for conds[30], error, message in failures:
        with pytest.raises(error, match=place + message):
            getattr(filt, method)(np.ones(40), conds)
        assert state() == before


def follow(x, cond):
    return x[0]


def slow(x):
    total = 0.0
    for i in range(20_000):
        total += math.sin(i + x[0])
    return x[0] + 1e-300 * total


@needs_compiled
@pytest.mark.parametrize("multiple", [False, True])
def test_a_long_series_lets_other_threads_run_and_answers_ctrl_c(multiple):
    filt = UnscentedKalmanFilter(jitted(slow), ONE, ONE, ONE, GaussPdf([0], ONE))
    filt = IMMFilter([filt], ONE, [1]) if multiple else filt
    filt.bayes(3)
    with interrupted_after(0.1):
        filt.run(np.ones(100_000))
    assert_allclose(filt.P.mu, 2)


def test_a_numba_function_is_compiled_for_once_and_may_be_a_closure():
    def scaled(gain):
        return pytest.importorskip("numba").njit(lambda x: gain * x[0])

    function, made = scaled(2.0), []
    for cls in (ExtendedKalmanFilter, UnscentedKalmanFilter):
        out = cls(function, function, [[0]], [[16]], GaussPdf([1], ONE)).run([12])
        assert_allclose([out.means[0, 0], out.covs[0, 0, 0]], [4, 2])
        made.append(dict(getattr(function, "_pybayes_trampolines", {})))
    assert made[0] == made[1]
    assert len(made[0]) == pybayes.COMPILED
