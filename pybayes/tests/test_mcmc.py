"""The sampler against posteriors computed on a grid, and its handling of bad input."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

import pybayes as pb
from pybayes import mcmc

YS = np.array([0.9, 1.7, np.nan, 2.2, 0.4, -0.8, -1.9, -0.6])
PRIOR = pb.ProdPdf([pb.UniPdf([-1], [1]), pb.GammaPdf(2, 0.5)])
SHORT = {"draws": 30, "warmup": 10, "chains": 2, "rng": 0}
DRAWS = 1500 if pb.COMPILED else 600  # the tolerances follow from the draws


def kalman(theta, start=None):
    start = start or pb.GaussPdf([0], [[1]])
    return pb.KalmanFilter(A=[[theta[0]]], C=[[1]], Q=[[theta[1]]], R=[[0.5]], state_pdf=start)


def particles(theta, rng=None, count=25):
    moves = pb.MLinGaussCPdf([[theta[1]]], [[theta[0]]], [0])
    sensor = pb.MLinGaussCPdf([[0.5]], [[1]], [0])
    return pb.ParticleFilter(count, pb.GaussPdf([0], [[1]]), moves, sensor, rng=rng)


def dense_log_likelihood(a, q):
    """The joint Gaussian of the observations, for arrays of parameters."""
    a, q = np.asarray(a)[..., None, None], np.asarray(q)[..., None, None]
    steps = np.arange(len(YS) + 1)
    lags = steps[1:, None] - steps
    weights = np.where(lags >= 0, a ** np.abs(lags), 0) * np.where(steps > 0, np.sqrt(q), 1)
    seen = ~np.isnan(YS)
    weights, y = weights[..., seen, :], YS[seen]
    cov = weights @ np.swapaxes(weights, -1, -2) + 0.5 * np.eye(len(y))
    return -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + np.linalg.inv(cov) @ y @ y)


@functools.cache
def grid():
    a, q = np.meshgrid(np.arange(-0.99, 1, 0.02), np.arange(0.025, 8, 0.05))
    weights = np.exp(dense_log_likelihood(a, q)) * q * np.exp(-2 * q)
    return a, q, weights / weights.sum()


def assert_mean(draws, expected, spread=None):
    """The draws' own spread stands in for the true one, unless that is given."""
    draws = draws.astype(float)
    error = (spread or draws.std()) / np.sqrt(mcmc.effective_sample_size(draws, "mean"))
    assert abs(draws.mean() - expected) < 4 * error


@pytest.mark.parametrize("make_filter", [kalman, particles])
def test_reproduces_the_posterior_on_a_grid(make_filter):
    out = mcmc.sample(make_filter, PRIOR, YS, draws=DRAWS, warmup=200, chains=2, rng=1)
    assert out.converged
    assert out.ess["theta"].min() > DRAWS / 6
    a, q, weights = grid()
    for statistic in (
        lambda a, q: a,
        lambda a, q: q,
        lambda a, q: a * a,
        lambda a, q: a * q,
        lambda a, q: a < 0,
        lambda a, q: q > 2,
    ):
        mean = (weights * statistic(a, q)).sum()
        spread = np.sqrt((weights * (statistic(a, q) - mean) ** 2).sum())
        assert_mean(statistic(*np.moveaxis(out.draws, 2, 0)), mean, spread)


def test_a_kalman_filter_gives_the_exact_likelihood():
    out = mcmc.sample(kalman, PRIOR, YS, **SHORT)
    expected = dense_log_likelihood(out.draws[..., 0], out.draws[..., 1])
    np.testing.assert_allclose(out.log_likelihoods, expected, rtol=1e-10)


def test_finds_a_narrow_correlated_posterior_from_a_wide_prior():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(10), 1e3 * (3 + rng.normal(size=10))])
    ys = X @ [5, -0.02] + 0.1 * rng.normal(size=10)

    def regression(theta):
        start = pb.GaussPdf([0], [[0]])
        return pb.KalmanFilter([[0]], None, [[0]], [theta], [[0]], [[0.01]], start)

    prior = pb.GaussPdf([0, 0], 100 * np.eye(2))
    out = mcmc.sample(regression, prior, ys, X, draws=400, warmup=300, chains=1, rng=0)
    cov = np.linalg.inv(X.T @ X / 0.01 + np.eye(2) / 100)
    assert out.converged
    for i, mean in enumerate(cov @ X.T @ ys / 0.01):
        assert_mean(out.draws[..., i], mean)
        assert_mean((out.draws[..., i] - mean) ** 2, cov[i, i])


