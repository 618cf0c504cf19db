"""Time and memory of a job, and the rows that the benchmarks report."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple


class Row(NamedTuple):
    """A figure, which should be at least the target, or at most with ``ceiling``."""

    job: str
    detail: str
    figure: float
    target: float
    ceiling: bool = False

    @property
    def holds(self):
        return (
            self.figure <= self.target if self.ceiling else self.figure >= self.target
        )


def seconds(job, repeats=5):
    """The least processor time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def speed_up(job, own, peer_name, peer, target):
    return Row(
        job,
        f"{own * 1e3:,.1f} ms; {peer_name} {peer * 1e3:,.1f} ms",
        peer / own,
        target,
    )


def _measured(job, arguments):
    spent = job(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return spent, peak / (1e9 if sys.platform == "darwin" else 1e6)


def in_own_process(job, *arguments):
    """What a job returns, and the peak memory of its whole process in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, job, arguments).result()
