"""Square-root marginalization and inversion against the covariance formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes.inference import sqr_inversion, sqr_marginalization


def posterior(A, Q_sqr, mu, Sigma_sqr, z):
    marginal = sqr_marginalization(A, np.zeros(len(A)), Q_sqr, mu, Sigma_sqr)
    G, d, root = sqr_inversion(A, mu, Sigma_sqr, *marginal, Q_sqr)
    return d + G @ z, root.T @ root


@pytest.mark.parametrize("noise", ["dense", "diagonal", "none"])
@pytest.mark.parametrize(
    ("n", "j", "rank"), [(1, 1, 1), (4, 2, 4), (3, 5, 3), (6, 3, 2), (2, 2, 5)]
)
def test_agrees_with_the_covariance_formulas(n, j, rank, noise):
    rng = np.random.default_rng([n, j])
    A, b, mu, S = (rng.normal(size=shape) for shape in [(j, n), j, n, (rank, n)])
    Q_sqr = {"dense": rng.normal(size=(j, j)), "diagonal": rng.normal(size=j), "none": None}[noise]
    Q = 0 if Q_sqr is None else Q_sqr.T @ Q_sqr if noise == "dense" else np.diag(Q_sqr**2)
    P = S.T @ S
    P_z = A @ P @ A.T + Q

    mu_z, S_z = sqr_marginalization(A, b, Q_sqr, mu, S)
    assert_allclose(mu_z, A @ mu + b)
    assert_allclose(S_z.T @ S_z, P_z, atol=1e-12)

    G, d, root = sqr_inversion(A, mu, S, mu_z, S_z, Q_sqr)
    gain, z = P @ A.T @ np.linalg.pinv(P_z, 1e-12), mu_z + P_z @ rng.normal(size=j)
    assert_allclose(d + G @ z, mu + gain @ (z - mu_z), atol=1e-9)
    assert_allclose(root.T @ root, P - gain @ A @ P, atol=1e-9)
    for triangle, size in ((S_z, j), (root, n)):
        assert triangle.shape == (size, size)
        assert_array_equal(triangle, np.triu(triangle))
        assert (triangle.diagonal() >= 0).all()


def test_ill_conditioned():
    d = 2.0**-27
    _, P = posterior([[1, 1, 1], [1, 1, 1 + d]], [d, d], np.zeros(3), np.eye(3), [0, 0])
    assert_allclose(P, np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8, atol=1e-6)


def test_a_very_wide_prior_does_not_cancel():
    mean, P = posterior([[1]], [1e-3], [0], [[1e8]], [3])
    assert_allclose([mean[0], P[0, 0]], [3, 1e-6], 1e-9)


def test_units_do_not_decide_the_rank():
    scales = np.array([1e-100, 1e100])
    mean, P = posterior(np.diag(scales), scales, [0, 0], np.eye(2), scales)
    assert_allclose(mean, 0.5)
    assert_allclose(P, 0.5 * np.eye(2))


def test_an_output_without_variance_teaches_nothing():
    mean, P = posterior([[0, 1]], None, [1, 2], np.diag([3, 0]), [2])
    assert_array_equal(mean, [1, 2])
    assert_allclose(P, np.diag([9, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 2]}, r"A must have shape \(j, n\), got \(2,\)"),
        ({"A": np.empty((0, 2))}, "A must have at least one row"),
        ({"b": [1, 2]}, r"b must have shape \(1,\), got \(2,\)"),
        ({"Q_sqr": [1, 2]}, r"Q_sqr must have shape \(1,\), got \(2,\)"),
        ({"Q_sqr": np.eye(2)}, r"Q_sqr must have shape \(k, 1\), got \(2, 2\)"),
        ({"mu": [1, np.nan]}, "mu must be finite"),
        ({"Sigma_sqr": np.eye(3)}, r"Sigma_sqr must have shape \(k, 2\), got \(3, 3\)"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"A": [[1, 2]], "b": [0], "Q_sqr": [1], "mu": [0, 0], "Sigma_sqr": np.eye(2)}
    with pytest.raises(ValueError, match=message):
        sqr_marginalization(**{**arguments, **change})


def test_a_root_may_be_given_as_its_diagonal():
    mean, root = sqr_marginalization([[1, 2]], [0], [1], [1, 1], [3, 4])
    np.testing.assert_allclose([mean[0], root[0, 0] ** 2], [3, 9 + 4 * 16 + 1])
