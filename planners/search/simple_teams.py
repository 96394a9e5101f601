"""Controllers that need no search. Planning starts from them, and falls back on them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, DecPOMDP, limits
from decpomdp_envs.accessors import from_parts, outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.loading import Model
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries
from decpomdp_envs.sparse import gather_rows
from planners.evaluation.exact import evaluate
from planners.runtime.evaluator import Rank
from planners.runtime.monitor import Fallback, Ranked
from planners.runtime.task import Task


def constant_fallback(task: Task, is_timed: bool) -> Fallback:
    """What a search on tables returns if no planned controller is evaluated in time."""
    if task.objective.risk and is_timed:
        # Even this team's entropic value may take seconds, which must not follow the limit.
        ranked = _constant_team(task)
        return lambda: ranked
    return lambda: _constant_team(task)


def _constant_team(task: Task) -> Ranked:
    """The team that always takes the best first joint action, with its exact value.

    It observes nothing, so following the states alone gives that value many times sooner.
    """
    model = task.model
    counts = action_counts(model)
    best = np.unravel_index((model.expected_reward @ model.start).argmax(), counts)
    actions = [int(best[leader]) for leader in task.leaders]
    controller = constant_controller(task, actions)
    joint = int(np.ravel_multi_index(actions, counts))
    if task.horizon == math.inf or task.objective.risk:
        waiting = Controller([np.ones((1, 2, 1, 1, 1))], loop_to=0)
        chain = _chain_of_states(model, joint)
        value = evaluate(chain, waiting, horizon=task.horizon, risk=task.objective.risk)
        return Ranked(Rank.of(value), controller)
    table = outcomes_of(model)
    states = len(model.states)
    values = np.zeros(states)
    moves = scipy.sparse.csr_array(
        (table.probability, table.next_state, table.row_start), (table.row_start.size - 1, states)
    )[joint * states : (joint + 1) * states]
    for _ in range(int(task.horizon)):
        values = model.expected_reward[joint] + model.discount * (moves @ values)
    return Ranked(Rank.of(float(model.start @ values)), controller)


def _chain_of_states(model: DecPOMDP, joint: int) -> DecPOMDP:
    """The model with only this joint action, and with nothing to observe."""
    table = outcomes_of(model)
    states = len(model.states)
    state, entry = gather_rows(table.row_start, joint * states + np.arange(states))
    entries = Entries(
        state, table.next_state[entry], 0 * entry, table.probability[entry], table.reward[entry]
    )
    return from_parts(Parts(states, [1], [1], entries, model.start, model.terminal), model.discount)


def constant_controller(task: Task, actions: Sequence[int]) -> Controller:
    """The controller in which each agent repeats one action."""
    model = task.given_model
    ends = task.horizon < math.inf and task.shape.period is None
    stages = int(task.horizon) if ends else task.shape.period or 1
    keys = list(zip(actions, action_counts(model), observation_counts(model), strict=True))
    rows = stages * sum(observations + 1 for _, _, observations in set(keys))
    limits.require_memory(
        100 * rows, f"a controller with {stages:,} stages", "use a shorter horizon"
    )
    made = {}  # alike agents get one object
    for action, count, observations in set(keys):
        choices = np.full((stages, observations + 1, 1), action)
        made[action, count, observations] = AgentRules.from_choices(choices, 0 * choices, count)
    return task.controller([made[key] for key in keys], None if ends else 0)


def uniform_controller(model: Model, horizon: int | float) -> Controller:
    """Uniformly random allowed actions, with no memory."""
    stages = 1 if horizon == math.inf else int(horizon)
    rules = []
    for agent, (actions, observations) in enumerate(
        zip(action_counts(model), observation_counts(model), strict=True)
    ):
        entries = stages * (observations + 1) * actions
        limits.require_memory(100 * entries, "the random controller", "use a shorter horizon")
        mask = (
            np.ones((observations + 1, actions)) if model.allowed is None else model.allowed[agent]
        )
        rule = mask / mask.sum(axis=1, keepdims=True)
        table = np.tile(rule[:, None, :, None], (stages, 1, 1, 1, 1))
        rules.append(AgentRules.from_table(table))
    return Controller(rules, loop_to=0 if horizon == math.inf else None, model=model)
