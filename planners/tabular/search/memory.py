"""Changing a plan's memory: merging states that act alike, ordering them, adding and dropping."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import kernel
from planners.tabular.merging import join
from planners.tabular.search.plans import Space, TracedPlan


def capped(size: int, limit: Sequence[int]) -> tuple[int, ...]:
    """A memory of `size` states for each agent, or of its `limit` where that is lower."""
    return tuple(min(size, most) for most in limit)


def tidied(plan: TracedPlan) -> tuple[Ints, tuple[int, ...]]:
    """The same behaviour on as few memory states as merging finds, and how many each agent needs.

    At each stage the likeliest state becomes 0, so that plans found apart can follow one another.
    The plan must begin at the start of the task.
    """
    space = plan.space
    mass = situation_mass(plan)
    columns = []
    needed = []
    for choices, agent_mass in zip(space.split(plan.choices), space.split(mass), strict=True):
        tidy = choices.copy()
        needed.append(_tidy(tidy, agent_mass.copy()))
        columns.append(tidy.reshape(len(tidy), -1))
    return np.concatenate(columns, axis=1), tuple(needed)


def situation_mass(plan: TracedPlan) -> Floats:
    """`[stage, situation]`, the probability of each agent's observation and memory."""
    mass = np.zeros(plan.choices.shape)
    _add_up(plan.space.plan_index.situation, plan.occupancy, mass)
    return mass


def resized(choices: Ints, space: Space, memory: Sequence[int]) -> Ints:
    """Choices for other memory sizes. New states copy state 0, and lost ones become it."""
    columns = []
    for table, old, new in zip(space.split(choices), space.memory, memory, strict=True):
        states = np.arange(new)
        action, held = np.divmod(table[:, :, np.where(states < old, states, 0)], old)
        columns.append((action * new + np.where(held < new, held, 0)).reshape(len(table), -1))
    return np.concatenate(columns, axis=1)


@kernel
def _add_up(situation: Ints, occupancy: Floats, mass: Floats) -> None:
    for t in range(mass.shape[0]):
        for cell in range(situation.shape[0]):
            for i in range(situation.shape[1]):
                mass[t, situation[cell, i]] += occupancy[t, cell]


@kernel
def _tidy(choices: Ints, mass: Floats) -> int:
    """Tidy one agent's `[stage, observation, memory]` in place. Returns the states that it needs.

    Two memory states can be one if, on every observation that both meet, they take the same action
    and go to the same state. That depends on the next stage's merging, so the pass goes backward.
    """
    stages, Y, Z = choices.shape
    label = np.zeros(Z, np.int64)  # each state's new number, first at the next stage
    total = np.zeros(Z)  # each state's mass, until it has its label
    rows = np.empty((Z, Y), np.int64)  # the choices, with the next states' new numbers
    reached = np.empty((Z, Y), np.int64)  # the same, with -1 where there is no mass
    joined = np.empty((Z, Y), np.int64)  # the choices of the new states, or -1
    firsts = np.zeros(Z, np.int64)  # the likeliest member of each new state
    most = 1
    for t in range(stages - 1, -1, -1):
        for m in range(Z):
            total[m] = 0.0
            for y in range(Y):
                z = choices[t, y, m] % Z
                rows[m, y] = choices[t, y, m] - z + label[z]
                reached[m, y] = rows[m, y] if mass[t, y, m] > 0 else -1
                joined[m, y] = -1
                total[m] += mass[t, y, m]
        for m in range(Z):
            label[m] = 0
        # The likeliest state goes first, and each joins the first new state that it agrees with.
        used = 0
        for _ in range(Z):
            m = 0
            for other in range(Z):
                m = other if total[other] > total[m] else m
            if total[m] <= 0:
                break
            label[m] = join(reached[m], joined, used)
            total[m] = 0.0
            if label[m] == used:
                firsts[used] = m
                used += 1
        for m in range(Z):
            k = m if m < used else 0
            for y in range(Y):  # a row that is not reached keeps its choice
                choices[t, y, m] = joined[k, y] if joined[k, y] >= 0 else rows[firsts[k], y]
        most = max(most, used)
    return most
