"""The record of a speed measurement, and the ways to take one."""

import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

PATIENCE = 10.0  # seconds


class Measurement(NamedTuple):
    """Two figures from the same run, and the target for their ratio."""

    what: str  # names the ratio, as "dense baseline / kernel, dectiger"
    numerator: float
    denominator: float
    unit: str  # of both figures
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float:
        """The first figure over the second."""
        return self.numerator / self.denominator

    @property
    def met(self) -> bool:
        """Whether the ratio meets its target."""
        too_low = self.at_least is not None and self.ratio < self.at_least
        return not too_low and (self.at_most is None or self.ratio <= self.at_most)


def best_seconds(
    *jobs: Callable[[], object], rounds: int = 5, patience: float = PATIENCE
) -> list[float]:
    """Each job's shortest time. The jobs take turns, so that all meet the same machine.

    A shared machine is slow for seconds at a time. So a comparison goes on past `rounds` for
    `patience` seconds in all, which gives each job a fair chance of a quiet moment.
    """
    best = [float("inf")] * len(jobs)
    done = 0
    until = time.perf_counter() + (patience if len(jobs) > 1 else 0)
    while done < rounds or time.perf_counter() < until:
        done += 1
        for index, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def peak_bytes(job: Callable[[], object]) -> int:
    """The most memory that Python and NumPy held for `job` at one time."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
