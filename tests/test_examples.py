"""Every worked example runs without a numerical warning and draws a picture."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pybayes

image = pytest.importorskip("matplotlib.image")

EXAMPLES = sorted((Path(__file__).parents[1] / "doc" / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example_draws_a_picture(script, tmp_path):
    package = str(Path(pybayes.__file__).resolve().parents[1])
    environment = {**os.environ, "PYTHONPATH": package, "MPLBACKEND": "Agg"}
    command = [sys.executable, "-W", "error::RuntimeWarning", str(script)]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    pictures = list(tmp_path.glob("*.png"))
    assert pictures
    for picture in pictures:
        assert image.imread(picture)[..., :3].std() > 0.01
