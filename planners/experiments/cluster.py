"""Carrying out a sweep's runs on a Dask cluster. Models and the user's code travel with them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from decpomdp_envs import InputError
from planners.experiments.run_files import failure_text
from planners.experiments.suite import Models, Run, Suite
from planners.experiments.sweep import Finished
from planners.experiments.worker import Worker

CONNECT_SECONDS = 10


def on_cluster(
    suite: Suite, runs: Sequence[Run], *, address: str, notify: Callable[[str], None]
) -> Finished:
    """Give each run one thread of a Dask worker. The scheduler repeats a lost worker's runs."""
    with _connected(address) as client:
        from distributed import as_completed

        if not client.nthreads():
            notify(f"Note: the scheduler at {address} has no workers yet; waiting for some.")
        # Unlike scattered data, a task's result can be made again when its worker is lost.
        models = {
            name: client.submit(_same, suite.models[name], pure=False)
            for name in dict.fromkeys(run.model_name for run in runs)
        }
        futures = {
            client.submit(_carry_out, run, models[run.model_name], pure=False): run for run in runs
        }
        for future in as_completed(futures, loop=client.loop):
            run = futures.pop(future)
            try:
                text = future.result()
            except Exception as error:
                if client.status != "running" or future.cancelled():
                    raise InputError(
                        f"lost the Dask scheduler at {address}; the finished runs are kept, so "
                        "run the same command again when it is back"
                    ) from error
                text = failure_text(run, f"{type(error).__name__}: {error}")
            yield run, text
            future.release()


def _connected(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--cluster needs Dask; install it with: pip install 'decpomdp-envs[dask]'"
        ) from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r}: {error}; start one with "
            "`dask scheduler`, and give its address as tcp://HOST:PORT"
        ) from error


def _same(model: Models) -> Models:
    return model


def _carry_out(run: Run, model: Models) -> str:
    # A process of its own keeps one run's crash, memory and modules from the worker's other tasks.
    with contextlib.closing(Worker()) as worker:
        return worker.carry_out(run, model)
