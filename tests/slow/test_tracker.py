"""The tutorial's tracker, scored on the TUD sequences."""

import runpy
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "doc" / "examples" / "many_targets.py"
# The MOTChallenge kit's scores of the tracker whose boxes these are, as motmetrics lists them.
PUBLISHED = {"TUD-Campus": (0.526, 0.558), "TUD-Stadtmitte": (0.564, 0.645)}


@pytest.fixture(scope="module")
def tutorial():
    plt.switch_backend("agg")
    with mock.patch.object(plt, "show"):
        names = runpy.run_path(str(SCRIPT))
    plt.close("all")
    return names


@pytest.mark.parametrize("sequence", PUBLISHED)
def test_it_does_as_well_as_the_tracker_whose_labels_were_dropped(tutorial, sequence):
    (truth, given, tracks), (mota, idf1) = tutorial["results"][sequence], PUBLISHED[sequence]
    assert tutorial["score"](given, truth) == pytest.approx({"mota": mota, "idf1": idf1}, abs=1e-3)
    scores = tutorial["score"](tracks, truth)
    assert scores["mota"] > mota - 0.01
    assert scores["idf1"] > idf1


@pytest.mark.parametrize("sequence", PUBLISHED)
def test_it_bridges_the_gaps_of_a_better_detector(tutorial, sequence):
    """A fifth of the true boxes are dropped, so that labelling the rest gives a MOTA of 0.8."""
    rng, truth = np.random.default_rng(0), tutorial["results"][sequence][0]
    given = truth[rng.random(len(truth)) > 0.2]
    given[:, 2:] += rng.normal(scale=3, size=(len(given), 4))
    frames = [given[given[:, 0] == frame, 2:] for frame in np.unique(truth[:, 0])]
    assert tutorial["score"](tutorial["track"](frames), truth)["mota"] > 0.9
