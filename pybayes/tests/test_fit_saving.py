"""Saved fits and pickles."""

import copy
import json
import os
import pickle
import stat
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import PyBayesWarning, sts
from pybayes.sts.fitting import archive
from pybayes.tests.fitting_models import MeanReverting, fixed_level, walk

# Users have files like these. They must open in every release, so never write them anew.
SAVED = Path(__file__).parent
X = np.cos(np.outer(np.arange(33), [0.9, 2.3]))


def every_family():
    parts = [
        sts.LocalLevel(level_scale=0.1),
        sts.LocalLinearTrend(level_scale=0.2, slope_scale=0.01, name="trend"),
        sts.SemiLocalLinearTrend(
            level_scale=0, slope_mean=0.1, slope_scale=0.05, autoregressive_coef=0.5
        ),
        sts.Seasonal(3, [1, 2, 1], drift_scale=0.1),
        sts.SmoothSeasonal(6.5, [1], allow_drift=False),
        sts.Autoregressive(1, coefficients=[0.4], level_scale=0.3),
        sts.AutoregressiveIntegratedMovingAverage(0, 1, ma_coefficients=[0.5], level_scale=0.2),
        sts.LinearRegression(X[:, 0], feature_names=["price"]),
        sts.DynamicLinearRegression(X[:, 1], drift_scale=0.1),
    ]
    y = walk(30)
    y[4] = np.nan
    return sts.Sum(parts).fit(y)


def check_same(fit, other):
    assert repr(other.model) == repr(fit.model)
    assert other.summary() == fit.summary()
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert_allclose(other.forecast(3).interval(), fit.forecast(3).interval(), rtol=1e-12)


def test_round_trips(tmp_path):
    fit = every_family()
    fit.save(tmp_path / "fit.json")
    assert os.listdir(tmp_path) == ["fit.json"]
    for other in (sts.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)), copy.copy(fit)):
        check_same(fit, other)
    ahead = fit.forecast(3)
    assert_array_equal(pickle.loads(pickle.dumps(ahead)).sample(2, 0), ahead.sample(2, 0))


def test_version_1_with_every_family():
    fit = sts.load(SAVED / "saved_fit_1_every_family.json")
    assert len(fit.model.components) == 9
    assert fit.log_likelihood == pytest.approx(-53.2654122, abs=1e-6)
    assert_allclose(fit.forecast(3).mean, [7.2533687, 8.3606757, 8.0520379], atol=1e-6)


def test_version_1_with_dates():
    pd = pytest.importorskip("pandas")
    fit = sts.load(SAVED / "saved_fit_1_dates.json")
    assert fit.log_likelihood == pytest.approx(-633.46456, abs=1e-5)
    ahead = fit.forecast(1).mean
    assert ahead.index[0] == pd.Timestamp("1971-01-01", tz="UTC")
    assert ahead.iloc[0] == pytest.approx(798.37, abs=0.01)


def test_version_1_with_an_offset_beside_a_regression():
    """Its estimates and forecasts are as saved, but the standard errors are corrected."""
    fit, years = sts.load(SAVED / "saved_fit_1_regression.json"), np.arange(1960.0, 1983)
    assert fit.params["constant_offset"] == 59.42730392077189
    assert fit.log_likelihood == pytest.approx(-34.0397645758)
    line, spread = np.polyfit(years[:20], fit.y, 1, cov="unscaled")
    errors = fit.params["observation_noise_scale"] * np.sqrt(spread.diagonal())
    assert_allclose(fit.standard_errors["LinearRegression/weights"], errors[0])
    assert_allclose(fit.standard_errors["constant_offset"], errors[1])
    with pytest.warns(PyBayesWarning, match="release 1.0.*too narrow"):
        assert_allclose(fit.forecast(3).mean, np.polyval(line, years[20:]), 1e-5)
    assert_allclose(fit.model.fit(fit.y).forecast(1).stddev, 0.97134, 1e-4)  # least squares


