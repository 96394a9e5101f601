"""Where a planner's jobs run: this process's threads, or the caller's executor."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from decpomdp_envs import limits
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task

_PATIENCE = 0.05  # seconds between looks at the clock


class Workers:
    """Runs jobs, and returns their results in the order of submission.

    That order is what makes a plan independent of the number of workers. A job is a function
    `job(stop, *arguments)`, which returns what it has as soon as `stop[0]` is set.
    """

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._monitor, self._executor = monitor, task.executor
        self._is_dask = hasattr(task.executor, "scatter")
        self._threads = ThreadPoolExecutor(task.jobs, thread_name_prefix="planner")
        self._stop = np.zeros(1, dtype=np.int64)
        self._pending: deque[tuple[Any, float]] = deque()
        self._shared: dict[int, tuple[Any, Any]] = {}
        self._room = limits.usable_memory() / 2

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        self.halt()
        self._threads.shutdown()

    def __len__(self) -> int:
        return len(self._pending)

    def share(self, value: Any) -> Any:
        """What to pass to jobs in place of a large `value`, so that a cluster gets it once."""
        if not self._is_dask:
            return value
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self._executor.submit(_Constant(value), pure=False)
        return self._shared[id(value)][1]

    def submit(self, job: Callable[..., Any], *arguments: Any, needs: float = 0.0) -> None:
        """Queue a job that holds `needs` bytes while it runs."""
        if self._executor is None:
            self._make_room(needs)
            future = self._threads.submit(job, self._stop, *arguments)
        else:
            limit = self._monitor.time_limit
            left = None if limit is None else limit - self._monitor.seconds()
            options = {"pure": False} if self._is_dask else {}
            future = self._executor.submit(_run_for, left, job, *arguments, **options)
        self._pending.append((future, needs))

    def next_result(self) -> Any:
        """The oldest job's result, or None if the time limit comes first."""
        if not self._wait_for(self._pending[0][0]):
            return None
        return self._pending.popleft()[0].result()

    def halt(self) -> None:
        """End all jobs."""
        self._stop[0] = 1
        for future, _ in self._pending:
            if not future.done():
                future.cancel()

    def unfinished_results(self) -> Iterator[Any]:
        """End all jobs, and yield what each had reached, or None if that is not at hand."""
        self.halt()
        for future, _ in self._pending:
            at_hand = (self._executor is None or future.done()) and not future.cancelled()
            yield future.result() if at_hand else None

    def _wait_for(self, future: Any) -> bool:
        ended = threading.Event()  # Dask's `result` can fail if its timeout comes while it fetches
        future.add_done_callback(lambda _: ended.set())
        while not self._monitor.out_of_time():
            if future.done() or ended.wait(_PATIENCE):
                return True
        return False

    def _make_room(self, needs: float) -> None:
        """Wait until the new job fits in memory beside the jobs that are still to end."""
        for future, held in reversed(self._pending):
            needs += held
            if needs > self._room:
                self._wait_for(future)


class _Constant:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def _run_for(seconds: float | None, job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job in a process that cannot see the planner's own flag."""
    stop = np.zeros(1, dtype=np.int64)
    if seconds is None:
        return job(stop, *arguments)
    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), stop.fill, [1])
    timer.start()
    try:
        return job(stop, *arguments)
    finally:
        timer.cancel()
