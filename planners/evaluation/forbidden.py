"""Refusing a controller that would take a forbidden action. Rules that are never used may."""

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import parts_of, rules_of, stage_at
from decpomdp_envs.controllers.masking import forbidden_entries, has_forbidden, refusal
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.seeding import Stream
from decpomdp_envs.sparse import Bools, Ints, entry_rows, gather_rows
from planners.evaluation.batches import BatchPlayer
from planners.evaluation.chain import Chain
from planners.evaluation.parts import used_rules
from planners.runtime.budget import heed_deadline
from planners.runtime.method import method_for

# Where a model has no exact values, this many episodes of this length stand for all.
_EPISODES = 256
_DECISIONS = 200


def require_allowed(model: Model, controller: Controller, horizon: int | float) -> None:
    """Refuse a controller that may take a forbidden action within `horizon` decisions."""
    if not has_forbidden(controller, model):
        return
    parts = parts_of(model)
    if parts is not None:
        for agent, used in enumerate(used_rules(parts, controller, horizon)):
            _require_unused(model, controller, agent, used)
        return
    if method_for(model).has_tables:
        _search(as_tabular(model), controller, horizon)
        return
    player = BatchPlayer(model, controller, 0, Stream.EVALUATION)
    for _ in player.play(_EPISODES, min(horizon, _DECISIONS)):
        pass  # the player refuses any forbidden action that it meets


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
    chain = Chain(model, controller)
    team = rules_of(controller)
    forbidden = list(map(forbidden_entries, team, model.allowed or ()))
    keys, _ = chain.first()
    visited: dict[int, Ints] = {}  # the keys, by stage
    decision = 0
    while keys.size and decision < horizon:
        heed_deadline()
        stage = stage_at(controller, decision)
        keys = np.setdiff1d(keys[~chain.has_ended(keys)], visited.setdefault(stage, keys[:0]))
        visited[stage] = np.union1d(visited[stage], keys)
        for agent, step in enumerate(chain.steps(stage)):
            branching = step(keys)
            node, entry = gather_rows(branching.row_start, branching.rows)
            is_agent = agent < len(team)  # the last step is the model's transition
            if is_agent and forbidden[agent][entry].any():
                branch = forbidden[agent][entry].argmax()
                key = keys[node[branch]]
                place = (stage, int(chain.signal(key, agent)), int(chain.memory(key, agent)))
                raise refusal(model, agent, place, team[agent].action[entry[branch]])
            keys = np.unique(branching.base[node] + branching.shift[entry])
        decision += 1
