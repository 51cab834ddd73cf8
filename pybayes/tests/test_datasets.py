"""The bundled series are whole."""

import numpy as np

from pybayes import datasets


def test_nile():
    years, flow, credit = datasets.nile()
    assert years.tolist() == list(range(1871, 1971))
    assert (flow[0], flow[-1], flow.mean()) == (1120, 740, 919.35)
    assert "Cobb" in credit


def test_co2():
    dates, ppm, credit = datasets.co2()
    assert (np.diff(dates) == np.timedelta64(7, "D")).all()
    assert (str(dates[0]), ppm[0], np.isnan(ppm).sum()) == ("1958-03-29", 316.1, 59)
    assert "Keeling" in credit
