"""Expectation maximisation, against the score of the dense likelihood and known maxima."""

import numpy as np
import pytest

import pybayes
from pybayes import sts
from pybayes.statespace import fit_em
from pybayes.tests.oracle import with_gaps
from pybayes.tests.series_oracle import Dense, assert_close, random_model, unit_model

MATRICES = ["transition_matrix", "observation_matrix"]
NAMES = [*MATRICES, "transition_noise", "observation_noise", "initial_state_prior"]


@pytest.mark.parametrize("prior", [None, "diffuse"])
@pytest.mark.parametrize("shared_gaps", [False, True])
def test_likelihood_rises_at_every_iteration(prior, shared_gaps):
    rng = np.random.default_rng(0)
    ys = random_model(rng, 2, 3, 15).sample(4, seed=1)
    ys += with_gaps(rng, np.zeros(ys.shape[shared_gaps:]))
    fit = fit_em(random_model(rng, 2, 3, 15, prior=prior), ys, max_iterations=12)
    assert len(fit.log_likelihoods) == 13
    assert not fit.converged
    assert (np.diff(fit.log_likelihoods) > 0).all()
    dense = Dense(fit.model, range(2 if prior else 0))
    assert_close(fit.log_likelihoods[-1], sum(dense.log_prob(y) for y in ys))


@pytest.mark.parametrize("name", NAMES[2:])
@pytest.mark.parametrize("varying", [False, True])
def test_a_step_in_a_covariance_follows_the_score(name, varying):
    """By Fisher's identity, the score of a covariance V of N terms is N V^-1 (V' - V) V^-1 / 2."""
    rng = np.random.default_rng(2)
    model = random_model(rng, 2, 2, 8, varying)
    mean, cov = getattr(model, name)[0], np.array([[1, 0.4], [0.4, 2]])
    model = model.copy(**{name: (mean, cov)})
    ys = with_gaps(rng, rng.normal(size=(8, 2)), 0.2, 0.3)
    fitted = fit_em(model, ys, fixed=set(NAMES) - {name}, max_iterations=1).model
    new_mean, new = getattr(fitted, name)
    count = {"transition_noise": 7, "observation_noise": np.isfinite(ys).any(1).sum()}.get(name, 1)
    if name == "initial_state_prior":
        new = new + np.outer(new_mean - mean, new_mean - mean)
    score = 0.5 * count * np.linalg.solve(cov, np.linalg.solve(cov, new - cov).T)
    for nudge in 1e-5 * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]):
        up, down = (
            Dense(model.copy(**{name: (mean, cov + h)})).log_prob(ys) for h in (nudge, -nudge)
        )
        assert (up - down) / 2 == pytest.approx((score * nudge).sum(), rel=1e-5)
    for kept in MATRICES:
        assert_close(getattr(fitted, kept)[0], getattr(model, kept)[0], 0)


@pytest.mark.parametrize("name", MATRICES)
def test_a_learnt_matrix_is_a_stationary_point(name):
    rng = np.random.default_rng(3)
    model = random_model(rng, 2, 2, 12)
    ys = with_gaps(rng, model.sample(3, seed=4), 0.1, 0.2)
    fit = fit_em(model, ys, fixed=set(NAMES) - {name}, max_iterations=1000, tolerance=1e-10)
    assert fit.converged
    best = getattr(fit.model, name)
    nudges = 1e-5 * np.eye(4).reshape(4, 1, 2, 2)
    up, down = (fit.model.copy(**{name: best + h}).log_prob(ys).sum(1) for h in (nudges, -nudges))
    assert_close((up - down) / 2e-5, np.zeros(4), 1e-2)


@pytest.mark.skipif(not pybayes.COMPILED, reason="too many iterations for the pure build")
def test_nile():
    noise = [0], [[5000]]
    model = pybayes.LinearGaussianStateSpaceModel(100, [[1]], noise, [[1]], noise, "diffuse")
    y = pybayes.datasets.nile().values
    fit = fit_em(model, y, fixed=MATRICES, max_iterations=1000, tolerance=1e-12)
    assert fit.converged
    assert fit.model.observation_noise[1].item() == pytest.approx(15099, rel=1e-3)
    assert fit.model.transition_noise[1].item() == pytest.approx(1469.1, rel=1e-3)


def test_refusals():
    y = [1, 2, 3]
    with pytest.raises(ValueError, match=r"fixed must name some of.*got 'Q'"):
        fit_em(unit_model(3), y, fixed="Q")
    with pytest.raises(
        ValueError, match="transition_noise varies in time, so transition_matrix must"
    ):
        fit_em(unit_model(3, transition_noise=lambda t: ([0], [[t]])), y, fixed="transition_noise")
    with pytest.raises(ValueError, match="with a stationary prior"):
        fit_em(unit_model(3, transition_matrix=[[0.5]], initial_state_prior="stationary"), y)
    with pytest.raises(ValueError, match="no batch axes"):
        fit_em(unit_model(3)[None], y)
    with pytest.raises(ValueError, match="no observed value"):
        fit_em(unit_model(3), y, mask=[True] * 3)
    with pytest.raises(TypeError, match="must be a general"):
        fit_em(sts.LocalLevelStateSpaceModel(3, 1), y)