class Triangle(pb.Pdf):
    """2 x on (0, 1), which cannot be sampled and does not tell its support."""

    def __init__(self):
        self._set_rv(1, None)

    def eval_log(self, x, cond=None):
        return np.log(2 * x[0]) if 0 < x[0] < 1 else -np.inf


@pytest.mark.parametrize(
    ("prior", "mean", "initial"),
    [
        (pb.TruncatedNormPdf(1, 4, b=1), 1 - 2 * np.sqrt(2 / np.pi), None),
        (pb.TruncatedNormPdf(1, 4, a=1), 1 + 2 * np.sqrt(2 / np.pi), None),
        (Triangle(), 2 / 3, 0.5),
    ],
)
def test_without_data_it_gives_the_prior_and_stays_in_its_support(prior, mean, initial):
    def make_filter(theta):
        assert prior.eval_log(theta) > -np.inf
        return kalman([1, 1])

    out = mcmc.sample(
        make_filter, prior, [], draws=DRAWS, warmup=100, chains=1, initial=initial, rng=0
    )
    assert_mean(out.draws[..., 0], mean)


@pytest.mark.parametrize("make_filter", [particles, lambda theta: particles(theta)])
def test_the_seed_alone_decides_the_draws(make_filter, monkeypatch):
    np.random.seed(5)
    monkeypatch.setattr("pybayes._core.jobs.Workers.worth_starting", lambda *_: True)
    monkeypatch.setattr("pybayes.mcmc._chains._STRETCH_SECONDS", 0.0)
    runs = [mcmc.sample(make_filter, PRIOR, YS, **SHORT)]
    monkeypatch.undo()
    with ThreadPoolExecutor(2) as pool:
        runs.append(mcmc.sample(make_filter, PRIOR, YS, executor=pool, **SHORT))
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "1")
    runs.append(mcmc.sample(make_filter, PRIOR, YS, **SHORT))
    for other in runs[1:]:
        np.testing.assert_array_equal(other.draws, runs[0].draws)
    assert not np.array_equal(*runs[0].draws)
    assert np.random.random() == np.random.RandomState(5).random()


def test_the_global_seed_repeats_a_run():
    runs = []
    for seed in (3, 3, 4):
        np.random.seed(seed)
        runs.append(mcmc.sample(kalman, PRIOR, YS, draws=9, warmup=0, chains=1).draws.tolist())
    assert runs[0] == runs[1] != runs[2]


def test_a_prior_state_shared_by_all_filters_is_left_alone():
    start = pb.GaussPdf([0], [[1]])
    out = mcmc.sample(lambda theta: kalman(theta, start), PRIOR, YS, **SHORT)
    np.testing.assert_array_equal(out.draws, mcmc.sample(kalman, PRIOR, YS, **SHORT).draws)
    assert start.mean() == 0


def test_a_fixed_seed_in_the_filter_is_warned_of():
    with pytest.warns(UserWarning, match="seeds every particle filter alike"):
        mcmc.sample(lambda theta: particles(theta, 7), PRIOR, YS, **SHORT)


def test_thinning_keeps_every_third_step():
    full = mcmc.sample(kalman, PRIOR, YS, **SHORT)
    thinned = mcmc.sample(kalman, PRIOR, YS, **{**SHORT, "draws": 10}, thin=3)
    np.testing.assert_array_equal(thinned.draws, full.draws[:, 2::3])
    moves = (np.diff(full.draws[..., 0]) != 0).sum(axis=1)
    assert set(np.rint(30 * thinned.acceptance_rate) - moves) <= {0, 1}


@pytest.mark.parametrize("warmup", range(9))
def test_any_warmup_will_do(warmup):
    out = mcmc.sample(kalman, PRIOR, YS, draws=2, warmup=warmup, chains=1, rng=0, initial=[0, 1])
    assert out.draws.shape == (1, 2, 2)
    assert "have not mixed" in out.summary()


