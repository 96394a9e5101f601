"""How fast the RS-CPI kernel is, and how it scales with the horizon and with cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from decpomdp_envs import DecPOMDP, load
from decpomdp_envs.loading import as_tabular
from planners.experiments.speed.dense_baseline import DenseBaseline
from planners.experiments.speed.timing import Measurement, best_seconds, peak_bytes
from planners.runtime.task import checked_jobs
from planners.solving.solve import solve
from planners.tabular.rscpi.batch import LaneBatch, SizedModel, tables_of
from planners.tabular.rscpi.precision import DOUBLE, SINGLE, Precision
from planners.tabular.rscpi.reduction import reduce_model

_TARGETS = {"dectiger": 400, "box-pushing": 60, "mars-rovers": 150}
_STAGES = 50
_MEMORY = (2, 2)
_STEP = 0.2
_OPERATIONS = 3e8  # of one timing of the kernel
_ABOUT_TENFOLD = 13


def measure(files: Sequence[Path]) -> Iterator[Measurement]:
    """Measure on three built-ins and on each file that has two agents."""
    for name, target in _TARGETS.items():
        yield from _against_baseline(name, as_tabular(name), target)
    for file in files:
        if (model := load(file, discount=1)).num_agents == 2:
            yield from _against_baseline(file.name, as_tabular(model), None)
    yield from _over_horizon(as_tabular("box-pushing"))
    if checked_jobs(None) >= 2:
        yield from _over_cores(as_tabular("box-pushing"))


def _against_baseline(name: str, model: DecPOMDP, target: float | None) -> Iterator[Measurement]:
    problem = SizedModel(reduce_model(model, mean_rewards=True), _MEMORY)
    iterations = int(np.ceil(_OPERATIONS / _STAGES / problem.cost.operations_a_stage))
    tables = [table.copy() for table in tables_of(problem, _random_policy(problem, 1)[..., 0])]
    temperature = 1 / problem.reduced.reward_range
    dense = partial(DenseBaseline(model).iterate, tables, temperature, _STEP)
    formats = {"float64": DOUBLE, "float32": SINGLE}
    batches = (_annealing(problem, precision, iterations) for precision in formats.values())
    baseline, *ours = best_seconds(dense, *batches, rounds=3)
    for (label, precision), seconds in zip(formats.items(), ours, strict=True):
        per_run = seconds / iterations / precision.lanes
        what = f"dense baseline / kernel in {label}, {name}"
        scale = 1e6 / _STAGES
        yield Measurement(what, baseline * scale, per_run * scale, "µs a stage", at_least=target)


def _over_horizon(model: DecPOMDP) -> Iterator[Measurement]:
    options = {"temperatures": np.linspace(0.05, 0, 10), "restarts": DOUBLE.lanes}
    long, short = (
        partial(solve, model, horizon, memory=2, planner="rscpi", jobs=1, options=options)
        for horizon in (1000, 100)
    )
    what = "rscpi at horizon 1,000 / 100, box-pushing"
    times = best_seconds(long, short, rounds=3)
    yield Measurement(f"time of {what}", times[0], times[1], "s", at_most=_ABOUT_TENFOLD)
    sizes = [peak_bytes(job) / 1e6 for job in (long, short)]
    yield Measurement(f"memory of {what}", sizes[0], sizes[1], "MB", at_most=_ABOUT_TENFOLD)


def _over_cores(model: DecPOMDP) -> Iterator[Measurement]:
    problem = SizedModel(reduce_model(model, mean_rewards=True), _MEMORY)
    batches = [_annealing(problem, SINGLE, 25) for _ in range(8)]

    def run_batches(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda batch: batch(), batches))

    one, two = best_seconds(partial(run_batches, 1), partial(run_batches, 2), rounds=3)
    yield Measurement("kernel on one core / two, box-pushing", one, two, "s", at_least=1.7)
    searches = (partial(solve, model, 10, memory=2, jobs=jobs) for jobs in (1, 2))
    one, two = best_seconds(*searches, rounds=2)
    yield Measurement("auto on one core / two, box-pushing", one, two, "s")


def _annealing(problem: SizedModel, precision: Precision, iterations: int) -> Callable[[], None]:
    """A batch that has been run once, so that it is compiled."""
    batch = LaneBatch(problem, precision, _STAGES)
    policy = _random_policy(problem, precision.lanes)
    batch.occupancy[0] = problem.first[:, None]

    def anneal() -> None:
        batch.policy[:] = policy
        batch.iterate(np.ones((iterations, 1)), [[_STEP]])

    anneal()
    return anneal


def _random_policy(problem: SizedModel, lanes: int) -> np.ndarray:
    policy = np.random.default_rng(0).random((_STAGES, problem.rules, lanes))
    for table in problem.by_agent(policy):
        table /= table.sum(axis=(2, 3), keepdims=True)
    return policy
