"""A model, reduced to what planning needs.

Unreachable states go, states that behave alike become one, and equal rows of outcomes are stored
once. A pair is a state with a joint observation. Pairs are grouped in blocks: one state with a run
of observations for each agent, so that a block can be contracted one agent at a time.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import NDArray

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, Ints, entry_rows, gather_rows, merge_equal, row_starts
from planners.runtime.graphs import as_graph
from planners.runtime.task import Task
from planners.runtime.value_scale import ValueScale, reward_cuts, total_weight

_MOST_PADDING = 4  # a state whose block would be emptier than 1 in this gets a block for each pair


class Blocks(NamedTuple):
    """Groups of pairs. Within a block, the last agent's observation varies fastest."""

    state: Ints  # [blocks]
    lowest: Ints  # [blocks, agents], the first observation of each agent's run
    length: Ints  # [blocks, agents]


class Arrivals(NamedTuple):
    """The entries of the rows again, ordered by the pair that they lead to and then by row."""

    start: Ints  # [pairs + 1]
    row: Ints  # [entries]
    probability: Floats  # [entries]
    reward_index: Ints  # [entries]


class ReducedModel(NamedTuple):
    """States, rows and blocks are numbered in the order in which they can first occur."""

    actions: tuple[int, ...]
    observations: tuple[int, ...]  # with `start`
    discount: float
    reward_centre: float  # a reward is this, plus `reward_range` times an entry of `rewards`
    reward_range: float
    rewards: Floats  # the distinct ones, ascending; what good controllers earn lies near 0
    reward_cuts: tuple[float, ...]  # as `value_scale.reward_cuts`, in the units of `rewards`
    state_rows: Ints  # [states, joint actions]
    row_start: Ints  # [rows + 1]
    entry_pair: Ints  # [entries]
    entry_probability: Floats  # [entries]
    entry_reward: Ints  # [entries], an index into `rewards`
    arrivals: Arrivals
    blocks: Blocks
    first_blocks: int  # the number of leading blocks that only the first decision has
    first: Floats  # [pairs], the distribution at the first decision
    prior: Floats  # [pairs], how plausible each pair is where a policy gives no evidence
    reach: Ints  # [depths, 2], the blocks and the rows that can occur by each stage
    risk: float = 0.0  # of the entropic value that is to be maximised, in the units of `rewards`


def reduced_for(task: Task) -> ReducedModel:
    """The model for a search."""
    return reduced_at(task.model, task.objective.risk)


def reduced_at(model: DecPOMDP, risk: float) -> ReducedModel:
    """The model under a risk. At risk 0, each outcome pays the mean reward of its row."""
    reduced = reduce_model(model, mean_rewards=not risk)
    return reduced._replace(risk=float(np.clip(risk * reduced.reward_range, -1e100, 1e100)))


