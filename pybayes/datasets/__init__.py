"""Two classic series, both in the public domain."""

from __future__ import annotations

from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["Dataset", "co2", "nile"]


class Dataset(NamedTuple):
    """A series with its time axis and its source."""

    times: NDArray[Any]
    values: NDArray[np.float64]
    credit: str

    def to_pandas(self) -> Any:
        """Return the values as a ``pandas.Series`` indexed by time."""
        import pandas as pd

        return pd.Series(self.values, index=self.times)


def _load(file: str, time_type: str, credit: str) -> Dataset:
    lines = resources.files(__name__).joinpath(file).read_text(encoding="ascii").splitlines()
    times, values = zip(*(line.split(",") for line in lines[1:]), strict=True)
    numbers = np.array([float(value or "nan") for value in values])
    return Dataset(np.array(times).astype(time_type), numbers, credit)


def nile() -> Dataset:
    """Annual flow of the Nile at Aswan, 1871-1970, in 10^8 cubic metres; times are years."""
    return _load("nile.csv", "int64", "Cobb (1978), Biometrika 65. Public domain.")


def co2() -> Dataset:
    """Weekly CO2 at Mauna Loa, 1958-2001, in ppm, with 59 weeks NaN; times are dates."""
    return _load("co2.csv", "datetime64[D]", "Keeling and Whorf (2004), CDIAC. Public domain.")
