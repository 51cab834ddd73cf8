"""Units, origins, gaps and copies of outputs change a model's answers only as the algebra says."""

from fractions import Fraction

import numpy as np
import pytest

import pybayes as pb
from pybayes import sts
from pybayes.tests.series_oracle import Dense, assert_close, random_model

pytestmark = pytest.mark.parametrize("square_root", [False, True])

Y = np.array([1, 3, 2, 5, 4, 6.0])


def after_gaps(count, ys):
    return np.concatenate([np.full((count, *ys.shape[1:]), np.nan), ys])


def semilocal(steps, square_root, coefficient=0.2):
    return sts.SemiLocalLinearTrendStateSpaceModel(
        steps, 0.3, 0, 0.3, coefficient, "diffuse", 0.5, square_root=square_root
    )


def answers(model, ys, first=0):
    """The log-likelihood; then the filtered and smoothed moments from `first` on, and forecasts."""
    out, total = model.forward_filter(ys), model.log_prob(ys)
    assert_close(out.log_likelihoods.sum(), total, 1e-7)
    assert_close(model.forward_filter(ys, final_step_only=True).log_likelihoods, total, 1e-7)
    smoothed = [field[first:] for field in model.posterior_marginals(ys)]
    return total, (out.filtered_means[-1], out.filtered_covs[-1], *smoothed, *model.forecast(ys, 3))


def exact_answers(model, ys):
    """Log-likelihoods and smoothed moments under the prior N(0, 10^150 I), in fractions."""
    exact, n, wide = np.vectorize(Fraction, otypes=[object]), model.latent_size, 10**150
    A, b, Q = map(exact, (model.transition_matrix, *model.transition_noise))
    C, d, R = map(exact, (model.observation_matrix, *model.observation_noise))
    m, P = exact(np.zeros(n)), exact(np.eye(n)) * wide
    scores, history = np.zeros(len(ys)), []
    for t, y in enumerate(ys.reshape(len(ys), -1)):
        history.append((m, P, []))
        for i in np.flatnonzero(y == y):
            f, v = C[i] @ P @ C[i] + R[i, i], Fraction(y[i]) - d[i] - C[i] @ m
            k = P @ C[i] / f
            m, P = m + k * v, P - np.outer(k, k) * f
            scores[t] -= 0.5 * (np.log(2 * np.pi * float(f / wide if f > 1e50 else f)) + v * v / f)
            history[-1][2].append((C[i], k, f, v))
        m, P = A @ m + b, A @ P @ A.T + Q
    r, N, means, covs = 0 * m, 0 * P, [], []
    for m, P, updates in reversed(history):
        r, N = A.T @ r, A.T @ N @ A
        for c, k, f, v in reversed(updates):
            L = np.eye(n, dtype=int) - np.outer(k, c)
            r, N = c * v / f + L.T @ r, np.outer(c, c) / f + L.T @ N @ L
        means.append(m + P @ r)
        covs.append(P - P @ N @ P)
    return scores, np.array(means[::-1], float), np.array(covs[::-1], float)


def test_a_diffuse_slope_outlives_the_gaps_that_shrink_it(square_root):
    model, y = semilocal(26, square_root), after_gaps(20, Y)
    assert model.log_prob(y) == pytest.approx(17.9435, abs=5e-5)
    assert model.log_prob(np.nan_to_num(y), mask=y != y) == pytest.approx(17.9435, abs=5e-5)
    assert model.forecast(y, 1).mean.item() == pytest.approx(5.2495, abs=5e-5)
    online = model.to_filter(y)
    online.predict()
    assert online.posterior().mean()[0] == pytest.approx(5.2495, abs=5e-5)
    paths = model.posterior_sample(y, 2000, seed=0)
    assert_close(paths[:, 20:].mean(0), Dense(semilocal(6, False), range(2)).states(Y)[0], 0.1)


@pytest.mark.parametrize(
    ("coefficient", "gaps"), [(0.2, 3), (0.2, 20), (0.2, 300), (-0.01, 9), (0.9, 400), (1.5, 150)]
)
def test_leading_gaps_only_add_a_jacobian(square_root, coefficient, gaps):
    total, moments = answers(semilocal(6, square_root, coefficient), Y)
    longer = answers(semilocal(gaps + 6, square_root, coefficient), after_gaps(gaps, Y), gaps)
    assert_close(longer, (total - gaps * np.log(abs(coefficient)), moments), 1e-7)


@pytest.mark.parametrize(("n", "j"), [(2, 1), (3, 2), (5, 1)])
@pytest.mark.parametrize("gaps", [7, 60])
def test_leading_gaps_before_a_dense_model(square_root, n, j, gaps):
    rng = np.random.default_rng([n, j])
    model = random_model(rng, n, j, 12, prior="diffuse", square_root=square_root)
    ys = rng.normal(size=(12, j))
    total, moments = answers(model, ys)
    longer = answers(model.copy(num_timesteps=gaps + 12), after_gaps(gaps, ys), gaps)
    jacobian = gaps * np.linalg.slogdet(model.transition_matrix)[1]
    assert_close(longer, (total - jacobian, moments), 1e-6)


