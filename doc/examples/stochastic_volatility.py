"""
A particle filter with unknown parameters
=========================================

The returns of a share are calm in some weeks and wild in others. A *stochastic volatility* model
says that a return is normal with variance ``exp(x)``, and that the hidden `x` wanders about a
mean::

    x[t] = mean + persistence * (x[t - 1] - mean) + scale * noise

The state enters through the variance, so no Kalman filter can follow it. Nor do we know the three
parameters. We will learn them, and the volatility, from 150 returns.
"""

# %%
# Simulated returns
# -----------------
# Simulated data let us hold the answer against the truth.

import matplotlib.pyplot as plt
import numpy as np

import pybayes as pb

TRUTH = {"mean": -1.0, "persistence": 0.9, "scale": 0.5}


def simulate(steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    mean, persistence, scale = TRUTH.values()
    xs = np.full(steps, mean)
    for t in range(1, steps):
        xs[t] = mean + persistence * (xs[t - 1] - mean) + scale * rng.normal()
    return xs, np.exp(xs / 2) * rng.normal(size=steps)


rng = np.random.default_rng(3)
xs, ys = simulate(150, rng)

# %%
# The filter, given the parameters
# --------------------------------
# A particle filter takes three densities: of the first state, of a state given the last, and of an
# observation given the state. With ``vectorized=True`` a function gets the whole cloud in one call.


def make_filter(theta: np.ndarray, rng: np.random.Generator) -> pb.ParticleFilter:
    mean, persistence, scale = theta
    start = pb.GaussPdf([mean], [[scale**2 / (1 - persistence**2)]])
    moves = pb.MLinGaussCPdf([[scale**2]], [[persistence]], [mean * (1 - persistence)])
    returns = pb.GaussCPdf(1, 1, lambda x: np.zeros(len(x)), np.exp, vectorized=True)
    return pb.ParticleFilter(100, start, moves, returns, rng=rng)


# %%
# The parameters
# --------------
# Each run of the filter gives an unbiased estimate of the likelihood. That is enough for a Markov
# chain to sample the exact posterior, however few particles there are. An R-hat near 1 says that
# the chains agree.

prior = pb.ProdPdf([pb.GaussPdf([0], [[4]]), pb.UniPdf([0], [1]), pb.GammaPdf(2, 0.25)])
size = 600 if pb.COMPILED else 100  # pure Python is slower, so it settles for rough histograms
posterior = pb.mcmc.sample(
    make_filter, prior, ys, names=list(TRUTH), chains=2, warmup=size // 2, draws=2 * size, rng=rng
)
print(posterior.summary())

figure, axes = plt.subplots(2, 3, figsize=(9, 4.5), layout="constrained")
for (name, draws), (histogram, trace) in zip(posterior.params.items(), axes.T, strict=True):
    histogram.hist(draws.ravel(), bins=30, density=True)
    histogram.axvline(TRUTH[name], color="k")
    histogram.set(title=name, yticks=[])
    trace.plot(draws.T, linewidth=0.5)
    trace.set(xlabel="draw")
figure.suptitle("Posteriors, with the truth in black, and the chains")

# %%
# The volatility
# --------------
# Smoothing under many draws, and not under one estimate, keeps the parameters' uncertainty.

thetas = rng.choice(posterior.draws.reshape(-1, 3), 15)
smoothed = [make_filter(theta, rng).smooth(ys) for theta in thetas]
means = np.array([out.means[:, 0] for out in smoothed])
centre = means.mean(axis=0)
spread = np.sqrt(means.var(axis=0) + np.mean([out.covs[:, 0, 0] for out in smoothed], axis=0))

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
low, high = np.exp((centre - 2 * spread) / 2), np.exp((centre + 2 * spread) / 2)
ax.plot(np.abs(ys), ".", color="0.6", markersize=4, label="size of the return")
ax.fill_between(range(len(ys)), low, high, alpha=0.25, linewidth=0, label="95% band")
ax.plot(np.exp(centre / 2), label="smoothed volatility")
ax.plot(np.exp(xs / 2), "k", linewidth=0.8, label="truth")
ax.set(xlabel="step", ylabel="volatility")
ax.legend()
plt.show()

# sphinx_gallery_thumbnail_number = 2
