"""A tour on real data: ``python -m pybayes.demo [folder for the pictures]``."""

from __future__ import annotations

import argparse
import importlib.util
import textwrap
import time
from pathlib import Path
from typing import Any

import numpy as np

import pybayes
from pybayes import datasets, plot, sts

# The Nile as a random walk seen through noise, with the variances of Durbin and Koopman's fit.
LEVEL_VARIANCE, NOISE_VARIANCE = 1469.1, 15099.0
PARTICLES = 10_000
HELD_OUT = 104  # weeks


def nile_prior() -> pybayes.GaussPdf:
    return pybayes.GaussPdf([1000.0], [[1e5]])


def kalman_filter() -> pybayes.KalmanFilter:
    return pybayes.KalmanFilter(
        A=[[1.0]], C=[[1.0]], Q=[[LEVEL_VARIANCE]], R=[[NOISE_VARIANCE]], state_pdf=nile_prior()
    )


def particle_filter() -> pybayes.ParticleFilter:
    walk = pybayes.MLinGaussCPdf([[LEVEL_VARIANCE]], [[1.0]], [0.0])
    noise = pybayes.MLinGaussCPdf([[NOISE_VARIANCE]], [[1.0]], [0.0])
    return pybayes.ParticleFilter(PARTICLES, nile_prior(), walk, noise, rng=0)


def marginalized_filter() -> pybayes.MarginalizedParticleFilter:
    """The same walk, but the noise variance is unknown and drifts: it is what is sampled."""
    variance = pybayes.LogNormPdf([np.log(NOISE_VARIANCE)], [[0.25]])
    return pybayes.MarginalizedParticleFilter(
        PARTICLES,
        pybayes.ProdPdf([nile_prior(), variance]),
        pybayes.GammaCPdf(0.05),
        {"A": [[1.0]], "C": [[1.0]], "Q": [[LEVEL_VARIANCE]]},
        kalman_params=lambda variances: {"R": variances[:, 0]},
        rng=0,
    )


def smooth_the_nile() -> pybayes.Estimates:
    years, flow, credit = datasets.nile()
    smoothed = kalman_filter().smooth(flow)
    print(f"\nThe Nile, smoothed by a Kalman filter. Data: {credit}")
    print(f"  log-likelihood {smoothed.log_likelihoods.sum():.7f}")
    for t in (0, -1):
        level, variance = smoothed.means[t, 0], smoothed.covs[t, 0, 0]
        print(f"  {years[t]}: level {level:.6f}, variance {variance:.6f}")
    return smoothed


def compare_filters() -> dict[str, pybayes.Estimates]:
    flow = datasets.nile().values
    filters = {
        "Kalman": kalman_filter(),
        "particle": particle_filter(),
        "marginalized": marginalized_filter(),
    }
    print(f"\nThree filters, with {PARTICLES:,} particles; the last also learns the noise variance")
    print(f"  {'':14}{'log-likelihood':>14}{'level in 1970':>18}{'time':>12}")
    results = {}
    for name, estimator in filters.items():
        start = time.perf_counter()
        results[name] = out = estimator.run(flow)
        milliseconds = 1000 * (time.perf_counter() - start)
        level = f"{out.means[-1, 0]:.1f} +- {np.sqrt(out.covs[-1, 0, 0]):.1f}"
        print(f"  {name:14}{out.log_likelihoods.sum():14.2f}{level:>18}{milliseconds:9.1f} ms")
    return results


def forecast_co2() -> tuple[sts.Fit, sts.Forecast, Any]:
    data = datasets.co2()
    y = data.to_pandas().rename("CO2, ppm") if installed("pandas") else data.values
    year = sts.SmoothSeasonal(period=365.25 / 7, frequency_multipliers=[1, 2, 3, 4])
    print(f"\nCO2 at Mauna Loa, with the last {HELD_OUT} weeks held out. Data: {data.credit}")
    start = time.perf_counter()
    fit = (sts.LocalLinearTrend() + year).fit(y[:-HELD_OUT])
    print(f"  fitted in {time.perf_counter() - start:.2f} s\n")
    print(textwrap.indent(fit.summary(), "  "))

    ahead, actual = fit.forecast(HELD_OUT), data.values[-HELD_OUT:]
    low, high = ahead.interval(0.95)
    print(f"\n  mean absolute error of the forecast {np.mean(np.abs(ahead.mean - actual)):.2f} ppm")
    print(
        f"  its 95% intervals cover {np.mean((low <= actual) & (actual <= high)):.0%} of the weeks"
    )
    return fit, ahead, actual


def draw_nile(smoothed: pybayes.Estimates, filtered: dict[str, pybayes.Estimates]) -> Any:
    from matplotlib import pyplot

    years, flow, _ = datasets.nile()
    _, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(9, 6.5), layout="constrained")
    plot.estimates(smoothed, years, observed=flow, label="smoothed", ax=top)
    for name, out in filtered.items():
        plot.estimates(out, years, label=f"{name} filter", ax=bottom)
    top.set_title("The flow of the Nile at Aswan, with 95% bands", loc="left")
    return top


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m pybayes.demo", description="A tour on real data."
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for the pictures")
    folder = parser.parse_args().folder

    pybayes.show_config()
    smoothed, filtered = smooth_the_nile(), compare_filters()
    fit, ahead, actual = forecast_co2()
    if not installed("matplotlib"):
        print("\nInstall matplotlib to get pictures too.")
        return

    import matplotlib

    matplotlib.use("agg")
    pictures = {
        "nile.png": draw_nile(smoothed, filtered),
        "co2_forecast.png": plot.forecast(fit, ahead, actual=actual, history=3 * HELD_OUT),
        "co2_components.png": plot.components(fit, ahead)[0],
    }
    folder.mkdir(parents=True, exist_ok=True)
    print()
    for name, ax in pictures.items():
        ax.figure.savefig(folder / name, dpi=110)
        print(f"Saved {(folder / name).resolve()}")


if __name__ == "__main__":
    main()