def test_version_2_with_a_transform(tmp_path):
    pd = pytest.importorskip("pandas")
    fit = sts.load(SAVED / "saved_fit_2_log.json")  # a random walk in logarithms, which ends at 135
    ahead, variances = fit.forecast(2), 0.01 * np.array([1, 2])
    assert ahead.index[0] == pd.Timestamp("1949-07-01")
    assert_allclose([ahead.median, ahead.mean], 135 * np.exp([[0, 0], variances / 2]))
    for version, each in ((2, fit), (1, fit.model.fit(fit.y))):
        each.save(tmp_path / "fit.json")
        assert json.loads((tmp_path / "fit.json").read_text())["version"] == version


@pytest.mark.parametrize(
    ("old", "new", "match"),
    [
        ('"num_seasons":3', '"num_seasons":10000', "limit for a saved fit is 2048"),
        ('"num_seasons":3', '"num_seasons":1000000', "limit"),
        ('"order":1', '"order":100000', "limit"),
        ('"integration_degree":0', '"integration_degree":100000', "limit"),
        ('"num_seasons":3', '"num_seasons":"3"', "damaged"),
        ('"index":null', '"index":{"type":"datetime","first":"2020","unit":"D"}', "unit of its"),
    ],
)
def test_a_small_file_cannot_ask_for_a_huge_model(old, new, match, tmp_path):
    if "index" in old:
        pytest.importorskip("pandas")
    text = (SAVED / "saved_fit_1_every_family.json").read_text()
    archive.write(tmp_path / "fit.json", json.loads(text.replace(old, new))["fit"])
    with pytest.raises(ValueError, match=match):
        sts.load(tmp_path / "fit.json")


def test_saving_has_the_same_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_STATES", 5)
    with pytest.raises(ValueError, match="limit for a saved fit"):
        sts.load(SAVED / "saved_fit_1_every_family.json")
    with pytest.raises(ValueError, match="limit for a saved fit"):
        (fixed_level() + sts.Seasonal(6, drift_scale=0)).fit(walk(9)).save(tmp_path / "fit.json")
    assert os.listdir(tmp_path) == []


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_save_is_as_private_as_the_old_file_and_durable(mode, tmp_path, monkeypatch):
    path, modes, synced = tmp_path / "fit.json", [], []
    path.touch()
    path.chmod(mode)

    def opened(*arguments, real=os.open):
        modes.append(os.fstat(descriptor := real(*arguments)).st_mode)
        return descriptor

    monkeypatch.setattr(os, "open", opened)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    fixed_level().fit([1, 2]).save(path)
    assert stat.S_IMODE(modes[0]) & ~mode == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert synced == [path.stat().st_ino, tmp_path.stat().st_ino]


def test_a_component_of_ones_own_is_passed_again(tmp_path):
    fit = (fixed_level() + MeanReverting(1.0, "pull")).fit(walk(30), restarts=0)
    fit.save(tmp_path / "fit.json")
    check_same(fit, sts.load(tmp_path / "fit.json", [MeanReverting(1.0)]))
    check_same(fit, pickle.loads(pickle.dumps(fit)))
    for wrong in ([], [MeanReverting(2.0)]):
        with pytest.raises(ValueError, match=r"class MeanReverting.*components="):
            sts.load(tmp_path / "fit.json", wrong)


@pytest.mark.parametrize(
    ("spoil", "match"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace("0.05", "0.06"), "do not match its checksum"),
        (lambda text: text.replace('"version":1', '"version":3'), "version 3.*upgrade"),
    ],
)
def test_a_spoilt_file(spoil, match, tmp_path):
    path = tmp_path / "fit.json"
    path.write_text(spoil((SAVED / "saved_fit_1_every_family.json").read_text()))
    with pytest.raises(ValueError, match=match):
        sts.load(path)


def test_the_layout_of_a_file_is_free(tmp_path):
    saved = SAVED / "saved_fit_1_every_family.json"
    (tmp_path / "a").write_text(json.dumps(json.loads(saved.read_text()), indent=1, sort_keys=True))
    check_same(sts.load(saved), sts.load(tmp_path / "a"))


def test_a_failed_save_spares_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*fit\.json"):
        fixed_level().fit([1, 2]).save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["fit.json"])
