"""The search for controllers that groups of agents share.

Many tasks have a best plan in which the agents act alike anyway, and the free search is the best
way to find it. Where they must take different roles, only chance can tell them apart, so RS-CPI
then goes on with tied rules and ever smaller steps, which settle on stochastic ones.
"""

import dataclasses
import itertools
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.monitor import Monitor
from planners.runtime.result import Result
from planners.runtime.task import Task
from planners.runtime.workers import Workers
from planners.tabular.rscpi.batch import Batch, tables_of
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search import periodic, planner, windows
from planners.tabular.search.patience import MOST_WORK, Patience
from planners.tabular.search.perturbation import perturb
from planners.tabular.search.plans import Space

_MEMORY_SIZES = (1, 2, 1, 2, 3, 1, 2, 4)  # in turn, where the memory is free
_PERIODS = (1, 2, 1, 3, 4)
_ANNEALING, _SETTLING = 40, 160  # iterations
_MOST_COPIES = 4  # members whose free rules are tried for the whole group
_PENDING = 4


def plan(task: Task, monitor: Monitor, most_work: float = MOST_WORK) -> None:
    """Offer ever better controllers in which each group of `task.shared` has one table."""
    _copy_free_plans(task, monitor, most_work / 2)
    if monitor.out_of_time():
        return
    reduced, rng = reduced_for(task), generator(task.seed, Stream.PLANNER)
    limits = task.memory or (max(_MEMORY_SIZES),) * task.model.num_agents
    sizes = [tuple(min(size, own) for own in limits) for size in _MEMORY_SIZES] + [limits]
    spaces = {size: Space(reduced, size, task.leaders) for size in sizes}
    stages = (
        [int(task.horizon)]
        if task.horizon < math.inf
        else [task.period]
        if task.period
        else _PERIODS
    )
    least = spaces[sizes[0]]
    least.require_room(3 * least.batch_bytes(max(stages)), task.horizon)
    patience = Patience(
        _operations(least, stages[0]) / 20,
        task.horizon,
        monitor.time_limit is not None,
        most_work / 2,
    )
    shapes = zip(itertools.cycle(sizes), itertools.cycle(stages))
    with Workers(task, monitor) as workers:
        pending: list[tuple[Space, int]] = []
        while not patience.is_over:
            while len(pending) < _PENDING:
                memory, length = next(shapes)
                # A costly size waits until as much has been spent on cheaper ones.
                affordable = _operations(spaces[memory], length) <= max(patience.work, 2e9)
                space, base = spaces[memory] if affordable else least, None
                if monitor.best is not None and rng.random() < 0.4:
                    base = monitor.best[1]
                arguments = (space, length, task.horizon == math.inf, base, rng.integers(2**63))
                workers.submit(_anneal, *arguments, needs=3 * space.batch_bytes(length))
                pending.append((space, length))
            if (policy := workers.next_result()) is None:
                return
            (space, length), before = pending.pop(0), monitor.best[0] if monitor.best else -math.inf
            tables, loop_to = tables_of(space, policy), 0 if task.horizon == math.inf else None
            rules = {own: AgentRules.from_table(tables[own]) for own in set(task.leaders)}
            value = monitor.offer(task.controller(rules, loop_to), patience.jobs)
            gained = value > before + 1e-6 * task.scale.size(value) or patience.jobs == 0
            patience.count(_operations(space, length), gained)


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

    share = None if monitor.time_limit is None else (monitor.time_limit - monitor.seconds()) / 2
    planner.plan(
        dataclasses.replace(task, shared=()), monitor.nested(share, offer_copies), most_work
    )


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
        order = [stage_at(base, decision) for decision in range(stages)]
        for table, own, size in zip(tables, rules_of(base), space.memory, strict=True):
            given = own.restaged(order).with_memory(size).table().reshape(*table.shape[:-1], 1)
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
