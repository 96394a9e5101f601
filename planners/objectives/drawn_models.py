"""One model from several: which of them holds is drawn at the start, unseen by the agents."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import DecPOMDP, FactoredDecPOMDP, InputError, limits
from decpomdp_envs.accessors import first_of, from_parts, outcomes_of, planning_network
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.factored.network import PRIME, Network, Node
from decpomdp_envs.model.names import numerals
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Floats, entry_rows
from planners.runtime.unmasking import unmasked

_DRAWN = 0  # the node of the state variable that says which network holds


def drawn_at_first(models: Sequence[Model], chances: Floats, as_tables: bool) -> Model:
    """The model whose expected return is the mean of those of `models`, under these chances."""
    if as_tables:
        return _drawn_tables([unmasked(as_tabular(model)) for model in models], chances)
    networks = [planning_network(model) for model in models if isinstance(model, FactoredDecPOMDP)]
    return FactoredDecPOMDP(_drawn_network(networks, chances), models[0].discount)


def _drawn_tables(models: Sequence[DecPOMDP], chances: Floats) -> DecPOMDP:
    """The states of all models stand side by side, and no step leads from one to another."""
    *offsets, total = np.cumsum([0, *(len(model.states) for model in models)]).tolist()
    entries = []
    firsts = []
    terminal = np.zeros(total, bool)
    for model, offset, chance in zip(models, offsets, chances, strict=True):
        table = outcomes_of(model)
        first = first_of(model)
        count = len(model.states)
        action, state = np.divmod(entry_rows(table.row_start), count)
        entries.append((action * total + state + offset, table.next_state + offset, *table[2:]))
        firsts.append((first.state + offset, first.observations, chance * first.probability))
        terminal[offset : offset + count] = False if model.terminal is None else model.terminal
    parts = Parts(
        total,
        models[0].actions,
        models[0].observations,
        Entries(*map(np.concatenate, zip(*entries, strict=True))),
        FirstEntries(*map(np.concatenate, zip(*firsts, strict=True))),
        terminal,
    )
    return from_parts(parts, models[0].discount)


def _drawn_network(networks: Sequence[Network], chances: Floats) -> Network:
    """All networks run under the same actions, but only the drawn one is observed and pays.

    In the others, each observation becomes a helper with the value 0. So the sum of an agent's
    helpers is what it observes in the drawn network.
    """
    for network in networks:
        gated = (*network.first_observations, *network.observations, *network.terms)
        if any(network.nodes[v].summed for v in gated):  # the builder makes none
            raise InputError("a model in a list must not observe or pay a bare sum; use a helper")
    count = len(networks)
    team = networks[0]
    agents = range(team.num_agents)
    num_states = 1 + sum(network.num_states for network in networks)
    numbers = _new_numbers(networks, num_states)
    copies = [
        [node.renumbered(number_of.__getitem__) for node in network.nodes]
        for network, number_of in zip(networks, numbers, strict=True)
    ]

    drawn = Node("the model", numerals(count), (), chances[None])
    states = [drawn]
    next_states = [Node(drawn.name + PRIME, drawn.values, (_DRAWN,), np.eye(count))]
    helpers = []
    terms = []
    for place, (network, nodes) in enumerate(zip(networks, copies, strict=True)):
        states += [nodes[v] for v in network.states]
        next_states += [nodes[v] for v in network.next_states]
        helpers += [_only_if_drawn(nodes[v], place, count) for v in network.observations]
        helpers += [nodes[v] for v in network.helpers]
        terms += [_only_if_drawn(nodes[v], place, count) for v in network.terms]

    actions = [team.nodes[v] for v in team.actions]
    first_observations = [_first_observation(networks, copies, agent) for agent in agents]
    observations = []
    for agent in agents:
        observed = team.nodes[team.observations[agent]]
        addends = tuple(
            number_of[network.observations[agent]]
            for network, number_of in zip(networks, numbers, strict=True)
        )
        size = len(observed.values)
        sums = np.arange(count * (size - 1) + 1).clip(max=size - 1)
        observations.append(Node(observed.name, observed.values, addends, np.eye(size)[sums], True))
    kinds = (states, actions, first_observations, next_states, observations, helpers, terms)
    return Network(
        tuple(node for kind in kinds for node in kind), num_states, len(agents), len(terms)
    )


def _new_numbers(networks: Sequence[Network], num_states: int) -> list[dict[int, int]]:
    """For each network, where the nodes that others read stand in the joint one."""
    agents = networks[0].num_agents
    state = 1 + _DRAWN
    next_offset = num_states + 2 * agents
    helper = 2 * num_states + 3 * agents
    numbers = []
    for network in networks:
        helping = [*network.observations, *network.helpers]
        number_of = {v: num_states + agent for agent, v in enumerate(network.actions)}
        number_of |= {v: state + place for place, v in enumerate(network.states)}
        number_of |= {v: next_offset + state + place for place, v in enumerate(network.next_states)}
        number_of |= {v: helper + place for place, v in enumerate(helping)}
        numbers.append(number_of)
        state += network.num_states
        helper += len(helping)
    return numbers


def _only_if_drawn(node: Node, place: int, count: int) -> Node:
    """The node, which has the value 0, or pays nothing, unless network `place` is drawn."""
    table = np.zeros((count, *node.table.shape))
    table[:, :, 0] = bool(node.values)
    table[place] = node.table
    return node._replace(parents=(_DRAWN, *node.parents), table=np.vstack(list(table)))


def _first_observation(
    networks: Sequence[Network], copies: Sequence[Sequence[Node]], agent: int
) -> Node:
    """It can read only state variables, so one table must span those of all networks."""
    options = [
        nodes[network.first_observations[agent]]
        for network, nodes in zip(networks, copies, strict=True)
    ]
    row_counts = [len(option.table) for option in options]
    limits.require_at_most(
        len(options) * math.prod(row_counts) * len(options[0].values),
        limits.MAX_TABLE_CELLS,
        "cells in the first observations of the list of models",
    )
    rows = np.indices(row_counts).reshape(len(options), -1)
    table = np.vstack([option.table[used] for option, used in zip(options, rows, strict=True)])
    parents = (_DRAWN, *(parent for option in options for parent in option.parents))
    return options[0]._replace(parents=parents, table=table)
