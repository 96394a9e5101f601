"""A network and a team's rules as the flat arrays that the sampler reads.

The values of a batch of episodes lie in `values[stage * width + slot, episode]`. A stage's slots
hold the state variables, the observations, the memories, the actions and the helpers, in that
order. So a next state or observation is a slot of the next stage, `width` further on.

A table's rows all have `2 ** bits` entries. A uniform number picks the first entry whose threshold
is above it.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import Ints, SparseRows
from planners.factored import words
from planners.factored.timing import Timing

Array = NDArray[Any]

CERTAIN = 2**31  # a threshold above every uniform number
SLOT, FIRST, BITS, SIZE, EDGE = range(5)  # the columns of `Program.nodes`
MEMORY, ACTIONS, SIGHT = 0, 1, 4  # the columns of `Policy.agents`, besides BITS and SIZE
NEXT_MEMORY_BIT = 16  # a rule's outcome is its action, with its next memory from this bit on
_LOWEST = -1e12  # leaves float32 room for sums of squares


class Program(NamedTuple):
    """What the sampler does: the nodes of the start, then those of a step, then the terms."""

    nodes: Ints  # [nodes + 1, 5]; a node's edges end where the next one's begin
    edges: Ints  # [edges, 2], a parent's slot and its stride in entries
    threshold: Array  # [entries], uint32
    outcome: Array  # [entries], int32
    reward: Array  # [rows of terms], float32, centred and scaled
    first_step: int
    first_term: int
    width: int
    first_observation: int  # the slot of agent 0's
    masks: Ints  # [agents, 2], the start and size in `outcome` of each agent's `stand_ins`, if any


class Policy(NamedTuple):
    """Row `observation * SIGHT + memory` of a table is a rule. SIGHT is the memory size, or 0."""

    agents: Ints  # [agents, 5]
    first: Ints  # [agents, decisions], the first entry of the table that makes each decision
    threshold: Array
    outcome: Array


class Batch(NamedTuple):
    """The arrays of one batch of episodes."""

    values: Array  # [(decisions + 1) * width, episodes], int16
    rewards: Array  # [decisions, terms, episodes], float32
    totals: Array  # [decisions, episodes], float32
    work: Array  # [episodes], uint32


class Table(NamedTuple):
    """Distributions in the sampler's layout. The last two fields are for an agent's rules."""

    bits: int
    threshold: Array
    outcome: Array
    memory: int = 1
    actions: int = 1


def program_of(network: Network, slots: Ints, width: int, reward_scale: float) -> Program:
    """The network for the sampler. `slots` has that of each node but the terms."""
    first_nodes = [*network.states, *network.first_observations]
    step_nodes = [node for node in network.order if node not in network.terms]
    numbers = dict.fromkeys(network.table_numbers[node] for node in (*first_nodes, *step_nodes))
    drawn = {number: _padded(SparseRows.of(network.tables[number])) for number in numbers}
    masks = [_mask_table(network.nodes[action].table > 0) for action in network.actions]
    rewards = {
        number: _centred(table.ravel(), reward_scale)
        for number, table in term_tables(network).items()
    }
    tables = [*drawn.values(), *masks]
    starts = _starts(table.outcome for table in tables)
    first_entry = dict(zip(drawn, starts, strict=False))
    first_reward = dict(zip(rewards, _starts(rewards.values()), strict=True))

    rows, edges, slot_of = [], list[tuple[int, int]](), slots.tolist()
    for node in (*first_nodes, *step_nodes, *network.terms):
        number = network.table_numbers[node]
        if node in network.terms:
            slot, first, bits = 0, first_reward[number], 0
        else:
            slot, first, bits = slot_of[node], first_entry[number], drawn[number].bits
        rows.append((slot, first, bits, len(network.tables[number]) << bits, len(edges)))
        parents = zip(network.nodes[node].parents, network.strides[node], strict=True)
        edges += [(slot_of[parent], stride << bits) for parent, stride in parents]

    threshold, outcome = _joined(tables)
    return Program(
        nodes=np.array([*rows, (0, 0, 0, 0, len(edges))], np.int64),
        edges=np.array(edges, np.int64).reshape(-1, 2),
        threshold=threshold,
        outcome=outcome,
        reward=np.concatenate([*rewards.values(), np.zeros(words.MARGIN)]).astype(np.float32),
        first_step=len(first_nodes),
        first_term=len(first_nodes) + len(step_nodes),
        width=width,
        first_observation=network.num_states,
        masks=np.column_stack((starts[len(drawn) :], [mask.outcome.size for mask in masks])),
    )


def policy_of(team: Sequence[AgentRules | Table], timing: Timing) -> Policy:
    """Agents with the very same rules share one table."""
    distinct = {id(rules): rules for rules in team}
    tables = {key: _table_of(rules) for key, rules in distinct.items()}
    starts = dict(zip(tables, _starts(table.outcome for table in tables.values()), strict=True))
    rows = []
    for table in (tables[id(rules)] for rules in team):
        a_stage = table.outcome.size // timing.stages
        rows.append((table.memory, table.actions, table.bits, a_stage, table.memory))
    agents = np.array(rows, np.int64)
    first = np.c_[[starts[id(rules)] for rules in team]] + agents[:, [SIZE]] * timing.stage_of
    return Policy(agents, np.ascontiguousarray(first), *_joined(list(tables.values())))


def term_tables(network: Network) -> dict[int, Array]:
    """The distinct tables of the terms, by their numbers."""
    return {network.table_numbers[term]: network.nodes[term].table for term in network.terms}


def _centred(rewards: Array, scale: float) -> Array:
    """A term's rewards in units of `scale`, with those of good controllers near 0."""
    centre = np.median(rewards) if np.ptp(rewards) <= scale else rewards.max()
    return np.maximum((rewards - centre) / scale, _LOWEST)


def _padded(rows: SparseRows) -> Table:
    """Pad each row by repeating its last outcome."""
    bits = int(np.diff(rows.row_start).max() - 1).bit_length()
    outcome, cumulative = (array.ravel() for array in rows.padded(1 << bits))
    return Table(bits, np.rint(cumulative * CERTAIN).astype(np.uint32), outcome.astype(np.int32))


def _table_of(rules: AgentRules | Table) -> Table:
    if isinstance(rules, Table):
        return rules
    outcomes = rules.action + (rules.next_memory << NEXT_MEMORY_BIT)
    table = _padded(SparseRows(rules.row_start, outcomes, rules.probability))
    return table._replace(memory=rules.memory, actions=rules.actions)


def _mask_table(allowed: Array) -> Table:
    """The action that stands in for each, after each observation. Without a mask it is empty."""
    actions = (stand_ins(allowed) if allowed.size else allowed).astype(np.int32).ravel()
    return Table(0, np.zeros(actions.size, np.uint32), actions)


def _starts(arrays: Iterable[Array]) -> list[int]:
    """Where each begins once they are joined."""
    return np.cumsum([0, *(array.size for array in arrays)])[:-1].tolist()


def _joined(tables: Sequence[Table]) -> tuple[Array, Array]:
    """The thresholds and the outcomes of all tables, in new arrays."""
    margin = Table(0, np.zeros(words.MARGIN, np.uint32), np.zeros(words.MARGIN, np.int32))
    _, thresholds, outcomes, *_ = zip(*tables, margin, strict=True)
    return np.concatenate(thresholds), np.concatenate(outcomes)
