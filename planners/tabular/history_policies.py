"""Policies over clustered histories: their rules, and what to say when they grow too large."""

import logging
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Ints
from planners.core.compiling import kernel
from planners.core.monitor import Monitor
from planners.core.task import Task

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
    tables: list[Ints] = []
    memory_of: Ints = np.zeros(layers[-1].actions.size if layers else 0, np.int64)
    for layer in reversed(layers):
        choices = np.append(memory_of * actions + layer.actions, -1)
        table, memory_of = _overlaid(choices[layer.types])
        tables.append(table)
    codes = np.full((max(stages, len(layers)), sights, max(map(len, tables), default=1)), -1)
    for stage, table in enumerate(reversed(tables)):
        codes[stage, :, : len(table)] = table.T
    return Choices(codes, actions)


def finished_rules(choices: Choices) -> AgentRules:
    """Validated, read-only rules for a controller."""
    following, action = np.divmod(choices.codes.clip(0), choices.actions)
    return AgentRules.from_choices(action, following, choices.actions)


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and each row's place among them."""
    # `np.unique(axis=0)` would turn a Ctrl-C into a TypeError.
    as_bytes = rows.view(f"V{rows[0].nbytes}")
    _, firsts, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    return rows[firsts], which.ravel()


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


def _overlaid(rows: Ints) -> tuple[Ints, Ints]:
    """Join rows that agree wherever neither is -1. Returns them, and each row's place."""
    distinct, which = distinct_rows(rows)
    joined, places = np.full_like(distinct, -1), np.empty(len(distinct), np.int64)
    order = np.argsort((distinct < 0).sum(axis=1), kind="stable")
    return joined[: _join(distinct, order, joined, places)], places[which]


@kernel
def _join(rows: Ints, order: Ints, joined: Ints, places: Ints) -> int:
    count, sights = 0, rows.shape[1]
    for n in order:
        place = y = 0
        while place < count and y < sights:
            differs = rows[n, y] >= 0 and joined[place, y] >= 0 and rows[n, y] != joined[place, y]
            place, y = (place + 1, 0) if differs else (place, y + 1)
            place = count if place == _MAX_COMPARED else place
        for y in range(sights):
            joined[place, y] = max(joined[place, y], rows[n, y])
        places[n], count = place, max(count, place + 1)
    return count
