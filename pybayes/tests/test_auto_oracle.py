"""`Auto`'s filters and smoother give what the dense joint Gaussian of its members gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pybayes import sts

T, H = 30, 5
# Periods, and the harmonics of each: every season, a fraction, and two that share harmonics.
LAYOUTS = {"none": {}, "whole": {4: [1, 2]}, "two": {3: [1], 6: [1, 3]}, "part": {5.5: [1, 2]}}


def kernels(point, harmonics, X):
    """The covariance of each component over all steps, from its definition, and the noise."""
    t, size, share = np.arange(T + H), np.exp(point), special.expit(point)
    lag, earlier, before = abs(t[:, None] - t), np.minimum.outer(t, t), np.tri(len(t), k=-1)
    slopes = size[1] * np.exp(-lag / size[4]) + size[2] * np.exp(-lag / size[5])
    parts = {"trend": share[0] * earlier + before @ slopes @ before.T}
    for at, (period, orders) in zip((7, 11), harmonics.items(), strict=False):
        k = np.array(orders, float)
        waves = np.cos(2 * np.pi * lag[..., None] * k / period) * np.where(2 * k == period, 1, 2)
        shape, shocks = [waves @ k**-a / (k**-a).sum() for a in 2.5 * share[at + 2 : at + 4]]
        drift = size[at + 1] / (0.1 + 1 / size[at])
        parts[f"seasonal_{period:g}"] = size[at] * shape + drift * earlier * shocks
    if X is not None:
        parts["regression"] = size[-1] * X @ X.T
    phi = 0.99 * share[6]
    parts["autoregressive"] = size[3] * phi**lag / (1 - phi**2)
    return parts, 1 - share[0]


def condition(own, total, z, given, level):
    """The moments of a part, given some of z; `level` is its share of the diffuse constant."""
    inverse = np.linalg.inv(total[np.ix_(given, given)])
    gain, information = own[:, given] @ inverse, inverse.sum()
    left = level - gain.sum(1)
    mean = gain @ z[given] + left * (inverse @ z[given]).sum() / information
    return mean, own - gain @ own[given] + np.outer(left, left) / information


class Dense:
    def __init__(self, layout):
        rng, harmonics = np.random.default_rng(1), LAYOUTS[layout]
        X = rng.normal(5, 2, (T + H, 2)) if layout in ("none", "two") else None
        y = 40 + rng.normal(0.5, 1, T).cumsum() + 3 * np.cos(np.arange(T) * np.pi / 2)
        y[[0, 7, 8, T - 1]] = np.nan
        self.fit, self.seen = sts.Auto(list(harmonics)).fit(y, X), np.flatnonzero(y == y)
        assert not len(self.fit.outliers)
        if X is not None:
            self.X = X = (X - X[self.seen].mean(0)) / X[self.seen].std(0)
        self.ensemble = self.fit._history.ensemble
        self.unit, self.power = self.ensemble.transform.unit, self.fit.transform
        self.z = special.boxcox(y / self.unit, self.power)
        self.members = [kernels(point, harmonics, X) for point in self.ensemble.points]
        self.totals = [sum(parts.values()) + r * np.eye(T + H) for parts, r in self.members]

    def back(self, z):
        return self.unit * special.inv_boxcox(z, self.power)

    def law(self, mean, variance):
        freedom = self.ensemble.calibration.freedom
        return stats.t(freedom, mean, np.sqrt(variance / stats.t(freedom).var()))

    def each(self, name=None, given=None):
        given = self.seen if given is None else given
        for (parts, _), total in zip(self.members, self.totals, strict=True):
            own = total if name is None else parts[name]
            yield condition(own, total, self.z, given, name in (None, "trend"))

    def pooled(self, name=None, given=None):
        means, covs = map(np.array, zip(*self.each(name, given), strict=True))
        variances = covs.diagonal(0, 1, 2) * self.ensemble.variances[:, None]
        mean = self.ensemble.weights @ means
        return mean, self.ensemble.weights @ (variances + (means - mean) ** 2)


@pytest.fixture(scope="module", params=LAYOUTS)
def dense(request):
    return Dense(request.param)


def test_forecast(dense):
    ahead, (mean, variance) = dense.fit.forecast(H), dense.pooled()
    law = dense.law(mean[T:], dense.ensemble.calibration.widened(variance[T:]))
    assert_allclose(ahead.mean, dense.back(mean[T:]), rtol=1e-8)
    assert_allclose(ahead.interval(0.8), dense.back(law.interval(0.8)), rtol=1e-8)
    values, step = ahead.quantile(0.7), 1e-4
    ends = [law.cdf(special.boxcox((values + s) / dense.unit, dense.power)) for s in (-step, step)]
    assert_allclose(ahead._log_density(values), np.log((ends[1] - ends[0]) / 2 / step), atol=1e-6)


def test_components_add_up_in_order(dense):
    past, ahead, z, y = dense.fit.decompose(), dense.fit.forecast(H).decompose(), 0, 0
    assert list(past) == list(dense.members[0][0])
    for name in past:
        mean, variance = dense.pooled(name)
        z, y = z + mean, y + np.append(past[name].mean, ahead[name].mean)
        assert_allclose(y, dense.back(z), rtol=1e-8)
        slope = dense.unit * (y / dense.unit) ** (1 - dense.power)
        assert_allclose(
            np.append(past[name].variance, ahead[name].variance), variance * slope**2, 1e-6
        )


def test_gaps_and_one_step_predictions(dense):
    gaps, (mean, variance) = [0, 7, 8, T - 1], dense.pooled()
    high = dense.law(mean[gaps], variance[gaps]).ppf(0.9)
    filled = dense.fit.impute()
    assert_allclose(filled.quantile(0.9)[gaps], dense.back(high), rtol=1e-8)
    np.testing.assert_array_equal(filled.quantile(0.9)[dense.seen], dense.fit.y[dense.seen])
    mean, variance = dense.pooled(given=dense.seen[dense.seen < 20])
    assert_allclose(dense.fit.one_step_predictions().mean[20], dense.back(mean[20]), rtol=1e-8)
    assert_allclose(dense.fit.residuals()[20], (dense.z[20] - mean[20]) / variance[20] ** 0.5, 1e-6)


def test_log_likelihood(dense):
    """That of the differences, at the best scale, with the transform's Jacobian."""
    seen, each = dense.seen, []
    D = np.diff(np.eye(T + H)[seen], axis=0)
    for total in dense.totals:
        cov, changes = D @ total @ D.T, np.diff(dense.z[seen])
        scale = changes @ np.linalg.solve(cov, changes) / len(changes)
        each.append(stats.multivariate_normal(cov=scale * cov).logpdf(changes))
    y = dense.fit.y[seen[1:]]
    jacobian = ((dense.power - 1) * np.log(y / dense.unit) - np.log(dense.unit)).sum()
    assert_allclose(dense.fit.log_likelihood, dense.ensemble.weights @ each + jacobian, rtol=1e-8)


def test_paths_have_the_intervals_and_the_members_correlations(dense):
    ahead = dense.fit.forecast(H)
    paths = ahead.sample(20_000, rng=0)
    for probability in (0.025, 0.5, 0.9):
        assert_allclose((paths < ahead.quantile(probability)).mean(0), probability, atol=0.012)
    correlations = [cov[T, -1] / np.sqrt(cov[T, T] * cov[-1, -1]) for _, cov in dense.each()]
    # Sheppard's formula: the chance that two errors have one sign.
    expected = dense.ensemble.weights @ (0.5 + np.arcsin(correlations) / np.pi)
    above = paths > ahead.mean
    assert_allclose((above[:, 0] == above[:, -1]).mean(), expected, atol=0.012)
