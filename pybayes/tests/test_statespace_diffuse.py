"""Diffuse and stationary starts, against generalised least squares and known answers."""

import tracemalloc

import numpy as np
import pytest

import pybayes
from pybayes import sts
from pybayes.statespace import filtering, systems
from pybayes.tests.oracle import with_gaps
from pybayes.tests.series_oracle import Dense, assert_close, random_model, unit_model
from pybayes.tests.twins import needs_compiled, numpy_twin, running_twin


def assert_filter_is_exact(model, dense, ys, determined_from):
    out = model.forward_filter(ys)
    totals = [dense.log_prob(ys[: t + 1]) for t in range(len(ys))]
    assert_close(out.log_likelihoods.cumsum(), totals, 1e-8)
    for t in range(len(ys) - 1):
        means, covs = dense.states(ys[: t + 1])
        y_means, y_covs = dense.observations(ys[: t + 1])
        actual = out.filtered_means[t], out.predicted_means[t], out.observation_means[t + 1]
        assert_close(actual, (means[t], means[t + 1], y_means[t + 1]), 1e-7)
        if t >= determined_from:
            actual = out.filtered_covs[t], out.predicted_covs[t], out.observation_covs[t + 1]
            assert_close(actual, (covs[t], covs[t + 1], y_covs[t + 1]), 1e-7)
        else:
            assert np.isinf(out.filtered_covs[t]).any()
    last = model.forward_filter(ys, final_step_only=True)
    assert_close(last, (totals[-1], *[field[-1] for field in out[1:]]), 1e-8)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(("n", "j", "steps"), [(1, 1, 25), (3, 1, 30), (3, 2, 12), (5, 3, 28)])
def test_diffuse_start_is_generalised_least_squares(n, j, steps, square_root):
    rng = np.random.default_rng(n + j)
    model = random_model(rng, n, j, steps, True, "diffuse", square_root=square_root)
    ys = rng.normal(size=(steps, j))
    ys[3:] = with_gaps(rng, ys[3:])
    dense = Dense(model, range(n))
    assert_close(model.log_prob(ys), dense.log_prob(ys))
    assert_close(model.posterior_marginals(ys), dense.states(ys), 1e-8)
    assert_filter_is_exact(model, dense, ys, (n - 1) // j)
    means, covs = Dense(model.copy(num_timesteps=steps + 3), range(n)).observations(ys)
    assert_close(model.forecast(ys, 3), (means[steps:], covs[steps:]))


def test_diffuse_batch_matches_each_member_alone():
    rng = np.random.default_rng(0)
    model = sts.LocalLinearTrendStateSpaceModel(40, [0.1, 1, 30], 0.2, None, [0, 1, 2])
    ys = with_gaps(rng, rng.normal(size=(4, 1, 40, 1)))
    ys[1], ys[2, :, 1:], ys[3, :, :30] = np.nan, np.nan, np.nan
    ys[2, :, 0] = 1
    methods = ["log_prob", "forward_filter", "posterior_marginals"]
    for method in [getattr(type(model), name) for name in methods]:
        together = method(model, ys)
        for i, member in np.ndindex(4, 3):
            alone = method(model[member], ys[i, 0])
            if isinstance(alone, tuple):
                assert_close(alone, [field[i, member] for field in together], 1e-8)
            else:
                assert_close(alone, together[i, member])


def test_many_series_share_a_diffuse_pass():
    rng = np.random.default_rng(1)
    model = random_model(rng, 2, 1, 30, prior="diffuse")
    ys, dense = rng.normal(size=(7, 30, 1)), Dense(model, range(2))
    assert_close(model.log_prob(ys), [dense.log_prob(y) for y in ys])
    assert_close(model.posterior_marginals(ys)[0], [dense.states(y)[0] for y in ys])


def test_diffuse_and_stationary_states_together():
    parts = [
        sts.SemiLocalLinearTrendStateSpaceModel(30, 0.3, 2.0, 0.5, 0.6),
        sts.AutoregressiveStateSpaceModel(30, [0.8], 0.6),
    ]
    model = sts.AdditiveStateSpaceModel(parts, observation_noise_scale=0.4)
    dense = Dense(model, [0], (np.array([0, 2, 0]), np.diag([0, 0.25 / 0.64, 1])))
    ys = np.random.default_rng(2).normal(size=(30, 1)).cumsum(0)
    assert_close(model.log_prob(ys), dense.log_prob(ys))
    assert_close(model.posterior_marginals(ys), dense.states(ys))


def test_diffuse_start_without_observation_noise():
    ys = np.random.default_rng(3).normal(size=50).cumsum()
    model = sts.LocalLinearTrendStateSpaceModel(50, 0, 0.5)
    squares = np.sum(np.diff(ys, 2) ** 2) / 0.25
    assert_close(model.log_prob(ys), -25 * np.log(2 * np.pi) - 48 * np.log(0.5) - squares / 2)
    means, covs = model.posterior_marginals(ys)
    assert_close(means[:-1], np.column_stack([ys[:-1], np.diff(ys)]))
    assert_close(covs[:-1], np.zeros((49, 2, 2)))


def test_smoother_long_after_the_start_is_forgotten():
    model = sts.LocalLevelStateSpaceModel(150, 1, observation_noise_scale=0.1)
    y = 1000 + np.random.default_rng(11).normal(size=150)
    assert_close(model.posterior_marginals(y), Dense(model, [0]).states(y))


def test_nile():
    model = sts.LocalLevelStateSpaceModel(100, 1469.1**0.5, observation_noise_scale=15099**0.5)
    assert model.log_prob(pybayes.datasets.nile().values) == pytest.approx(-633.46456, abs=1e-5)


def test_co2_with_nearly_collinear_states():
    y = pybayes.datasets.co2().values
    trend = sts.LocalLinearTrendStateSpaceModel(len(y), 0.1, 2e-4)
    season = sts.SmoothSeasonalStateSpaceModel(len(y), 365.25 / 7, [1, 2, 3, 4], 0.003)
    model = sts.AdditiveStateSpaceModel([trend, season], observation_noise_scale=0.3)
    assert model.log_prob(y) == pytest.approx(-950.35579, abs=1e-5)
    out = model.forward_filter(y)
    assert out.log_likelihoods.sum() == pytest.approx(-950.35579, abs=1e-5)
    means, covs = model.posterior_marginals(y)
    assert_close((means[-1], covs[-1]), (out.filtered_means[-1], out.filtered_covs[-1]))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (50, 1), (1e9, 1), (0, 1e-6), (0, 1e6)])
