"""Policies over clustered histories: their rules, and what to say when they grow too large."""

import logging
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Ints
from planners.core.monitor import Monitor
from planners.core.task import Task

_MAX_COMPARED = 256  # memories that a new one is tried against


class Layer(NamedTuple):
    """One stage of one agent's deterministic policy."""

    types: Ints  # [earlier type, observation or start]: the type now, or -1 if that cannot happen
    actions: Ints  # [type]


def agent_rules(model: DecPOMDP, agent: int, layers: list[Layer], stages: int) -> AgentRules:
    """Rules that follow `layers`, and take action 0 wherever those are silent.

    Types whose futures agree wherever both can happen share a memory state.
    """
    actions, sights = action_counts(model)[agent], observation_counts(model)[agent] + 1
    tables: list[Ints] = []
    memory_of: Ints = np.zeros(layers[-1].actions.size if layers else 0, np.int64)
    for layer in reversed(layers):
        choices = np.append(memory_of * actions + layer.actions, -1)
        table, memory_of = _overlaid(choices[layer.types])
        tables.append(table)
    codes = np.zeros((stages, sights, max(map(len, tables), default=1)), np.int64)
    for stage, table in enumerate(reversed(tables)):
        codes[stage, :, : len(table)] = np.maximum(table, 0).T
    return AgentRules.from_choices(codes % actions, codes // actions, actions)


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
    # `np.unique(axis=0)` would turn a Ctrl-C into a TypeError.
    as_bytes = rows.view(f"V{rows[0].nbytes}")
    _, firsts, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    distinct = rows[firsts]
    joined, places, count = np.full_like(distinct, -1), np.empty(len(distinct), np.int64), 0
    for index in np.argsort((distinct < 0).sum(axis=1), kind="stable"):
        row, tried = distinct[index], joined[: min(count, _MAX_COMPARED)]
        agrees = np.flatnonzero(((tried == row) | (tried < 0) | (row < 0)).all(axis=1))
        place = places[index] = agrees[0] if agrees.size else count
        joined[place], count = np.maximum(joined[place], row), max(count, place + 1)
    return joined[:count], places[which.ravel()]
