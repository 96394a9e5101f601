"""The sparse tables that hold a model's numbers, and their validation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.names import Names, joint_name
from decpomdp_envs.sparse import Bools, Floats, Ints, frozen, merge_equal, rescale_rows, row_starts

SUM_TOLERANCE = 1e-4
MAX_REWARD = 1e100  # leaves room for sums and squares of returns


class Entries(NamedTuple):
    """Outcomes in any order, one per position. Joint indices have the last agent fastest.

    The model may keep these arrays, so they must be the builder's own and never a user's.
    """

    row: ArrayLike  # joint action * num_states + state
    next_state: ArrayLike
    observation: ArrayLike
    probability: ArrayLike
    reward: ArrayLike


class FirstEntries(NamedTuple):
    """A joint distribution of first state and first joint observation, in any order."""

    state: ArrayLike
    observation: ArrayLike  # joint; or `[entries, agents]`, where some agents observe `start`
    probability: ArrayLike


class OutcomeTable(NamedTuple):
    """What can follow each joint action `a` and state `s`, in row `a * num_states + s`.

    A row is sorted by next state, joint observation and reward, has no zeros and no repeats, and
    sums to 1.
    """

    row_start: Ints  # [rows + 1]
    next_state: Ints  # [entries]
    observation: Ints  # [entries], joint
    probability: Floats  # [entries]
    reward: Floats  # [entries]


class FirstTable(NamedTuple):
    """What can hold at the first decision, sorted, with no zeros and no repeats."""

    state: Ints  # [entries]
    observations: Ints  # [entries, agents]; an agent's number of observations stands for `start`
    probability: Floats  # [entries]


def distributions(rows: Ints, weights: Floats, count: int, place: Callable[[int], str]) -> Floats:
    """Check that `weights` form `count` distributions, and rescale each to sum to 1.

    `place(row)` names a row in messages.
    """
    invalid = np.flatnonzero(~((weights >= 0) & (weights <= 1 + SUM_TOLERANCE)))
    if invalid.size:
        raise ModelError(
            f"{place(int(rows[invalid[0]]))} has the probability {weights[invalid[0]]:g}; "
            "probabilities must be from 0 to 1"
        )
    sums = np.bincount(rows, weights, minlength=count).astype(float)
    wrong = np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)
    if wrong.size:
        others = f" ({wrong.size:,} rows are wrong in all)" if wrong.size > 1 else ""
        unset = ", so no row may be left out" if count > 1 and sums[wrong[0]] == 0 else ""
        raise ModelError(
            f"{place(int(wrong[0]))} sums to {sums[wrong[0]]:.6g}{others}; "
            f"its probabilities must sum to 1, within {SUM_TOLERANCE:g}{unset}"
        )
    return weights if np.abs(sums - 1).max(initial=0) < 1e-13 else rescale_rows(rows, weights, sums)


def outcome_table(
    entries: Entries, states: Names, actions: tuple[Names, ...], observations: tuple[Names, ...]
) -> OutcomeTable:
    """Validate `entries` and put them in the one canonical form."""
    num_states = len(states)
    num_actions = math.prod(map(len, actions))
    probability = np.asarray(entries.probability, dtype=float)
    reward = np.asarray(entries.reward, dtype=float)
    limits.require_entries(probability.size)
    if probability.ndim != 1 or any(np.shape(column) != probability.shape for column in entries):
        raise ModelError("the columns of the outcomes must be flat arrays of one length")
    rows = _indices(entries.row, num_actions * num_states, "row")
    next_state = _indices(entries.next_state, num_states, "next state")
    joint = _indices(entries.observation, math.prod(map(len, observations)), "joint observation")

    def place(row: int) -> str:
        name = joint_name(row // num_states, actions)
        return f"the row for action {name!r} in state {states[row % num_states]!r}"

    probability = distributions(rows, probability, num_actions * num_states, place)
    invalid = np.flatnonzero(~((reward >= -MAX_REWARD) & (reward <= MAX_REWARD)))
    if invalid.size:
        raise ModelError(
            f"{place(int(rows[invalid[0]]))} has the reward {reward[invalid[0]]:g}; "
            f"rewards must be finite, and at most {MAX_REWARD:g} in size"
        )
    if (np.signbit(reward) & (reward == 0)).any():
        reward = reward + 0.0  # turns -0.0 into 0.0, which the digest would tell apart
    (rows, next_state, joint, reward), probability = merge_equal(
        [rows, next_state, joint, reward], probability
    )
    table = OutcomeTable(
        row_starts(rows, num_actions * num_states), next_state, joint, probability, reward
    )
    for column in table:
        column.flags.writeable = False
    return table


def absorbing(entries: Entries, idle: Bools, num_states: int) -> Entries:
    """Let each `idle` row lead to its own state, with observation 0 and no reward."""
    columns = list(map(np.asarray, entries))
    rows = np.flatnonzero(idle)
    loops = (rows, rows % num_states, 0 * rows, np.ones(rows.size), np.zeros(rows.size))
    kept = ~idle[columns[0]]
    return Entries(*(np.append(old[kept], new) for old, new in zip(columns, loops, strict=True)))


def first_table(
    start: ArrayLike | FirstEntries, num_states: int, observation_counts: tuple[int, ...]
) -> FirstTable:
    """Validate a start vector, or a joint first distribution, and put it in canonical form."""
    with_start = tuple(count + 1 for count in observation_counts)
    if isinstance(start, FirstEntries):
        probability = np.asarray(start.probability, dtype=float)
        if probability.ndim != 1 or any(np.shape(part)[:1] != probability.shape for part in start):
            raise ModelError("the columns of the start must be flat arrays of one length")
        state = _indices(start.state, num_states, "first state")
        joint = np.ravel_multi_index(
            _first_by_agent(start.observation, observation_counts), with_start
        )
    else:
        probability = np.asarray(start, dtype=float)
        if probability.shape != (num_states,):
            raise ModelError(
                f"start has {probability.size} numbers for {num_states} states; "
                "give a flat list with one probability for each state"
            )
        state = np.arange(num_states)
        joint = np.full(num_states, math.prod(with_start) - 1)
    probability = distributions(np.zeros_like(state), probability, 1, lambda _: "start")
    (state, joint), probability = merge_equal([state, joint], probability)
    observations = np.stack(np.unravel_index(joint, with_start), axis=1)
    return FirstTable(
        frozen(state, np.int64), frozen(observations, np.int64), frozen(probability, float)
    )


def _first_by_agent(observation: ArrayLike, counts: tuple[int, ...]) -> tuple[Ints, ...]:
    """Each agent's first observations. They are all `start`, or none is."""
    if np.ndim(observation) == 1:
        return np.unravel_index(
            _indices(observation, math.prod(counts), "first observation"), counts
        )
    by_agent = []
    for column, count in zip(np.transpose(observation), counts, strict=True):
        sees_start = (column == count).all()
        by_agent.append(_indices(column, count + 1 if sees_start else count, "first observation"))
    return tuple(by_agent)


def _indices(values: ArrayLike, count: int, what: str) -> Ints:
    array = np.asarray(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise ModelError(f"every {what} must be a whole number from 0 to {count - 1}")
    return array.astype(np.int64, copy=False)


def mean_rewards(table: OutcomeTable) -> Floats:
    """The expected reward of each row."""
    firsts = table.row_start[:-1]
    means = np.add.reduceat(table.probability * table.reward, firsts)
    lowest = np.minimum.reduceat(table.reward, firsts)
    highest = np.maximum.reduceat(table.reward, firsts)
    return np.clip(means, lowest, highest)  # so that a reward that is certain reads back exactly