@pytest.mark.parametrize("noise", [0, 1e-9, 1])
def test_offset_and_units(offset, unit, noise):
    model = sts.LocalLinearTrendStateSpaceModel(8, noise * unit, 0, None, noise * unit)
    y = offset + unit * np.arange(1, 9)
    ahead = model.forecast(y, 1)
    assert (ahead.mean.item() - offset) / unit == pytest.approx(
        9, abs=1e-5 if offset > 50 else 1e-9
    )
    assert np.isfinite(ahead.variance).all()
    assert np.isfinite(model.log_prob(y))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_a_regressor_do_not_matter(unit):
    rng = np.random.default_rng(4)
    design, y = rng.normal(size=(63, 2)), rng.normal(size=60)
    design[:40, 1] = 0  # an event, of which the start says nothing

    def model(design):
        weights = sts.DynamicLinearRegressionStateSpaceModel(60, design, 0)
        return sts.AdditiveStateSpaceModel([sts.LocalLevelStateSpaceModel(60, 0.2), weights], 0, 1)

    expected = Dense(model(design), range(3)).log_prob(y)
    assert_close(model(design * unit).log_prob(y), expected - 2 * np.log(unit))
    assert_close(model(design * unit).forecast(y, 3), model(design).forecast(y, 3))


def test_outputs_in_very_different_units():
    one = sts.LocalLinearTrendStateSpaceModel(30, 0.3, 0.1, None, 1)
    y, units = np.random.default_rng(7).normal(size=30).cumsum(), np.array([1e-8, 1e8])
    A, C = (np.kron(np.eye(2), M) for M in (one.transition_matrix, one.observation_matrix))
    Q = np.zeros(4), np.kron(np.diag(units**2), one.transition_noise[1])
    R = np.zeros(2), np.diag(units**2)
    both = pybayes.LinearGaussianStateSpaceModel(30, A, Q, C, R, "diffuse")
    dense = Dense(one, range(2))
    assert_close(both.log_prob(np.outer(y, units)), 2 * dense.log_prob(y))
    means = both.posterior_marginals(np.outer(y, units))[0] / units.repeat(2)
    assert_close(means, np.tile(dense.states(y)[0], 2))


def test_rounding_error_in_the_observation_matrix():
    A, Q = np.eye(3) + np.eye(3, k=1), (np.zeros(3), 0.1 * np.eye(3))
    C = [[1, 0, np.cos(np.pi / 2)]]
    model = pybayes.LinearGaussianStateSpaceModel(12, A, Q, C, ([0], [[1]]), "diffuse")
    y = np.random.default_rng(9).normal(size=12)
    assert_close(model.posterior_marginals(y), Dense(model, range(3)).states(y), 1e-8)


