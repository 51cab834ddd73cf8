"""Posteriors of structural models, against grids, closed forms and simulated truth."""

import pickle

import numpy as np
import pytest
from scipy.special import ndtr

import pybayes as pb
from pybayes import mcmc, sts
from pybayes.sts.fitting.parameter import Guess
from pybayes.sts.sampling.priors import Prior

SHORT = {"draws": 20, "warmup": 20, "chains": 1, "rng": 0}
DRAWS = 700 if pb.COMPILED else 250  # the tolerances follow from the draws
Y = np.array([1.2, 0.3, 2.1, 3.3, np.nan, 2.4, 4.9, 5.6, 4.1, 6.0])


def assert_mean(draws, expected):
    draws = draws.astype(float)
    error = draws.std() / np.sqrt(mcmc.effective_sample_size(draws, "mean"))
    assert abs(draws.mean() - expected) < 4 * error


def local_level(noise, level, y):
    """From the dense Gaussian of y less its first value: the log-likelihood, and the next value."""
    t = np.append(np.flatnonzero(y == y), len(y))[1:]
    cov = level[..., None, None] ** 2 * np.minimum.outer(t, t)
    cov = cov + noise[..., None, None] ** 2 * (1 + np.eye(len(t)))
    changes, inverse = y[t[:-1]] - y[0], np.linalg.inv(cov[..., :-1, :-1])
    gain = (cov[..., -1:, :-1] @ inverse)[..., 0, :]
    total = 0.5 * (np.linalg.slogdet(inverse)[1] - inverse @ changes @ changes)
    variance = cov[..., -1, -1] - (gain * cov[..., -1, :-1]).sum(-1)
    return total - 0.5 * len(t) * np.log(2 * np.pi), y[0] + gain @ changes, np.sqrt(variance)


