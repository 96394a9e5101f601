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

_GridKey = tuple[int, tuple[int, ...]]  # a state and each agent's observation
_Moves = dict[int, dict[int, scipy.sparse.csr_array]]  # by observation and action: [next, memory]


def suits(chain: Chain, nodes: Nodes, memory: tuple[int, ...]) -> bool:
    """Whether the nodes fill enough of a large grid."""
    if min(nodes.keys.size, math.prod(memory)) < _FEWEST_COMBINATIONS:
        return False
    combinations = math.prod(
        np.unique(chain.memory(nodes.keys, agent)).size for agent in range(len(memory))
    )
    grids = np.unique(chain.without_memory(nodes.keys)).size
    return (
        combinations >= _FEWEST_COMBINATIONS and nodes.keys.size >= _FULLNESS * combinations * grids
    )


def mean_return(
    model: DecPOMDP, controller: Controller, chain: Chain, nodes: Nodes, decisions: range
) -> float:
    """The value, going on from the `nodes` before the first of `decisions`."""
    value = float((nodes.statistics[:, MASS] * nodes.statistics[:, MEAN]).sum())
    live, grids = _as_grids(chain, nodes, model.num_agents)
    for decision in decisions:
        stage = stage_at(controller, decision)
        is_last = decision == decisions[-1]
        moves = []
        for agent, rules in enumerate(rules_of(controller)):
            met = np.unique([observations[agent] for _, observations in grids])
            live[agent], agent_moves = _moves(rules, stage, met, live[agent], is_last)
            moves.append(agent_moves)
        size = math.prod(states.size for states in live)
        reward, grids = _stage(model, grids, moves, size)
        value += model.discount**decision * reward
    return value


def _as_grids(chain: Chain, nodes: Nodes, agents: int) -> tuple[list[Ints], dict[_GridKey, Floats]]:
    """The memory states that each agent may be in, and the probabilities over them."""
    live = []
    places = []  # of each node along each agent's axis
    for agent in range(agents):
        states, place = np.unique(chain.memory(nodes.keys, agent), return_inverse=True)
        live.append(states)
        places.append(place)
    keys, grid_of_node = np.unique(chain.without_memory(nodes.keys), return_inverse=True)
    shape = (keys.size, *(states.size for states in live))
    require_room(8 * math.prod(shape))
    grids = np.zeros(shape)
    grids[(grid_of_node, *places)] = nodes.statistics[:, MASS]
    by_agent = [chain.signal(keys, agent).tolist() for agent in range(agents)]
    grid_keys = zip(chain.state(keys).tolist(), zip(*by_agent, strict=True), strict=True)
    return live, dict(zip(grid_keys, grids, strict=True))


def _moves(
    rules: AgentRules, stage: int, observations: Ints, live: Ints, is_last: bool
) -> tuple[Ints, _Moves]:
    """One agent's next live memory states, and its rule. The last next memory does not matter."""
    row, entry = gather_rows(rules.row_start, rules.row(stage, observations[:, None], live).ravel())
    next_memory = np.zeros_like(entry) if is_last else rules.next_memory[entry]
    following, target = np.unique(next_memory, return_inverse=True)
    observation_place, source = np.divmod(row, live.size)
    group = observations[observation_place] * rules.actions + rules.action[entry]
    moves: _Moves = defaultdict(dict)
    for key in np.unique(group).tolist():
        observation, action = divmod(key, rules.actions)
        is_member = group == key
        cells = (target[is_member], source[is_member])
        moves[observation][action] = scipy.sparse.csr_array(
            (rules.probability[entry[is_member]], cells), (following.size, live.size)
        )
    return following, moves


def _stage(
    model: DecPOMDP, grids: dict[_GridKey, Floats], moves: list[_Moves], size: int
) -> tuple[float, dict[_GridKey, Floats]]:
    """The stage's mean reward, and the grids after it, each of `size` numbers."""
    reward = 0.0
    following: dict[_GridKey, Floats] = {}
    for state in sorted({state for state, _ in grids}):
        require_room(8 * size * (math.prod(action_counts(model)) + _COPIES))
        chosen: defaultdict[tuple[int, ...], Floats | float] = defaultdict(float)
        for key in [key for key in grids if key[0] == state]:
            agents = zip(moves, key[1], strict=True)
            rules = [agent_moves[observation] for agent_moves, observation in agents]
            _choose(grids.pop(key), rules, chosen)
        for actions, grid in chosen.items():
            heed_deadline()
            mass = float(np.sum(grid))
            for probability, next_state, observations, paid in (
                model.outcomes(state, actions) if mass else ()
            ):
                reward += mass * probability * paid
                if (next_state, observations) in following:
                    following[next_state, observations] += probability * grid
                else:
                    require_room(8 * size * _COPIES)
                    following[next_state, observations] = probability * np.asarray(grid)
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
