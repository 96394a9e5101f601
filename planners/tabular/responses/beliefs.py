"""Beliefs over a folded POMDP's keys, and the point-based backup.

Beliefs are the rows of a `SparseRows`. A *branch* is a belief with an action and an observation
that can follow. A *node* of a policy is an action with a link, for each observation, to the node
that follows. Its *values*, its alpha vector, say what it earns from each key, so a belief picks the
node that suits it best.

The functions marked `allocating` serve Python and kernels alike. The kernels behind them return
plain tuples, since making a named one runs Python code, which Ctrl-C could interrupt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows
from planners.runtime.compiling import allocating, inlined, kernel, summing
from planners.tabular.responses.folding import Stage

NO_LINK = -1


class Successors(NamedTuple):
    """The branches of some beliefs, ordered by belief, action and observation."""

    reward: Floats  # [beliefs, actions]
    pair: Ints  # [branches], `belief * actions + action`
    observation: Ints  # [branches]
    chance: Floats  # [branches], of the observation
    fingerprint: Ints  # [branches], equal for beliefs that differ only by rounding
    beliefs: SparseRows  # the belief after each branch


@allocating
def start_belief() -> SparseRows:
    """The one belief over the one key of `Folder.start`."""
    return SparseRows(np.arange(2), np.zeros(1, np.int64), np.ones(1))


@allocating
def successors(stage: Stage, beliefs: SparseRows, observations: int) -> Successors:
    """Apply every action to every belief."""
    reward, pair, observation, chance, fingerprint, rows = _successors(stage, beliefs, observations)
    return Successors(reward, pair, observation, chance, fingerprint, SparseRows(*rows))


def joined(pieces: Sequence[Successors]) -> Successors:
    """The successors of several lists of beliefs, as those of one list."""
    if len(pieces) == 1:
        return pieces[0]
    first_pair = np.cumsum([0, *(piece.reward.size for piece in pieces)])
    lengths = np.concatenate([np.diff(piece.beliefs.row_start) for piece in pieces])
    return Successors(
        np.concatenate([piece.reward for piece in pieces]),
        np.concatenate([piece.pair + first_pair[k] for k, piece in enumerate(pieces)]),
        np.concatenate([piece.observation for piece in pieces]),
        np.concatenate([piece.chance for piece in pieces]),
        np.concatenate([piece.fingerprint for piece in pieces]),
        SparseRows(
            np.append(0, lengths.cumsum()),
            np.concatenate([piece.beliefs.column for piece in pieces]),
            np.concatenate([piece.beliefs.value for piece in pieces]),
        ),
    )


@allocating
def picked(beliefs: SparseRows, rows: Ints) -> SparseRows:
    """The beliefs with these numbers."""
    return SparseRows(*_picked(beliefs, rows))


@allocating
def best_nodes(beliefs: SparseRows, values: Floats) -> tuple[Ints, Floats]:
    """For each belief, the best node by `values[node, key]`, and what that node earns there."""
    return _best_nodes(beliefs, np.ascontiguousarray(values.T))


def backed_up(
    after: Successors, next_node: Ints, next_value: Floats, observations: int, discount: float
) -> tuple[Ints, Ints]:
    """Each belief's best action and its links, given the node and the value after each branch."""
    beliefs, actions = after.reward.shape
    later = np.bincount(after.pair, after.chance * next_value, beliefs * actions)
    action = (after.reward + discount * later.reshape(beliefs, actions)).argmax(axis=1)
    belief, branch_action = np.divmod(after.pair, actions)
    is_taken = branch_action == action[belief]
    links = np.full((beliefs, observations), NO_LINK)
    links[belief[is_taken], after.observation[is_taken]] = next_node[is_taken]
    return action, links


@kernel
def node_values(stage: Stage, action: Ints, links: Ints, later: Floats, discount: float) -> Floats:
    """What each node earns, `[node, key]`, if those that it links to earn `later`."""
    row_start, observation, following, probability, reward, _ = stage
    keys, actions = reward.shape
    values = np.zeros((action.size, keys))
    for node in range(action.size):
        for key in range(keys):
            row = key * actions + action[node]
            expected = 0.0
            for e in range(row_start[row], row_start[row + 1]):
                expected += probability[e] * later[links[node, observation[e]], following[e]]
            values[node, key] = reward[key, action[node]] + discount * expected
    return values