def reduce_model(model: DecPOMDP, *, mean_rewards: bool) -> ReducedModel:
    """With `mean_rewards`, each outcome pays the mean reward of its state and action."""
    table = outcomes_of(model)
    reward = table.reward
    if mean_rewards:
        reward = model.expected_reward.ravel()[entry_rows(table.row_start)]
    row_hash = _row_hashes(model, reward)
    members, state_class, depth = _distinct_states(model, row_hash)

    # Keep one copy of each row of outcomes, and let its entries lead to classes of states.
    model_rows = members[:, None] + len(model.states) * np.arange(row_hash.shape[1])
    firsts, state_rows = _by_first_use(row_hash[members].ravel())
    row, entry = gather_rows(table.row_start, model_rows.ravel()[firsts])
    rewards, reward_index = np.unique(reward[entry], return_inverse=True)
    (row, following, seen, reward_index), probability = merge_equal(
        [row, state_class[table.next_state[entry]], table.observation[entry], reward_index],
        table.probability[entry],
    )

    # Number the pairs: those of the first decision, and then those that outcomes lead to.
    beginning = first_of(model)
    first_blocks, first_pair = _blocks(state_class[beginning.state], beginning.observations)
    joint = np.prod(observation_counts(model))
    keys, key_index = np.unique(following.astype(np.int64) * joint + seen, return_inverse=True)
    observations = np.stack(np.unravel_index(keys % joint, observation_counts(model)), axis=1)
    later_blocks, later_pair = _blocks(keys // joint, observations)
    entry_pair = later_pair[key_index] + first_blocks.length.prod(axis=1).sum()
    blocks = Blocks(*map(np.concatenate, zip(first_blocks, later_blocks, strict=True)))
    pairs = int(blocks.length.prod(axis=1).sum())

    first = np.bincount(first_pair, beginning.probability, pairs).astype(float)
    inflow = np.bincount(entry_pair, probability * np.bincount(state_rows)[row], pairs)
    by_pair = np.argsort(entry_pair, kind="stable")
    starts = row_starts(entry_pair[by_pair], pairs)
    state_rows = state_rows.reshape(model_rows.shape)

    # States are in the order of their depth, so what can occur by a stage is always a prefix.
    known = np.searchsorted(depth, np.arange(depth[-1] + 1), side="right")
    blocks_by_stage = first_blocks.state.size + np.searchsorted(later_blocks.state, known)
    rows_by_stage = np.maximum.accumulate(state_rows.max(axis=1))[known - 1] + 1

    scale = ValueScale.of(model, 1)
    spread = float(rewards[-1] - rewards[0]) or 1.0
    centre = float(np.clip(scale.centre, rewards[0], rewards[-1]))
    cuts = reward_cuts(np.abs(rewards - centre), scale.noise)
    return ReducedModel(
        actions=action_counts(model),
        observations=tuple(count + 1 for count in observation_counts(model)),
        discount=model.discount,
        reward_centre=centre,
        reward_range=spread,
        rewards=(rewards - centre) / spread,
        reward_cuts=tuple(cut / spread for cut in cuts),
        state_rows=state_rows,
        row_start=row_starts(row, firsts.size),
        entry_pair=entry_pair,
        entry_probability=np.array(probability),
        entry_reward=reward_index,
        arrivals=Arrivals(starts, row[by_pair], probability[by_pair], reward_index[by_pair]),
        blocks=blocks,
        first_blocks=first_blocks.state.size,
        first=first,
        prior=first + inflow / inflow.sum(),
        reach=np.stack((blocks_by_stage, rows_by_stage), axis=1),
    )


def true_value(reduced: ReducedModel, scaled: float | Floats, horizon: int | float) -> Floats:
    """A total of `reduced.rewards` over `horizon` stages, in the model's observations units."""
    weight = total_weight(reduced.discount, horizon)
    return np.asarray(scaled) * reduced.reward_range + weight * reduced.reward_centre


class RewardView(NamedTuple):
    """Rewards as the kernels need them."""

    rewards: Floats  # from -0.5 to 0.5
    zoom: float  # the factor by which it magnifies the differences in `ReducedModel.rewards`


def reward_view(reduced: ReducedModel, cut: float = math.inf) -> RewardView:
    """The rewards, cut off at this distance from their centre."""
    rewards = np.clip(reduced.rewards, -cut, cut)
    spread = float(rewards[-1] - rewards[0]) or 1.0
    return RewardView((rewards - (rewards[0] + rewards[-1]) / 2) / spread, 1 / spread)


def _distinct_states(model: DecPOMDP, row_hash: NDArray[np.uint64]) -> tuple[Ints, Ints, Ints]:
    """One member of each class of reachable states, each state's class, and each class's depth."""
    table = outcomes_of(model)
    count = len(model.states)
    edges = (entry_rows(table.row_start) % count, table.next_state)
    graph = scipy.sparse.csr_array((table.probability, edges), shape=(count, count))
    depth = scipy.sparse.csgraph.dijkstra(
        as_graph(graph), indices=np.unique(first_of(model).state), unweighted=True, min_only=True
    )
    reached = np.argsort(depth, kind="stable")[: np.isfinite(depth).sum()]
    state_hash = _mixed(row_hash, np.arange(row_hash.shape[1])).sum(axis=1)
    firsts, classes = _by_first_use(state_hash[reached])
    state_class = np.full(count, -1)
    state_class[reached] = classes
    return reached[firsts], state_class, depth[reached[firsts]].astype(np.int64)


def _row_hashes(model: DecPOMDP, reward: Floats) -> NDArray[np.uint64]:
    """`[state, joint action]`. A collision could only mislead a planner, never a reported value."""
    table = outcomes_of(model)
    hashes = np.zeros(reward.size, dtype=np.uint64)
    numbers = (table.probability.view(np.int64), reward.view(np.int64))
    for column in (table.next_state, table.observation, *numbers):
        hashes = _mixed(hashes, column)
    return np.add.reduceat(hashes, table.row_start[:-1]).reshape(-1, len(model.states)).T


def _mixed(hashes: NDArray[np.uint64], column: Ints) -> NDArray[np.uint64]:
    mixed = hashes + column.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ mixed >> np.uint64(29)


def _by_first_use(keys: Ints) -> tuple[Ints, Ints]:
    """Where each distinct key first occurs, ascending, and each key's number in that order."""
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[inverse]


def _blocks(state: Ints, seen: Ints) -> tuple[Blocks, Ints]:
    """Blocks that cover the given pairs, in the order of their states, and each pair's number."""
    listed, position = np.unique(np.column_stack((state, seen)), axis=0, return_inverse=True)
    state, seen = listed[:, 0], listed[:, 1:]
    begins = np.concatenate(([True], state[1:] != state[:-1]))
    whole, owner = _hulls(state, seen, begins)
    too_empty = whole.length.prod(axis=1) > _MOST_PADDING * np.bincount(owner)
    blocks, owner = _hulls(state, seen, begins | too_empty[owner])
    within = np.zeros(state.size, dtype=np.int64)
    for agent in range(seen.shape[1]):
        within = within * blocks.length[owner, agent] + seen[:, agent] - blocks.lowest[owner, agent]
    sizes = blocks.length.prod(axis=1)
    return blocks, ((np.cumsum(sizes) - sizes)[owner] + within)[position.ravel()]


def _hulls(state: Ints, seen: Ints, begins: NDArray[np.bool_]) -> tuple[Blocks, Ints]:
    """The smallest block around each group of pairs, and each pair's block."""
    firsts = np.flatnonzero(begins)
    lowest, highest = np.minimum.reduceat(seen, firsts), np.maximum.reduceat(seen, firsts)
    return Blocks(state[firsts], lowest, highest - lowest + 1), np.cumsum(begins) - 1
