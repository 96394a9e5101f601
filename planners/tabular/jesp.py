"""The planner "jesp": the agents take turns to give a full best response to the others."""

import dataclasses
import itertools
import math
from typing import NamedTuple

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


class _Equilibrium(NamedTuple):
    """A team in which no agent gains by a change of its own."""

    value: float
    team: Controller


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
    horizon = int(task.horizon)
    restarts = int(task.options.get("restarts", _RESTARTS))
    monitor.log.note(restarts=restarts, equilibrium=False)
    ends = []
    dynamics = Dynamics.of(task.model, task.scale.centre)
    for restart in range(restarts):
        if restart == 0 and task.initial is not None:
            team = Controller(unrolled(task.initial, horizon), model=task.model)
        else:
            team = _random_team(task, horizon, restart)
        try:
            ends.append(_climb(team, restart, dynamics, task, monitor))
        except Unfinished:
            break
    if not ends:
        monitor.note_first_round_cut()
    if monitor.best is None:
        return
    least = monitor.best.value - 2 * _least_gain(monitor.best.value, task)
    kept = [end for end in ends if fits(end.team, task) and end.value >= least]
    monitor.log.note(finished_restarts=len(ends), equilibrium=bool(kept))
    if kept:  # a team met on the way may tie with these, and yet not be a mutual best response
        value, team = max(kept, key=lambda end: end.value)
        monitor.offer(team, keep=Keep.AS_RESULT, rank=Rank.of(value))
    elif len(ends) == restarts:
        raise too_little_memory("jesp", max(ends, key=lambda end: end.value).team, task)
    elif not monitor.clock.out_of_time():
        give_up("jesp", monitor)


def _climb(
    team: Controller, restart: int, dynamics: Dynamics, task: Task, monitor: Monitor
) -> _Equilibrium:
    """Take best responses in turn until no agent gains."""
    model = task.model

    def value_of(controller: Controller) -> float:
        value = -math.inf
        with monitor.offering():
            if fits(controller, task):
                value = monitor.offer(controller).value
            else:
                value = evaluate(model, controller)
        if value == -math.inf:
            raise Unfinished
        return value

    value = value_of(team)
    content = 0  # agents in a row whose rules are a best response
    for iteration in itertools.count():
        agent = iteration % model.num_agents
        rules = list(rules_of(team))
        layers, _ = best_response(
            dynamics, rules, agent, Effort(Budget(None), monitor.clock.out_of_time)
        )
        rules[agent] = merged_choices(
            layers, dynamics.actions[agent], dynamics.observations[agent]
        ).rules()
        answer = Controller(rules, model=model)
        answer_value = value_of(answer)
        if answer_value > value + _least_gain(value, task):
            team = answer
            value = answer_value
            content = 0
        content += 1
        monitor.log.record(Record(restart, iteration, monitor.clock.seconds(), 0.0, value))
        if content == model.num_agents:
            break
    return _Equilibrium(value, team)


def _least_gain(value: float, task: Task) -> float:
    """What a response must add to `value` to be more than rounding."""
    return 1e-11 * task.scale.size(value) + task.scale.rounding(value)


def _random_team(task: Task, horizon: int, restart: int) -> Controller:
    draws = generator(task.seed, Stream.PLANNER, restart)
    model = task.model
    rules = []
    for actions, observations in zip(action_counts(model), observation_counts(model), strict=True):
        choices = draws.integers(actions, size=(horizon, observations + 1, 1))
        rules.append(AgentRules.from_choices(choices, np.zeros_like(choices), actions))
    return Controller(rules, model=model)
