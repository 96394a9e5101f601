"""Merging an agent's memory states where their choices never contradict each other.

**The idea.** A planner over histories or beliefs returns a policy with many *types* at each stage,
and most of them cannot meet most observations. A type thus fixes only a part of a memory state's
rules. Two types can share a state if, after each observation that both can meet, they take the
same action and go on to the same state. The merged controller acts as the policy does on every
history that can occur, so the value stays.

Whether two types go on to the same state depends on what was merged at the next stage, so the
stages are merged from the last to the first. Agreement is not transitive, and finding the fewest
states is a graph colouring. So each type joins the first state that it agrees with, and those that
leave least open go first.

**The data.** A policy is a list of `Layer`s. A type's *row* has its choice after each observation,
or `OPEN` where that cannot occur.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import allocating, inlined, kernel, subroutine
from planners.tabular.choices import OPEN, Choices

_MAX_COMPARED = 256  # memory states that a row is tried against


class Layer(NamedTuple):
    """One stage of one agent's deterministic policy. One type precedes the first stage."""

    types: Ints  # [earlier type, observation or start]: the type now, or -1 if that cannot happen
    actions: Ints  # [type]


def merged_choices(
    layers: list[Layer], actions: int, observations: int, stages: int = 0
) -> Choices:
    """Choices that follow `layers`, for at least `stages` stages. `observations` counts `start`."""
    counts = np.array([1, *(layer.actions.size for layer in layers)])
    no_types = np.zeros((0, observations), np.int64)  # there may be no layers
    next_type = np.concatenate([no_types, *(layer.types for layer in layers)])
    action = np.concatenate([np.zeros(0, np.int64), *(layer.actions for layer in layers)])
    codes = _merged_codes(counts, next_type, action, actions, max(stages, len(layers)))
    return Choices(codes, actions)


@kernel
def _merged_codes(counts: Ints, next_type: Ints, action: Ints, actions: int, stages: int) -> Ints:
    """The codes of `Choices`, from all layers end to end.

    Args:
        counts: `[layers + 1]`, the number of types before each layer, and after the last.
        next_type: `[types but the last layer's, observations]`, the layers' `types`.
        action: `[types but the first]`, the layers' `actions`.
    """
    observations = next_type.shape[1]
    layers = counts.size - 1
    # A stage's merged rows take the place of its types. Until the number of memory states is
    # known, a choice is written as `next memory * actions + action`.
    merged = np.full(next_type.shape, OPEN)
    states_used = np.zeros(counts.size, np.int64)
    memory_of = np.zeros(counts[-1], np.int64)  # of each type that follows the stage in hand
    memory = 1
    end = len(next_type)
    for stage in range(layers - 1, -1, -1):
        first = end - counts[stage]
        rows = np.full((counts[stage], observations), OPEN)
        for n in range(counts[stage]):
            for y in range(observations):
                following = next_type[first + n, y]
                if following >= 0:
                    rows[n, y] = memory_of[following] * actions + action[end - 1 + following]
        memory_of, states_used[stage] = _merge_rows(rows, merged[first:end])
        memory = max(memory, states_used[stage])
        end = first

    codes = np.full((stages, observations, memory), OPEN)
    first = 0
    for stage in range(layers):
        for state in range(states_used[stage]):
            for y in range(observations):
                if merged[first + state, y] != OPEN:
                    next_memory, taken = divmod(merged[first + state, y], actions)
                    codes[stage, y, state] = taken * memory + next_memory
        first += counts[stage]
    return codes


@allocating
def _merge_rows(rows: Ints, merged: Ints) -> tuple[Ints, int]:
    """Lay the rows over each other in `merged`. Returns each one's place, and the places used."""
    number, distinct = numbered_rows(rows)
    open_cells = np.zeros(distinct.size, np.int64)
    for k in range(distinct.size):
        for y in range(rows.shape[1]):
            if rows[distinct[k], y] == OPEN:
                open_cells[k] += 1
    place = np.empty(distinct.size, np.int64)
    used = np.int64(0)  # a literal 0 would have `join` compiled twice
    placed = openness = 0
    while placed < distinct.size:
        for k in range(distinct.size):
            if open_cells[k] == openness:
                place[k] = join(rows[distinct[k]], merged, used)
                used = max(used, place[k] + 1)
                placed += 1
        openness += 1
    return place[number], int(used)


@subroutine
def join(row: Ints, merged: Ints, count: int) -> int:
    """Lay `row` over the first of `count` that it agrees with, or after them. Returns its place."""
    place = count
    for candidate in range(min(count, _MAX_COMPARED)):
        for y in range(row.size):
            if row[y] >= 0 and merged[candidate, y] >= 0 and row[y] != merged[candidate, y]:
                break
        else:
            place = candidate
            break
    for y in range(row.size):
        merged[place, y] = max(merged[place, y], row[y])  # any choice is above `OPEN`
    return place


@kernel
def numbered_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Each row's number among the distinct ones, and the first row that has each number."""
    size = 4
    while size < 2 * len(rows):
        size *= 2
    slots = np.zeros(size, np.int64)  # a hash table of each number plus one, with 0 where empty
    first_row = np.empty(len(rows), np.int64)
    number = np.empty(len(rows), np.int64)
    count = 0
    for n in range(len(rows)):
        mixed = 0
        for column in range(rows.shape[1]):
            mixed = (mixed ^ (mixed >> 32) ^ rows[n, column]) * 0x1E3779B97F4A7C15
        slot = (mixed >> 29) & (size - 1)
        while slots[slot] and not _are_equal(rows, first_row[slots[slot] - 1], n):
            slot = (slot + 1) & (size - 1)
        if not slots[slot]:
            first_row[count] = n
            count += 1
            slots[slot] = count
        number[n] = slots[slot] - 1
    return number, first_row[:count]


@inlined
def _are_equal(rows: Ints, one: int, other: int) -> bool:
    column = 0
    while column < rows.shape[1] and rows[one, column] == rows[other, column]:
        column += 1
    return column == rows.shape[1]
