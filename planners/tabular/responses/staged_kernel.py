"""The kernel of `staged`: list the beliefs from the first step on, and back up from the last.

Beliefs are sparse rows `(start, key, chance)`. An *item* is a belief with an action and a possible
observation. A *node* is a row of an action and then a link for each observation.
"""

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import allocating, kernel
from planners.tabular.merging import numbered_rows
from planners.tabular.responses.beliefs import NO_LINK, expand, pick_nodes, values_of_nodes

_OFF_COURSE = 0.05  # the weight of an action that the agent does not take at present
_KEPT_ENTRIES = 3_000_000  # of successors; any beyond are computed again on the way back


@kernel
def solve(
    stop: Ints,
    first_row: Ints,
    first_key: Ints,
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    discount: float,
    codes: Ints,
    stage_of: Ints,
    room: float,
    points: int,
    most_entries: int,
    noise: Floats,
    ties: Floats,
) -> tuple[float, float, bool, Ints, Ints, Ints]:
    """Returns the work, the value, whether it is exact, and what `_reached` gives.

    That last is empty if it was stopped, or outgrew `most_entries`.
    """
    D, A, Y, work = first_row.size, reward.shape[1], codes.shape[1], 0.0
    none = np.zeros(0, np.int64)
    no_links = np.zeros((0, Y), np.int64)
    held = (np.arange(2), np.zeros(1, np.int64), np.ones(1))
    weight, code = np.ones(1), np.zeros(1, np.int64)  # of each belief, on the present course
    steps = []
    passed, entries, kept, first_cut = row_start[first_row[0] + 1], 0, 0, D
    for d in range(D):
        K, rows = first_key[d + 2] - first_key[d + 1], row_start[first_row[d] :]
        paid = reward[first_key[d] : first_key[d + 1]]
        entries += held[1].size
        if stop[0] or entries + max(passed, Y * K) > most_entries:
            return work, 0.0, False, none, none, no_links
        found = expand(
            held[0], held[1], held[2], rows, observation, following, probability, paid, Y, K
        )
        gain, pair, seen, chance, mark, start, key, value = found
        work += 3 + (passed + Y * K / 8) / 200 + (pair.size + gain.size) / 15
        child, firsts = numbered_rows(mark.reshape((-1, 1)))
        chosen, before, entries = np.arange(firsts.size), held, entries + pair.size
        if d + 1 < D:
            costs = _costs(start, key, firsts, row_start[first_row[d + 1] :], A)
            weight, code = _on_course(
                pair, seen, chance, child, weight, code, codes[stage_of[d]], A, firsts.size
            )
            if costs.sum() > room or firsts.size > points:
                chosen, first_cut = (
                    _likeliest(weight, costs, room, points, noise, d),
                    min(first_cut, d),
                )
            held, passed = _picked(start, key, value, firsts[chosen]), costs[chosen].sum()
            weight, code = weight[chosen] / weight[chosen].sum() + 1e-200, code[chosen]
        is_cut = chosen.size < firsts.size
        is_kept = is_cut and kept + key.size <= _KEPT_ENTRIES
        kept += key.size * is_kept
        after = _picked(start, key, value, np.arange(pair.size * is_kept))
        steps.append((is_cut, before, after, gain, pair.copy(), seen.copy(), chance.copy(), child))
    node, worth, later = none, np.zeros(0), np.zeros((1, 1))
    graph = [(none, no_links)][:0]
    for d in range(D - 1, -1, -1):
        is_cut, held, after, gain, pair, seen, chance, child = steps.pop()
        K, rows = first_key[d + 2] - first_key[d + 1], row_start[first_row[d] :]
        paid = reward[first_key[d] : first_key[d + 1]]
        if is_cut:
            if after[0].size == 1:
                found = expand(
                    held[0], held[1], held[2], rows, observation, following, probability, paid, Y, K
                )
                after = (found[5], found[6], found[7])
            node, worth = pick_nodes(after[0], after[1], after[2], np.ascontiguousarray(later.T))
            work += after[1].size * (30 + len(later)) / 6000
        else:
            node, worth = node[child], worth[child]
        factor, tie = discount if d else 1.0, ties[d % len(ties)]
        nodes, worth = _backed_up(gain, pair, seen, chance, node, worth, Y, factor, tie)
        node, firsts = numbered_rows(nodes)
        action, links = _columns(nodes, firsts, d > first_cut)
        if stop[0] or (d > first_cut and action.size * len(paid) > most_entries):
            return work, 0.0, False, none, none, no_links
        if d > first_cut:
            later = values_of_nodes(
                rows, observation, following, probability, paid, action, links, later, discount
            )
            work += action.size * (rows[paid.size] - rows[0]) / A / 1000
        graph.append((action, links))
    counts, action, links = _reached(graph)
    return work, worth[0], first_cut == D, counts, action, links


@allocating
def _costs(start: Ints, key: Ints, items: Ints, rows: Ints, A: int) -> Ints:
    """How many of the next step's entries each item's belief passes through."""
    costs = np.zeros(items.size, np.int64)
    for b in range(items.size):
        for n in range(start[items[b]], start[items[b] + 1]):
            costs[b] += rows[(key[n] + 1) * A] - rows[key[n] * A]
    return costs


