"""A real Dask cluster on loopback gives the local results, even if it loses a worker."""

import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pybayes as pb
from pybayes import sts

# Dask leaves sockets and threads for the garbage collector when a worker dies.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def test_chains_on_a_cluster(client):
    def make_filter(theta):
        moves = pb.MLinGaussCPdf([[theta[0]]], [[1]], [0])
        return pb.ParticleFilter(50, pb.GaussPdf([0], [[1]]), moves, moves)

    job = make_filter, pb.GammaPdf(2, 1), [0.3, 1.2, 0.8]
    options = {"draws": 100, "warmup": 100, "rng": 0}
    away = pb.mcmc.sample(*job, executor=client, **options)
    np.testing.assert_array_equal(away.draws, pb.mcmc.sample(*job, **options).draws)


def test_a_long_table_on_a_cluster(client):
    months = pd.date_range("2020-01", periods=30, freq="MS").strftime("%b %Y")
    table = pd.MultiIndex.from_product([range(40), months], names=["shop", "month"]).to_frame()
    table["sales"] = np.random.default_rng(0).gamma(50, size=len(table))
    columns = {"key": "shop", "time": "month", "value": "sales"}
    away = sts.fit_many(sts.Auto(), table.reset_index(drop=True), executor=client, **columns)
    for shop in (0, 39):
        alone = sts.Auto().fit(table.loc[shop, ["month", "sales"]].reset_index(drop=True))
        assert away[shop].periods == [12]
        assert away[shop].forecast(3).to_frame().equals(alone.forecast(3).to_frame())
    assert len(away.forecast(3)) == 120


def test_a_worker_is_stopped_in_the_middle_of_a_job(client):
    class Unhurried(sts.LocalLevel):
        """Keeps the job going on any machine until the worker has been stopped."""

        def fit(self, y, **options):
            time.sleep(0.02)
            return super().fit(y, **options)

    rng = np.random.default_rng(0)
    data = {i: rng.normal(size=30 + i).cumsum() + rng.normal(size=30 + i) for i in range(96)}
    data["bad"] = np.full(20, np.nan)
    processes, stopped = client.run(os.getpid), []
    assert len(set(processes.values()) - {os.getpid()}) == 2

    def stop_a_busy_worker(done, total):
        busy = [address for address, tasks in client.processing().items() if tasks]
        if busy and not stopped:
            os.kill(processes[busy[0]], signal.SIGTERM)
            stopped.append((busy[0], done))

    away = sts.fit_many(Unhurried(), data, executor=client, progress=stop_a_busy_worker)
    [(address, done)] = stopped
    assert 0 < done < len(data)
    assert address not in client.nthreads()

    here = sts.fit_many(sts.LocalLevel(), data)
    assert list(away) == list(here) == list(range(96))
    assert list(away.errors) == list(here.errors) == ["bad"]
    for name, fit in here.items():
        assert list(away[name].params.values()) == list(fit.params.values())
        np.testing.assert_array_equal(away[name].forecast(3).mean, fit.forecast(3).mean)
