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
        owner: For each node, the part whose values and draws decide it, or `SEVERAL`. A random
            helper that reads nothing and only feeds terms belongs to no part, so it has `SEVERAL`.
        reach: For each node, the one part that it depends on, or `NOBODY` or `SEVERAL`. Unlike
            `owner`, this ignores the helpers that belong to no part.
    """

    def __init__(self, network: Network, cut: Collection[int] = ()) -> None:
        from scipy.sparse import coo_array, csgraph

        nodes = network.nodes
        self.dynamics = ancestors(network, range(network.helpers.start))
        kept = sorted(self.dynamics.difference(cut))

        # Within a step, a node depends on its parents. Between steps, a state variable depends on
        # its next value, and an action on what its agent has observed. Nothing else carries
        # information, so the connected components of these links are independent.
        links = [(v, parent) for v in kept for parent in nodes[v].parents if parent not in cut]
        links += zip(network.states, network.next_states, strict=True)
        links += zip(network.actions, network.observations, strict=True)
        links += zip(network.actions, network.first_observations, strict=True)
        graph = coo_array((np.ones(len(links)), np.array(links, np.int32).T), (len(nodes),) * 2)
        component_of = csgraph.connected_components(graph, directed=False)[1].tolist()

        part_numbers: dict[int, int] = {}  # by component
        self.owner = [SEVERAL] * len(nodes)
        for v in (*network.actions, *kept):
            self.owner[v] = part_numbers.setdefault(component_of[v], len(part_numbers))
        self.count = len(part_numbers)

        # The other nodes are the terms, and the helpers that only terms read.
        self.reach = list(self.owner)
        for v in network.order:
            if v not in self.dynamics:
                parents = nodes[v].parents
                self.owner[v] = _only_part({self.owner[parent] for parent in parents}, SEVERAL)
                self.reach[v] = _only_part({self.reach[parent] for parent in parents} - {NOBODY})


def _only_part(parts: set[int], if_none: int = NOBODY) -> int:
    return SEVERAL if len(parts) > 1 else next(iter(parts), if_none)
