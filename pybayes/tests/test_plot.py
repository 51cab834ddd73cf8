"""Pictures show the numbers that they were given."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import Estimates, PyBayesWarning, datasets, plot, sts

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


def test_what_happened_is_matched_by_label():
    pd = pytest.importorskip("pandas")
    y = pd.Series(FLOW, pd.date_range("2020-01-01", periods=40))
    fit, nan = sts.LocalLevel().fit(y[:35]), np.nan

    def dots(actual):
        return line(plot.forecast(fit, 4, actual=actual, ax=new_axes()), "actual").get_ydata()

    for actual in (y, y[35:39][::-1], y.reset_index(), y[35:39].reset_index(drop=True)):
        assert_array_equal(dots(actual), FLOW[35:39])
    assert_array_equal(dots(y.iloc[[36, 38]]), [nan, FLOW[36], nan, FLOW[38]])
    assert_array_equal(dots([1, 2]), [1, 2, nan, nan])
    with pytest.raises(ValueError, match="no label of actual is among the steps from 2020-02-05"):
        dots(y[:10])
    with pytest.warns(PyBayesWarning, match="taken in order"):
        assert_array_equal(dots(y[:4]), FLOW[:4])


@pytest.mark.parametrize("picture", ["forecast", "components", "residuals"])
def test_names_are_drawn_as_text_and_hours_do_not_overlap(picture):
    pd, name = pytest.importorskip("pandas"), "cost_$_per_$"
    y = pd.Series(FLOW, pd.date_range("2020-01-01", periods=40, freq=pd.offsets.Hour()), name=name)
    fit, figure = sts.LocalLevel(name=name).fit(y), Figure((9, 4))
    if picture == "forecast":
        plot.forecast(fit, 3, ax=figure.subplots())
    else:
        getattr(plot, picture)(fit, axes=figure.subplots(*[2, 2] * (picture == "residuals")))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 2
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_what_the_data_do_not_determine_is_not_drawn():
    y = np.where(np.arange(40) % 4 == 1, np.nan, FLOW)
    with pytest.warns(PyBayesWarning):
        ax = plot.forecast((sts.LocalLevel() + sts.Seasonal(4)).fit(y), 4, ax=new_axes())
    assert_array_equal(np.isnan(line(ax, "forecast").get_ydata()), [False, True, False, False])
    assert 0 < ax.get_ylim()[0] < ax.get_ylim()[1] < 2000
