"""Carrying out one run in this process, and measuring its time and memory."""

import contextlib
import copy
import functools
import gc
import math
import re
import sys
import traceback
from pathlib import Path

import planners
from decpomdp_envs import InputError
from decpomdp_envs.accessors import contents_of
from decpomdp_envs.controllers.json_format import to_text
from planners.experiments.run_files import failure_text, run_text
from planners.experiments.speed.timing import peak_bytes
from planners.experiments.suite import Models, Run


def carry_out(run: Run, model: Models, threads: int) -> str:
    """The text of the run's file, whether the planner succeeds or raises."""
    try:
        return _solved(run, model, threads)
    except InputError as error:
        return failure_text(run, str(error), traceback.format_exc())
    except BaseException as error:  # a user's planner may even call `sys.exit`
        return failure_text(run, f"{type(error).__name__}: {error}", traceback.format_exc())


def reset_peak_memory() -> None:
    """Let the process's high-water mark start again from its present size. Only Linux can."""
    gc.collect()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> int | None:
    """The most bytes that this process has had resident, or None where the system does not say."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) * 1024
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _known(number: float) -> float | None:
    return None if math.isnan(number) else number


def _all_known(by_metric: dict[str, float]) -> dict[str, float | None]:
    return {metric: _known(number) for metric, number in by_metric.items()}


def _by_model(result: planners.Result) -> dict[str, object]:
    return {
        "values": result.values,
        "stderr_by_model": list(map(_known, result.stderr_by_model)),
        "metrics_by_model": list(map(_all_known, result.metrics_by_model)),
        "metric_stderr_by_model": list(map(_all_known, result.metric_stderr_by_model)),
    }


def _solved(run: Run, model: Models, threads: int) -> str:
    solve = functools.partial(
        planners.solve,
        model,
        run.horizon,
        memory=run.memory,
        planner=run.choice.planner,
        seed=run.seed,
        time_limit=run.time_limit,
        jobs=threads,
        shared=run.shared,
        **run.objective,
    )
    improvements: list[tuple[float, float]] = []
    reset_peak_memory()
    result = solve(
        options=copy.deepcopy(run.choice.options),
        callback=lambda best: improvements.append((round(best.seconds, 6), float(best.value))),
    )
    fields = {
        "status": "done",
        "value": float(result.value),
        "stderr": _known(result.stderr),
        "estimated": result.estimated,
        **({"extrapolated": True} if result.extrapolated else {}),
        **({} if result.markov else {"markov": False}),
        "metrics": _all_known(result.metrics),
        "metric_stderr": _all_known(result.metric_stderr),
        **(_by_model(result) if result.values else {}),
        **({"prices": result.prices} if result.prices else {}),
        "discount": (model[0] if isinstance(model, tuple) else model).discount,
        "controller_memory": result.controller.memory,
        "stopped": result.stopped,
        "seconds": result.seconds,
        "threads": threads,
        "peak_memory_bytes": peak_memory(),
        "allocated_bytes": None,
        "settings": result.settings,
        "improvements": improvements,
    }
    if run.trace_memory:  # tracing slows Python down, so it has a pass of its own
        fields["allocated_bytes"] = peak_bytes(
            lambda: solve(options=copy.deepcopy(run.choice.options))
        )
    return run_text(run, fields, to_text(contents_of(result.controller)))
