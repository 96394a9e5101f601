"""Planning one part with the whole tabular search, which finds what responses in turn cannot."""

import contextlib

from decpomdp_envs import load
from decpomdp_envs.accessors import outcomes_of, with_rewards
from decpomdp_envs.sparse import Ints, entry_rows
from planners.objectives.expected_return import ExactReturn
from planners.parts.ascent import Climber, Found, Order
from planners.parts.problem import Problem
from planners.parts.responding import rewards_of
from planners.runtime.alignment import unrolled
from planners.runtime.clock import Clock
from planners.runtime.monitor import Monitor
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.tabular.responses.folding import Unfinished
from planners.tabular.search.choice import search_tables
from planners.tabular.search.proving import Prover


def plan_part(stop: Ints, problem: Problem, order: Order, number: int, work: float) -> Found:
    """Plan part `number` for its mean effect over time, and try that on all parts of its kind."""
    climber, part, timing = Climber(stop, problem, order), problem.parts[number], problem.timing
    team, model = climber.team, part.tables.model
    paid = problem.weights @ rewards_of(team, number, order.prices, None) / problem.weights.sum()
    priced = load(
        with_rewards(model, paid[entry_rows(outcomes_of(model).row_start)]), timing.discount
    )
    groups = {problem.sharers[agent] for agent in part.agents}
    places = ([k for k, agent in enumerate(part.agents) if agent in own] for own in sorted(groups))
    shape = Shape(
        memory=problem.memory and tuple(problem.memory[agent] for agent in part.agents),
        shared=tuple(tuple(group) for group in places if len(group) > 1),
        period=problem.period,
        deterministic=problem.is_deterministic,
    )
    task = Task(priced, timing.horizon, shape=shape, seed=order.seed)
    monitor = Monitor(ExactReturn(task), Clock(stop=stop))
    search_tables(task, monitor, work)
    if problem.is_separable and problem.criteria == 1 and not task.loops_to_a_horizon:
        Prover(task, monitor).prove(work)
    proven = set()
    with contextlib.suppress(Unfinished):
        if monitor.best is None:
            raise Unfinished
        rules = unrolled(monitor.best.controller, timing.stages)
        for other, own in enumerate(problem.parts):
            if own.tables is part.tables:
                before, old = (
                    climber.worth(),
                    team.change(dict(zip(own.agents, rules, strict=True))),
                )
                if climber.worth() < before:
                    team.change(old)
                proven |= {other} if monitor.optimal and timing.loop_to is None else set()
        if not problem.is_separable:
            climber.ascend()
    return Found(team.plan(), climber.budget.spent + work, frozenset(proven))
