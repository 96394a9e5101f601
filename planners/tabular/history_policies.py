"""Policies over clustered histories: their rules, and what to say when they grow too large."""

import logging
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import kernel, subroutine
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task

_MAX_COMPARED = 256  # memories that a new one is tried against


class Layer(NamedTuple):
    """One stage of one agent's deterministic policy."""

    types: Ints  # [earlier type, observation or start]: the type now, or -1 if that cannot happen
    actions: Ints  # [type]


class Choices(NamedTuple):
    """One agent's deterministic rules."""

    codes: Ints  # [stage, observation, memory]: `next memory * actions + action`, or -1 for any
    actions: int

    @classmethod
    def of(cls, rules: AgentRules) -> "Choices":
        """The first choice of each row."""
        entries = rules.row_start[:-1]
        codes = rules.next_memory[entries] * rules.actions + rules.action[entries]
        return cls(codes.reshape(rules.stages, -1, rules.memory), rules.actions)

    @property
    def memory(self) -> int:
        """The number of memory states."""
        return self.codes.shape[2]

    def rules(self, rng: np.random.Generator | None = None) -> AgentRules:
        """Where any choice will do, these take a random one, or with no `rng` the first."""
        codes, (stages, sights, memory) = self.codes, self.codes.shape
        other: Ints | int = 0
        if rng is not None:
            in_use = np.roll((codes >= 0).any(axis=1).sum(axis=1), -1).clip(1)[:, None, None]
            other = (rng.random(codes.shape) * in_use * self.actions).astype(np.int64)
        following, action = np.divmod(np.where(codes < 0, other, codes).ravel(), self.actions)
        rows = (np.arange(action.size + 1), action, following, np.ones(action.size))
        return AgentRules(stages, sights - 1, memory, self.actions, *rows)


def merged_choices(layers: list[Layer], actions: int, sights: int, stages: int = 0) -> Choices:
    """Choices that follow `layers`, for at least `stages` stages.

    Types whose futures agree wherever both can happen share a memory state.
    """
    counts = np.array([1, *(own.actions.size for own in layers)])
    types = np.concatenate([np.zeros((0, sights), np.int64), *(own.types for own in layers)])
    chosen = np.concatenate([np.zeros(0, np.int64), *(own.actions for own in layers)])
    return Choices(_merged(counts, types, chosen, actions, max(stages, len(layers))), actions)


def finished_rules(choices: Choices) -> AgentRules:
    """Read-only rules for a controller."""
    rules = choices.rules()
    for array in (rules.row_start, rules.action, rules.next_memory, rules.probability):
        array.flags.writeable = False
    return rules


def fits(controller: Controller, task: Task) -> bool:
    """Whether the controller keeps to the task's memory."""
    return task.memory is None or all(map(int.__le__, controller.memory, task.memory))


def too_little_memory(planner: str, controller: Controller, task: Task) -> InputError:
    """The error for an answer that does not keep to the task's memory."""
    return InputError(
        f"the planner {planner!r} searches over whole histories, and its answer needs memory "
        f"{controller.memory}, more than the {task.memory} asked for; leave the memory unset, or "
        "use 'auto' to plan within it"
    )


def give_up(planner: str, monitor: Monitor) -> None:
    """End a search that has outgrown its memory: as out of time if there is a limit."""
    cause = f"the planner {planner!r} cannot finish: the agents have too many histories to hold"
    if monitor.time_limit is None:
        raise TooLargeError(
            f"{cause}; use a shorter horizon or the planner 'auto', or give a time limit to get "
            "its best controller so far"
        )
    logging.getLogger("planners").warning("Note: %s. This is its best controller so far.", cause)
    monitor.timed_out = True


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
                    places[k] = _join(rows[firsts[k]], joined[first:end], sizes[t])
                    sizes[t], left = max(sizes[t], places[k] + 1), left - 1
        memory_of, memory, end = places[memory_of], max(memory, sizes[t]), first
    codes = np.full((stages, Y, memory), -1)
    for t in range(counts.size - 1):
        for z in range(sizes[t]):
            for y in range(Y):
                codes[t, y, z] = joined[end + z, y]
        end += counts[t]
    return codes


@subroutine
def _join(row: Ints, joined: Ints, count: int) -> int:
    """Lay `row` over the first of `count` that it agrees with, or after them. Returns its place."""
    place = y = 0
    while place < count and y < row.size:
        differs = row[y] >= 0 and joined[place, y] >= 0 and row[y] != joined[place, y]
        place, y = (place + 1, 0) if differs else (place, y + 1)
        place = count if place == _MAX_COMPARED else place
    for y in range(row.size):
        joined[place, y] = max(joined[place, y], row[y])
    return place
