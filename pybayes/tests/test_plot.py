"""Pictures show the numbers that they were given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import Estimates, datasets, plot, sts

Figure = pytest.importorskip("matplotlib.figure").Figure

FLOW = datasets.nile().values[:40]


@pytest.fixture(scope="module")
def fit():
    return (sts.LocalLevel() + sts.Seasonal(4)).fit(FLOW)


def new_axes(count=1):
    return Figure().subplots(count)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def extent(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_forecast(fit):
    ax = new_axes()
    assert plot.forecast(fit, 5, actual=FLOW[:5], history=10, levels=[0.5, 0.9], ax=ax) is ax
    ahead = fit.forecast(5)
    assert_array_equal(line(ax, "observed").get_xydata(), np.c_[30:40, FLOW[30:]])
    assert_allclose(line(ax, "forecast").get_xydata(), np.c_[40:45, ahead.mean])
    assert_array_equal(line(ax, "actual").get_ydata(), FLOW[:5])
    half = 1.6448536 * ahead.stddev
    assert_allclose(extent(ax.collections[0]), [min(ahead.mean - half), max(ahead.mean + half)])


@pytest.mark.parametrize("kind", ["dates", "zoned", "periods"])
def test_a_pandas_index_becomes_the_time_axis(kind):
    pd = pytest.importorskip("pandas")
    index = pd.date_range("2020-01-01", periods=40, tz="Asia/Tokyo" if kind == "zoned" else None)
    y = pd.Series(FLOW, index.to_period() if kind == "periods" else index, name="flow")
    ax = plot.forecast(sts.LocalLevel().fit(y), 1, ax=new_axes())
    assert line(ax, "forecast").get_xdata()[0] == np.datetime64("2020-02-10")
    assert ax.get_ylabel() == "flow"


def test_components(fit):
    axes = plot.components(fit, 3, axes=new_axes(2))
    for ax, (name, part) in zip(axes, fit.decompose().items(), strict=True):
        assert ax.get_title("left") == name
        assert_allclose(ax.lines[0].get_ydata(), part.mean)
        assert_allclose(ax.lines[1].get_ydata(), fit.forecast(3).decompose()[name].mean)
    with pytest.raises(ValueError, match="needs 2 axes, got 3"):
        plot.components(fit, axes=new_axes(3))


def test_residuals(fit):
    in_time, correlogram, _, _ = plot.residuals(fit, lags=6, axes=new_axes(4))
    assert_array_equal(in_time.lines[0].get_ydata(), fit.residuals())
    values = fit.residuals()[4:] - fit.residuals()[4:].mean()
    expected = np.correlate(values, values, "full")[36:42] / (values @ values)
    assert_allclose([bar.get_height() for bar in correlogram.containers[0]], expected)


def test_estimates():
    out = Estimates(np.array([[0, 1.0], [0, 3]]), np.array([np.diag([1, 4.0])] * 2), np.zeros(2))
    ax = plot.estimates(out, [10, 20], state=1, observed=[2, np.nan], label="x", ax=new_axes())
    assert_array_equal(line(ax, "x").get_xydata(), [[10, 1], [20, 3]])
    assert_allclose(extent(ax.collections[0]), [1 - 2 * 1.959964, 3 + 2 * 1.959964], rtol=1e-6)
    with pytest.raises(ValueError, match="state must be less than the 2 states"):
        plot.estimates(out, state=2, ax=ax)
    with pytest.raises(ValueError, match=r"times must have shape \(2,\), got \(3,\)"):
        plot.estimates(out, [1, 2, 3], ax=ax)
