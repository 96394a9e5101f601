"""The search for controllers that groups of agents share.

Many tasks have a best plan in which the agents act alike anyway, and the free search is the best
way to find it. Where they must take different roles, only chance can tell them apart, so RS-CPI
then goes on with tied rules and ever smaller steps, which settle on stochastic ones.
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
from planners.tabular.rscpi.batch import Batch, tables_of
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search import periodic, planner, windows
from planners.tabular.search.perturbation import perturb
from planners.tabular.search.plans import Space

_MEMORY_SIZES = (1, 2, 3, 4)  # each gets the same work, so the small ones get more runs
_PERIODS = [1, 2, 3, 4]
_ANNEALING, _SETTLING = 40, 160  # iterations
_MOST_COPIES = 4  # members whose free rules are tried for the whole group
_FROM_THE_BEST = 0.4  # of the runs; the others begin at random


def plan(task: Task, monitor: Monitor, most_work: float = planner.MOST_WORK) -> None:
    """Offer ever better controllers in which each group of `task.shape.shared` has one table."""
    _copy_free_plans(task, monitor, most_work / 2)
    if not monitor.clock.out_of_time():
        loop.run(_TiedSearch(task, monitor, most_work / 2), task, monitor)


class _TiedSearch(Search):
    turns_at_once = 4

    def __init__(self, task: Task, monitor: Monitor, most_work: float) -> None:
        self._task, self._monitor = task, monitor
        self._rng, reduced = generator(task.seed, Stream.PLANNER), reduced_for(task)
        most = task.shape.memory or (max(_MEMORY_SIZES),) * task.model.num_agents
        sizes = [*(tuple(min(size, own) for own in most) for size in _MEMORY_SIZES), most]
        self._spaces = [Space(reduced, size, task.leaders) for size in dict.fromkeys(sizes)]
        self._lengths = [int(task.horizon)] if task.horizon < math.inf else _PERIODS
        if task.shape.period is not None:
            self._lengths = [task.shape.period]
        least = self._spaces[0]
        least.require_room(3 * least.batch_bytes(max(self._lengths)), task.horizon)
        a_round = _operations(least, self._lengths[0]) / 10
        self.most_work = most_work
        self.patience = planner.patience(a_round, task, monitor, most_work)

    def moves(self) -> Iterator[Move]:
        for space, stages in itertools.product(self._spaces, self._lengths):
            turn, work = (
                partial(self._anneal, space, stages),
                _operations(space, stages) / OPERATIONS,
            )
            yield Move("tied annealing", turn, work=work, variant=(space, stages))

    @property
    def has_plan(self) -> bool:
        return self._monitor.best is not None

    def _anneal(self, space: Space, stages: int) -> Turn:
        task, monitor, loops = self._task, self._monitor, self._task.horizon == math.inf
        base = (
            monitor.best.controller
            if monitor.best and self._rng.random() < _FROM_THE_BEST
            else None
        )
        arguments = (stages, loops, base, self._rng.integers(2**63))
        policy = yield from result_of(Job(_anneal, space, arguments, 3 * space.batch_bytes(stages)))
        before, tables = monitor.best.value if monitor.best else -math.inf, tables_of(space, policy)
        rules = {own: AgentRules.from_table(tables[own]) for own in set(task.leaders)}
        value = monitor.offer(
            task.controller(rules, 0 if loops else None), monitor.tally.jobs
        ).value
        gained = value > before + 1e-6 * task.scale.size(value)
        return Report(_operations(space, stages) / OPERATIONS, gained)


def _copy_free_plans(task: Task, monitor: Monitor, most_work: float) -> None:
    """Run the free search, and offer each of its plans with one member's rules for its group."""
    groups = [
        [k for k, own in enumerate(task.leaders) if own == leader]
        for leader in sorted(set(task.leaders))
    ]

    def offer_copies(free: Result) -> None:
        rules = rules_of(free.controller)
        for member in range(min(max(map(len, groups)), _MOST_COPIES)):
            chosen = {group[0]: rules[group[member % len(group)]] for group in groups}
            monitor.offer(task.controller(chosen, free.controller.loop_to), 0)

    share = (
        None if monitor.clock.limit is None else (monitor.clock.limit - monitor.clock.seconds()) / 2
    )
    planner.plan(task.reshaped(shared=()), monitor.nested(share, offer_copies), most_work)


def _operations(space: Space, stages: int) -> float:
    return stages * (_ANNEALING + _SETTLING) * space.cost.operations_a_stage + 3e7


def _anneal(
    stop: Ints, space: Space, stages: int, loops: bool, base: Controller | None, seed: int
) -> Floats:
    """The rules `[stage, rule]` of the best run, from random rules or from near `base`."""
    rng = np.random.default_rng(seed)
    batch = Batch(space, SINGLE, stages, latest_start=len(space.reduced.reach) * loops)
    perturb(space, batch.policy, None, rng)
    tables = space.by_agent(batch.policy)
    for agent, table in enumerate(tables):
        table[:] = tables[space.leaders[agent]]
    temperatures, steps = (own[:_ANNEALING] for own in windows.schedules(_ANNEALING, (), 0.3, rng))
    if base is not None and all(map(int.__le__, base.memory, space.memory)):
        noise = np.geomspace(1e-3, 0.5, SINGLE.lanes, dtype=np.float32)
        for table, own, size in zip(tables, unrolled(base, stages), space.memory, strict=True):
            given = own.with_memory(size).table().reshape(*table.shape[:-1], 1)
            table[:] = noise * table + (1 - noise) * given
        temperatures, steps = temperatures * noise, steps * noise**0.25
    settling = steps[-1] * np.geomspace(1, 1e-4, _SETTLING)[:, None]
    temperatures = np.concatenate((temperatures, 0 * settling))
    steps = np.concatenate((steps, settling))
    batch.occupancy[0] = space.first[:, None]
    space.draw_view(batch, rng)
    if loops:
        periodic.iterate(stop, batch, temperatures, steps)
    else:
        batch.iterate(temperatures, steps, stop)
    return periodic.best_mixture(stop, space, batch)
