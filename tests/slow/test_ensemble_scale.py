"""The ensemble filter on Lorenz-96, and on 100,000 states."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import pybayes as pb


def slope(x):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def lorenz(x):
    """A Runge-Kutta step of 0.05."""
    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))


def analysis_error(members, seed, **options):
    rng = np.random.default_rng(seed)
    states = [8 + rng.normal(size=40)]
    for _ in range(3000):
        states.append(lorenz(states[-1]))
    ensemble, truth = states[500] + rng.normal(size=(members, 40)), np.array(states[501:])
    enkf = pb.EnsembleKalmanFilter(
        lorenz, np.eye(40), np.zeros(40), np.ones(40), ensemble, vectorized=True, **options
    )
    means = enkf.run(truth + rng.normal(size=truth.shape)).means
    return np.sqrt(np.mean((means - truth)[200:] ** 2, axis=1)).mean()


@pytest.mark.parametrize("seed", range(2))
def test_lorenz_96_with_40_members(seed):
    assert analysis_error(40, seed, inflation=1.02) < 0.21


@pytest.mark.parametrize("seed", range(2))
def test_lorenz_96_with_10_members_needs_localization(seed):
    gaps = np.abs(np.arange(40) - np.arange(40)[:, None])
    distances = np.minimum(gaps, 40 - gaps)
    weights = np.exp(-0.5 * (distances / 4) ** 2) * (distances <= 12)
    assert analysis_error(10, seed, inflation=1.03, localization=weights) < 0.25
    assert analysis_error(10, seed, inflation=1.03) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("kind", ["global", "local"])
def test_100_000_states_fit_in_a_gigabyte(kind):
    printed = subprocess.check_output([sys.executable, __file__, kind])
    error, kilobytes = map(float, printed.split())
    assert error < 0.5  # it was 1 before the update
    assert kilobytes < 1e6


if __name__ == "__main__":
    n, rng = 100_000, np.random.default_rng(0)
    waves = np.sin(np.outer(np.arange(1, 21), np.linspace(0, np.pi, n))) / 10**0.5
    truth, ensemble = np.ones(20) @ waves, rng.normal(size=(50, 20)) @ waves
    weights = sparse.diags([1 - abs(k) / 6 for k in range(-5, 6)], range(-5, 6), (n, n))
    enkf = pb.EnsembleKalmanFilter(
        lambda x: x, lambda x: x, np.full(n, 1e-4), np.ones(n), ensemble, vectorized=True, rng=rng
    )
    enkf.localization = weights if sys.argv[1] == "local" else None
    means = enkf.run(truth + rng.normal(size=(2, n))).means
    with open("/proc/self/status") as status:
        peak = status.read().split("VmHWM:")[1].split()[0]
    print(np.sqrt(np.mean((means[-1] - truth) ** 2)), peak)
