"""The structural models, against the processes that define them."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import linalg, signal, stats

import pybayes
from pybayes import sts
from pybayes.tests.series_oracle import Dense, assert_close, random_model


def exactly(*state):
    return np.array(state), np.zeros((len(state), len(state)))


def wide(size):
    return np.arange(size), np.eye(size) + 0.3


def test_local_level():
    model = sts.LocalLevelStateSpaceModel(5, 2, ([1], [[3]]), 0.5)
    t = np.arange(5)
    assert_close(Dense(model).y_cov, 3 + 4 * np.minimum.outer(t, t) + 0.25 * np.eye(5))


def test_trends():
    model = sts.LocalLinearTrendStateSpaceModel(4, 2, 3, exactly(1, 10))
    assert_close(model.mean()[:, 0], [1, 11, 21, 31])
    assert_close(model.variance()[:, 0], [0, 4, 8 + 9, 12 + 45])
    model = sts.SemiLocalLinearTrendStateSpaceModel(4, 2, 2, 3, 0.5, exactly(1, 10))
    assert_close(model.mean()[:, 0], [1, 11, 17, 21])
    assert_close(model.variance()[:, 0], [0, 4, 8 + 9, 12 + 9 * (1 + 1.5**2)])


@pytest.mark.parametrize(
    ("lengths", "seasons"),
    [
        (1, "012012012012"),
        (2, "001122001122"),
        ([2, 1, 3], "001222001222"),
        ([[1, 1, 1], [2, 1, 1]], "012001201200"),
    ],
)
def test_seasons_follow_their_lengths(lengths, seasons):
    seasons = np.array([int(season) for season in seasons])
    model = sts.SeasonalStateSpaceModel(12, 3, 2, exactly(0, 1, 2), 0, lengths)
    assert_close(model.mean()[:, 0], seasons)
    cycles = np.append(0, np.cumsum(np.diff(seasons) < 0))
    assert_close(model.variance()[:, 0], 4 * cycles)
    later = model.copy(num_timesteps=7, initial_step=5, initial_state_prior=exactly(0, 1, 2))
    assert_close(later.mean()[:, 0], (seasons[5:] - seasons[5]) % 3)
    ahead = model.copy(num_timesteps=5).forecast(np.full(5, np.nan), 7)
    assert_close(ahead.mean[:, 0], seasons[5:])


def test_constrained_seasons_are_the_free_ones_less_their_mean():
    free = sts.SeasonalStateSpaceModel(11, 4, 0.7, wide(4), 0, [1, 2, 1, 1])
    centring = (np.eye(4) - 0.25)[:3]
    prior = centring @ wide(4)[0], centring @ wide(4)[1] @ centring.T
    constrained = Dense(sts.ConstrainedSeasonalStateSpaceModel(11, 4, 0.7, prior, 0, [1, 2, 1, 1]))
    each = np.kron(np.eye(11), centring)
    assert_close(constrained.x_mean, each @ Dense(free).x_mean)
    assert_close(constrained.x_cov, each @ Dense(free).x_cov @ each.T)


def test_smooth_seasonal():
    model = sts.SmoothSeasonalStateSpaceModel(9, 7.5, [1, 3], 0.5, exactly(1, 2, 3, 4))
    w = 2 * np.pi * np.arange(9) / 7.5
    assert_close(
        model.mean()[:, 0], np.cos(w) + 2 * np.sin(w) + 3 * np.cos(3 * w) + 4 * np.sin(3 * w)
    )
    assert_close(model.variance()[:, 0], 0.5 * np.arange(9))


@pytest.mark.parametrize(
    ("ar", "ma"),
    [([0.5, -0.3], []), ([], [0.4, 0.2]), ([0.6], [0.3, -0.2]), ([0.3, 0.2, 0.1], [0.5]), ([], [])],
)
def test_arma_has_its_autocovariance(ar, ma):
    response = signal.lfilter([1, *ma], [1, *-np.array(ar)], np.eye(1, 300)[0])
    cov = linalg.toeplitz([4 * response[lag:] @ response[: 300 - lag] for lag in range(10)])
    y = np.random.default_rng(0).normal(size=10)
    model = sts.AutoregressiveMovingAverageStateSpaceModel(10, ar, ma, 2, level_drift=0.7)
    mean = np.full(10, 0.7 / (1 - sum(ar)))
    assert_close(model.log_prob(y), stats.multivariate_normal(mean, cov).logpdf(y))
    if ar and not ma:
        model = sts.AutoregressiveStateSpaceModel(10, ar, 2)
        assert_close(model.log_prob(y), stats.multivariate_normal(cov=cov).logpdf(y))


def test_integrated_is_the_cumulative_sum():
    original = random_model(np.random.default_rng(1), 3, 2, 6, varying=True)
    original = original.copy(observation_noise=(np.zeros(2), np.zeros((2, 2))))
    summing = np.kron(np.tri(6), np.eye(2))
    dense = Dense(sts.IntegratedStateSpaceModel(original))
    assert_close(dense.y_mean, summing @ Dense(original).y_mean)
    assert_close(dense.y_cov, summing @ Dense(original).y_cov @ summing.T)


@pytest.mark.parametrize("times", [1, 2])
def test_arima_scores_the_differences(times):
    y = 100 + np.random.default_rng(2).normal(size=30).cumsum()
    model = arma = sts.AutoregressiveMovingAverageStateSpaceModel(30, [0.5], [0.3], 1.5)
    for _ in range(times):
        model = sts.IntegratedStateSpaceModel(model)
    expected = arma.copy(num_timesteps=30 - times).log_prob(np.diff(y, times))
    assert_close(model.log_prob(y), expected - 0.5 * times * np.log(2 * np.pi))


def test_regression_without_drift_is_least_squares():
    rng = np.random.default_rng(3)
    design, y = rng.normal(size=(25, 3)), rng.normal(size=20)
    model = sts.DynamicLinearRegressionStateSpaceModel(20, design, 0, None, 1, initial_step=2)
    weights = np.linalg.lstsq(design[2:22], y, rcond=None)[0]
    assert_close(model.posterior_marginals(y)[0][0], weights)
    assert_close(model.forecast(y, 3).mean[:, 0], design[22:] @ weights)


def components(steps):
    design = np.random.default_rng(4).normal(size=(20, 2))
    return [
        sts.SemiLocalLinearTrendStateSpaceModel(steps, [0.1, 0.2], 1, 0.3, 0.5, wide(2), 0.3),
        sts.SeasonalStateSpaceModel(steps, 3, [[0.4], [0.5], [0.6]], wide(3), 0.4, 2),
        sts.ConstrainedSeasonalStateSpaceModel(steps, 3, 0.2, wide(2), 0, [3, 1, 1]),
        sts.DynamicLinearRegressionStateSpaceModel(steps, design, 0.1, wide(2)),
        sts.IntegratedStateSpaceModel(
            sts.AutoregressiveStateSpaceModel(steps, [[0.5], [0.1]], 1, wide(1))
        ),
    ]


@pytest.mark.parametrize(("noise", "change"), [(None, 0), (2, 4 - 0.25)])
def test_additive_is_the_sum(noise, change):
    offset = np.arange(20.0).reshape(2, 10)
    model = sts.AdditiveStateSpaceModel(components(10), offset, noise, initial_step=3)
    assert model.batch_shape == (3, 2)
    terms = []
    for component in components(10):
        at = (2, 1)[2 - len(component.batch_shape) :]
        member = component[tuple(np.minimum(at, np.subtract(component.batch_shape, 1)).astype(int))]
        terms.append(Dense(member.copy(initial_step=3)))
    dense = Dense(model[2, 1])
    assert_close(dense.y_mean, sum(term.y_mean for term in terms) + offset[1])
    assert_close(dense.y_cov, sum(term.y_cov for term in terms) + change * np.eye(10))
    y = np.linspace(10, 30, 10)
    assert_close(pickle.loads(pickle.dumps(model)).log_prob(y)[2, 1], dense.log_prob(y))


def test_additive_forecast_and_own_prior():
    def model(steps):
        parts = components(steps)[2:4]
        return sts.AdditiveStateSpaceModel(parts, np.arange(20), 1, wide(4))

    y = np.linspace(0, 5, 8)
    assert_close(model(8).forecast(y, 6), [field[8:] for field in Dense(model(14)).observations(y)])


def test_a_replaced_noise_leaves_its_batch_axes_and_a_sums_replaced_prior_does_not():
    """As in TensorFlow Probability, whose integrated model takes no prior."""
    prior = np.zeros((6, 1, 1, 1)), [[1]]
    one = sts.LocalLevelStateSpaceModel(3, [1, 2], prior, [[1], [2], [3], [4]])
    other = sts.LocalLevelStateSpaceModel(3, 1, (np.zeros((5, 1)), [[1]]))
    assert sts.AdditiveStateSpaceModel([one], 0, 1).batch_shape == (6, 4, 2)
    assert sts.AdditiveStateSpaceModel([other], initial_state_prior=wide(1)).batch_shape == ()
    assert sts.IntegratedStateSpaceModel(other, initial_state_prior=wide(2)).batch_shape == (5,)
    model = sts.AdditiveStateSpaceModel([one, other], 0, 1, wide(2))
    assert model.batch_shape == model.entropy().shape == (4, 2)
    assert model.sample(seed=0).shape == (4, 2, 3, 1)
    alone = sts.LocalLevelStateSpaceModel(3, 5**0.5, ([1], [[3.2]]), 1).log_prob([1, 2, 3])
    assert_close(model[3, 1].log_prob([1, 2, 3]), alone)
    assert_close(model.log_prob([1, 2, 3])[:, 1], [alone] * 4)


def test_the_parts_of_one_step():
    seasons = sts.SeasonalStateSpaceModel(3, 2, 0.5, None, [2, 3], 2, initial_step=1)
    assert seasons.get_transition_matrix_for_timestep(1).tolist() == [[0, 1], [1, 0]]
    assert seasons.get_transition_matrix_for_timestep(10).tolist() == [[1, 0], [0, 1]]
    assert_close(seasons.get_transition_noise_for_timestep(3), ([0, 0], np.diag([0, 0.25])))
    assert seasons.get_observation_matrix_for_timestep(0).tolist() == [[1, 0]]
    assert seasons.get_observation_noise_for_timestep(0)[1].tolist() == [[[4]], [[9]]]

    noise = pybayes.GaussPdf([0.0], [[2.0]])
    general = pybayes.LinearGaussianStateSpaceModel(
        1, lambda t: [[t]], noise, pybayes.PerStep([[[5]], [[6]]]), lambda t: ([t], [[1]]), noise
    )
    assert general.get_transition_matrix_for_timestep(1).tolist() == [[1]]
    assert general.get_transition_noise_for_timestep(0).variance().tolist() == [2]
    assert general.get_observation_matrix_for_timestep(1).tolist() == [[6]]
    assert general.get_observation_noise_for_timestep(1) == ([1], [[1]])
    with pytest.raises(ValueError, match="observation_matrix has 2 steps"):
        general.get_observation_matrix_for_timestep(2)


def test_parameters_and_copies():
    model = sts.LocalLinearTrendStateSpaceModel(4, 1, [2, 3], name="trend", mask=[0, 1, 0, 0])
    assert (model.name, model.level_scale, model.initial_state_prior) == ("trend", 1, "diffuse")
    assert model.parameters["slope_scale"] == [2, 3]
    assert_close(model.transition_matrix, [[1, 1], [0, 1]])
    assert_close(model.copy(level_scale=5)[1].transition_noise, ([0, 0], [[25, 0], [0, 9]]))
    assert type(model)(**model.parameters).mask.tolist() == [False, True, False, False]


def level(steps=3, scale=1):
    return sts.LocalLevelStateSpaceModel(steps, scale)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: level(3, [1, -2]), "level_scale must not be negative, got -2"),
        (lambda: level(3, np.nan), "level_scale must be finite"),
        (lambda: level().copy(initial_state_prior=wide(2)), r"initial_state_prior .*got \(2,\)"),
        (
            lambda: sts.LocalLinearTrendStateSpaceModel(3, [1, 2], [1, 2, 3]),
            r"level_scale has \(2,\), slope_scale has \(3,\)",
        ),
        (lambda: sts.SemiLocalLinearTrendStateSpaceModel(3, 1, 0, 1, 1), "no stationary"),
        (lambda: sts.AdditiveStateSpaceModel([level(3), level(4)]), r"num_timesteps, got \[3, 4\]"),
        (lambda: sts.AdditiveStateSpaceModel([]), "at least one"),
        (
            lambda: sts.AdditiveStateSpaceModel([level(3, [1, 2]), level(3, [1, 2, 3])]),
            r"component_ssms\[1\] has \(3,\)",
        ),
        (lambda: sts.AdditiveStateSpaceModel([level()], [1, 2]), "constant_offset has 2 steps"),
        (lambda: sts.AdditiveStateSpaceModel([level()], 0, -1), "observation_noise_scale must not"),
        (
            lambda: sts.SeasonalStateSpaceModel(3, 3, 1, None, 0, [1, 2]),
            "num_steps_per_season must have",
        ),
        (lambda: sts.SeasonalStateSpaceModel(3, 2, 1, None, 0, [1, 0]), "positive integers"),
        (lambda: sts.ConstrainedSeasonalStateSpaceModel(3, 1, 1), "num_seasons must be at least 2"),
        (lambda: sts.SmoothSeasonalStateSpaceModel(3, 0, [1], 1), "period must be positive"),
        (lambda: sts.SmoothSeasonalStateSpaceModel(3, 4, [], 1), "frequency_multipliers"),
        (lambda: sts.AutoregressiveStateSpaceModel(3, 0.5, 1), "coefficients must have shape"),
        (lambda: sts.AutoregressiveStateSpaceModel(3, [], 1), "number of coefficients"),
        (
            lambda: sts.AutoregressiveMovingAverageStateSpaceModel(3, [], [-1], 1, None, 1),
            "level_drift",
        ),
        (
            lambda: sts.DynamicLinearRegressionStateSpaceModel(3, np.ones((2, 1)), 1),
            "design_matrix has 2 steps",
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_wrong_kinds_of_argument():
    with pytest.raises(TypeError, match="unexpected argument 'slope_scale'"):
        sts.LocalLevelStateSpaceModel(3, 1, slope_scale=1)
    with pytest.raises(TypeError, match=r"component_ssms\[1\] must be"):
        sts.AdditiveStateSpaceModel([level(), "trend"])


def test_long_season():
    steps = 35_000 if pybayes.COMPILED else 500  # the pure build would take half a minute
    pattern = np.sin(np.arange(96) * 2 * np.pi / 96) * 5
    y = 20 + np.resize(pattern, steps + 96)
    parts = [level(steps, 0.01), sts.SeasonalStateSpaceModel(steps, 96, 0.01)]
    tracemalloc.start()
    try:
        model = sts.AdditiveStateSpaceModel(parts, observation_noise_scale=0.1)
        total, ahead = model.log_prob(y[:steps]), model.forecast(y[:steps], 96)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    assert np.isfinite(total)
    assert_close(ahead.mean[:, 0], y[steps:], 1e-8)
    assert ((ahead.stddev > 0.1) & (ahead.stddev < 0.2)).all()


def test_an_option_in_the_place_of_the_name_is_refused():
    with pytest.raises(TypeError, match="name must be a string, got 3: give initial_step"):
        sts.SmoothSeasonalStateSpaceModel(10, 7, [1], 0.1, wide(2), 0.5, 3)


def test_a_clash_with_the_prior_names_the_parameter_as_given():
    with pytest.raises(ValueError, match=r"level_scale has \(2,\), the mean of initial_state"):
        sts.LocalLevelStateSpaceModel(3, [1, 2], (np.zeros((3, 1)), [[1]]))


def test_a_sum_keeps_the_accuracy_of_a_square_root_component():
    d = 2.0**-27
    noise = np.zeros(3), np.zeros((3, 3))
    C, prior = [[1, 1, 1], [1, 1, 1 + d]], (np.zeros(3), np.eye(3))
    component = pybayes.LinearGaussianStateSpaceModel(
        1, np.eye(3), noise, C, ([0, 0], d * d * np.eye(2)), prior, square_root=True
    )
    covs = sts.AdditiveStateSpaceModel([component]).forward_filter([[0, 0]]).filtered_covs
    np.testing.assert_allclose(covs[0, 0], [0.625, -0.375, -0.25], atol=1e-6)
    assert not sts.AdditiveStateSpaceModel([component], square_root=False).square_root


def test_seasons_do_not_drift_unless_told_to():
    week = sts.SeasonalStateSpaceModel(num_timesteps=30, num_seasons=7, initial_state_prior=wide(7))
    y = week.sample(seed=0)
    assert_close(y[7:], y[:-7])
