"""Which nodes of a network belong to which independent part."""

from collections.abc import Collection

import numpy as np

from decpomdp_envs.model.factored.network import Network, ancestors

NOBODY, SEVERAL = -1, -2  # in place of a part's number


class Partition:
    """The pieces that a network's dynamics fall into, numbered in the order of their agents.

    Whatever the controllers do, the pieces evolve independently (Becker and others, 2004). Links
    into and out of the nodes that are `cut` are left out.

    Attributes:
        count: The number of parts.
        dynamics: The nodes that a next state or an observation depends on, with those themselves.
        owner: For each node, the part whose own values and draws decide it, or `SEVERAL`.
        reach: For each node, the one part that it depends on, or `NOBODY` or `SEVERAL`.
    """

    def __init__(self, network: Network, cut: Collection[int] = ()) -> None:
        from scipy.sparse import coo_array, csgraph

        nodes, first_helper = network.nodes, network.helpers.start
        self.dynamics = ancestors(network, range(first_helper))
        kept = sorted(self.dynamics.difference(cut))
        links = [(v, parent) for v in kept for parent in nodes[v].parents if parent not in cut]
        links += zip(network.states, network.next_states, strict=True)
        links += zip(network.actions, network.observations, strict=True)
        links += zip(network.actions, network.first_observations, strict=True)
        graph = coo_array((np.ones(len(links)), np.array(links, np.int32).T), (len(nodes),) * 2)
        piece = csgraph.connected_components(graph, directed=False)[1].tolist()
        numbers: dict[int, int] = {}
        self.owner = [SEVERAL] * len(nodes)
        for v in (*network.actions, *kept):
            self.owner[v] = numbers.setdefault(piece[v], len(numbers))
        self.count, self.reach = len(numbers), list(self.owner)
        for v in network.order:
            if v not in self.dynamics:
                self.owner[v] = _only({self.owner[own] for own in nodes[v].parents}, SEVERAL)
                self.reach[v] = _only({self.reach[own] for own in nodes[v].parents} - {NOBODY})


def _only(parts: set[int], if_none: int = NOBODY) -> int:
    return SEVERAL if len(parts) > 1 else next(iter(parts), if_none)
