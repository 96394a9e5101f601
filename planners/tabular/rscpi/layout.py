"""Where each number lives, once the memory sizes are known: the index tables of the kernels.

A cell is a pair (a state with a joint observation) with a joint memory, numbered
`pair * joint memories + joint memory`. A situation is one agent's observation and memory, and a
choice is its action and next memory. A stage's rules lie agent after agent, each as a matrix
`[situation, choice]`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.tabular.rscpi.reduction import Arrivals, ReducedModel, reward_view

# The columns of `Layout.agents`. Its last row holds only the two totals.
MEMORY, CHOICES, FIRST_SITUATION, FIRST_RULE = range(4)
# The columns of `Layout.blocks`. Its last row holds only the two totals.
STATE, FIRST_CELL, FIRST_PARTIAL = range(3)
# The last axis of `Layout.runs`.
RULE_OFFSET, SITUATIONS = range(2)


class Outcomes(NamedTuple):
    """What follows each state and joint action."""

    state_rows: Ints  # [states, joint actions]
    row_start: Ints  # [rows + 1]
    cell: Ints  # [entries], with joint memory 0
    probability: Floats  # [entries]
    reward_index: Ints  # [entries]
    rewards: Floats  # of a `RewardView`
    row_reward: Floats  # [rows], the mean of `ReducedModel.rewards`
    arrivals: Arrivals
    joint_memories: int


class Layout(NamedTuple):
    """The tables that the lane kernels read.

    Agent `i` sees a block's cells with the agents' situations in the order `i, i + 1, ..., i - 1`,
    and a state's joint choices in the order `i + 1, ..., i - 1, i`.
    """

    agents: Ints  # [agents + 1, 4]
    blocks: Ints  # [blocks + 1, 3]
    runs: Ints  # [blocks, agents, 2], the offset of the block's rules and its number of situations
    cell_order: Ints  # [agents, cells]
    action_place: Ints  # [agents, joint actions]; a joint choice lies at the sum of its two places
    memory_place: Ints  # [agents, joint memories]
    prior: Floats  # [cells]
    last_sharer: Ints  # [agents], the last agent that has the same rules, which may be itself


class Cost(NamedTuple):
    """What one batch needs, in lanes held and in operations on lanes."""

    cells: float
    situations: float
    held_a_stage: float
    held_besides: float
    scratch: float  # the largest array that a block's contraction passes through
    operations_a_stage: float


def cost(reduced: ReducedModel, memory: Sequence[int]) -> Cost:
    """Estimate a batch's needs without allocating anything that grows with the memory."""
    sizes = np.array([min(size, 1e9) for size in memory], dtype=float)
    choices = sizes * reduced.actions
    situations = reduced.blocks.length * sizes
    joint = sizes.prod()
    agents = len(memory)
    cells = situations.prod(axis=1)
    rules = (sizes * reduced.observations * choices).sum()
    scratch = np.maximum(choices, situations).prod(axis=1).max()
    partial = (cells / situations[:, -1]).sum() * choices[-1]
    besides = 3 * scratch + partial + (reduced.row_start.size + 3 * reduced.first.size) * joint
    # Contracting agent i leaves situations for the agents up to it, and choices from it on.
    products = (situations.cumprod(axis=1) * choices[::-1].cumprod()[::-1]).sum()
    overhead = cells.size * (3 * choices.prod() + 100 * agents) + 6 * cells.sum()
    rows = reduced.entry_pair.size * (7 * joint + 14) + 8 * rules + 500
    operations = (agents + 1) * (products + overhead) + rows
    besides += agents * cells.sum() / 8  # the index tables
    every_situation = (sizes * reduced.observations).sum()
    return Cost(cells.sum(), every_situation, cells.sum() + rules, besides, scratch, operations)


def cell_outcomes(reduced: ReducedModel, memory: Sequence[int]) -> Outcomes:
    """The outcomes of `reduced`, pointing to cells."""
    paid = reduced.entry_probability * reduced.rewards[reduced.entry_reward]
    return Outcomes(
        reduced.state_rows,
        reduced.row_start,
        reduced.entry_pair * math.prod(memory),
        reduced.entry_probability,
        reduced.entry_reward,
        reward_view(reduced).rewards,
        np.bincount(entry_rows(reduced.row_start), paid).astype(float),
        reduced.arrivals,
        math.prod(memory),
    )


def agent_table(reduced: ReducedModel, memory: Sequence[int]) -> Ints:
    """The table that `Layout.agents` holds."""
    choices = np.multiply(reduced.actions, memory)
    situations = np.multiply(reduced.observations, memory)
    table = np.zeros((len(memory) + 1, 4), dtype=np.int64)
    table[:-1, MEMORY] = memory
    table[:-1, CHOICES] = choices
    table[1:, FIRST_SITUATION] = np.cumsum(situations)
    table[1:, FIRST_RULE] = np.cumsum(situations * choices)
    return table


def cell_situations(reduced: ReducedModel, memory: Sequence[int]) -> tuple[Ints, Ints]:
    """Each cell's block, and `[cells, agents]`: each agent's own situation in it."""
    blocks = reduced.blocks
    joint = math.prod(memory)
    sizes = blocks.length.prod(axis=1) * joint
    block = np.repeat(np.arange(sizes.size), sizes)
    pair, held = np.divmod(np.arange(block.size) - (np.cumsum(sizes) - sizes)[block], joint)
    situations = np.empty((block.size, len(memory)), dtype=np.int64)
    for agent in reversed(range(len(memory))):
        pair, seen = np.divmod(pair, blocks.length[block, agent])
        held, agent_memory = np.divmod(held, memory[agent])
        observation = blocks.lowest[block, agent] + seen
        situations[:, agent] = observation * memory[agent] + agent_memory
    return block, situations


def layout_of(reduced: ReducedModel, memory: Sequence[int], leaders: Sequence[int] = ()) -> Layout:
    """The tables for `reduced` with one memory size for each agent."""
    agents = agent_table(reduced, memory)
    count = len(memory)
    choices = agents[:-1, CHOICES]
    situations = reduced.blocks.length * memory
    cells = situations.prod(axis=1)
    blocks = np.zeros((cells.size + 1, 3), dtype=np.int64)
    blocks[:-1, STATE] = reduced.blocks.state
    blocks[1:, FIRST_CELL] = np.cumsum(cells)
    blocks[1:, FIRST_PARTIAL] = np.cumsum(cells // situations[:, -1] * choices[-1])
    first_rule = agents[:-1, FIRST_RULE] + reduced.blocks.lowest * memory * choices

    block, situation_of = cell_situations(reduced, memory)
    actions = np.indices(reduced.actions).reshape(count, -1).T
    memories = np.indices(memory).reshape(count, -1).T
    cell_order = []
    strides = np.empty((count, count), dtype=np.int64)
    for agent in range(count):
        order = np.roll(np.arange(count), -agent)
        cell_order.append(np.lexsort((*situation_of.T[order[::-1]], block)))
        fastest_first = np.roll(order, -1)[::-1]
        strides[agent, fastest_first] = np.cumprod(choices[fastest_first]) // choices[fastest_first]
    last = {leader: agent for agent, leader in enumerate(leaders)}
    return Layout(
        agents=agents,
        blocks=blocks,
        runs=np.stack((first_rule, situations), axis=2),
        cell_order=np.array(cell_order),
        action_place=np.ascontiguousarray(strides @ (actions * memory).T),
        memory_place=np.ascontiguousarray(strides @ memories.T),
        prior=np.repeat(reduced.prior, math.prod(memory)),
        last_sharer=np.array([last[leader] for leader in leaders] or range(count)),
    )
