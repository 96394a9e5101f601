"""A child process that carries out runs, so that a planner which crashes takes nothing with it."""

import dataclasses
import multiprocessing
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from planners.experiments.run_files import failure_text
from planners.experiments.suite import Models, Run
from planners.runtime import child

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Worker:
    """Carries out one run at a time on `threads` cores. Its process starts on first use.

    It imports a user's planner from `folders` if it is there, and else from the run's own copy.
    """

    def __init__(self, threads: int = 1, folders: Sequence[str] = ()) -> None:
        self._threads = threads
        self._homes = list(folders)
        self._pool: ProcessPoolExecutor | None = None
        self._folder = Path(tempfile.mkdtemp(prefix="decpomdp-"))
        self._lock = threading.Lock()
        self._closed = False

    def carry_out(self, run: Run, model: Models) -> str:
        """The text of the run's file. If the process dies, that is the run's failure."""
        try:
            return self._submit(run, model).result()
        except BrokenProcessPool as error:
            self._stop()
            how = "ended"
            if found := re.search(r"exit codes.*\((-?)(\d+)\)", str(error)):
                how = f"{'was killed by signal' if found[1] else 'exited with code'} {found[2]}"
            return failure_text(run, f"the run's process {how}; it crashed or ran out of memory")

    def close(self) -> None:
        """End the process, also from another thread and in the middle of a run."""
        self._closed = True
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _submit(self, run: Run, model: Models) -> "Future[str]":
        with self._lock:
            if self._closed:
                raise RuntimeError("the worker is closed")
            for name, source in run.choice.sources.items():
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                if not (self._folder / name).exists():
                    (self._folder / name).write_bytes(source)
            if self._pool is None:
                # A Dask worker is a daemon, which may have no child lest it be left behind.
                multiprocessing.current_process().daemon = False
                limits = dict.fromkeys(_THREAD_VARIABLES, str(self._threads))
                self._pool = ProcessPoolExecutor(
                    1,  # a crash breaks a whole pool, so each process has its own
                    initializer=child.set_up,
                    initargs=(os.getpid(), self._homes, str(self._folder)),
                    env={**limits, "PYTHONSAFEPATH": "1"},
                )
            bare = dataclasses.replace(run, choice=dataclasses.replace(run.choice, sources={}))
            return self._pool.submit(_carry_out, bare, model, self._threads)

    def _stop(self) -> None:
        with self._lock:
            pool = self._pool
            self._pool = None
        if pool is not None:
            pool.shutdown(kill_workers=True)


def _carry_out(*arguments: Any) -> str:
    """`measuring.carry_out`, which the parent has no need to import."""
    from planners.experiments import measuring

    return measuring.carry_out(*arguments)