@kernel
def _successors(
    stage: Stage, beliefs: SparseRows, observations: int
) -> tuple[Floats, Ints, Ints, Floats, Ints, tuple[Ints, Ints, Floats]]:
    """The fields of `Successors`, by Bayes' rule.

    The mass of one belief and action is added up in dense *cells*, one for each observation and
    next key. The cells that an observation has touched form a linked list, so that reading and
    clearing them costs no more than filling them did.
    """
    row_start, observation, following, probability, reward, next_keys = stage
    belief_start, belief_key, belief_chance = beliefs
    count = belief_start.size - 1
    actions = reward.shape[1]
    width = next_keys.size
    passed = 0
    for key in belief_key:
        passed += row_start[(key + 1) * actions] - row_start[key * actions]
    most_entries = min(passed, count * actions * observations * width)
    most_branches = min(most_entries, count * actions * observations)

    expected_reward = np.zeros((count, actions))
    pair = np.zeros(most_branches, np.int64)
    observed = np.zeros(most_branches, np.int64)
    chance = np.zeros(most_branches)
    fingerprint = np.zeros(most_branches, np.int64)
    next_start = np.zeros(most_branches + 1, np.int64)
    next_key = np.empty(most_entries, np.int64)
    next_chance = np.empty(most_entries)
    next_bits = next_chance.view(np.int64)

    mass = np.zeros(observations * width)
    head = np.zeros(observations, np.int64)  # a cell plus one, or 0 at the end of a list
    link = np.empty(observations * width, np.int64)  # the same
    branch = 0
    for belief in range(count):
        for action in range(actions):
            for n in range(belief_start[belief], belief_start[belief + 1]):
                expected_reward[belief, action] += belief_chance[n] * reward[belief_key[n], action]
                row = belief_key[n] * actions + action
                for e in range(row_start[row], row_start[row + 1]):
                    y = observation[e]
                    cell = y * width + following[e]
                    p = belief_chance[n] * probability[e]
                    if mass[cell] == 0 and p > 0:
                        link[cell] = head[y]
                        head[y] = cell + 1
                    mass[cell] += p
            if most_entries == 0:  # nothing follows the last decision
                continue
            for y in range(observations):
                if head[y] == 0:
                    continue
                end = next_start[branch]
                while head[y]:
                    cell = head[y] - 1
                    head[y] = link[cell]
                    next_key[end] = cell - y * width
                    next_chance[end] = mass[cell]
                    chance[branch] += mass[cell]
                    mass[cell] = 0.0
                    end += 1
                for n in range(next_start[branch], end):
                    next_chance[n] /= chance[branch]
                    # A sum does not depend on the order of the entries.
                    fingerprint[branch] += _entry_hash(next_key[n], next_bits[n])
                pair[branch] = belief * actions + action
                observed[branch] = y
                branch += 1
                next_start[branch] = end
    used = next_start[branch]
    return (
        expected_reward,
        pair[:branch],
        observed[:branch],
        chance[:branch],
        fingerprint[:branch],
        (next_start[: branch + 1], next_key[:used], next_chance[:used]),
    )


@inlined
def _entry_hash(key: int, chance_bits: int) -> int:
    """Dropping the last ten bits lets probabilities that differ only by rounding meet."""
    rounded = (chance_bits + 512) >> 10
    mixed = (rounded ^ ((key + 1) * 0x2545F4914F6CDD1D)) * 0x1E3779B97F4A7C15
    mixed = (mixed ^ (mixed >> 31)) * 0x5851F42D4C957F2D
    return mixed ^ (mixed >> 29)


@kernel
def _picked(beliefs: SparseRows, rows: Ints) -> tuple[Ints, Ints, Floats]:
    old_start, old_key, old_chance = beliefs
    start = np.zeros(rows.size + 1, np.int64)
    for b in range(rows.size):
        start[b + 1] = start[b] + old_start[rows[b] + 1] - old_start[rows[b]]
    key = np.empty(start[-1], np.int64)
    chance = np.empty(start[-1])
    for b in range(rows.size):
        shift = old_start[rows[b]] - start[b]
        for n in range(start[b], start[b + 1]):
            key[n] = old_key[n + shift]
            chance[n] = old_chance[n + shift]
    return start, key, chance


@kernel
def _best_nodes(beliefs: SparseRows, values_by_key: Floats) -> tuple[Ints, Floats]:
    start, key, chance = beliefs
    best = np.zeros(start.size - 1, np.int64)
    value = np.zeros(start.size - 1)
    scores = np.zeros(values_by_key.shape[1])
    for b in range(best.size):
        for n in range(start[b], start[b + 1]):
            _add_scaled(scores, chance[n], values_by_key[key[n]])
        value[b] = -np.inf
        for node in range(scores.size):
            if scores[node] > value[b]:
                best[b] = node
                value[b] = scores[node]
            scores[node] = 0.0
    return best, value


@summing
def _add_scaled(total: Floats, factor: float, terms: Floats) -> None:
    for m in range(total.size):
        total[m] += factor * terms[m]
