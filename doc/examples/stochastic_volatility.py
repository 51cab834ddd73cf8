"""Stochastic volatility: learning three parameters by particle MCMC.

A return y is normal with variance exp(x), and x wanders about a mean:

    x[t] = mean + persistence * (x[t - 1] - mean) + scale * noise

The picture goes to stochastic_volatility.png.
"""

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


def make_filter(theta: np.ndarray, rng: np.random.Generator) -> pb.ParticleFilter:
    mean, persistence, scale = theta
    start = pb.GaussPdf([mean], [[scale**2 / (1 - persistence**2)]])
    moves = pb.MLinGaussCPdf([[scale**2]], [[persistence]], [mean * (1 - persistence)])
    returns = pb.GaussCPdf(1, 1, lambda x: np.zeros(len(x)), np.exp, vectorized=True)
    return pb.ParticleFilter(100, start, moves, returns, rng=rng)


rng = np.random.default_rng(3)
xs, ys = simulate(150, rng)
prior = pb.ProdPdf([pb.GaussPdf([0], [[4]]), pb.UniPdf([0], [1]), pb.GammaPdf(2, 0.25)])
size = 600 if pb.COMPILED else 100  # pure Python is slower, so it settles for rough histograms
posterior = pb.mcmc.sample(
    make_filter, prior, ys, names=list(TRUTH), chains=2, warmup=size // 2, draws=2 * size, rng=rng
)
print(posterior.summary())

# Smoothing under many draws, and not under one estimate, keeps the parameters' uncertainty.
thetas = rng.choice(posterior.draws.reshape(-1, 3), 15)
smoothed = [make_filter(theta, rng).smooth(ys) for theta in thetas]
means = np.array([out.means[:, 0] for out in smoothed])
centre = means.mean(axis=0)
spread = np.sqrt(means.var(axis=0) + np.mean([out.covs[:, 0, 0] for out in smoothed], axis=0))

layout = [["series"] * 3, list(TRUTH), [f"{name} trace" for name in TRUTH]]
figure, axes = plt.subplot_mosaic(
    layout, figsize=(10, 7), height_ratios=[2, 1, 1], layout="constrained"
)
top = axes["series"]
low, high = np.exp((centre - 2 * spread) / 2), np.exp((centre + 2 * spread) / 2)
top.plot(np.abs(ys), ".", color="0.6", markersize=4, label="size of the return")
top.fill_between(range(len(ys)), low, high, alpha=0.25, linewidth=0, label="95% band")
top.plot(np.exp(centre / 2), label="smoothed volatility")
top.plot(np.exp(xs / 2), "k", linewidth=0.8, label="truth")
top.set(title="Stochastic volatility by particle MCMC", xlabel="step", ylabel="volatility")
top.legend()
for name, draws in posterior.params.items():
    axes[name].hist(draws.ravel(), bins=30, density=True)
    axes[name].axvline(TRUTH[name], color="k")
    axes[name].set(xlabel=name, yticks=[])
    axes[f"{name} trace"].plot(draws.T, linewidth=0.5)
    axes[f"{name} trace"].set(xlabel="draw", ylabel=name)
axes["mean"].set_ylabel("posterior")
figure.savefig("stochastic_volatility.png", dpi=110)