def test_one_step_with_huge_noise():
    one = sts.LocalLinearTrendStateSpaceModel(20, 0.3, 0.1, None, 1)
    y, R = np.random.default_rng(8).normal(size=20).cumsum(), np.ones((20, 1, 1))
    R[9] = 1e30
    parts = one.transition_matrix, one.transition_noise, one.observation_matrix
    model = pybayes.LinearGaussianStateSpaceModel(20, *parts, ([0], pybayes.PerStep(R)), "diffuse")
    expected = Dense(one, range(2)).states(np.where(np.arange(20) == 9, np.nan, y))
    assert_close(model.posterior_marginals(y), expected)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("form", ["default", "diffuse", "rounded sine"])
def test_unobservable_state(noise, form):
    model = sts.SmoothSeasonalStateSpaceModel(12, 4, [1, 2], 0, None, noise)
    y = [3, -1, -1, -1] * 3
    expected = model.log_prob(y)
    if form != "default":
        A = model.transition_matrix.copy()
        A[2, 3], A[3, 2] = (np.sin(np.pi), -np.sin(np.pi)) if form == "rounded sine" else (0, 0)
        parts = model.transition_noise, model.observation_matrix, model.observation_noise
        model = pybayes.LinearGaussianStateSpaceModel(12, A, *parts, "diffuse")
    ahead = model.forecast(y, 4)
    assert_close(ahead.mean[:, 0], [3, -1, -1, -1])
    assert_close(ahead.variance[:, 0], np.full(4, noise**2 * (1 + 3 / 12)))
    if noise or form != "rounded sine":  # exact data would reveal the state through sin(pi)
        assert_close(model.log_prob(y), expected)
    assert np.isfinite(model.forward_filter(y).observation_covs[3:]).all()


def test_level_beside_unconstrained_seasons():
    steps, rng = 90, np.random.default_rng(5)

    def model(steps):
        parts = [
            sts.LocalLevelStateSpaceModel(steps, 0.3),
            sts.SeasonalStateSpaceModel(steps, 4, 0.1),
        ]
        return sts.AdditiveStateSpaceModel(parts, observation_noise_scale=0.5)

    ys = with_gaps(rng, rng.normal(size=(steps, 1)) + 100)
    dense = Dense(model(steps + 4), range(5))
    assert_close(model(steps).log_prob(ys), dense.log_prob(ys))
    means, covs = dense.observations(ys)
    assert_close(model(steps).forecast(ys, 4), (means[steps:], covs[steps:]))
    out = model(steps).forward_filter(ys)
    assert_close(out.log_likelihoods[:70].sum(), dense.log_prob(ys[:70]))
    assert_close(out.observation_covs[70], dense.observations(ys[:70])[1][70])
    means, covs = model(steps).posterior_marginals(ys)
    assert_close(means, dense.states(ys)[0][:steps])
    assert (covs[:, 0, 0] == np.inf).all()
    assert (covs[:, 0, 1] == -np.inf).all()


def test_too_little_data_gives_infinite_variance():
    model = sts.LocalLinearTrendStateSpaceModel(3, 1, 1, observation_noise_scale=1)
    assert model.log_prob([np.nan] * 3) == 0
    assert (model.forecast([2, np.nan, np.nan], 2).variance == np.inf).all()
    out = model.forward_filter([2, 3, 4])
    assert_close(out.filtered_covs[0], [[1, 0], [0, np.inf]])
    with pytest.raises(ValueError, match="use posterior_marginals"):
        model.backward_smoothing_pass(*out[1:5])


def test_impossible_series():
    assert sts.LocalLevelStateSpaceModel(3, 0).log_prob([1, 1, 2]) == -np.inf


def test_score_concentrates_a_common_scale():
    y = np.random.default_rng(6).normal(size=60).cumsum()
    y[7] = np.nan
    model = sts.LocalLinearTrendStateSpaceModel(60, [1, 2], 0.1, None, 0.5)
    system, start = systems.flatten(model._system, (2,)), model._start.flatten((2,))
    log_norm, squares, count = filtering.likelihood(system, y[None, None, :, None], start)
    assert count.tolist() == [57, 57]
    larger = model.copy(level_scale=[3, 6], slope_scale=0.3, observation_noise_scale=1.5)
    assert_close(log_norm - 0.5 * (count * np.log(9) + squares[:, 0] / 9), larger.log_prob(y))


