"""The planner "jesp": the agents take turns to give a full best response to the others."""

import dataclasses
import itertools
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import whole_number
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.seeding import Stream, generator
from planners.evaluation.exact import evaluate
from planners.runtime.alignment import unrolled
from planners.runtime.budget import Budget, plain_interrupts
from planners.runtime.evaluator import Rank
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.result import Record
from planners.runtime.support import require_support
from planners.runtime.task import Task
from planners.tabular.history_policies import fits, give_up, too_little_memory
from planners.tabular.merging import merged_choices
from planners.tabular.responses.folding import Dynamics, Unfinished
from planners.tabular.responses.staged import Effort, best_response

_RESTARTS = 10


def checked(task: Task) -> Task:
    """The task on tables. Bad options, and what the planner does not support, are refused."""
    task.require_options_among("jesp", ["restarts"])
    require_support("jesp", task.needs)
    whole_number(task.options.get("restarts", _RESTARTS), "the option 'restarts'")
    return dataclasses.replace(task, flatten=True)


@plain_interrupts()
def plan(task: Task, monitor: Monitor) -> None:
    """Run JESP from the initial controller, if any, and from random reactive ones.

    `settings["equilibrium"]` says whether the result is a mutual best response.
    """
    horizon, restarts = int(task.horizon), int(task.options.get("restarts", _RESTARTS))
    monitor.log.note(restarts=restarts, equilibrium=False)
    ends = []
    world = Dynamics.of(task.model, task.scale.centre)
    for restart in range(restarts):
        if restart == 0 and task.initial is not None:
            team = Controller(unrolled(task.initial, horizon), model=task.model)
        else:
            team = _random_team(task, horizon, restart)
        try:
            ends.append(_climb(team, restart, world, task, monitor))
        except Unfinished:
            break
    if monitor.best is None:
        return
    least = monitor.best.value - 2 * _least_gain(monitor.best.value, task)
    kept = [end for end in ends if fits(end[1], task) and end[0] >= least]
    monitor.log.note(finished_restarts=len(ends), equilibrium=bool(kept))
    if kept:  # a team met on the way may tie with these, and yet not be a mutual best response
        value, team = max(kept, key=lambda end: end[0])
        monitor.offer(team, keep=Keep.AS_RESULT, rank=Rank.of(value))
    elif len(ends) == restarts:
        raise too_little_memory("jesp", max(ends, key=lambda end: end[0])[1], task)
    elif not monitor.clock.out_of_time():
        give_up("jesp", monitor)


def _climb(
    team: Controller, restart: int, world: Dynamics, task: Task, monitor: Monitor
) -> tuple[float, Controller]:
    """Take best responses in turn until no agent gains. Returns the value and the team."""
    model = task.model

    def value_of(own: Controller) -> float:
        value = -math.inf
        with monitor.offering():
            value = monitor.offer(own).value if fits(own, task) else evaluate(model, own)
        if value == -math.inf:
            raise Unfinished
        return value

    value, content = value_of(team), 0
    for iteration in itertools.count():
        agent, rules = iteration % model.num_agents, list(rules_of(team))
        layers, _ = best_response(
            world, rules, agent, Effort(Budget(None), monitor.clock.out_of_time)
        )
        rules[agent] = merged_choices(
            layers, world.actions[agent], world.observations[agent]
        ).rules()
        answer = Controller(rules, model=model)
        if (answered := value_of(answer)) > value + _least_gain(value, task):
            team, value, content = answer, answered, 0
        content += 1
        monitor.log.record(Record(restart, iteration, monitor.clock.seconds(), 0.0, value))
        if content == model.num_agents:
            break
    return value, team


def _least_gain(value: float, task: Task) -> float:
    """What a response must add to `value` to be more than rounding."""
    return 1e-11 * task.scale.size(value) + task.scale.rounding(value)


def _random_team(task: Task, horizon: int, restart: int) -> Controller:
    draws, model = generator(task.seed, Stream.PLANNER, restart), task.model
    rules = []
    for actions, sights in zip(action_counts(model), observation_counts(model), strict=True):
        choices = draws.integers(actions, size=(horizon, sights + 1, 1))
        rules.append(AgentRules.from_choices(choices, np.zeros_like(choices), actions))
    return Controller(rules, model=model)