def test_names_and_summaries():
    rv = pb.RV(pb.RVComp(1, "a"), pb.RVComp(1, "q"))
    calls = []
    named = pb.ProdPdf(PRIOR.factors, rv)
    out = mcmc.sample(kalman, named, YS, progress=lambda *call: calls.append(call), **SHORT)
    assert calls == sorted(calls)
    assert calls[-1] == (80, 80)
    out = pickle.loads(pickle.dumps(out))
    q = out.draws[..., 1]
    np.testing.assert_array_equal(out.params["q"], q)
    assert (out.mean["q"], out.stddev["q"]) == pytest.approx((q.mean(), q.std()))
    assert out.interval(0.5)["q"] == pytest.approx(np.quantile(q, [0.25, 0.75]))
    assert out.r_hat["q"] == mcmc.r_hat(q)
    renamed = mcmc.sample(kalman, named, YS, names=["x/a", "b"], **SHORT)
    assert list(renamed.to_dict()["posterior"]) == ["x.a", "b"]
    assert "theta[1]" in mcmc.sample(kalman, PRIOR, YS, **SHORT).summary()


def boxed(theta, rng):
    """Only a half-width above 2 can explain an observation of 2."""
    still = pb.MLinGaussCPdf([[0]], [[0]], [0])
    sensor = pb.AdditiveNoiseCPdf(None, pb.UniPdf(-theta, theta))
    return pb.ParticleFilter(3, pb.GaussPdf([0], [[1]]), still, sensor, rng=rng)


def test_a_collapsed_cloud_is_a_rejection():
    out = mcmc.sample(boxed, pb.UniPdf([0], [4]), [2], draws=600, warmup=200, chains=1, rng=0)
    assert out.draws.min() > 2
    assert_mean(out.draws[..., 0], 2 / np.log(2))
    with pytest.raises(ValueError, match="zero likelihood at all"):
        mcmc.sample(boxed, pb.UniPdf([0], [1]), [2], **SHORT)


def test_a_model_that_overflows_is_a_rejection():
    prior = pb.GaussPdf([700], [[100]])
    out = mcmc.sample(lambda theta: kalman([0, np.exp(theta[0])]), prior, [np.nan], **SHORT)
    assert 700 < out.draws.max() < 710


def test_an_error_names_the_parameters_and_the_step():
    def make_filter(theta):
        moves = pb.AdditiveNoiseCPdf(lambda x: x * np.nan, pb.GaussPdf([0], [[1]]))
        return pb.ParticleFilter(5, pb.GaussPdf([0], [[1]]), moves, moves)

    with pytest.raises(ValueError, match=r"with parameters \[0.5, 1.0\]: at step 0.*finite"):
        mcmc.sample(make_filter, PRIOR, YS, initial=[0.5, 1], **SHORT)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"make_filter": kalman([1, 1])}, TypeError, "make_filter must be a function"),
        ({"make_filter": lambda theta: None}, TypeError, "must return a Filter, got None"),
        ({"prior": pb.GammaCPdf(1)}, TypeError, "prior must be a Pdf"),
        ({"prior": Triangle()}, ValueError, "initial must be given"),
        ({"ys": [np.inf]}, ValueError, "ys must be finite"),
        ({"ys": np.ones((3, 2))}, ValueError, r"ys must have shape \(T, 1\)"),
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"chains": 1.5}, TypeError, "chains must be an integer"),
        ({"initial": [0]}, ValueError, r"initial must have shape \(2,\)"),
        ({"initial": [2, 1]}, ValueError, "inside the prior's support"),
        ({"names": ["a", "a"]}, ValueError, "2 different names"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        mcmc.sample(**{"make_filter": kalman, "prior": PRIOR, "ys": YS, **SHORT, **change})


@pytest.mark.parametrize("make_filter", [kalman, particles, lambda theta: particles(theta)])
def test_another_threads_global_stream_is_untouched(make_filter):
    np.random.seed(0)
    drawn = []
    with ThreadPoolExecutor(1) as pool:
        sampling = pool.submit(mcmc.sample, make_filter, PRIOR, YS, **{**SHORT, "chains": 1})
        while not wait([sampling], 1e-4).done:
            drawn.append(np.random.random())
        sampling.result()
    assert drawn == np.random.RandomState(0).random(len(drawn)).tolist()
