"""R-hat and the effective sample size, against ArviZ's stored results and closed forms."""

import numpy as np
import pytest

from pybayes.mcmc import effective_sample_size, r_hat


def autoregression(seed, shape, rho):
    x = np.random.RandomState(seed).standard_normal(shape)
    for t in range(1, shape[1]):
        x[:, t] += rho * x[:, t - 1]
    return x


CHAINS = {
    "sticky": autoregression(0, (4, 500), 0.9),
    "antithetic": autoregression(1, (2, 301), -0.5),
    "apart": autoregression(2, (3, 200), 0.3) + np.array([[0], [0], [1]]),
    "wider": autoregression(3, (2, 400), 0) * [[1], [3]],
    "ties": np.round(np.exp(autoregression(4, (4, 100), 0.6))),
    "short": autoregression(5, (2, 8), 0.2),
}
# From ArviZ 0.23.4: rhat, and ess by the methods bulk, tail and mean.
ARVIZ = {
    "sticky": [1.06382739, 91.7425204, 222.738126, 90.4499923],
    "antithetic": [1.00346639, 1666.89075, 667.843844, 1666.89075],
    "apart": [1.08163714, 40.9210127, 543.40622, 41.8538707],
    "wider": [1.20371292, 839.632977, 83.1594206, 841.984325],
    "ties": [1.01955207, 116.373672, 189.969415, 151.740631],
    "short": [1.07710049, 19.2659197, 19.2659197, 19.2659197],
}


@pytest.mark.parametrize("name", CHAINS)
def test_agrees_with_arviz(name):
    sizes = [effective_sample_size(CHAINS[name], kind) for kind in ("bulk", "tail", "mean")]
    assert [r_hat(CHAINS[name]), *sizes] == pytest.approx(ARVIZ[name], rel=1e-8)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_an_autoregression_is_worth_a_known_share(unit):
    x = unit * autoregression(6, (4, 5000), 0.5)
    assert effective_sample_size(x, "mean") == pytest.approx(x.size / 3, rel=0.1)


def test_each_quantity_is_judged_alone():
    x = CHAINS["sticky"]
    stuck = np.arange(4.0)[:, None] + 0 * x
    together = np.stack([x, stuck, 0 * x], axis=-1)
    np.testing.assert_array_equal(r_hat(together), [r_hat(x), np.inf, np.nan])
    assert effective_sample_size(together)[1] < 10


def test_bad_input():
    assert np.isnan(r_hat([[1, 2, 3]]))
    with pytest.raises(ValueError, match=r"shape \(chain, draw, ...\), got \(5,\)"):
        r_hat(np.ones(5))
    with pytest.raises(ValueError, match="draws must be finite"):
        r_hat([[1, 2, np.nan, 4]])
    with pytest.raises(ValueError, match="kind must be"):
        effective_sample_size(CHAINS["short"], "median")
