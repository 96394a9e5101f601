"""Where a planner's jobs run: this process's threads, or the caller's executor."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import limits
from planners.runtime.compiling import leave_out, working_seconds
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task

_PATIENCE = 0.05  # seconds between looks at the clock
_LONGEST_COMPILING = 60.0  # seconds past the limit that an executor's first job of a kind may take


class _Pending(NamedTuple):
    future: Any
    job: Callable[..., Any]
    needs: float  # bytes


class _Ended(NamedTuple):
    """What an executor sends back."""

    result: Any
    working: float  # seconds
    compiling: float  # seconds


class Workers:
    """Runs jobs, and returns their results in the order of submission.

    That order is what makes a plan independent of the number of workers. A job is a function
    `job(stop, *arguments)`, which returns what it has as soon as `stop[0]` is set.
    """

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._monitor = monitor
        self._executor = task.executor
        self._is_dask = hasattr(task.executor, "scatter")
        self._threads = ThreadPoolExecutor(task.jobs, thread_name_prefix="planner")
        self._stop = np.zeros(1, dtype=np.int64)
        self._pending: deque[_Pending] = deque()
        self._compiled: set[Callable[..., Any]] = set()  # the jobs that the executor has run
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
            limit = self._monitor.clock.limit
            left = None if limit is None else limit - self._monitor.clock.seconds()
            options = {"pure": False} if self._is_dask else {}
            future = self._executor.submit(_run_for, left, job, *arguments, **options)
        self._pending.append(_Pending(future, job, needs))

    def next_result(self) -> Any:
        """The oldest job's result, or None if the time limit comes first."""
        future, job, _ = self._pending[0]
        if self._executor is None:
            return self._pending.popleft().future.result() if self._wait_for(future) else None
        began = working_seconds()
        is_back = job not in self._compiled and self._wait_while_running(future)
        if not (is_back or self._wait_for(future)):
            return None
        self._compiled.add(job)
        ended: _Ended = self._pending.popleft().future.result()
        # Workers compile side by side, so only what this process waited for is left out.
        waited = working_seconds() - began
        leave_out(max(min(ended.compiling, waited - ended.working), 0.0))
        return ended.result

    def halt(self) -> None:
        """End all jobs."""
        self._stop[0] = 1
        for future, _, _ in self._pending:
            if not future.done():
                future.cancel()

    def unfinished_results(self) -> Iterator[Any]:
        """End all jobs, and yield what each had reached, or None if that is not at hand."""
        self.halt()
        for future, _, _ in self._pending:
            if future.cancelled():
                yield None
            elif self._executor is None:
                yield future.result()
            else:
                yield future.result().result if future.done() else None

    def _wait_while_running(self, future: Any) -> bool:
        """Wait for a job that may be compiling, past the limit too. Returns whether it has ended.

        Only its result can tell how much of the wait counts. It keeps the limit by its own clock.
        """
        if (limit := self._monitor.clock.limit) is None:
            return False
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        while not (future.done() or ended.wait(_PATIENCE)):
            overdue = self._monitor.clock.seconds() - limit
            if overdue > 0 and (overdue > _LONGEST_COMPILING or not self._is_running(future)):
                break
        return bool(future.done())

    def _is_running(self, future: Any) -> bool:
        return bool(future.client.call_stack([future]) if self._is_dask else future.running())

    def _wait_for(self, future: Any) -> bool:
        ended = threading.Event()  # Dask's `result` can fail if its timeout comes while it fetches
        future.add_done_callback(lambda _: ended.set())
        while not self._monitor.clock.out_of_time():
            if future.done() or ended.wait(_PATIENCE):
                return True
        return False

    def _make_room(self, needs: float) -> None:
        """Wait until the new job fits in memory beside the jobs that are still to end."""
        for future, _, held in reversed(self._pending):
            needs += held
            if needs > self._room:
                self._wait_for(future)


class _Constant:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def _run_for(seconds: float | None, job: Callable[..., Any], *arguments: Any) -> _Ended:
    """Run a job in a process that cannot see the planner's flag, for some seconds of work."""
    stop = np.zeros(1, dtype=np.int64)
    has_ended = threading.Event()
    began = time.perf_counter()
    began_working = working_seconds()

    def stop_in_time(limit: float) -> None:
        while (left := limit - (working_seconds() - began_working)) > 0:
            if has_ended.wait(min(max(left, _PATIENCE / 10), threading.TIMEOUT_MAX)):
                return
        stop[0] = 1

    if seconds is not None:
        threading.Thread(target=stop_in_time, args=(seconds,), daemon=True).start()
    try:
        result = job(stop, *arguments)
    finally:
        has_ended.set()
    working = working_seconds() - began_working
    return _Ended(result, working, compiling=time.perf_counter() - began - working)
