"""Workers, on one machine or on a Dask cluster, never change a result."""

import os
import threading
import time

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import ordcat as oc
from benchmarks.studies import global_maximum, rc_design, running
from tests.battery import SHORT_CHAINS, fitted
from tests.helpers import RISING, load

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def _study(n_jobs):
    conditions = dict(list(rc_design.true_orders().items())[4:5])
    ((_, frame),) = running.simulate(global_maximum.trial, conditions, 3, n_jobs)
    return frame


JOBS = {
    "test": lambda n: (
        fitted("probability", "ml").lr_test(reps=2500, rng=1, n_jobs=n).replicates
    ),
    "bootstrap": lambda n: (
        fitted("association", "map").bootstrap(2500, 1, n).replicates
    ),
    "latent bootstrap": lambda n: fitted("latent", "ml").bootstrap(30, 1, n).replicates,
    "predictive check": lambda n: (
        fitted("logit", "eap").posterior_predictive("g2", 1500, 1, n).replicates
    ),
    "study": _study,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_a_cluster_gives_the_serial_result(client, job):
    with joblib.parallel_config("dask"):
        spread = JOBS[job](-1)
    np.testing.assert_array_equal(spread, JOBS[job](1))


@pytest.mark.slow
def test_a_worker_may_stop_midway(client):
    res = oc.AssociationModel(load("mental_health"), constraints=RISING).fit()
    finished, stopped = threading.Event(), []

    def stop_a_busy_worker():
        while not (finished.is_set() or stopped):
            time.sleep(0.05)
            busy = [address for address, keys in client.processing().items() if keys]
            if busy:
                pid = client.run(os.getpid, workers=busy[:1])[busy[0]]
                os.kill(pid, 9)
                stopped.append(pid)

    thread = threading.Thread(target=stop_a_busy_worker)
    thread.start()
    try:
        with joblib.parallel_config("dask"):
            spread = res.lr_test(reps=40_000, rng=1, n_jobs=-1, progress=False)
        assert stopped
    finally:
        finished.set()
        thread.join()
    serial = res.lr_test(reps=40_000, rng=1, progress=False)
    np.testing.assert_array_equal(spread.replicates, serial.replicates)
