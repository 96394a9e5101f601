"""The mean return where the agents' memories occur in most of their combinations.

A recurrent policy has thousands of memory states per agent, and a list of the team's nodes would
run to many millions. Here each state and joint observation holds an array with an axis for each
agent's memory, and a decision is one sparse product along each axis.
"""

import math
from collections import defaultdict

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts
from decpomdp_envs.sparse import Floats, Ints, gather_rows
from planners.evaluation.chain import Chain
from planners.evaluation.forward import MASS, MEAN, Nodes, require_room
from planners.runtime.budget import heed_deadline

_FEWEST_COMBINATIONS = 2000  # below this, the overhead for each array outweighs the gain
_FULLNESS = 0.05
_COPIES = 3  # grids that a product holds besides its result

_Sight = tuple[int, tuple[int, ...]]  # a state and each agent's observation
_Moves = dict[int, dict[int, scipy.sparse.csr_array]]  # by observation and action: [next, memory]


def suits(chain: Chain, nodes: Nodes, memory: tuple[int, ...]) -> bool:
    """Whether the nodes fill enough of a large grid."""
    if min(nodes.keys.size, math.prod(memory)) < _FEWEST_COMBINATIONS:
        return False
    held = math.prod(np.unique(chain.memory(nodes.keys, i)).size for i in range(len(memory)))
    sights = np.unique(chain.without_memory(nodes.keys)).size
    return held >= _FEWEST_COMBINATIONS and nodes.keys.size >= _FULLNESS * held * sights


def mean_return(
    model: DecPOMDP, controller: Controller, chain: Chain, nodes: Nodes, decisions: range
) -> float:
    """The value, going on from the `nodes` before the first of `decisions`."""
    value = float((nodes.statistics[:, MASS] * nodes.statistics[:, MEAN]).sum())
    live, grids = _as_grids(chain, nodes, model.num_agents)
    for decision in decisions:
        stage, is_last = stage_at(controller, decision), decision == decisions[-1]
        moves = []
        for agent, rules in enumerate(rules_of(controller)):
            seen = np.unique([sight[1][agent] for sight in grids])
            live[agent], own = _moves(rules, stage, seen, live[agent], is_last)
            moves.append(own)
        reward, grids = _stage(model, grids, moves, math.prod(own.size for own in live))
        value += model.discount**decision * reward
    return value


def _as_grids(chain: Chain, nodes: Nodes, agents: int) -> tuple[list[Ints], dict[_Sight, Floats]]:
    """The memory states that each agent may be in, and the probabilities over them."""
    held = [np.unique(chain.memory(nodes.keys, i), return_inverse=True) for i in range(agents)]
    sights, sight = np.unique(chain.without_memory(nodes.keys), return_inverse=True)
    require_room(8 * sights.size * math.prod(live.size for live, _ in held))
    grids = np.zeros((sights.size, *(live.size for live, _ in held)))
    grids[(sight, *(place for _, place in held))] = nodes.statistics[:, MASS]
    seen = zip(*(chain.signal(sights, agent).tolist() for agent in range(agents)), strict=True)
    names = zip(chain.state(sights).tolist(), seen, strict=True)
    return [live for live, _ in held], dict(zip(names, grids, strict=True))


def _moves(
    rules: AgentRules, stage: int, seen: Ints, live: Ints, is_last: bool
) -> tuple[Ints, _Moves]:
    """One agent's next live memory states, and its rule. The last next memory does not matter."""
    row, entry = gather_rows(rules.row_start, rules.row(stage, seen[:, None], live).ravel())
    following, target = np.unique(rules.next_memory[entry] * (not is_last), return_inverse=True)
    sight, source = np.divmod(row, live.size)
    group = seen[sight] * rules.actions + rules.action[entry]
    moves: _Moves = defaultdict(dict)
    for key in np.unique(group).tolist():
        own = group == key
        moves[key // rules.actions][key % rules.actions] = scipy.sparse.csr_array(
            (rules.probability[entry[own]], (target[own], source[own])), (following.size, live.size)
        )
    return following, moves


def _stage(
    model: DecPOMDP, grids: dict[_Sight, Floats], moves: list[_Moves], size: int
) -> tuple[float, dict[_Sight, Floats]]:
    """The stage's mean reward, and the grids after it, each of `size` numbers."""
    reward, following = 0.0, dict[_Sight, Floats]()
    for state in sorted({state for state, _ in grids}):
        require_room(8 * size * (math.prod(action_counts(model)) + _COPIES))
        chosen: defaultdict[tuple[int, ...], Floats | float] = defaultdict(float)
        for sight in [sight for sight in grids if sight[0] == state]:
            _choose(
                grids.pop(sight), [own[y] for own, y in zip(moves, sight[1], strict=True)], chosen
            )
        for actions, grid in chosen.items():
            heed_deadline()
            mass = float(np.sum(grid))
            for probability, after, seen, paid in model.outcomes(state, actions) if mass else ():
                reward += mass * probability * paid
                if (after, seen) in following:
                    following[after, seen] += probability * grid
                else:
                    require_room(8 * size * _COPIES)
                    following[after, seen] = probability * np.asarray(grid)
    return reward, following


def _choose(
    grid: Floats,
    rules: list[dict[int, scipy.sparse.csr_array]],
    chosen: defaultdict[tuple[int, ...], Floats | float],
    actions: tuple[int, ...] = (),
) -> None:
    """Add the grid to `chosen` under each joint action. A product moves the first axis last."""
    heed_deadline()
    if not rules:
        chosen[actions] += grid
        return
    flat = np.ascontiguousarray(grid).reshape(len(grid), -1)
    for action, move in rules[0].items():
        moved = (move @ flat).T.reshape(*grid.shape[1:], -1)
        _choose(moved, rules[1:], chosen, (*actions, action))
