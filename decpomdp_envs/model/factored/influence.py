"""Which agents are near each variable and reward term, and who influences whom."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints, row_starts

Agents = frozenset[int]


def near_agents(network: Network) -> list[Agents]:
    """For each node, the agents near it.

    The agents near a state variable are those whose actions reach it in the fewest steps. Any other
    node has the agents of the actions and state variables that it reads, also through helpers.
    """
    near = _soonest_agents(network)
    for v in network.order:
        if v not in network.next_states:
            near[v] = _union([near[parent] for parent in network.nodes[v].parents])
    return near


def near_terms(network: Network) -> Any:
    """A sparse matrix `[agents, terms]`, with a 1 where the term is near the agent."""
    near = near_agents(network)
    return incidence([near[v] for v in network.terms], network.num_agents).T.tocsr()


def incidence(sets: list[Agents], agents: int) -> Any:
    """A sparse matrix with a row for each set, and a 1 for each agent in it."""
    import scipy.sparse

    rows: Ints = np.repeat(np.arange(len(sets)), np.array(list(map(len, sets)), np.int64))
    columns = np.fromiter(
        (agent for members in sets for agent in sorted(members)), np.int64, rows.size
    )
    starts = row_starts(rows, len(sets))
    return scipy.sparse.csr_array((np.ones(rows.size), columns, starts), (len(sets), agents))


def influencers(network: Network) -> list[Agents]:
    """For each agent, those near what it observes, changes or earns. It may be among them."""
    near = near_agents(network)
    sources: list[list[Agents]] = [[near[v]] for v in network.observations]
    for v in (*network.next_states, *network.terms):
        read = _union([near[parent] for parent in network.nodes[v].parents])
        for agent in near[v]:
            sources[agent].append(read)
    return list(map(_union, sources))


def _soonest_agents(network: Network) -> list[Agents]:
    """For each node, the agents whose actions reach it in the fewest steps."""
    children = defaultdict(list)
    position = {v: k for k, v in enumerate(network.order)}
    for v in network.order:
        for parent in network.nodes[v].parents:
            children[parent].append(v)
    agents = [Agents()] * len(network.nodes)
    sources = {v: Agents([agent]) for agent, v in enumerate(network.actions)}
    reached: set[int] = set()
    # Each round follows the influence through one more step. A node keeps the agents of the first
    # round that reaches it, and the next states that were reached begin the following round.
    while sources:
        fresh = set(sources)
        waiting = deque(sources)
        while waiting:
            found = [v for v in children[waiting.popleft()] if v not in fresh and v not in reached]
            fresh.update(found)
            waiting += found
        for v in sorted(fresh, key=lambda v: position.get(v, -1)):
            read = [agents[parent] for parent in network.nodes[v].parents if parent in fresh]
            agents[v] = sources.get(v) or _union(read)
        reached |= fresh
        shift = network.next_states.start
        sources = {v - shift: agents[v] for v in fresh if v in network.next_states}
    return agents


def _union(sets: list[Agents]) -> Agents:
    """The largest set itself where it holds the others, so that a hub's set is stored once."""
    largest = max(sets, key=len, default=Agents())
    others = [agents for agents in sets if agents is not largest and not agents <= largest]
    return largest.union(*others) if others else largest
