"""Check that `fit_many` takes time and memory in proportion to the number of series.

    python stress/many_series.py [--series 100000] [--cluster] [--model auto|trend]

Each size runs in a process of its own, from a long table with dates as text to the table of all
forecasts. Memory is the growth of that process's peak, without the workers'.
"""

import argparse
import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pybayes import sts

MONTHS, HORIZON = 36, 6
# By how much a series may cost more in the whole job than in a tenth of it.
SLACK = 1.5


def long_table(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    sales = 100 + rng.normal(size=(count, MONTHS)).cumsum(1) + rng.normal(size=(count, MONTHS))
    months = pd.date_range("2020-01-01", periods=MONTHS, freq="MS").strftime("%Y-%m")
    dates = pd.Categorical.from_codes(np.tile(np.arange(MONTHS), count), months)
    shops = np.repeat(np.arange(count), MONTHS)
    return pd.DataFrame({"shop": shops, "date": dates, "sales": sales.ravel()})


@contextlib.contextmanager
def cluster() -> Iterator[Any]:
    """Two Dask workers on loopback."""
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        ) as workers,
        Client(workers) as client,
    ):
        yield client


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(count: int, model_name: str, on_cluster: bool) -> dict[str, float]:
    model = sts.Auto() if model_name == "auto" else sts.LocalLinearTrend()
    table = long_table(count)
    alone = model.fit(table[["date", "sales"]][-MONTHS:]).forecast(HORIZON).mean
    with cluster() if on_cluster else contextlib.nullcontext() as client:
        before, began = peak_bytes(), time.perf_counter()
        fits = sts.fit_many(model, table, key="shop", time="date", value="sales", executor=client)
        fitted = time.perf_counter()
        ahead = fits.forecast(HORIZON)
        ended = time.perf_counter()
    assert len(ahead) == count * HORIZON, fits
    np.testing.assert_allclose(ahead["mean"][-HORIZON:], alone, rtol=1e-9)
    return {"fit": fitted - began, "forecast": ended - fitted, "bytes": peak_bytes() - before}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--model", choices=["auto", "trend"], default="auto")
    parser.add_argument("--cluster", action="store_true")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure, options.model, options.cluster)))
        return 0
    costs = []
    for count in (options.series // 10, options.series):
        command = [sys.executable, __file__, *sys.argv[1:], "--measure", str(count)]
        run = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        costs.append(np.array([1e3 * (run["fit"] + run["forecast"]), run["bytes"] / 1e3]) / count)
        print(
            f"{count:>7} series: fit {run['fit']:.1f} s, forecast {run['forecast']:.1f} s, "
            f"{run['bytes'] / 1e6:.0f} MB; each {costs[-1][0]:.2f} ms and {costs[-1][1]:.1f} kB"
        )
    linear = bool((costs[1] <= SLACK * costs[0]).all())
    print("linear" if linear else "NOT linear")
    return int(not linear)


if __name__ == "__main__":
    sys.exit(main())
