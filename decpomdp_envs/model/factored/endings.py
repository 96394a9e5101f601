"""The terminal states of a factored model."""

from typing import Any

import numpy as np

from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.factored.network import ENDING, Network, Node


def require_terminal_rules(network: Network) -> None:
    """Refuse a terminal rule that is not true or false, or that the next state does not decide."""
    for v in _deciding_nodes(network):
        node = network.nodes[v]
        if v in network.terms:
            for row in np.flatnonzero(~np.isin(node.table, (0, 1))).tolist():
                raise ModelError(
                    f"{network.place(v, row)} gives {node.table[row, 0]:g}; give true or false"
                )
        elif v not in network.helpers or (node.table.max(axis=1) < 1).any():
            raise ModelError(
                f"a terminal rule depends on {node.name!r}, which the next state does not decide; "
                "let it read state variables, or counts and sure helpers of primed ones"
            )


def is_terminal(network: Network, variables: Any, arrays: Any = np) -> Any:
    """Whether each state is terminal. The first axis of `variables` is the state variables.

    `arrays` is the library that holds them: NumPy, or JAX's.
    """
    values = dict(zip(network.next_states, variables.astype(np.int32), strict=True))
    ended = arrays.zeros(variables.shape[1:], bool)
    for v in _deciding_nodes(network):
        node = network.nodes[v]
        row = sum(
            values[parent] * stride
            for parent, stride in zip(node.parents, network.strides[v], strict=True)
        )
        if v in network.terms:
            ended |= arrays.asarray(node.table[:, 0] > 0)[row]
        else:
            values[v] = arrays.asarray(node.table.argmax(axis=1))[row]
    return ended


def unending(network: Network) -> Network:
    """The same task without terminal rules or metrics, but for episodes that begin at their end.

    A new last state variable says that the episode has ended, and each term then pays nothing.
    """
    # Two nodes are inserted: the flag after the state variables, and its next value after theirs.
    ended = network.states.stop
    next_ended = network.next_states.stop
    flag_values = ("no", "yes")

    def new_number(v: int) -> int:
        if v < ended:
            return v
        return v + 1 if v < next_ended else v + 2

    nodes = [node.renumbered(new_number) for node in network.nodes[: network.terms.start]]
    # Each terminal rule becomes a helper, after all other nodes.
    rules = [
        rule.renumbered(new_number)._replace(
            values=flag_values, table=np.hstack((1 - rule.table, rule.table))
        )
        for rule in network.terms_named(ENDING)
    ]
    first_rule = len(nodes) + 2
    causes = (ended, *range(first_rule, first_rule + len(rules)))
    any_cause = np.eye(2)[np.minimum(np.arange(len(causes) + 1), 1)]
    nodes.insert(next_ended, Node("ended'", flag_values, causes, any_cause, summed=True))
    nodes.insert(ended, Node("ended", flag_values, (), np.eye(1, 2)))
    terms = [
        term._replace(
            parents=(ended, *map(new_number, term.parents)),
            table=np.vstack((term.table, 0 * term.table)),
        )
        for term in network.terms_named("")
    ]
    return Network((*nodes, *rules, *terms), ended + 1, network.num_agents, len(terms))


def _deciding_nodes(network: Network) -> list[int]:
    """The terminal rules and all that they read besides the next state, parents first."""
    found = [v for v in network.terms if network.nodes[v].name == ENDING]
    known = {*found, *network.next_states}
    for v in found:  # the list grows meanwhile
        found += [
            parent for parent in dict.fromkeys(network.nodes[v].parents) if parent not in known
        ]
        known.update(network.nodes[v].parents)
    place = {v: k for k, v in enumerate(network.order)}
    return sorted(found, key=lambda v: place.get(v, -1))
