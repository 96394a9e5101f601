"""Merging an agent's memory states where their choices never contradict each other."""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import kernel, subroutine
from planners.tabular.choices import Choices

_MAX_COMPARED = 256  # memories that a new one is tried against


class Layer(NamedTuple):
    """One stage of one agent's deterministic policy."""

    types: Ints  # [earlier type, observation or start]: the type now, or -1 if that cannot happen
    actions: Ints  # [type]


def merged_choices(layers: list[Layer], actions: int, sights: int, stages: int = 0) -> Choices:
    """Choices that follow `layers`, for at least `stages` stages.

    Types whose futures agree wherever both can happen share a memory state.
    """
    counts = np.array([1, *(own.actions.size for own in layers)])
    types = np.concatenate([np.zeros((0, sights), np.int64), *(own.types for own in layers)])
    chosen = np.concatenate([np.zeros(0, np.int64), *(own.actions for own in layers)])
    return Choices(_merged(counts, types, chosen, actions, max(stages, len(layers))), actions)


@kernel
def numbered_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Each row's number among the distinct ones, and the first row that has each number."""
    size, count = 4, 0
    while size < 2 * len(rows):
        size *= 2
    slots, firsts = np.zeros(size, np.int64), np.empty(len(rows), np.int64)
    numbers = np.empty(len(rows), np.int64)
    for n in range(len(rows)):
        mark = c = 0
        for column in range(rows.shape[1]):
            mark = (mark ^ mark >> 32 ^ rows[n, column]) * 0x1E3779B97F4A7C15
        slot = mark >> 29 & size - 1
        while slots[slot] and c < rows.shape[1]:
            differs = rows[firsts[slots[slot] - 1], c] != rows[n, c]
            slot, c = ((slot + 1) & size - 1, 0) if differs else (slot, c + 1)
        if not slots[slot]:
            slots[slot], firsts[count], count = count + 1, n, count + 1
        numbers[n] = slots[slot] - 1
    return numbers, firsts[:count]


@kernel
def _merged(counts: Ints, types: Ints, chosen: Ints, A: int, stages: int) -> Ints:
    """From the last layer back, join the rows of choices that agree wherever neither is -1."""
    Y, end, memory = types.shape[1], len(types), 1
    joined, sizes = np.full(types.shape, -1), np.zeros(counts.size, np.int64)
    memory_of = np.zeros(counts[-1], np.int64)
    for t in range(counts.size - 2, -1, -1):
        first, rows = end - counts[t], np.full((counts[t], Y), -1)
        free = np.full(counts[t], Y)
        for n in range(counts[t]):
            for y in range(Y):
                own = types[first + n, y]
                if own >= 0:
                    rows[n, y], free[n] = memory_of[own] * A + chosen[end - 1 + own], free[n] - 1
        memory_of, firsts = numbered_rows(rows)
        places, left = np.empty(firsts.size, np.int64), firsts.size
        for unset in range(Y + 1):
            for k in range(firsts.size if left else 0):
                if free[firsts[k]] == unset:
                    places[k] = join(rows[firsts[k]], joined[first:end], sizes[t])
                    sizes[t], left = max(sizes[t], places[k] + 1), left - 1
        memory_of, memory, end = places[memory_of], max(memory, sizes[t]), first
    codes = np.full((stages, Y, memory), -1)
    for t in range(counts.size - 1):
        for z in range(sizes[t]):
            for y in range(Y):
                own = joined[end + z, y]  # it was made before the number of states was known
                codes[t, y, z] = own % A * memory + own // A if own >= 0 else -1
        end += counts[t]
    return codes


@subroutine
def join(row: Ints, joined: Ints, count: int) -> int:
    """Lay `row` over the first of `count` that it agrees with, or after them. Returns its place."""
    place = y = 0
    while place < count and y < row.size:
        differs = row[y] >= 0 and joined[place, y] >= 0 and row[y] != joined[place, y]
        place, y = (place + 1, 0) if differs else (place, y + 1)
        place = count if place == _MAX_COMPARED else place
    for y in range(row.size):
        joined[place, y] = max(joined[place, y], row[y])
    return place
