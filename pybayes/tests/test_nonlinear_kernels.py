"""The two twins of `wrappers/_nonlinear` give the same results."""

import numpy as np
import pytest

from pybayes.tests.oracle import random_covariance
from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin


@needs_compiled
@pytest.mark.parametrize(("n", "j"), [(1, 1), (4, 2), (3, 7), (30, 27)])
@pytest.mark.parametrize("with_angles", [False, True])
def test_twins_agree(n, j, with_angles):
    rng = np.random.default_rng([n, j])
    mean, values = 5 * rng.normal(size=n), 3 * rng.normal(size=(2 * n + 1, j))
    state_angles, angles = (np.arange(0, size * with_angles, 2, dtype=np.intp) for size in (n, j))
    probs, transition = np.array([0.2, 0.8, 0]), np.array([[0.5, 0.5, 0], [0.1, 0.9, 0], [0, 0, 1]])
    means, covs = list(4 * rng.normal(size=(3, j))), [random_covariance(rng, j) for _ in range(3)]
    calls = [
        ("wrapped", values, angles),
        ("wrapped_sum", mean, -1, np.where(mean > 3, np.nan, -mean), state_angles),
        ("all_missing", np.full(j, np.nan)),
        ("all_missing", np.append(np.nan, mean)),
        ("mixing_weights", probs, transition),
        ("reweigh", probs, [-1000.0, -1001.0, 0.0]),
        ("reweigh", probs, [-np.inf, -np.inf, 0.0]),
        ("merge", probs, means, covs, angles),
    ]
    for name, *arguments in calls:
        twins = running_twin("_nonlinear"), numpy_twin("_nonlinear")
        results = [getattr(twin, name)(*arguments) for twin in twins]
        pairs = zip(*results, strict=True) if isinstance(results[0], tuple) else [results]
        for compiled, pure in pairs:
            np.testing.assert_allclose(compiled, pure, 1e-9, 1e-14, err_msg=name)