@allocating
def _on_course(
    pair: Ints,
    seen: Ints,
    chance: Floats,
    child: Ints,
    weight: Floats,
    code: Ints,
    codes: Ints,
    A: int,
    count: int,
) -> tuple[Floats, Ints]:
    """Each next belief's weight, and the rules' choice after its likeliest item."""
    total, likeliest, chosen = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    for n in range(pair.size):
        b, c = pair[n] // A, child[n]
        action, memory = divmod(code[b], codes.shape[1])
        arriving = weight[b] * chance[n] * (1.0 if pair[n] % A == action else _OFF_COURSE)
        total[c] += arriving
        if arriving >= likeliest[c]:
            likeliest[c], chosen[c] = arriving, codes[seen[n], memory]
    return total, chosen


@allocating
def _likeliest(
    weight: Floats, costs: Ints, room: float, points: int, noise: Floats, d: int
) -> Ints:
    """The beliefs that `room` pays for, in their order."""
    scores, is_kept = np.empty(weight.size), np.zeros(weight.size, np.int64)
    keys = scores.view(np.int64)  # in the same order; the exact search compiles this sort too
    for b in range(weight.size):
        scores[b] = weight[b] * noise[(b * (d + 1) + 97 * d) % noise.size]
        keys[b] = -keys[b]
    count = spent = 0
    for b in np.argsort(keys, kind="mergesort"):
        spent += costs[b]
        # Each belief that is kept also becomes a node, which the others are tried against.
        if count and (count == points or spent * (1 + count / 200) > room):
            break
        is_kept[b], count = 1, count + 1
    chosen = np.empty(count, np.int64)
    for b in range(weight.size - 1, -1, -1):
        if is_kept[b]:
            count -= 1
            chosen[count] = b
    return chosen


@allocating
def _picked(start: Ints, key: Ints, chance: Floats, items: Ints) -> tuple[Ints, Ints, Floats]:
    ends = np.zeros(items.size + 1, np.int64)
    for b in range(items.size):
        ends[b + 1] = ends[b] + start[items[b] + 1] - start[items[b]]
    keys, chances = np.empty(ends[-1], np.int64), np.empty(ends[-1])
    for b in range(items.size):
        for n in range(ends[b + 1] - ends[b]):
            keys[ends[b] + n], chances[ends[b] + n] = (
                key[start[items[b]] + n],
                chance[start[items[b]] + n],
            )
    return ends, keys, chances


@allocating
def _backed_up(
    gain: Floats,
    pair: Ints,
    seen: Ints,
    chance: Floats,
    node: Ints,
    value: Floats,
    Y: int,
    discount: float,
    tie: Floats,
) -> tuple[Ints, Floats]:
    """Each belief's best node and its value, given each item's `node` and `value`."""
    B, A = gain.shape
    nodes, worth = np.full((B, 1 + Y), NO_LINK), np.empty(B)
    for n in range(pair.size):
        gain[pair[n] // A, pair[n] % A] += discount * chance[n] * value[n]
    for b in range(B):
        best, own = 0, b % len(tie)
        for a in range(1, A):
            if gain[b, a] + tie[own, a] > gain[b, best] + tie[own, best]:
                best = a
        nodes[b, 0], worth[b] = best, gain[b, best]
    for n in range(pair.size):
        if nodes[pair[n] // A, 0] == pair[n] % A:
            nodes[pair[n] // A, 1 + seen[n]] = node[n]
    return nodes, worth


@allocating
def _columns(nodes: Ints, firsts: Ints, is_open: bool) -> tuple[Ints, Ints]:
    """Some nodes' actions and links. If other beliefs may come here, they meet any observation."""
    action, links = (
        np.empty(firsts.size, np.int64),
        np.empty((firsts.size, nodes.shape[1] - 1), np.int64),
    )
    for y in range(links.shape[1]):
        usual = 0 if is_open else NO_LINK
        for n in range(firsts.size):
            action[n], links[n, y] = nodes[firsts[n], 0], nodes[firsts[n], 1 + y]
            usual = max(usual, links[n, y]) if is_open else usual
        for n in range(firsts.size):
            links[n, y] = usual if links[n, y] == NO_LINK else links[n, y]
    return action, links


@allocating
def _reached(graph: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints, Ints]:
    """The nodes that can be reached, from a graph that lists the last step first.

    Returns how many each step has, their actions from step 1 on, and their links.
    """
    size, Y = 0, graph[0][1].shape[1]
    for action, _ in graph:
        size += action.size
    counts, kept = np.zeros(len(graph), np.int64), np.zeros(size, np.int64)
    actions, types = np.empty(size, np.int64), np.full((size, Y), NO_LINK)
    counts[0], first = 1, 0
    for d in range(len(graph) - 1):
        links, action = graph[-1 - d][1], graph[-2 - d][0]
        number, end = np.full(action.size, NO_LINK), first + counts[d]
        for n in range(first, end):
            for y in range(Y):
                link = links[kept[n], y]
                if link != NO_LINK:
                    if number[link] == NO_LINK:
                        number[link], kept[end + counts[d + 1]] = counts[d + 1], link
                        actions[end - 1 + counts[d + 1]] = action[link]
                        counts[d + 1] += 1
                    types[n, y] = number[link]
        first = end
    return counts, actions, types
