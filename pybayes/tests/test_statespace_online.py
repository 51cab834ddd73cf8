"""Filters made from models give the models' answers."""

import copy
import pickle

import numpy as np
import pytest

import pybayes
from pybayes import sts
from pybayes.tests.oracle import with_gaps
from pybayes.tests.series_oracle import Dense, assert_close, random_model, unit_model


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("seen", [0, 4])
def test_filter_carries_on(seen, varying, square_root):
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2, 9, varying, square_root=square_root)
    ys, dense = with_gaps(rng, rng.normal(size=(9, 2))), Dense(model)
    stepped = model.copy(num_timesteps=4).to_filter(ys[:seen] if seen else None)
    assert isinstance(
        stepped, pybayes.SquareRootKalmanFilter if square_root else pybayes.KalmanFilter
    )
    swept, smoothed = copy.deepcopy(stepped), pickle.loads(pickle.dumps(stepped))
    pieces = [swept.run(piece) for piece in (ys[:0], ys[seen:6], ys[6:])]
    out = [np.concatenate(field) for field in zip(*pieces, strict=True)]
    for t in range(seen, 9):
        stepped.bayes(ys[t])
        means, covs = dense.states(ys[: t + 1])
        expected = means[t], covs[t], dense.log_prob(ys[: t + 1]) - dense.log_prob(ys[:t])
        assert_close((stepped.P.mu, stepped.P.R, stepped.evidence_log(ys[t])), expected)
        assert_close(tuple(field[t - seen] for field in out), expected)
    assert_close(smoothed.smooth(ys[seen:])[:2], (means[seen:], covs[seen:]))
    assert_close((swept.P.mu, swept.S.R), (stepped.P.mu, stepped.S.R))


def test_constant_model_gives_a_plain_filter_after_a_diffuse_start():
    y = pybayes.datasets.nile().values
    model = sts.LocalLevelStateSpaceModel(100, 38, observation_noise_scale=123)
    kalman = model.copy(num_timesteps=60).to_filter(y[:60])
    assert type(kalman) is pybayes.KalmanFilter
    assert_close(kalman.run(y[60:]).means, model.forward_filter(y).filtered_means[60:])


def test_seasons_that_change_only_after_the_data():
    model = sts.SeasonalStateSpaceModel(12, 2, 1, (np.zeros(2), np.eye(2)), 1, 5)
    y = np.arange(12.0)
    kalman = model.copy(num_timesteps=3).to_filter(y[:3])
    for value in y[3:]:
        kalman.bayes(value)
    assert_close(kalman.P.mu, Dense(model).states(y)[0][-1])


def test_redundant_diffuse_states_do_not_stop_a_filter():
    def model(steps):
        parts = [sts.LocalLevelStateSpaceModel(steps, 1), sts.SeasonalStateSpaceModel(steps, 3, 1)]
        return sts.AdditiveStateSpaceModel(parts, observation_noise_scale=1)

    y, dense = np.random.default_rng(1).normal(size=10), Dense(model(10), range(4))
    scores = model(5).to_filter(y[:5]).run(y[5:]).log_likelihoods
    assert_close(scores.sum(), dense.log_prob(y) - dense.log_prob(y[:5]))


def test_a_failed_step_changes_nothing():
    kalman = unit_model(3).to_filter()
    for y in (1, 2, 3):
        with pytest.raises(ValueError, match="yt must be finite"):
            kalman.bayes(np.inf)
        kalman.bayes(y)
    assert_close((kalman.P.mu, kalman.step), ([31 / 13], 2))


def test_refusals():
    with pytest.raises(ValueError, match="index the batch"):
        unit_model(2)[None].to_filter()
    with pytest.raises(ValueError, match="one series"):
        unit_model(2).to_filter(np.zeros((3, 2, 1)))
    with pytest.raises(ValueError, match="does not determine"):
        sts.LocalLinearTrendStateSpaceModel(1, 1, 1).to_filter([3])
    with pytest.raises(ValueError, match="cond must have shape"):
        unit_model(2).to_filter().bayes(1, [2])


@pytest.mark.parametrize("square_root", [False, True])
def test_an_observation_is_scored_between_predict_and_update(square_root):
    model = random_model(np.random.default_rng(3), 2, 2, 4, varying=True)
    model = model.copy(square_root=square_root)
    ys = model.sample(seed=0)
    kalman = model.to_filter()
    for y, expected in zip(ys, model.forward_filter(ys).log_likelihoods, strict=True):
        kalman.predict()
        assert_close(kalman.evidence_log(y), expected)
        kalman.update(y)

    ys[2] += 1e3
    assert model.to_filter().run(ys, gate=0.99999).rejected.tolist() == [False, False, True, False]
