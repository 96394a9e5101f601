"""Whole RS-CPI runs in float64, advanced a stretch at a time so that any worker can take them."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.rscpi import kernels
from planners.tabular.rscpi.batch import LaneBatch, SizedModel
from planners.tabular.rscpi.precision import DOUBLE, WIDE, Precision
from planners.tabular.rscpi.reduction import ReducedModel
from planners.tabular.rscpi.schedule import Schedule

_STRETCH_OPERATIONS = 2e9
_STRETCH_ITERATIONS = (10, 200)  # the fewest, which outweigh setting up, and the most
_SETTLED = 1e-9  # of the usual range of the rewards
_DWARFED = 1e4  # the rewards' range over their usual one, from which the latter is the scale
_RESOLVED = 1e7  # the same ratio, from which float64 needs the rewards to be cut
_MOST_SETTLING = 5000  # iterations; only a tiny step size needs as many
_STRAIN = math.log(1e150)  # the widest log ratio of utilities that float64 is trusted with
_HOTTEST = 1e9  # over the reward range; any higher temperature makes the same choices


class IterationRecord(NamedTuple):
    """One iteration of a batch. Each array has an entry for each lane."""

    iteration: int
    clock: float  # the worker's own
    active: NDArray[np.bool_]
    temperatures: Floats
    values: Floats  # of the scaled rewards


@dataclasses.dataclass(frozen=True)
class Runs:
    """The state of a batch of runs. The last axis of each array is the lanes."""

    first_restart: int
    count: int
    policy: Floats  # [stage, rule]
    drawn: Floats  # [2], a first temperature and a step size
    active: NDArray[np.bool_]
    values: Floats
    iteration: int = 0
    steps: tuple[IterationRecord, ...] = ()  # of the last stretch


def usual_range(reduced: ReducedModel) -> float:
    """The range of the rewards without huge ones such as a ban's penalty, as a share of it all."""
    return next((cut for cut in reduced.reward_cuts if cut * _DWARFED < 1), 1.0)


def advance(stop: Ints, problem: SizedModel, schedule: Schedule, runs: Runs) -> Runs:
    """Run the next stretch of iterations."""
    affordable = _STRETCH_OPERATIONS / (len(runs.policy) * problem.cost.operations_a_stage)
    end = runs.iteration + int(np.clip(affordable, *_STRETCH_ITERATIONS))
    last = schedule.iterations + (_MOST_SETTLING if schedule.settles else 0) - 1
    engine = _Engine(problem, runs.policy, schedule.tilted, stop)
    values = engine.first_values
    active = runs.active
    steps = []
    for iteration in range(runs.iteration, end):
        temperatures = schedule.temperature(iteration, runs.drawn[0]) * active
        scaled = np.minimum(temperatures * problem.reduced.reward_range / engine.zoom, _HOTTEST)
        after = engine.iterate(scaled, schedule.step_size(iteration, runs.drawn[1]) * active)
        if stop[0]:
            break
        steps.append(IterationRecord(iteration, time.perf_counter(), active, temperatures, after))
        if iteration >= schedule.iterations:
            active = active & (after - values >= _SETTLED * usual_range(problem.reduced))
        values = after
        active = active & (iteration < last)
        if not active.any():
            break
    return dataclasses.replace(
        runs,
        policy=engine.policy(),
        active=active,
        values=values if steps else runs.values,
        iteration=runs.iteration + len(steps),
        steps=tuple(steps),
    )


class _Engine:
    """Iterates in float64, and in wide numbers where float64 would underflow."""

    def __init__(self, problem: SizedModel, policy: Floats, tilted: bool, stop: Ints) -> None:
        self._problem = problem
        self._tilted = tilted
        self._stop = stop
        self._span = 0.0  # the log ratio of utilities in the last iteration
        self.first_values = self._load(policy, DOUBLE)

    def policy(self) -> Floats:
        return np.array(self._batch.precision.read(self._batch.policy), dtype=float)

    def iterate(self, temperatures: Floats, steps: Floats) -> Floats:
        """Run one iteration, and return the risk-neutral values after it."""
        hottest = temperatures.max()
        before = self.policy() if hottest else None
        # A tilted occupancy spans the rewards of the whole past.
        expected = hottest * (len(self._batch.policy) if self._tilted else 1) + self._span
        precision = WIDE if hottest and expected > _STRAIN else DOUBLE
        if precision is not self._batch.precision:
            self._load(self.policy(), precision)
        self._update(temperatures, steps)
        if before is not None and precision is DOUBLE and hottest + self._span > _STRAIN:
            # The span has grown more than expected, so repeat the iteration in wide numbers.
            self._load(before, WIDE)
            self._update(temperatures, steps)
        return self._batch.values(self._stop)

    def _update(self, temperatures: Floats, steps: Floats) -> None:
        batch = self._batch
        passes = kernels.BACKWARD | (kernels.FORWARD | kernels.TILTED if self._tilted else 0)
        batch.iterate([temperatures], [steps], self._stop, passes)
        weakest = batch.precision.read(batch.part(kernels.WEAKEST)).min()
        self._span = 0.0 if self._stop[0] else -math.log(max(weakest, 1e-300))

    def _load(self, policy: Floats, precision: Precision) -> Floats:
        self._batch = LaneBatch(self._problem, precision, len(policy))
        self.zoom = self._batch.cut_rewards(_RESOLVED * usual_range(self._problem.reduced))
        precision.write(self._batch.policy, policy)
        precision.write(self._batch.occupancy[0], self._problem.first[:, None])
        return self._batch.values(self._stop)
