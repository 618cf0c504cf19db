"""Run a study's conditions through joblib, and print its tables."""

import argparse
import contextlib
import warnings

import joblib
import numpy as np
import pandas as pd

import ordcat as oc

_CHUNK = 25


def options(description, quick, full):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the published size")
    parser.add_argument("--samples", type=int, help="another size")
    parser.add_argument("--jobs", type=int, default=1, help="workers")
    parser.add_argument("--dask", action="store_true", help="on a local Dask cluster")
    parser.add_argument("--only", default="", help="the parts whose name has this")
    arguments = parser.parse_args()
    arguments.samples = arguments.samples or (full if arguments.full else quick)
    return arguments


@contextlib.contextmanager
def workers(arguments):
    if not arguments.dask:
        yield
        return
    from dask.distributed import Client

    cluster = {"n_workers": arguments.jobs, "threads_per_worker": 1}
    with Client(dashboard_address=None, **cluster), joblib.parallel_config("dask"):
        yield


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oc.exceptions.OrdcatWarning)
        yield


def _chunk(trial, condition, number, samples):
    with quietly():
        return [trial(condition, np.random.default_rng([number, k])) for k in samples]


def simulate(trial, conditions, samples, jobs):
    """A frame of results for each condition; every sample has its own seed."""
    chunks = [range(samples)[at : at + _CHUNK] for at in range(0, samples, _CHUNK)]
    for number, (name, condition) in enumerate(conditions.items()):
        parts = joblib.Parallel(jobs)(
            joblib.delayed(_chunk)(trial, condition, number, chunk) for chunk in chunks
        )
        yield name, pd.DataFrame([row for part in parts for row in part])


def accuracy(estimates, lower, upper, truth):
    return {
        "median": np.median(estimates),
        "RMdSE": np.median(abs(estimates - truth)),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "width": np.median(upper - lower),
    }


def show(title, rows):
    """Print (condition, figures) pairs as CSV, each as soon as it is known."""
    print(f"\n{title}\n")
    for number, (condition, figures) in enumerate(rows):
        row = pd.DataFrame({condition: figures}).T.round(3)
        print(row.to_csv(header=not number), end="", flush=True)
