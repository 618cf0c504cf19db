"""Run replicates in seeded chunks, so that workers do not change the result."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import joblib
import numpy as np

from ordcat import _progress
from ordcat._common import (
    BATCH_ENTRIES,
    MAX_REPLICATES,
    Array,
    Seed,
    check_count,
    entropy_of,
    warn,
)
from ordcat.exceptions import ConvergenceWarning, InferenceError, SpecificationError
from ordcat.inference.stopping import StoppingRule

DEFAULT_REPS = 1000
Job = Callable[[np.random.Generator, range], Array]


def _chunk(job: Job, entropy: int, members: range) -> Array:
    # Once a block of just under 32 MiB has been freed, glibc keeps a chunk's memory for
    # the next one, which otherwise spends up to a third of its time on page faults.
    np.empty(BATCH_ENTRIES)
    seed = np.random.SeedSequence(entropy, spawn_key=(members.start,))
    return job(np.random.default_rng(seed), members)


def _in_parallel(n_jobs: int | None, calls: Iterator[Any]) -> Iterator[Array]:
    try:
        workers = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend returns only whole lists, so it works in waves
        with joblib.Parallel(n_jobs) as waves:
            while wave := list(itertools.islice(calls, 64)):
                yield from waves(wave)
    else:
        yield from workers(calls)


class Run(NamedTuple):
    """The user's options for a simulation."""

    reps: int | None = None  # by default, 1,000, or as many as a stopping rule says
    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool | None = None
    alpha: float = 0.05  # the level at which a test is to be decided

    @property
    def n_replicates(self) -> int:
        return DEFAULT_REPS if self.reps is None else check_count("reps", self.reps)

    def checked(self) -> Run:
        MAX_REPLICATES.check(self.n_replicates, "Replicates", "Ask for fewer.")
        if self.n_jobs == 0 or not isinstance(self.n_jobs, int | np.integer | None):
            raise SpecificationError(
                "n_jobs must be a number of workers, or -1 for all, not "
                f"{self.n_jobs!r}."
            )
        return self

    def showing(self, what: str) -> AbstractContextManager[None]:
        """For the work around the replicates, which shows only if it is long."""
        return _progress.showing(what, None if self.progress else self.progress)

    def _chunks(
        self, job: Job, entropy: int, members: range, size: int
    ) -> Iterable[Array]:
        chunks = (members[at : at + size] for at in range(0, len(members), size))
        if self.n_jobs == 1:
            return (_chunk(job, entropy, each) for each in chunks)
        calls = (joblib.delayed(_chunk)(job, entropy, each) for each in chunks)
        return _in_parallel(self.n_jobs, calls)

    def collect(
        self, job: Job, batch_size: int, what: str, rule: StoppingRule | None = None
    ) -> tuple[Array, int]:
        """The job's rows for all replicates that succeeded, and how many failed.

        A job marks a failure by NaN in its first column. A ``rule`` sets their number.
        """
        looks = [self.checked().n_replicates] if rule is None else rule.looks
        entropy = entropy_of(self.rng)
        rows = np.zeros((0, 0))
        filled = reps = 0
        with _progress.showing(what, self.progress, looks[-1]):
            for look in looks:
                for part in self._chunks(job, entropy, range(reps, look), batch_size):
                    if not rows.size:
                        rows = np.empty((looks[-1], part.shape[1]))
                    good = part[~np.isnan(part[:, 0])]
                    rows[filled : filled + len(good)] = good
                    filled += len(good)
                    _progress.advance(len(part))
                reps = look
                if rule is not None and filled and rule.is_settled(rows[:filled]):
                    break
        if not filled:
            raise InferenceError(
                "No replicate converged. Raise maxiter in fit(), or use fit_map()."
            )
        if filled < reps:
            warn(
                f"{reps - filled} of {reps} replicates did not converge and were left "
                "out (see n_failed). If they are many, raise maxiter or use fit_map().",
                ConvergenceWarning,
            )
        return rows[:filled], reps - filled