@needs_compiled
@pytest.mark.parametrize("noise", [0, 1])
def test_twins_agree(noise):
    rng = np.random.default_rng(10)
    general = random_model(rng, 4, 2, 5, varying=True)._system
    general = general._replace(R=general.R._replace(values=noise * general.R.values))
    seasons = sts.SeasonalStateSpaceModel(5, 4, [0, 2], None, noise, 2)._system
    innovations, floor = rng.normal(size=(2, 5, 150, 2)), rng.uniform(10, 30, (2, 3))
    results = []
    for twin in (numpy_twin("_diffuse"), running_twin("_diffuse")):
        columns, cov = np.zeros((2, 5, 4)), np.zeros((2, 2, 4, 4))
        for system, widened in zip((general, seasons), cov, strict=True):
            twin.open_states(
                systems.flatten(system, (2,)), np.array([0, 1, 3], np.intp), columns, widened
            )
        root, targets, squares = np.zeros((2, 3, 3)), np.zeros((2, 3, 2)), np.zeros((2, 2))
        for rows in (innovations[:, :, :1], innovations[:, :, 1:]):
            assert twin.solve(root, targets, None, 1e-3, 1e-12) is None
            twin.absorb(rows, root, targets, squares)
        assert twin.solve(root, targets, 1e4 * floor, 1e-3, 1e-12) is None
        coefficients, spread, log_det = twin.solve(root, targets, floor, 1e-3, 1e-12)
        results.append(
            (columns, cov, squares, coefficients, spread.swapaxes(1, 2) @ spread, log_det)
        )
    assert_close(*results)


@needs_compiled
@pytest.mark.parametrize("prior", [None, "diffuse"])
@pytest.mark.parametrize("steps", [3, 11, 12, 40])
@pytest.mark.parametrize("form", ["constant", "varying", "indexed"])
def test_one_call_agrees_with_the_forward_filter(prior, steps, form):
    rng = np.random.default_rng(steps)
    model = random_model(rng, 2, 2, steps, form == "varying", prior)
    if form == "indexed":
        table = pybayes.PerStep(rng.normal(size=(3, 2, 2)), rng.integers(0, 3, steps))
        model = model.copy(observation_matrix=table)
    ys = rng.normal(size=(1, 1, steps, 2))
    ys[0, 0, 1, 0] = np.nan
    system, start = systems.flatten(model._system, ()), model._start
    done = filtering.ForwardFilter(system, ys, start.flatten(()), None, None).finish()
    expected = done.log_likelihood()[0, 0], done.columns[0, 0], done.cov[0]
    assert_close(filtering.filter_series(system, ys, start), expected)
    if prior:
        assert filtering.filter_series(system, np.nan * ys, start) is None


@pytest.mark.parametrize("n", [1, 3, 11])
def test_stationary_start_does_not_move(n):
    model = random_model(np.random.default_rng(n), n, 2, 4, prior="stationary")
    out = model.forward_filter(np.full((4, 2), np.nan))
    assert_close(out.predicted_means[-1], out.filtered_means[0])
    assert_close(out.predicted_covs[-1], out.filtered_covs[0])


def test_near_unit_root():
    model = sts.AutoregressiveStateSpaceModel(2, [0.999999], 1, "stationary")
    assert model.forward_filter([0, 0]).observation_covs[0].item() == pytest.approx(500000.25, 1e-9)
    for coefficients in ([1], [-1], [2, -1], [0, -1]):
        with pytest.raises(ValueError, match=r"no stationary.*modulus 1"):
            model.copy(coefficients=coefficients)
    with pytest.raises(ValueError, match=r"batch member \[1\]"):
        model.copy(coefficients=[[0.5], [1.5]], initial_state_prior=None)
    with pytest.raises(ValueError, match="does not vary"):
        unit_model(2, transition_matrix=lambda t: [[t / 2]], initial_state_prior="stationary")


@pytest.mark.parametrize("family", ["Seasonal", "ConstrainedSeasonal"])
def test_smoothing_in_stretches_matches_the_dense_answer(monkeypatch, family):
    monkeypatch.setattr(filtering, "_COMBINED", 100)
    seasons = getattr(sts, family + "StateSpaceModel")(17, 3, 0.3)
    model = sts.AdditiveStateSpaceModel([sts.LocalLevelStateSpaceModel(17, 1), seasons], 0, 0.5)
    ys = np.random.default_rng(0).normal(size=(17, 1))
    means, covs = model.posterior_marginals(ys)
    expected = Dense(model, range(model.latent_size)).states(ys)
    assert_close(means, expected[0], 1e-7)
    if family == "Seasonal":  # its mean cannot be told from the level
        assert np.isinf(covs).all()
    else:
        assert_close(covs, expected[1], 1e-7)


@needs_compiled
def test_a_diffuse_smoother_holds_little_beyond_its_covariances_and_free_columns():
    model = sts.SeasonalStateSpaceModel(4000, 24, 0.1, "diffuse", 1)
    tracemalloc.start()
    try:
        covs = model.posterior_marginals(np.zeros(4000))[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3.5 * covs.nbytes
