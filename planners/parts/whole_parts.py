"""Planning one part with the whole tabular search, which finds what responses in turn cannot."""

import contextlib
import dataclasses
import math

from decpomdp_envs import load
from decpomdp_envs.accessors import outcomes_of, with_rewards
from decpomdp_envs.sparse import Ints, entry_rows
from planners.objectives.expected_return import ExactReturn
from planners.parts.ascent import Climber, PartsFinding, PartsOrder
from planners.parts.problem import PartsProblem
from planners.parts.responding import goal_weight, rewards_of
from planners.runtime.alignment import unrolled
from planners.runtime.clock import Clock
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.tabular.responses.folding import Unfinished
from planners.tabular.search.choice import search_tables
from planners.tabular.search.proving import Prover


def plan_part(
    stop: Ints, problem: PartsProblem, order: PartsOrder, number: int, work: float
) -> PartsFinding:
    """The job. It plans part `number`, and tries the result on all parts of its kind."""
    climber = Climber(stop, problem, order)
    team = climber.team
    task = _task_of_part(climber, number)
    monitor = Monitor(ExactReturn(task), Clock(stop=stop))
    search_tables(task, monitor, work)
    is_mean = not (problem.risk or problem.timing.is_average)
    if problem.is_a_plain_sum and is_mean and not task.loops_to_a_horizon:
        Prover(task, monitor).prove(work)

    proven = set()
    with contextlib.suppress(Unfinished):
        if monitor.best is None:
            raise Unfinished
        rules = unrolled(monitor.best.controller, problem.timing.stages)
        for other, part in enumerate(problem.parts):
            if part.tables is not problem.parts[number].tables:
                continue
            before = climber.worth()
            undo = team.change(dict(zip(part.agents, rules, strict=True)))
            if climber.worth() < before:
                team.change(undo)
            if monitor.optimal and problem.timing.loop_to is None:
                proven.add(other)
        if not problem.is_separable:
            climber.ascend()
    plan = team.snapshot()
    return PartsFinding(plan, climber.budget.spent + work, frozenset(proven))


def _task_of_part(climber: Climber, number: int) -> Task:
    """A tabular model's rewards cannot depend on the stage, so it gets their mean over time."""
    problem = climber.problem
    timing = problem.timing
    tables = problem.parts[number].tables
    model = tables.paying_model or tables.model
    rewards = rewards_of(climber.team, number, climber.order.prices, None)
    mean_rewards = problem.weights @ rewards / problem.weights.sum()
    by_outcome = mean_rewards[entry_rows(outcomes_of(model).row_start)]
    risk = 0.0
    if problem.risk and (weight := goal_weight(problem, number, climber.order.prices)):
        # The risk then falls on the priced limits too, so with those the plan is only a proposal.
        by_outcome = by_outcome / weight + outcomes_of(model).reward
        risk = problem.risk
    priced = load(with_rewards(model, by_outcome), timing.tabular_discount)
    shape = _shape_of_part(problem, problem.parts[number].agents)
    if timing.is_average and not shape.period:  # the team's loop has no room for a start
        lap = timing.stages - (timing.loop_to or 0)
        shape = dataclasses.replace(shape, period=math.gcd(int(climber.rng.integers(1, 5)), lap))
    objective = Objective(risk=risk)
    return Task(priced, timing.horizon, objective=objective, shape=shape, seed=climber.order.seed)


def _shape_of_part(problem: PartsProblem, agents: tuple[int, ...]) -> Shape:
    """The team's shape for these agents alone, who are numbered by their places."""
    shape = problem.shape
    groups = []
    for sharers in sorted({problem.sharers[agent] for agent in agents}):
        places = tuple(place for place, agent in enumerate(agents) if agent in sharers)
        if len(places) > 1:
            groups.append(places)
    memory = shape.memory and tuple(shape.memory[agent] for agent in agents)
    return dataclasses.replace(shape, memory=memory, shared=tuple(groups))
