"""Pictures of forecasts, components, residuals and filters' estimates.

Each function draws on the matplotlib axes that it is given, or on a new figure, and returns the
axes. matplotlib is imported only when one is called.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
from pybayes.statespace.results import half_width
from pybayes.sts.fitting.diagnostics import autocorrelations
from pybayes.sts.series import values_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pybayes.sts import AutoFit, Fit, Forecast, Posterior

__all__ = ["components", "estimates", "forecast", "residuals"]

_DATA_COLOUR, _PAST_COLOUR, _AHEAD_COLOUR = "0.25", "C0", "C1"


def forecast(
    fit: Fit | AutoFit | Posterior,
    ahead: Forecast | int,
    *,
    actual: ArrayLike | None = None,
    history: int | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Draw a series and the fan of its forecast.

    Parameters
    ----------
    fit : sts.Fit, sts.AutoFit or sts.Posterior
    ahead : sts.Forecast or int
        The result of ``fit.forecast``, or the number of steps to forecast.
    actual : array_like, pandas.Series or table, optional
        What really happened, drawn as dots. It is matched by label if it has any, and may cover
        only part of the forecast.
    history : int, optional
        How many of the latest observations to show; all by default.
    levels : sequence of float
        The probability of each band.
    ax : matplotlib.axes.Axes, optional
    """
    ahead = _as_forecast(fit, ahead)
    times, y = _positions(ahead.index), fit.y
    bands = [(level, *ahead.interval(level)) for level in sorted(levels, reverse=True)]
    if actual is not None:
        actual = values_at(actual, ahead._timeline, ahead.first_step, len(ahead), "actual")
    shown = slice(None if history is None else -arrays.as_count(history, 1, "history"), None)

    ax = _axes(ax, 1, 1)[0]
    _draw_data(ax, _times_of(y)[shown], np.asarray(y)[shown], "observed")
    for depth, (level, low, high) in enumerate(bands):
        opacity = 0.18 + 0.12 * depth / max(len(bands) - 1, 1)
        _draw_band(ax, times, low, high, _AHEAD_COLOUR, opacity, f"{100 * level:g}% interval")
    marker = "o" if len(times) == 1 else ""
    ax.plot(times, np.asarray(ahead.mean), color=_AHEAD_COLOUR, marker=marker, label="forecast")
    if actual is not None:
        ax.plot(times, actual, ".", color=_DATA_COLOUR, markersize=3, label="actual")
    if getattr(y, "name", None) is not None:
        ax.set_ylabel(str(y.name), parse_math=False)
    _set_time_ticks(ax, times)
    ax.legend(frameon=False, fontsize="small")
    return ax


def components(
    fit: Fit | AutoFit | Posterior,
    ahead: Forecast | int | None = None,
    *,
    level: float = 0.95,
    axes: Any = None,
) -> Any:
    """Draw each component's part of the series, given all the data, on axes of its own.

    Parameters
    ----------
    fit : sts.Fit or sts.AutoFit
    ahead : sts.Forecast or int, optional
        A forecast, or a number of steps, by which to continue each component.
    level : float
        The probability of the bands.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each component.
    """
    half_width(level)
    layers = [(fit.decompose(), _PAST_COLOUR)]
    if ahead is not None:
        layers.append((_as_forecast(fit, ahead).decompose(), _AHEAD_COLOUR))
    axes = _axes(axes, len(layers[0][0]), 1)
    for parts, colour in layers:
        for ax, (name, part) in zip(axes, parts.items(), strict=True):
            times = _positions(part.index)
            low, high = part.interval(level)
            _draw_band(ax, times, low, high, colour)
            ax.plot(times, np.asarray(part.mean), color=colour, linewidth=1)
            ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
            _set_time_ticks(ax, times)
    return axes


def residuals(fit: Fit | AutoFit, *, lags: int | None = None, axes: Any = None) -> Any:
    """Draw a fit's standardised residuals: in time, their correlogram, histogram and Q-Q plot.

    Under a right model they are independent standard normals, as the grey guides show.

    Parameters
    ----------
    fit : sts.Fit or sts.AutoFit
    lags : int, optional
        The length of the correlogram, and of the Ljung-Box test quoted above it.
    axes : four matplotlib.axes.Axes, optional
    """
    from scipy.special import ndtri

    series, test = fit.residuals(), fit.ljung_box(lags)
    values = np.asarray(series)
    ordered = np.sort(values[np.isfinite(values)])
    count, bound = len(ordered), half_width(0.95)
    in_time, correlogram, histogram, quantiles = axes = _axes(axes, 2, 2)

    in_time.axhspan(-bound, bound, color="0.9")
    in_time.plot(times := _times_of(series), values, ".", color=_PAST_COLOUR, markersize=3)
    _set_time_ticks(in_time, times)
    correlogram.axhspan(-bound / count**0.5, bound / count**0.5, color="0.9")
    correlogram.bar(np.arange(1, test.lags + 1), autocorrelations(values, test.lags), width=0.4)
    correlogram.set_xlabel("lag")
    correlogram.locator_params("x", integer=True)
    grid = np.linspace(-4, 4, 200)
    histogram.hist(ordered, bins=min(int(count**0.5) + 1, 60), density=True)
    histogram.plot(grid, np.exp(-0.5 * grid**2) / np.sqrt(2 * np.pi), color="0.5")
    quantiles.axline((0, 0), slope=1, color="0.5")
    quantiles.plot(ndtri((np.arange(count) + 0.5) / count), ordered, ".", markersize=3)
    quantiles.set_xlabel("normal quantile")

    correlation_title = f"Autocorrelation (Ljung-Box p = {test.p_value:.2g})"
    titles = "Standardised residuals", correlation_title, "Histogram", "Q-Q plot"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
    return axes