def test_each_series_of_a_batch_has_its_own_leading_gaps(square_root):
    gaps = np.arange(0, 41)
    ys = np.array([np.roll(after_gaps(40, Y), count - 40) for count in gaps])[..., None]
    dense, model = Dense(semilocal(6, False), range(2)), semilocal(46, square_root)
    assert_close(model.log_prob(ys), dense.log_prob(Y) + gaps * np.log(5), 1e-7)
    for count, means in zip(gaps, model.posterior_marginals(ys)[0], strict=True):
        assert_close(means[count : count + 6], dense.states(Y)[0], 1e-6)


@pytest.mark.parametrize(
    "case", ["leading", "inner", "chain", "late output", "redundant", "forgotten"]
)
def test_shrinking_directions_against_exact_arithmetic(square_root, case):
    A, C = np.diag([1, 0.125, -1]) + np.diag([1, 0], 1), [[1, 0, 1]]
    ys = after_gaps(22, Y)[:, None]
    if case == "inner":
        ys[0] = 2
    elif case == "chain":
        A, ys[0] = np.array([[-0.5, 0, 0], [0, 1, 0], [1, 1, -0.5]]), 2
    elif case == "late output":
        C, ys = [[1, 0, 0], [0, 0, 1]], np.column_stack([ys, np.arange(28) % 3])
    elif case != "leading":
        A[2, 2] = case == "redundant"
    noises = [(np.zeros(size), np.eye(size) / 4) for size in (3, len(C))]
    model = pb.LinearGaussianStateSpaceModel(
        28, A, noises[0], C, noises[1], "diffuse", square_root=square_root
    )
    scores, means, covs = exact_answers(model, ys)
    assert_close(model.forward_filter(ys).log_likelihoods, scores, 1e-7)
    assert_close(model.log_prob(ys), scores.sum(), 1e-7)
    actual, variances = model.posterior_marginals(ys), covs.diagonal(0, 1, 2)
    known = variances < 1e100
    assert_close(actual[0][known], means[known], 1e-7)
    assert_close(actual[1].diagonal(0, 1, 2), np.where(known, variances, np.inf), 1e-7)


def test_a_shrinking_direction_that_never_shows_stays_undetermined(square_root):
    A, y = np.diag([1.25, 0.125, 0.5, 0.125]), np.arange(36.0) % 5
    A[3, 0], y[1:13] = 0.5, np.nan
    Q, R = (np.zeros(4), np.diag([0, 0, 1, 0])), ([0], [[0.25]])
    model = pb.LinearGaussianStateSpaceModel(
        36, A, Q, [[0, -0.5, 1, -0.5]], R, "diffuse", square_root=square_root
    )
    assert_close(model.log_prob(y), exact_answers(model, y)[0].sum(), 1e-7)


@pytest.mark.parametrize("seasons", [3, 4, 7, 12])
def test_a_pattern_that_repeats_exactly_is_scored_once(square_root, seasons):
    pattern = (
        [1, 2, -4, 1.0] if seasons == 4 else np.random.default_rng(seasons).normal(size=seasons)
    )
    y = np.tile(pattern - np.mean(pattern), 15)
    noisy = sts.ConstrainedSeasonalStateSpaceModel(len(y), seasons, square_root=square_root)
    # The default noise of 1e-4 makes this least squares with det X'X = 15^k (k + 1): 465.098.
    k = seasons - 1
    log_det = k * np.log(15) + np.log(k + 1) + (len(y) - k) * np.log(1e-8)
    assert_close(noisy.log_prob(y), -0.5 * (len(y) * np.log(2 * np.pi) + log_det))

    model = noisy.copy(observation_noise_scale=0)
    # The first effects are the diffuse states themselves: -2.757 for four seasons.
    expected = -0.5 * (seasons - 1) * np.log(2 * np.pi)
    assert_close(model.log_prob(y), expected)
    assert_close(model.forward_filter(y).log_likelihoods.sum(), expected)
    assert_close(model.posterior_marginals(y)[0][:, 0], y)
    assert_close(model.forecast(y, seasons).mean[:, 0], y[:seasons])
    y[-2] += 1e-3
    assert model.log_prob(y) == -np.inf


@pytest.mark.parametrize("n", [2, 3, 6])
def test_a_state_without_noise_is_scored_until_it_is_known(square_root, n):
    for rng in map(np.random.default_rng, range(5)):
        A, C = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(1, n))
        rows = np.vstack([C @ np.linalg.matrix_power(A, t) for t in range(30)])
        state, none = rng.normal(size=n), (np.zeros(n), np.zeros((n, n)))
        model = pb.LinearGaussianStateSpaceModel(
            30, A, none, C, ([0], [[0]]), "diffuse", square_root=square_root
        )
        flat = -0.5 * n * np.log(2 * np.pi) - np.linalg.slogdet(rows[:n])[1]
        assert_close(model.log_prob(rows @ state), flat, 1e-6)
        proper = model.copy(initial_state_prior=(np.zeros(n), np.eye(n)))
        assert_close(proper.log_prob(rows @ state), flat - 0.5 * state @ state, 1e-6)