def test_a_local_level_and_its_forecast_match_a_grid():
    priors = {"LocalLevel/level_scale": pb.GammaPdf(2, 0.5)}
    out = sts.LocalLevel().sample_posterior(
        Y, priors=priors, draws=DRAWS, warmup=100, chains=2, rng=0
    )
    noise, level = np.meshgrid(*[np.arange(0.025, 6, 0.05)] * 2)
    total, mean, stddev = local_level(noise, level, Y)
    unit = np.diff(Y[Y == Y]).std()
    weights = np.exp(total) * level * np.exp(-2 * level) * (1 + (noise / unit) ** 2 / 4) ** -2.5
    weights /= weights.sum()
    for draws, values in zip(out.params.values(), (noise, level), strict=True):
        assert_mean(draws, (weights * values).sum())
        assert_mean(draws**2, (weights * values**2).sum())

    total, means, stddevs = local_level(*out.params.values(), Y)
    np.testing.assert_allclose(out.log_likelihoods, total)
    ahead = out.forecast(1)
    low, high = ahead.interval(0.9)
    inside = weights * (ndtr((high - mean) / stddev) - ndtr((low - mean) / stddev))
    assert inside.sum() == pytest.approx(0.9, abs=0.02)
    ahead, means, stddevs = (
        out.forecast(1, num_draws=2),
        means[:, DRAWS // 2],
        stddevs[:, DRAWS // 2],
    )
    assert ahead.variance[0] == pytest.approx((stddevs**2).mean() + means.var())
    for end, share in zip(ahead.interval(0.9), (0.05, 0.95), strict=True):
        assert ndtr((end - means) / stddevs).mean() == pytest.approx(share)


def test_gaussian_weights_have_their_closed_form():
    rng = np.random.default_rng(0)
    X = 3 + rng.normal(size=(12, 2))
    prior = pb.GaussPdf([1, -1], [[0.5, 0.2], [0.2, 0.3]])
    trend = sts.SemiLocalLinearTrend(
        level_scale=0.5, slope_mean=0.4, slope_scale=0, autoregressive_coef=0
    )
    model = sts.Sum([trend, sts.LinearRegression(X, name="x")], observation_noise_scale=0.8)
    out = model.sample_posterior(Y, priors={"x/weights": prior}, warmup=0, chains=1, rng=0)
    t = np.flatnonzero(Y == Y)[1:]
    inverse = np.linalg.inv(0.25 * np.minimum.outer(t, t) + 0.64 * (1 + np.eye(len(t))))
    Z, precision = X[t] - X[0], np.linalg.inv(prior.covariance())
    cov = np.linalg.inv(precision + Z.T @ inverse @ Z)
    mean = cov @ (precision @ prior.mean() + Z.T @ inverse @ (Y[t] - Y[0] - 0.4 * t))
    errors = out.params["x/weights"] - mean
    for i, j in (0, 0), (0, 1), (1, 1):
        assert_mean(errors[..., i], 0)
        assert_mean(errors[..., i] * errors[..., j], cov[i, j])
    fixed = sts.LinearRegression(X, weights=out.draws[0, 500])
    fit = sts.Sum([trend, fixed], observation_noise_scale=0.8).fit(Y)
    assert out.log_likelihoods[0, 500] == pytest.approx(fit.log_likelihood)
    np.testing.assert_allclose(out.forecast(2, num_draws=1).mean, fit.forecast(2).mean)
    np.testing.assert_allclose(out.impute(num_draws=1).mean, fit.impute().mean)
    pairs = zip(out.decompose(num_draws=1).values(), fit.decompose().values(), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.mean, theirs.mean)


def test_the_horseshoe_matches_its_integral():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(12, 2))
    y = X @ [0.7, 0] + rng.normal(size=12)
    model = sts.Sum([sts.SparseLinearRegression(X, 0.3, name="x")], 0.0, 1.0)
    out = model.sample_posterior(y, draws=DRAWS, warmup=20, chains=2, rng=0)
    # Equal steps in the arctangent of a half-Cauchy scale have equal prior mass.
    line = np.tan((np.arange(40) + 0.5) * np.pi / 80)
    tau, *local = np.meshgrid(0.3 * line, line, line)
    variances = (tau[..., None] * np.stack(local, -1) * np.diff(y).std() / X.std(axis=0)) ** 2
    cov = np.linalg.inv(X.T @ X + np.eye(2) / variances[..., None])
    mean = cov @ (X.T @ y)
    weights = np.sqrt(np.linalg.det(cov) / variances.prod(-1)) * np.exp(mean @ (X.T @ y) / 2)
    weights /= weights.sum()
    assert_mean(np.arctan(out.params["x/global_scale"]), (weights * np.arctan(tau)).sum())
    for i, draws in enumerate(np.moveaxis(out.params["x/weights"], 2, 0)):
        assert_mean(draws, (weights * mean[..., i]).sum())
        assert_mean(draws**2, (weights * (cov[..., i, i] + mean[..., i] ** 2)).sum())


def test_the_horseshoe_finds_3_regressors_among_30():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(70, 30)), np.zeros(30)
    truth[[2, 11, 25]] = 1.5, -1, 0.7
    y = 0.2 * rng.normal(size=70).cumsum() + X @ truth + 0.4 * rng.normal(size=70)
    model = sts.LocalLevel() + sts.SparseLinearRegression(X, name="x")
    out = model.sample_posterior(y, draws=DRAWS, warmup=100, chains=1 + pb.COMPILED, rng=0)
    assert mcmc.effective_sample_size(out.draws).min() > out.log_likelihoods.size / 10
    assert out.converged or not pb.COMPILED  # one short chain cannot show it
    low, high = out.interval(0.99)["x/weights"]
    assert np.flatnonzero(low * high > 0).tolist() == [2, 11, 25]
    assert ((low < truth) & (truth < high)).all()
    assert np.abs(out.mean["x/weights"][truth == 0]).max() < 0.1
    with pytest.raises(TypeError, match="use sample_posterior"):
        model.fit(y)


def test_an_offset_beside_more_regressors_than_steps_far_from_zero():
    rng = np.random.default_rng(0)
    X = 1000 + rng.normal(size=(23, 30))
    y = 50 + 3 * X[:, 4] + 0.2 * rng.normal(size=23)
    out = sts.SparseLinearRegression(X[:20]).sample_posterior(
        y[:20], draws=100, warmup=100, chains=1, rng=0
    )
    assert "constant_offset" in out.params
    ahead = out.forecast(3, X[20:], num_draws=50)
    assert (np.abs(ahead.mean - y[20:]) < 3 * ahead.stddev).all()
    assert ahead.stddev.max() < 0.6
    paths = ahead.sample(4000, rng=0)
    np.testing.assert_allclose(paths.std(axis=0), ahead.stddev, rtol=0.07)
    np.testing.assert_allclose(paths.mean(axis=0), ahead.mean, atol=0.04)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_default_priors_follow_the_units(factor):
    X = np.random.default_rng(0).normal(size=(10, 3))
    one, other = [
        (sts.LocalLevel() + sts.SparseLinearRegression(X * a)).sample_posterior(y, **SHORT).draws
        for a, y in ((1, Y), (7, factor * (Y + 50)))
    ]
    np.testing.assert_allclose(other / ([factor] * 2 + [factor / 7] * 3 + [1]), one, rtol=1e-3)


