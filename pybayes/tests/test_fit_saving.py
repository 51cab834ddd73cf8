"""Saved fits and pickles."""

import copy
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import sts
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
