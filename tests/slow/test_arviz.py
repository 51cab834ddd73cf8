"""The manual's way to hand draws to ArviZ."""

import numpy as np
import pytest

import pybayes as pb
from pybayes.tests.test_mcmc import PRIOR, YS, kalman

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def test_arviz_finds_the_same_draws_and_r_hat():
    import arviz

    out = pb.mcmc.sample(kalman, PRIOR, YS, names=["a", "q"], chains=2, draws=200, rng=0)
    data = out.to_arviz()
    np.testing.assert_array_equal(data.posterior["q"], out.params["q"])
    assert float(arviz.rhat(data)["a"]) == pytest.approx(out.r_hat["a"])
