"""`discretize` against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, solve_continuous_lyapunov

import pybayes as pb


def dense_model():
    rng = np.random.default_rng(0)
    F, L = rng.normal(size=(4, 4)) - 3 * np.eye(4), rng.normal(size=(4, 2))
    return F, L @ L.T


@pytest.mark.parametrize("dt", [1e-9, 0.1, 3, 1e9])
def test_constant_acceleration(dt):
    A, Q = pb.discretize(np.eye(3, k=1), np.diag([0, 0, 2]), dt)
    assert_allclose(A, [[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], rtol=1e-13)
    powers, divisors = [[5, 4, 3], [4, 3, 2], [3, 2, 1]], [[20, 8, 6], [8, 3, 2], [6, 2, 1]]
    assert_allclose(Q, 2 * float(dt) ** np.array(powers) / divisors, rtol=1e-13)


@pytest.mark.parametrize("dt", [1e-12, 1e-3, 1, 1e4, 1e30])
def test_a_slow_mode_keeps_its_digits_beside_a_fast_one(dt):
    rates, Qc = np.array([1e9, 1e-3]), np.array([[2, 0.5], [0.5, 1]])
    A, Q = pb.discretize(np.diag(-rates), Qc, dt)
    sums = rates[:, None] + rates
    assert_allclose(A, np.diag(np.exp(-rates * dt)), rtol=1e-13)
    assert_allclose(Q, Qc * -np.expm1(-sums * dt) / sums, rtol=1e-13)


@pytest.mark.parametrize("dt", [1e-3, 1, 1e3])
def test_a_fast_mode_coupled_with_a_slow_one(dt):
    fast, slow = 2.0**30, 2.0**-7
    F = [[-fast, 1], [1, -slow]]
    slow -= 1 / fast  # the eigenvalue, to 1e-20
    A, Q = pb.discretize(F, [[0, 0], [0, 1]], dt)
    assert_allclose(A[1, 1], np.exp(-slow * dt), rtol=1e-11)
    assert_allclose(Q[1, 1], -np.expm1(-2 * slow * dt) / (2 * slow), rtol=1e-11)


@pytest.mark.parametrize("dt", [0.05, 2, 500, 1e200])
def test_a_stable_model_keeps_its_stationary_covariance(dt):
    F, Qc = dense_model()
    A, Q = pb.discretize(F, Qc, dt)
    stationary = solve_continuous_lyapunov(F, -Qc)
    assert_allclose(A, expm(F * min(dt, 1e3)), rtol=1e-9, atol=1e-300)
    assert_allclose(Q, stationary - A @ stationary @ A.T, atol=1e-13)
    assert_array_equal(Q, Q.T)


def test_many_turns_of_an_oscillator():
    A, Q = pb.discretize([[0, 2], [-2, 0]], np.eye(2), 5000)
    c, s = np.cos(1e4), np.sin(1e4)
    assert_allclose(A, [[c, s], [-s, c]], atol=1e-10)
    assert_allclose(Q, 5000 * np.eye(2), atol=1e-7)


def test_an_array_of_steps_gives_stacks():
    F, Qc = dense_model()
    dts = np.array([[2, 0, 0.1], [40, 2, 1e-3]])
    A, Q = pb.discretize(F, Qc, dts)
    assert A.shape == Q.shape == (2, 3, 4, 4)
    for i in np.ndindex(dts.shape):
        assert_allclose((A[i], Q[i]), pb.discretize(F, Qc, dts[i]), rtol=1e-12)
    assert_array_equal((A[0, 1], Q[0, 1]), (np.eye(4), np.zeros((4, 4))))
    assert pb.discretize(F, Qc, [])[1].shape == (0, 4, 4)


def test_a_random_walk():
    assert_allclose(pb.discretize([[0]], [[3]], 7), ([[1]], [[21]]))


@pytest.mark.parametrize(
    ("F", "Qc", "dt", "error", "message"),
    [
        ([[0, 1]], [[1]], 1, ValueError, "F must have shape"),
        ([[0]], np.eye(2), 1, ValueError, "Qc must have shape"),
        ([[0]], [[-1]], 1, ValueError, "Qc must be positive"),
        ([[0]], [[1]], [1, -1], ValueError, "in order"),
        ([[0]], [[1]], [1, np.nan], ValueError, "dt must be finite"),
        ([[0]], [[1]], np.timedelta64(1, "s"), TypeError, "time unit of F"),
        ([[1]], [[1]], 1e4, FloatingPointError, "unstable"),
        ([[1]], [[0]], 1e4, FloatingPointError, "unstable"),
    ],
)
def test_bad_input(F, Qc, dt, error, message):
    with pytest.raises(error, match=message):
        pb.discretize(F, Qc, dt)
