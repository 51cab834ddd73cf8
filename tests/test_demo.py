"""The demo runs compiled, gives the known answers and saves its pictures."""

import re
import subprocess
import sys


def test_demo(tmp_path):
    text = subprocess.check_output([sys.executable, "-m", "pybayes.demo", tmp_path], text=True)
    nile = ["-639.3069007", "1107.400462", "3878.052692", "798.370293", "4032.157942"]
    for expected in ["(compiled)", *nile, "particle", "marginalized"]:
        assert expected in text
    assert float(re.search(r"error of the forecast (\S+) ppm", text)[1]) < 1
    assert int(re.search(r"cover (\d+)%", text)[1]) >= 90
    pictures = sorted(path.name for path in tmp_path.glob("*.png"))
    assert pictures == ["co2_components.png", "co2_forecast.png", "nile.png"]
