"""The search for controllers that groups of agents share.

Many tasks have a best plan in which the agents act alike anyway, and the free search is the best
way to find it. Where they must take different roles, only chance can tell them apart, so RS-CPI
then goes on with tied rules and ever smaller steps, which settle on stochastic ones.

Every shared controller is also a free one. So if the free search proves its optimum, a shared
controller that reaches that value is optimal too.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.alignment import unrolled
from planners.runtime.budget import OPERATIONS
from planners.runtime.monitor import Monitor
from planners.runtime.result import Result
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Job, Move, Report, Search, Turn, result_of
from planners.tabular.rscpi.batch import LaneBatch, tables_of
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search import periodic, windows
from planners.tabular.search.memory import capped
from planners.tabular.search.perturbation import perturb
from planners.tabular.search.planner import TabularSearch, patience
from planners.tabular.search.plans import Space

_MEMORY_SIZES = (1, 2, 3, 4)  # each gets the same work, so the small ones get more runs
_PERIODS = (1, 2, 3, 4)  # that are tried over an infinite horizon
_ANNEALING_ITERATIONS = 40
_SETTLING_ITERATIONS = 160
_MOST_COPIES = 4  # members whose free rules are tried for the whole group
_FROM_THE_BEST = 0.4  # of the runs; the others begin at random


def search_shared(task: Task, monitor: Monitor, most_work: float, *, only_anneals: bool) -> None:
    """Offer ever better controllers in which each group of `task.shape.shared` has one table."""
    free_optimum = _copy_free_plans(task, monitor, most_work / 2, only_anneals)
    if not _has_proof(task, monitor, free_optimum) and not monitor.clock.out_of_time():
        loop.run(_TiedSearch(task, monitor, most_work / 2, free_optimum), task, monitor)


def _copy_free_plans(
    task: Task, monitor: Monitor, most_work: float, only_anneals: bool
) -> float | None:
    """Run the free search, and offer each of its plans with one member's rules for its group.

    Returns the optimal value without sharing, if the search has proven it.
    """
    groups: dict[int, list[int]] = {}
    for agent, leader in enumerate(task.leaders):
        groups.setdefault(leader, []).append(agent)
    copies = min(max(map(len, groups.values())), _MOST_COPIES)

    def offer_copies(free: Result) -> None:
        rules = rules_of(free.controller)
        for member in range(copies):
            chosen = {leader: rules[group[member % len(group)]] for leader, group in groups.items()}
            monitor.offer(task.controller(chosen, free.controller.loop_to), 0)

    seconds = None if monitor.clock.limit is None else monitor.clock.left() / 2
    inner = monitor.nested(seconds, offer_copies)
    free_task = task.reshaped(shared=())
    loop.run(TabularSearch(free_task, inner, most_work, only_anneals), free_task, inner)
    return inner.best.value if inner.best is not None and inner.optimal else None


def _has_proof(task: Task, monitor: Monitor, free_optimum: float | None) -> bool:
    """Whether the best controller is optimal. The monitor is told so."""
    if free_optimum is not None and monitor.best is not None:
        monitor.optimal = task.scale.meets(monitor.best.value, free_optimum)
    return monitor.optimal


class _TiedSearch(Search):
    """Annealing with tied rules, at a few memory sizes and, if the controller loops, periods."""

    turns_at_once = 4

    def __init__(
        self, task: Task, monitor: Monitor, most_work: float, free_optimum: float | None
    ) -> None:
        self._task = task
        self._monitor = monitor
        self._free_optimum = free_optimum
        self._rng = generator(task.seed, Stream.PLANNER)

        reduced = reduced_for(task)
        limit = task.shape.memory or (max(_MEMORY_SIZES),) * task.model.num_agents
        memories = dict.fromkeys([*(capped(size, limit) for size in _MEMORY_SIZES), limit])
        self._spaces = [Space(reduced, memory, task.leaders) for memory in memories]
        self._lengths = _lengths(task)
        smallest = self._spaces[0]
        smallest.require_room(3 * smallest.batch_bytes(max(self._lengths)), task.horizon)

        self.most_work = most_work
        round_operations = _operations(smallest, self._lengths[0]) / 10  # a job counts as ten
        self.patience = patience(round_operations, task, monitor, most_work)

    def moves(self) -> Iterator[Move]:
        for space, stages in itertools.product(self._spaces, self._lengths):
            turn = partial(self._anneal, space, stages)
            work = _operations(space, stages) / OPERATIONS
            yield Move("tied annealing", turn, work=work, variant=(space, stages))

    @property
    def has_plan(self) -> bool:
        return self._monitor.best is not None

    @property
    def is_solved(self) -> bool:
        return _has_proof(self._task, self._monitor, self._free_optimum)

    def _anneal(self, space: Space, stages: int) -> Turn:
        task = self._task
        monitor = self._monitor
        loops = task.horizon == math.inf
        base = None
        if monitor.best is not None and self._rng.random() < _FROM_THE_BEST:
            base = monitor.best.controller
        arguments = (stages, loops, base, self._rng.integers(2**63))
        job = Job(_anneal_tied, space, arguments, 3 * space.batch_bytes(stages))
        policy = yield from result_of(job)

        before = -math.inf if monitor.best is None else monitor.best.value
        tables = tables_of(space, policy)
        rules = {leader: AgentRules.from_table(tables[leader]) for leader in set(task.leaders)}
        controller = task.controller(rules, 0 if loops else None)
        value = monitor.offer(controller, monitor.tally.jobs).value
        gained = value > before + 1e-6 * task.scale.size(value)
        return Report(_operations(space, stages) / OPERATIONS, gained)


def _lengths(task: Task) -> tuple[int, ...]:
    """The numbers of stages to try."""
    if task.shape.period is not None:
        return (task.shape.period,)
    return _PERIODS if task.horizon == math.inf else (int(task.horizon),)


def _operations(space: Space, stages: int) -> float:
    iterations = _ANNEALING_ITERATIONS + _SETTLING_ITERATIONS
    return stages * iterations * space.cost.operations_a_stage + 3e7


def _anneal_tied(
    stop: Ints, space: Space, stages: int, loops: bool, base: Controller | None, seed: int
) -> Floats:
    """The rules `[stage, rule]` of the best run, from random rules or from near `base`."""
    rng = np.random.default_rng(seed)
    latest_start = len(space.reduced.reach) if loops else 0
    batch = LaneBatch(space, SINGLE, stages, latest_start)
    perturb(space, batch.policy, None, rng)
    tables = space.by_agent(batch.policy)
    for agent, table in enumerate(tables):
        table[:] = tables[space.leaders[agent]]
    temperatures, steps = windows.cooling_schedules(_ANNEALING_ITERATIONS, rng)

    if base is not None and all(map(int.__le__, base.memory, space.memory)):
        # The closer a lane begins to the base, the cooler and the slower it runs.
        noise = np.geomspace(1e-3, 0.5, SINGLE.lanes, dtype=np.float32)
        for table, rules, size in zip(tables, unrolled(base, stages), space.memory, strict=True):
            given = rules.with_memory(size).table().reshape(*table.shape[:-1], 1)
            table[:] = noise * table + (1 - noise) * given
        temperatures = temperatures * noise
        steps = steps * noise**0.25

    # If all members step at once, the greedy rule may swing between roles. Shrinking steps
    # average the swings, as in fictitious play, and so can settle on a stochastic rule.
    settling = steps[-1] * np.geomspace(1, 1e-4, _SETTLING_ITERATIONS)[:, None]
    temperatures = np.concatenate((temperatures, np.zeros_like(settling)))
    steps = np.concatenate((steps, settling))
    batch.occupancy[0] = space.first[:, None]
    space.draw_view(batch, rng)
    if loops:
        periodic.iterate(stop, batch, temperatures, steps)
    else:
        batch.iterate(temperatures, steps, stop)
    return periodic.best_mixture(stop, space, batch)