@pytest.mark.parametrize("kind", ["stationary", "invertible"])
def test_a_prior_on_lag_coefficients_has_the_right_jacobian(kind):
    pdf = pb.GaussPdf(np.zeros(4), np.eye(4))
    prior = Prior(sts.Parameter("a", kind, (4,)), Guess(np.zeros(4)), pdf)
    point = np.array([0.3, -1.1, 0.8, 0.5])
    value, total = prior.at(point)
    slopes = [prior.at(point + h)[0] - prior.at(point - h)[0] for h in 1e-6 * np.eye(4)]
    assert total == pytest.approx(
        pdf.eval_log(value) + np.linalg.slogdet(np.array(slopes) / 2e-6)[1]
    )


def test_every_kind_of_parameter_of_a_users_component():
    class Mine(sts.StructuralTimeSeries):
        def make_state_space_model(self, num_timesteps, param_vals):
            return sts.LocalLevelStateSpaceModel(num_timesteps, 1.0)

    kinds = "positive", "fraction", "stationary", "real"
    model = sts.Sum([Mine([sts.Parameter(kind, kind) for kind in kinds])], 0.0, 1.0)
    out = model.sample_posterior(Y[:2], draws=DRAWS, warmup=200, chains=1, rng=0)
    positive, fraction, stationary, real = out.params.values()  # the data say nothing of them
    assert_mean(np.log(positive) ** 2, 4)
    assert_mean(fraction**2, 1 / 3)
    assert_mean(stationary**2, 1 / 3)
    assert_mean(np.abs(real), 10)


def test_pandas_in_and_out():
    pd = pytest.importorskip("pandas")
    index = pd.period_range("2020-01", periods=12, freq="M")
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), index, ["rain", "sun"])
    model = sts.AutoregressiveIntegratedMovingAverage(2, 1) + sts.SparseLinearRegression(X)
    out = model.sample_posterior(pd.Series(Y, index[:10]).dropna(), **SHORT)
    out = pickle.loads(pickle.dumps(out))
    ahead = out.forecast(2)
    assert list(ahead.to_frame().index) == list(ahead.sample(3, rng=0).index) == list(index[10:])
    total = sum(part.mean for part in ahead.decompose().values()) + out.mean["constant_offset"]
    np.testing.assert_allclose(total, ahead.mean)
    assert "weights[sun]" in out.summary()
    with pytest.raises(ValueError, match="no value at 2021-01"):
        out.forecast(3)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"level": pb.GammaPdf(1, 1)}, ValueError, "priors has 'level', but the free"),
        ({"observation_noise_scale": 1.0}, TypeError, "must be a Pdf"),
        ({"observation_noise_scale": pb.UniPdf([0, 0], [1, 1])}, ValueError, "must have shape 1"),
        ({"observation_noise_scale": pb.UniPdf([-2], [-1])}, ValueError, "allow no value"),
        ({"LinearRegression/weights": pb.UniPdf([0], [1])}, TypeError, "must be a GaussPdf"),
        ([], TypeError, "priors must map"),
    ],
)
def test_bad_priors(priors, error, message):
    with pytest.raises(error, match=message):
        sts.LinearRegression(np.arange(10)).sample_posterior(Y, priors=priors, **SHORT)


def test_nothing_to_sample():
    with pytest.raises(ValueError, match="nothing to sample"):
        sts.Sum([sts.LocalLevel(level_scale=1)], None, 1).sample_posterior(Y)


@pytest.mark.skipif(not pb.COMPILED, reason="6,000 sweeps take minutes in NumPy")
@pytest.mark.parametrize("seed", [0, 1])
def test_the_defaults_converge_on_six_years_of_months(seed):
    # Accidental deaths in the USA, 1973 to 1978 (Brockwell and Davis).
    deaths = """
        9007 8106 8928 9137 10017 10826 11317 10744 9713 9938 9161 8927 7750 6981 8038 8422 8714
        9512 10120 9823 8743 9129 8710 8680 8162 7306 8124 7870 9387 9556 10093 9620 8285 8466 8160
        8034 7717 7461 7767 7925 8623 8945 10078 9179 8037 8488 7874 8647 7792 6957 7726 8106 8890
        9299 10625 9302 8314 8850 8265 8796 7836 6892 7791 8192 9115 9434 10484 9827 9110 9070 8633
        9240
    """
    model = sts.LocalLinearTrend() + sts.Seasonal(12)
    assert model.sample_posterior(np.array(deaths.split(), float), rng=seed).converged
