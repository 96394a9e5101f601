"""Refusing a controller that would take a forbidden action. Rules that are never used may."""

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import parts_of, rules_of, simulator_of, stage_at
from decpomdp_envs.controllers.masking import forbidden_entries, has_forbidden, refusal
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Ints, entry_rows, gather_rows
from planners.evaluation.chain import Chain
from planners.evaluation.parts import used_rules
from planners.runtime.budget import heed_deadline
from planners.runtime.method import method_for

_EPISODES, _DECISIONS = 256, 200  # that stand for all, where a model has no exact values


def require_allowed(model: Model, controller: Controller, horizon: int | float) -> None:
    """Refuse a controller that may take a forbidden action within `horizon` decisions."""
    if not has_forbidden(controller, model):
        return
    if (parts := parts_of(model)) is not None:
        for agent, used in enumerate(used_rules(parts, controller, horizon)):
            _require_unused(model, controller, agent, used)
        return
    if method_for(model).has_tables:
        _search(as_tabular(model), controller, horizon)
        return
    simulator, policy = simulator_of(model), BatchPolicy(controller, 0)
    step = simulator.begin(_EPISODES, rng := generator(0, Stream.EVALUATION))
    memory: Ints = np.zeros(step.observations.shape, np.int64)
    for decision in range(int(min(horizon, _DECISIONS))):
        actions, following = policy.act(decision, step.observations, memory)
        stage = stage_at(controller, decision)
        require_taken(model, stage, step.observations, memory, actions, step.ended)
        step, memory = simulator.step(step.state, actions, rng), following


def require_taken(
    team: Team, stage: int, seen: Ints, memory: Ints, actions: Ints, ended: Bools
) -> None:
    """Refuse a forbidden action in an episode that goes on. The arrays are `[agents, episodes]`."""
    for agent, mask in enumerate(team.allowed or ()):
        for k in np.flatnonzero(~mask[seen[agent], actions[agent]] & ~ended).tolist():
            raise refusal(team, agent, (stage, seen[agent, k], memory[agent, k]), actions[agent, k])


def _require_unused(team: Team, controller: Controller, agent: int, used: Bools) -> None:
    """Refuse a forbidden action at a `[stage, observation, memory]` that is `used`."""
    assert team.allowed is not None
    rules = rules_of(controller)[agent].trimmed()
    rows = entry_rows(rules.row_start)
    offends = forbidden_entries(rules, team.allowed[agent]) & used.ravel()[rows]
    for entry in np.flatnonzero(offends).tolist():
        place = list(map(int, np.unravel_index(rows[entry], used.shape)))
        raise refusal(team, agent, place, rules.action[entry])


def _search(model: DecPOMDP, controller: Controller, horizon: int | float) -> None:
    """Visit each node that can occur, once for each stage of the controller."""
    chain, team = Chain(model, controller), rules_of(controller)
    forbidden = list(map(forbidden_entries, team, model.allowed or ()))
    keys, decision, known = chain.first()[0], 0, dict[int, Ints]()
    while keys.size and decision < horizon:
        heed_deadline()
        stage = stage_at(controller, decision)
        keys = np.setdiff1d(keys[~chain.has_ended(keys)], known.setdefault(stage, keys[:0]))
        known[stage] = np.union1d(known[stage], keys)
        for agent, step in enumerate(chain.steps(stage)):
            branching = step(keys)
            node, entry = gather_rows(branching.row_start, branching.rows)
            for k in np.flatnonzero(agent < len(team) and forbidden[agent][entry]).tolist():
                own = keys[node[k]]
                place = (stage, int(chain.signal(own, agent)), int(chain.memory(own, agent)))
                raise refusal(model, agent, place, team[agent].action[entry[k]])
            keys = np.unique(branching.base[node] + branching.shift[entry])
        decision += 1
