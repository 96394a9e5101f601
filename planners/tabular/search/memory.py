"""Changing a plan's memory: merging states that act alike, ordering them, adding and dropping."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import kernel
from planners.tabular.search.plans import Plan, Space


def tidied(plan: Plan) -> tuple[Ints, tuple[int, ...]]:
    """The same behaviour on as few memory states as merging finds, and how many each agent needs.

    At each stage the likeliest state becomes 0, so that plans found apart can follow one another.
    The plan must begin at the start of the task.
    """
    space = plan.space
    mass = situation_mass(plan)
    columns, needed = [], []
    for own, own_mass in zip(space.split(plan.choices), space.split(mass), strict=True):
        own = own.copy()
        needed.append(_tidy(own, own_mass.copy()))
        columns.append(own.reshape(len(own), -1))
    return np.concatenate(columns, axis=1), tuple(needed)


def situation_mass(plan: Plan) -> Floats:
    """`[stage, situation]`, the probability of each agent's observation and memory."""
    mass = np.zeros(plan.choices.shape)
    _add_up(plan.space.plan_index.situation, plan.occupancy, mass)
    return mass


def resized(choices: Ints, space: Space, memory: Sequence[int]) -> Ints:
    """Choices for other memory sizes. New states copy state 0, and lost ones become it."""
    columns = []
    for own, old, new in zip(space.split(choices), space.memory, memory, strict=True):
        states = np.arange(new)
        action, held = np.divmod(own[:, :, np.where(states < old, states, 0)], old)
        columns.append((action * new + np.where(held < new, held, 0)).reshape(len(own), -1))
    return np.concatenate(columns, axis=1)


@kernel
def _add_up(situation: Ints, occupancy: Floats, mass: Floats) -> None:
    for t in range(mass.shape[0]):
        for cell in range(situation.shape[0]):
            for i in range(situation.shape[1]):
                mass[t, situation[cell, i]] += occupancy[t, cell]


@kernel
def _tidy(choices: Ints, mass: Floats) -> int:
    """Tidy one agent's `[stage, observation, memory]` in place, from the last stage back."""
    stages, Y, Z = choices.shape
    label, total = np.zeros(Z, np.int64), np.zeros(Z)
    kept, reached, most = np.empty((Y, Z), np.int64), np.empty((Y, Z), np.bool_), 1
    for t in range(stages - 1, -1, -1):
        total.fill(0.0)
        reached.fill(False)
        for y in range(Y):
            for m in range(Z):
                z = choices[t, y, m] % Z
                choices[t, y, m] += label[z] - z
                total[m] += mass[t, y, m]
        label.fill(0)
        used = 0
        for _ in range(Z):
            m = 0
            for other in range(Z):
                m = other if total[other] > total[m] else m
            if total[m] <= 0:
                break
            total[m], k, y = 0.0, 0, 0
            while k < used and y < Y:  # find the first kept state that m never contradicts
                differs = mass[t, y, m] > 0 and reached[y, k] and kept[y, k] != choices[t, y, m]
                k, y = (k + 1, 0) if differs else (k, y + 1)
            for y in range(Y):
                if k == used or mass[t, y, m] > 0:
                    kept[y, k], reached[y, k] = choices[t, y, m], mass[t, y, m] > 0
            label[m], used = k, max(used, k + 1)
        for y in range(Y):
            for m in range(Z):
                choices[t, y, m] = kept[y, m if m < used else 0]
        most = max(most, used)
    return most
