"""Looping controllers with a given period. With period 1 they are stationary.

A rule that is used for ever shapes its own occupancy and its own future. So each iteration feeds
the runs' last occupancy and first values back in, as estimates of both. No step is sure to gain,
and only a candidate's value decides whether it is kept.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.search.moves import Job, Steps, result_of
from planners.tabular.rscpi import kernels, utilities
from planners.tabular.rscpi.batch import LaneBatch
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.search import windows
from planners.tabular.search.infinite import loop_values
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.level import FinalPlan, Level, LevelMove
from planners.tabular.search.memory import resized
from planners.tabular.search.perturbation import Base, perturb
from planners.tabular.search.plans import Space, TracedPlan

_ITERATIONS = 120
_MOST_CARRIED = 0.98  # of the occupancy, from one iteration to the next; more would never settle
_CHECKS = 4  # how often the runs are rounded and valued


class PeriodicLevel(Level):
    """Keeps the best cycle of `stages` stages."""

    def __init__(self, space: Space, stages: int, sampler: JobSampler) -> None:
        super().__init__(space, stages, sampler)
        self._best: Ints | None = None
        self._value = -math.inf

    @property
    def value(self) -> float:
        return self._value

    @property
    def magnitude(self) -> float:
        return 0.0 if self._best is None else abs(self._value)

    def moves(self, has_plan: bool, is_stalled: bool) -> Iterator[LevelMove]:
        yield LevelMove("cycle restart", lambda: self._anneal(None), 0.5, self._operations())
        if has_plan:
            yield LevelMove(
                "cycle change", lambda: self._anneal(self._best), 0.5, self._operations()
            )

    def admit(self, choices: Ints) -> None:
        if (value := _cycle_value(self.space, choices)) >= self._value:
            self._best = choices
            self._value = value

    def borrow(self, other: Self) -> None:
        self.admit(resized(other.best_plan().choices, other.space, self.space.memory))

    def best_plan(self, work: float = 0.0) -> FinalPlan:
        blank = np.zeros((self._stages, self.space.situations), dtype=np.int64)
        return FinalPlan(blank if self._best is None else self._best, self.space.memory, 0)

    def _anneal(self, base: Ints | None) -> Steps[float]:
        arguments = (self._stages, base, self._sampler.seed())
        needs = 3 * self.space.batch_bytes(self._stages)
        choices = yield from result_of(Job(anneal_cycle, self.space, arguments, needs))
        self.admit(choices)
        return self._operations()

    def _operations(self) -> float:
        stages = 1.5 * _ITERATIONS * self._stages + 20 * _CHECKS
        return stages * self.space.cost.operations_a_stage + 3e7


def anneal_cycle(stop: Ints, space: Space, period: int, base: Ints | None, seed: int) -> Ints:
    """The best cycle that a batch of runs finds, from random rules or from near `base`."""
    rng = np.random.default_rng(seed)
    batch = _perturbed(space, period, base, rng)
    temperatures, steps = windows.schedules(_ITERATIONS, (), 0.1, rng)
    checks = np.linspace(0.6 * len(steps), len(steps) - 2, _CHECKS).astype(int).tolist()
    candidates: dict[bytes, Ints] = {}
    for first, end in itertools.pairwise([0, *checks]):
        iterate(stop, batch, temperatures[first:end], steps[first:end])
        candidates |= {choices.tobytes(): choices for choices in space.likeliest(batch.policy)}
        if stop[0]:
            break
    return max(
        candidates.values(), key=lambda cycle: -math.inf if stop[0] else _cycle_value(space, cycle)
    )


def anneal_mixture(stop: Ints, space: Space, period: int, cut: float, seed: int) -> Floats:
    """Stochastic rules `[stage, rule]`, which can beat every deterministic cycle of equal memory.

    Ever smaller steps average the greedy rules, and so settle where those would alternate.
    """
    rng = np.random.default_rng(seed)
    batch = _perturbed(space, period, None, rng)
    batch.cut_rewards(cut)
    iterate(stop, batch, *windows.cooling_schedules(_ITERATIONS, rng))
    steps = np.concatenate((np.geomspace(0.1, 1e-3, 4 * _ITERATIONS), np.zeros(_ITERATIONS)))
    iterate(stop, batch, np.zeros((steps.size, 1)), steps[:, None])
    # The first occupancy is now the whole discounted one, so one cycle's reward ranks the runs.
    return best_mixture(stop, space, batch)


def mixture_operations(space: Space, period: int) -> float:
    """The counted work of `anneal_mixture`."""
    return 6 * _ITERATIONS * period * space.cost.operations_a_stage + 1e8


def best_mixture(stop: Ints, space: Space, batch: LaneBatch) -> Floats:
    """The rules `[stage, rule]` of the run that earns most, without their smallest chances."""
    for table in batch.problem.by_agent(batch.policy):
        table[table < 1e-4 * table.max(axis=(2, 3), keepdims=True)] = 0
        table /= table.sum(axis=(2, 3), keepdims=True)
    values = batch.values(stop)
    if space.reduced.risk:  # the lanes find only the mean
        values = np.array(
            [TracedPlan(space, cycle).value for cycle in space.likeliest(batch.policy)]
        )
    policy = batch.policy[:, :, [values.argmax()]].astype(float)
    for table in batch.problem.by_agent(policy):
        table /= table.sum(axis=(2, 3), keepdims=True)
    return policy[:, :, 0]


def _perturbed(space: Space, period: int, base: Ints | None, rng: np.random.Generator) -> LaneBatch:
    batch = LaneBatch(space, SINGLE, period, latest_start=len(space.reduced.reach))
    bases = None if base is None else np.repeat(base[:, None], windows.LANES, axis=1)
    perturb(space, batch.policy, None if bases is None else Base(bases, np.ones(bases.shape)), rng)
    batch.occupancy[0] = space.first[:, None]
    space.draw_view(batch, rng)
    return batch


def iterate(stop: Ints, batch: LaneBatch, temperatures: Floats, steps: Floats) -> None:
    """Run iterations on a cycle, each with the occupancy and the values that the last left.

    Summed over all laps with their discounts, the occupancy at the cycle's first stage is the
    start plus the discounted occupancy after its last stage. Each iteration takes one step towards
    that fixed point. The values do likewise: after the last stage come those of the first.
    """
    problem = batch.problem
    carried = min(problem.reduced.discount ** len(batch.policy), _MOST_CARRIED)
    fresh = ((1 - carried) * problem.first[:, None]).astype(np.float32)
    for temperature, step in zip(temperatures, steps, strict=True):
        batch.iterate([temperature], [step], stop)
        if stop[0]:
            return
        batch.occupancy[0] = fresh + batch.occupancy[-1] * (carried / batch.occupancy[-1].sum(0))
        batch.exit_values[:] = _first_values(batch, temperature + batch.risks)


def _cycle_value(space: Space, choices: Ints) -> float:
    return float(loop_values(space, choices, np.array([[0, len(choices)]]))[0])


def _first_values(batch: LaneBatch, temperatures: Floats) -> Floats:
    """The first stage's values, from the last iteration's utilities, by inverting both forms."""
    utility = batch.part(kernels.UTILITY).astype(float)
    heat = np.copysign(np.maximum(np.abs(temperatures), 1e-12), temperatures)
    gentle = np.log1p(np.maximum(heat * (utility + utilities.SHIFT), -0.99))
    steep = np.log(np.maximum(np.abs(utility), 1e-38))
    values = np.where(batch.part(kernels.GENTLE) > 0, gentle, steep) / heat
    return values - values.max(axis=0)