@pytest.mark.parametrize("prior", ["stationary", "diffuse"])
def test_an_exact_output_that_mixes_the_others_adds_nothing(square_root, prior):
    for rng in map(np.random.default_rng, range(40)):
        C, mix = rng.normal(size=(3, 3)), np.vstack([np.eye(3), rng.normal(size=3)])
        states = rng.normal(size=(5, 3))
        model = pb.LinearGaussianStateSpaceModel(
            5,
            np.eye(3) / 2,
            (np.zeros(3), np.eye(3)),
            mix @ C,
            (np.zeros(4), np.zeros((4, 4))),
            prior,
            square_root=square_root,
        )
        squares = np.square(states[1:] - states[:-1] / 2).sum() + 15 * np.log(2 * np.pi)
        if prior == "stationary":
            squares += 0.75 * states[0] @ states[0] - 3 * np.log(0.75)
        expected = -0.5 * squares - 5 * np.linalg.slogdet(C)[1]
        ys = states @ (mix @ C).T
        assert_close(model.log_prob(ys), expected, 1e-6)
        assert_close(model.posterior_marginals(ys)[0], states, 1e-6)


@pytest.mark.parametrize(("ma", "order"), [(-0.999, 2), (-0.9, 2), (0.5, 3)])
def test_an_integrated_model_scores_the_differences(square_root, ma, order):
    y = np.random.default_rng(0).normal(size=80).cumsum()
    model = sts.AutoregressiveMovingAverageStateSpaceModel(80, [-0.4], [ma], 1.5)
    expected = model.copy(num_timesteps=80 - order).log_prob(np.diff(y, order))
    for _ in range(order):
        model = sts.IntegratedStateSpaceModel(model, square_root=square_root)
    assert_close(model.log_prob(y), expected - order / 2 * np.log(2 * np.pi))


@pytest.mark.parametrize("prior", [None, "diffuse"])
@pytest.mark.parametrize(("n", "j"), [(1, 1), (3, 1), (4, 2), (6, 3)])
class TestChangesOfVariables:
    @pytest.fixture
    def problem(self, square_root, prior, n, j):
        rng = np.random.default_rng([n, j])
        model = random_model(rng, n, j, 20, prior=prior, square_root=square_root)
        ys = rng.normal(size=(20, j))
        ys[[0, 9]], ys[12, 0] = np.nan, np.nan
        return rng, model, ys

    def test_units_and_origins_of_outputs(self, problem, j):
        rng, model, ys = problem
        unit, origin = 10 ** rng.uniform(-8, 8, j), 1e3 * rng.normal(size=j)
        (d, R), squares = model.observation_noise, np.outer(unit, unit)
        moved = model.copy(
            observation_matrix=unit[:, None] * model.observation_matrix,
            observation_noise=(unit * (d + origin), R * squares),
        )
        total, (*states, means, covs) = answers(moved, unit * (ys + origin))
        total += ((ys == ys) @ np.log(unit)).sum()
        assert_close(
            (total, (*states, means / unit - origin, covs / squares)), answers(model, ys), 1e-6
        )

    def test_units_and_origins_of_states(self, problem, prior, n):
        rng, model, ys = problem
        unit, origin = 10 ** rng.uniform(-4, 4, n), 1e3 * rng.normal(size=n)
        A, (b, Q) = model.transition_matrix, model.transition_noise
        C, (d, R) = model.observation_matrix, model.observation_noise
        squares, start = np.outer(unit, unit), model.initial_state_prior
        moved = model.copy(
            transition_matrix=unit[:, None] * A / unit,
            transition_noise=(unit * (b + origin - A @ origin), Q * squares),
            observation_matrix=C / unit,
            observation_noise=(d - C @ origin, R),
            initial_state_prior=prior or (unit * (start[0] + origin), start[1] * squares),
        )
        total, (mean, cov, means, covs, *ahead) = answers(moved, ys)
        total -= np.log(unit).sum() if prior else 0
        back = mean / unit - origin, cov / squares, means / unit - origin, covs / squares, *ahead
        assert_close((total, back), answers(model, ys), 1e-6)

    def test_an_output_that_mixes_the_others(self, problem, j):
        rng, model, ys = problem
        mix, (d, R) = np.vstack([np.eye(j), rng.normal(size=j)]), model.observation_noise
        wider = model.copy(
            observation_matrix=mix @ model.observation_matrix,
            observation_noise=(mix @ d, mix @ R @ mix.T),
        )
        total, moments = answers(wider, np.column_stack([ys, ys @ mix[-1]]))
        expected = answers(model, ys)
        assert_close((total, moments[:4]), (expected[0], expected[1][:4]), 1e-6)