def estimates(
    result: Any,
    times: ArrayLike | None = None,
    *,
    state: int = 0,
    observed: ArrayLike | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one coordinate of a filter's estimates, in a band from its variance.

    Parameters
    ----------
    result : Estimates
        From any filter's `run` or `smooth`; or any means (T, n) and covariances (T, n, n).
    times : array_like, (T,), optional
        By default the index of `observed`, or the step numbers.
    state : int
        The coordinate to draw.
    observed : array_like, (T,), optional
        Drawn as dots.
    level : float
        The probability of the band, were the posterior Gaussian.
    label : str, optional
        For the legend. Several calls on one `ax` take a colour each.
    ax : matplotlib.axes.Axes, optional
    """
    means, covs = arrays.as_floats(result[0], "means"), arrays.as_floats(result[1], "covs")
    arrays.check_shape(means, ("T", "n"), "means")
    steps, n = means.shape
    arrays.check_shape(covs, (steps, n, n), "covs")
    if arrays.as_count(state, 0, "state") >= n:
        raise ValueError(f"state must be less than the {n} states, got {state}")
    dots = None if observed is None else _series(observed, steps, "observed")
    positions = _times_of(means if observed is None else observed)
    if times is not None:
        positions = _positions(times)
        arrays.check_shape(positions, (steps,), "times")
    mean, half = means[:, state], half_width(level) * np.sqrt(covs[:, state, state])

    ax = _axes(ax, 1, 1)[0]
    if dots is not None:
        ax.plot(positions, dots, ".", color=_DATA_COLOUR, markersize=4, label="observed")
    (line,) = ax.plot(positions, mean, label=label)
    _draw_band(ax, positions, mean - half, mean + half, line.get_color())
    _set_time_ticks(ax, positions)
    if label is not None:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _axes(given: Any, rows: int, columns: int) -> Any:
    """A flat array of axes: those given, or those of a new figure."""
    if given is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("pybayes.plot needs matplotlib: pip install matplotlib") from error
        size = 9, 1.8 + 2.2 * rows
        _, given = pyplot.subplots(
            rows, columns, sharex=columns == 1, figsize=size, layout="constrained"
        )
    axes = np.ravel(given)
    if len(axes) != rows * columns:
        raise ValueError(f"this picture needs {rows * columns} axes, got {len(axes)}")
    return axes


def _as_forecast(fit: Fit | AutoFit | Posterior, ahead: Any) -> Forecast:
    if not hasattr(fit, "forecast"):
        raise TypeError(f"fit must be the result of fitting a model, got {type(fit).__name__}")
    return fit.forecast(int(ahead)) if isinstance(ahead, Integral) else ahead


def _series(values: ArrayLike, steps: int, name: str) -> Any:
    series = arrays.as_series(values, 1, name)[:, 0]
    arrays.check_shape(series, (steps,), name)
    return series


def _times_of(series: Any) -> Any:
    return _positions(series.index) if hasattr(series, "iloc") else np.arange(len(series))


def _positions(index: Any) -> Any:
    """Labels as matplotlib takes them: periods by their start, and zoned times by the clock."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    positions = np.asarray(index)
    return positions / np.timedelta64(1, "s") if positions.dtype.kind == "m" else positions


def _set_time_ticks(ax: Axes, times: Any) -> None:
    """Label dates so that they do not overlap, and whole steps in full. Ticks once set are kept."""
    from matplotlib import dates, ticker

    formatter = ax.xaxis.get_major_formatter()
    if isinstance(formatter, dates.AutoDateFormatter) and ax.xaxis.isDefault_majloc:
        locator = dates.AutoDateLocator(minticks=3, maxticks=max(int(ax.bbox.width / 60), 7))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif times.dtype.kind in "iu" and isinstance(ax.xaxis.get_major_locator(), ticker.AutoLocator):
        ax.locator_params("x", integer=True)
        if isinstance(formatter, ticker.ScalarFormatter):
            formatter.set_useOffset(False)


def _draw_data(ax: Axes, times: Any, values: Any, label: str) -> None:
    # A line does not show a value that has a gap on both sides.
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    (line,) = ax.plot(times, values, ".-", color=_DATA_COLOUR, label=label)
    line.set(linewidth=1, markersize=3, markevery=alone.tolist())


def _draw_band(
    ax: Axes, times: Any, low: Any, high: Any, colour: Any, opacity: float = 0.2, label: Any = None
) -> None:
    low, high = np.where(np.isfinite([low, high]).all(axis=0), [low, high], np.nan)
    style = {"color": colour, "alpha": opacity, "label": label}
    if len(times) == 1:
        ax.vlines(times, low, high, linewidth=8, **style)
    else:
        ax.fill_between(times, low, high, linewidth=0, **style)
