"""Lowering a stage's points on several cores.

Most of a short search is Python, so threads would only take turns. Processes share the table
through files that they all map. They start in the background, once the work has grown enough.
"""

import copy
import multiprocessing
import os
import shutil
import tempfile
from concurrent.futures import Future
from pathlib import Path
from typing import Self

import numpy as np
from loky import BrokenProcessPool, ProcessPoolExecutor

from planners.runtime import child
from planners.runtime.budget import Budget
from planners.tabular.bounds.lowering import Lowered, Lowerer, LoweringOrder
from planners.tabular.bounds.table import BoundTable, TableArrays

_WORTH_SENDING = 1e4  # work in one message
_MESSAGES = 4  # for each process and stage, so that they end together

_lowerer: Lowerer  # of a child process


class Processes:
    """Carries out a stage's orders, with the same results on any number of `jobs`.

    The processes start once the table's budget has spent `worth_starting`.
    """

    def __init__(self, table: BoundTable, jobs: int = 1, *, worth_starting: float = 5e5) -> None:
        self._table = table
        self._lowerer = Lowerer(table)  # of this process
        self._worth_starting = worth_starting
        self._jobs = 1 if multiprocessing.current_process().daemon else jobs  # it may have no child
        self._pool: ProcessPoolExecutor | None = None
        self._folder: str | None = None
        self._started: Future[int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._jobs = 1
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def lower(self, stage: int, orders: list[LoweringOrder]) -> list[Lowered]:
        """The result of each order. If the processes fail, this one does their work."""
        work = sum(sum(order.allowed.values()) for order in orders)
        count = min(_MESSAGES * self._jobs, len(orders), int(work / _WORTH_SENDING))
        try:
            if self._is_ready() and count > 1:
                return self._send(stage, orders, count)
        except (BrokenProcessPool, OSError):
            self.__exit__()
        return [self._lowerer.lower(stage, order, self._table.budget.part()) for order in orders]

    def _is_ready(self) -> bool:
        if self._jobs == 1 or self._table.budget.spent < self._worth_starting:
            return False
        if self._started is None:
            self._started = self._start()
        return self._started.done()

    def _start(self) -> Future[int]:
        """Move the table's arrays into files, and start the processes on the rest of it."""
        self._folder = tempfile.mkdtemp(prefix="decpomdp-")
        for name, array in self._table.arrays._asdict().items():
            np.save(Path(self._folder, name), array)
        self._table.arrays = _mapped(self._folder)
        self._lowerer = Lowerer(self._table)
        bare = copy.copy(self._table)
        del bare.arrays
        self._pool = ProcessPoolExecutor(
            self._jobs, initializer=_set_up, initargs=(os.getpid(), bare, self._folder)
        )
        return self._pool.submit(os.getpid)

    def _send(self, stage: int, orders: list[LoweringOrder], count: int) -> list[Lowered]:
        assert self._pool is not None
        seconds = self._table.budget.seconds_left()
        parts = [self._pool.submit(_lower, stage, orders[k::count], seconds) for k in range(count)]
        results = [part.result() for part in parts]
        return [results[k % count][k // count] for k in range(len(orders))]


def _mapped(folder: str) -> TableArrays:
    paths = (Path(folder, f"{name}.npy") for name in TableArrays._fields)
    return TableArrays._make(np.asarray(np.load(path, mmap_mode="r+")) for path in paths)


def _set_up(parent: int, table: BoundTable, folder: str) -> None:
    global _lowerer
    child.set_up(parent, [], folder)
    table.arrays = _mapped(folder)
    _lowerer = Lowerer(table)


def _lower(stage: int, orders: list[LoweringOrder], seconds: float | None) -> list[Lowered]:
    clock = Budget(seconds)
    return [_lowerer.lower(stage, order, clock.part()) for order in orders]
