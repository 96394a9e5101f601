import multiprocessing
import time
from concurrent.futures import Future, ProcessPoolExecutor
from types import SimpleNamespace

import pytest
from numba.core.compiler_lock import global_compiler_lock

from planners.runtime.clock import Clock
from planners.runtime.monitor import Monitor
from planners.runtime.workers import Workers


def compiles(stop, seconds):
    with global_compiler_lock:
        time.sleep(seconds)
    return "stopped" if stop[0] else "finished"


def waits_for_its_flag(stop):
    while not stop[0]:
        time.sleep(0.01)
    return "stopped"


def require_compiling_is_left_out(executor):
    executor.submit(compiles, [0], 0).result()  # the process has started
    monitor = Monitor(None, Clock(1.5))
    with Workers(SimpleNamespace(executor=executor, jobs=1), monitor) as workers:
        workers.submit(compiles, 2)
        assert (workers.next_result(), monitor.clock.out_of_time()) == ("finished", False)
        workers.submit(waits_for_its_flag)
        assert (workers.next_result() in ("stopped", None), monitor.clock.out_of_time()) == (
            True,
            True,
        )


@pytest.mark.slow
def test_an_executor_s_compiling_does_not_count_against_the_limit():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        require_compiling_is_left_out(executor)


def test_an_executor_that_never_begins_is_not_waited_for():
    stuck = SimpleNamespace(submit=lambda *_: Future())

    with Workers(SimpleNamespace(executor=stuck, jobs=1), Monitor(None, Clock(0.01))) as workers:
        workers.submit(waits_for_its_flag)
        assert workers.next_result() is None
