"""A network and a team's rules as the flat arrays that the sampler reads.

The values of a batch of episodes lie in `values[stage * width + slot, episode]`. A stage's slots
hold the state variables, the observations, the memories, the actions and the helpers, in that
order. So a next state or observation is a slot of the next stage, `width` further on. The episodes
of a batch are also called its lanes, since each is played in one SIMD lane.

A row of a table is a distribution. Each entry has an outcome and a threshold, which is the
cumulative probability times `CERTAIN`. A uniform number picks the first entry whose threshold is
above it. All rows of a table are padded to `2 ** bits` entries, so every episode finds its entry in
the same number of bisection steps, without a branch.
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
NEXT_MEMORY_BIT = 16  # a rule's outcome is its action, with its next memory from this bit on

# The columns of `SamplerProgram.nodes`: where the node's value goes, the first entry of its table,
# the bits of a row, the number of entries, and its first edge.
SLOT, FIRST, BITS, SIZE, EDGE = range(5)
# The columns of `SamplerPolicy.agents`, besides BITS and SIZE, which describe one stage's table.
MEMORY, ACTIONS, OBSERVATION_STRIDE = 0, 1, 4

_LOWEST_REWARD = -1e12  # leaves float32 room for sums of squares


class SamplerProgram(NamedTuple):
    """What the sampler does: the nodes of the start, then those of a step, then the terms."""

    nodes: Ints  # [nodes + 1, 5]; a node's edges end where the next one's begin
    edges: Ints  # [edges, 2], a parent's slot and its stride in entries
    threshold: Array  # [entries], uint32
    outcome: Array  # [entries], int32
    reward: Array  # [rows of terms], float32, centred and scaled
    first_step: int  # the row of `nodes` where those of a step begin
    first_term: int  # the row of `nodes` where the terms begin
    width: int  # the number of slots of a stage
    first_observation: int  # the slot of agent 0's observation
    masks: Ints  # [agents, 2], the start and size in `outcome` of each agent's `stand_ins`, if any


class SamplerPolicy(NamedTuple):
    """A team's rules. Row `observation * OBSERVATION_STRIDE + memory` of a table is one rule.

    The stride is the agent's memory size, or 0 to make it ignore what it observes.
    """

    agents: Ints  # [agents, 5]
    first: Ints  # [agents, decisions], the first entry of the table that makes each decision
    threshold: Array  # [entries], uint32
    outcome: Array  # [entries], int32


class SamplerBatch(NamedTuple):
    """The arrays of one batch of episodes."""

    values: Array  # [(decisions + 1) * width, episodes], int16
    rewards: Array  # [decisions, terms, episodes], float32
    totals: Array  # [decisions, episodes], float32, the sum over the terms
    scratch: Array  # [episodes], uint32, for kernels, which cannot allocate


class DrawTable(NamedTuple):
    """Distributions in the sampler's layout. The last two fields are for an agent's rules."""

    bits: int
    threshold: Array  # [rows << bits], uint32
    outcome: Array  # [rows << bits], int32
    memory: int = 1
    actions: int = 1


def program_of(network: Network, slots: Ints, width: int, reward_scale: float) -> SamplerProgram:
    """The network for the sampler. `slots` has the slot of each node but the terms."""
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

    rows = []
    edges: list[tuple[int, int]] = []
    slot_of = slots.tolist()
    for node in (*first_nodes, *step_nodes, *network.terms):
        number = network.table_numbers[node]
        if node in network.terms:
            slot = bits = 0  # a term is not drawn, and has no slot
            first = first_reward[number]
        else:
            slot = slot_of[node]
            bits = drawn[number].bits
            first = first_entry[number]
        rows.append((slot, first, bits, len(network.tables[number]) << bits, len(edges)))
        parents = zip(network.nodes[node].parents, network.strides[node], strict=True)
        edges += [(slot_of[parent], stride << bits) for parent, stride in parents]

    threshold, outcome = _joined(tables)
    return SamplerProgram(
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


def policy_of(team: Sequence[AgentRules | DrawTable], timing: Timing) -> SamplerPolicy:
    """The team's rules for the sampler. Agents with the very same rules share one table."""
    distinct = {id(rules): rules for rules in team}
    tables = {key: _table_of(rules) for key, rules in distinct.items()}
    starts = dict(zip(tables, _starts(table.outcome for table in tables.values()), strict=True))
    rows = []
    for table in (tables[id(rules)] for rules in team):
        stage_size = table.outcome.size // timing.stages
        rows.append((table.memory, table.actions, table.bits, stage_size, table.memory))
    agents = np.array(rows, np.int64)
    agent_starts = np.array([starts[id(rules)] for rules in team])
    first = agent_starts[:, None] + agents[:, [SIZE]] * timing.stage_of
    return SamplerPolicy(agents, np.ascontiguousarray(first), *_joined(list(tables.values())))


def term_tables(network: Network) -> dict[int, Array]:
    """The distinct tables of the terms, by their numbers."""
    return {network.table_numbers[term]: network.nodes[term].table for term in network.terms}


def _centred(rewards: Array, scale: float) -> Array:
    """A term's rewards in units of `scale`, with those of good controllers near 0."""
    centre = np.median(rewards) if np.ptp(rewards) <= scale else rewards.max()
    return np.maximum((rewards - centre) / scale, _LOWEST_REWARD)


def _padded(rows: SparseRows) -> DrawTable:
    """Pad each row by repeating its last outcome."""
    bits = int(np.diff(rows.row_start).max() - 1).bit_length()
    outcome, cumulative = (array.ravel() for array in rows.padded(1 << bits))
    return DrawTable(
        bits, np.rint(cumulative * CERTAIN).astype(np.uint32), outcome.astype(np.int32)
    )


def _table_of(rules: AgentRules | DrawTable) -> DrawTable:
    if isinstance(rules, DrawTable):
        return rules
    outcomes = rules.action + (rules.next_memory << NEXT_MEMORY_BIT)
    table = _padded(SparseRows(rules.row_start, outcomes, rules.probability))
    return table._replace(memory=rules.memory, actions=rules.actions)


def _mask_table(allowed: Array) -> DrawTable:
    """The action that stands in for each, after each observation. Without a mask it is empty."""
    actions = (stand_ins(allowed) if allowed.size else allowed).astype(np.int32).ravel()
    return DrawTable(0, np.zeros(actions.size, np.uint32), actions)


def _starts(arrays: Iterable[Array]) -> list[int]:
    """Where each array begins once they are joined."""
    return np.cumsum([0, *(array.size for array in arrays)])[:-1].tolist()


def _joined(tables: Sequence[DrawTable]) -> tuple[Array, Array]:
    """The thresholds and the outcomes of all tables, in new arrays."""
    margin = DrawTable(0, np.zeros(words.MARGIN, np.uint32), np.zeros(words.MARGIN, np.int32))
    _, thresholds, outcomes, *_ = zip(*tables, margin, strict=True)
    return np.concatenate(thresholds), np.concatenate(outcomes)
