"""Beliefs over a folded POMDP's keys, and the point-based backup.

A *node* of a policy is an action with a link, for each observation, to the node that follows. Its
*values* say what it earns from each key, so a belief picks the node that suits it best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows, gather_rows
from planners.runtime.compiling import kernel, summing
from planners.tabular.responses.folding import Stage

NO_LINK = -1
# The one belief over the one key of `Folder.start`.
SURE = SparseRows(np.arange(2), np.zeros(1, np.int64), np.ones(1))


class Successors(NamedTuple):
    """What can follow some beliefs: an item for each belief, action and possible observation."""

    reward: Floats  # [beliefs, actions]
    pair: Ints  # [items], `belief * actions + action`
    observation: Ints  # [items]
    chance: Floats  # [items]
    fingerprint: Ints  # [items], equal for beliefs that differ only by rounding
    beliefs: SparseRows  # a row for each item


def successors(stage: Stage, beliefs: SparseRows, sights: int) -> Successors:
    """Apply every action to every belief."""
    found = expand(*beliefs, *stage[:5], sights, stage.next_keys.size)
    return Successors._make((*found[:5], SparseRows(*found[5:])))


def joined(pieces: Sequence[Successors]) -> Successors:
    """The successors of several lists of beliefs, as those of one list."""
    if len(pieces) == 1:
        return pieces[0]
    reward, pairs, observation, chance, fingerprint, rows = zip(*pieces, strict=True)
    offsets = np.cumsum([0, *(table.size for table in reward)])
    pair = list(map(np.add, pairs, offsets))
    starts, column, value = zip(*rows, strict=True)
    row_start = np.append(0, np.concatenate(list(map(np.diff, starts))).cumsum())
    after = SparseRows(row_start, np.concatenate(column), np.concatenate(value))
    items = map(np.concatenate, (reward, pair, observation, chance, fingerprint))
    return Successors._make((*items, after))


def picked(beliefs: SparseRows, rows: Ints) -> SparseRows:
    """Some of the beliefs."""
    _, entries = gather_rows(beliefs.row_start, rows)
    start = np.append(0, np.cumsum(beliefs.row_start[rows + 1] - beliefs.row_start[rows]))
    return SparseRows(start, beliefs.column[entries], beliefs.value[entries])


def best_nodes(beliefs: SparseRows, values: Floats) -> tuple[Ints, Floats]:
    """For each belief, the best node by `values[node, key]`, and what that node earns there."""
    return pick_nodes(*beliefs, np.ascontiguousarray(values.T))


def backed_up(
    after: Successors, node: Ints, value: Floats, sights: int, discount: float
) -> tuple[Ints, Ints, Floats]:
    """Each belief's best action, its links and its value, given each item's `node` and `value`."""
    reward = after.reward
    later = np.bincount(after.pair, after.chance * value, reward.size).reshape(reward.shape)
    worth = reward + discount * later
    action, rows = worth.argmax(axis=1), np.arange(len(worth))
    belief, taken = np.divmod(after.pair, reward.shape[1])
    chosen, links = taken == action[belief], np.full((rows.size, sights), NO_LINK)
    links[belief[chosen], after.observation[chosen]] = node[chosen]
    return action, links, worth[rows, action]


def node_values(stage: Stage, action: Ints, links: Ints, later: Floats, discount: float) -> Floats:
    """`[node, key]`, what these nodes earn if those that they link to earn `later`."""
    return values_of_nodes(*stage[:5], action, links, later, discount)


@kernel
def expand(
    belief_start: Ints,
    belief_key: Ints,
    belief_chance: Floats,
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    Y: int,
    K: int,
) -> tuple[Floats, Ints, Ints, Floats, Ints, Ints, Ints, Floats]:
    """The kernel of `successors`."""
    B, A, room = belief_start.size - 1, reward.shape[1], 0
    for k in belief_key:
        room += row_start[(k + 1) * A] - row_start[k * A]
    room = min(room, B * A * Y * K)
    most = min(room, B * A * Y)
    paid, chance, mass, value = np.zeros((B, A)), np.zeros(most), np.zeros(Y * K), np.empty(room)
    pair, seen, mark = np.zeros(most, np.int64), np.zeros(most, np.int64), np.zeros(most, np.int64)
    start, key = np.zeros(most + 1, np.int64), np.empty(room, np.int64)
    # The cells of one observation form a linked list.
    head, link, items = np.zeros(Y, np.int64), np.empty(Y * K, np.int64), 0
    bits = value.view(np.int64)
    for b in range(B):
        for a in range(A):
            for n in range(belief_start[b], belief_start[b + 1]):
                k = belief_key[n]
                paid[b, a] += belief_chance[n] * reward[k, a]
                for e in range(row_start[k * A + a], row_start[k * A + a + 1]):
                    y, p = observation[e], belief_chance[n] * probability[e]
                    cell = y * K + following[e]
                    if mass[cell] == 0 and p > 0:
                        link[cell], head[y] = head[y], cell + 1
                    mass[cell] += p
            for y in range(Y if room else 0):
                if head[y] == 0:
                    continue
                end = start[items]
                while head[y]:
                    cell = head[y] - 1
                    key[end], value[end], head[y] = cell - y * K, mass[cell], link[cell]
                    chance[items] += mass[cell]
                    mass[cell], end = 0.0, end + 1
                for n in range(start[items], end):
                    value[n] /= chance[items]
                    # Dropping the last bits lets beliefs that differ only by rounding meet.
                    h = (
                        (bits[n] + 512 >> 10) ^ (key[n] + 1) * 0x2545F4914F6CDD1D
                    ) * 0x1E3779B97F4A7C15
                    h = (h ^ h >> 31) * 0x5851F42D4C957F2D
                    mark[items] += h ^ h >> 29
                pair[items], seen[items], start[items + 1], items = b * A + a, y, end, items + 1
    used = start[items]
    return (
        paid,
        pair[:items],
        seen[:items],
        chance[:items],
        mark[:items],
        start[: items + 1],
        key[:used],
        value[:used],
    )


@kernel
def pick_nodes(start: Ints, key: Ints, chance: Floats, by_key: Floats) -> tuple[Ints, Floats]:
    """The kernel of `best_nodes`."""
    node, value = np.zeros(start.size - 1, np.int64), np.zeros(start.size - 1)
    scores = np.zeros(by_key.shape[1])
    for b in range(node.size):
        for n in range(start[b], start[b + 1]):
            _add_scaled(scores, chance[n], by_key[key[n]])
        value[b] = -np.inf
        for m in range(scores.size):
            if scores[m] > value[b]:
                node[b], value[b] = m, scores[m]
            scores[m] = 0.0
    return node, value


@summing
def _add_scaled(total: Floats, factor: float, terms: Floats) -> None:
    for m in range(total.size):
        total[m] += factor * terms[m]


@kernel
def values_of_nodes(
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    action: Ints,
    links: Ints,
    later: Floats,
    discount: float,
) -> Floats:
    """The kernel of `node_values`."""
    K, A = reward.shape
    values = np.zeros((action.size, K))
    for n in range(action.size):
        for k in range(K):
            total = 0.0
            for e in range(row_start[k * A + action[n]], row_start[k * A + action[n] + 1]):
                total += probability[e] * later[links[n, observation[e]], following[e]]
            values[n, k] = reward[k, action[n]] + discount * total
    return values
