"""Over many radar tracks, the normalised errors lie within their chi-square bounds."""

import numpy as np
import pytest
from scipy.stats import chi2

from pybayes import IMMFilter
from pybayes.tests import radar

SWITCH = np.array([[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize("make", [radar.extended, radar.unscented])
def test_errors_on_the_radar_are_as_large_as_claimed(make):
    rng, runs, scores = np.random.default_rng(2), 200, []
    for _ in range(runs):
        states, ys = radar.simulate(rng, [radar.A] * 30)
        tracker = make()
        out = tracker.smooth(ys)
        errors = states - out.means
        squares = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(out.covs), errors)
        scores.append([squares[0], squares[20], squares[-1], tracker.nis])
    low, high = chi2.interval(0.99, runs * np.array([4, 4, 4, 2]))
    assert (low < np.sum(scores, axis=0)).all()
    assert (np.sum(scores, axis=0) < high).all()


def test_errors_on_a_switching_target_are_as_large_as_claimed():
    rng, runs, total = np.random.default_rng(2), 200, 0
    motions = [radar.A, radar.turn(0.1)]
    for _ in range(runs):
        modes = [rng.integers(2)]
        for _ in range(25):
            modes.append(rng.choice(2, p=SWITCH[modes[-1]]))
        states, ys = radar.simulate(rng, [motions[k] for k in modes[1:]])
        imm = IMMFilter(
            [radar.extended(motions[0]), radar.unscented(motions[1])], SWITCH, [0.5, 0.5]
        )
        imm.run(ys)
        error = states[-1] - imm.P.mu
        total += error @ np.linalg.solve(imm.P.R, error)
    low, high = chi2.interval(0.99, 4 * runs)
    assert low < total < high
