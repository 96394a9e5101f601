"""Exact float64 passes over deterministic plans, which decide what the search keeps.

A plan is `choices[stage, situation]`, with the agents' situations one after another. `D[t]` is the
occupancy of cells before stage t, and `V[t]` their value from stage t on, in units of that stage.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.core.compiling import kernel, subroutine, summing
from planners.tabular.rscpi.layout import CHOICES, FIRST_SITUATION, Outcomes

_NEGLIGIBLE = 1e-100  # less mass than this is none, and stands in where there is none
ROUNDING = 1e-13  # a smaller share of a value is no gain


class PlanIndex(NamedTuple):
    """How the agents' choices in a cell add up to a row of outcomes and a joint memory."""

    agents: Ints  # as `Layout.agents`
    state: Ints  # [cells]
    situation: Ints  # [cells, agents], the column of `choices`
    action_part: Ints  # [agents, choices]
    memory_part: Ints  # [agents, choices]
    prior: Floats  # [cells]
    outcomes: Outcomes
    discount: float


@subroutine
def _joint_choice(plan_index: PlanIndex, rule: Ints, cell: int) -> tuple[int, int]:
    a = z = 0
    for i in range(plan_index.situation.shape[1]):
        choice = rule[plan_index.situation[cell, i]]
        a, z = a + plan_index.action_part[i, choice], z + plan_index.memory_part[i, choice]
    return a, z


@subroutine
def advance(plan_index: PlanIndex, rule: Ints, d: Floats, following: Floats) -> float:
    """Write the next occupancy to `following`, and return the stage's reward."""
    outcomes, reward = plan_index.outcomes, 0.0
    for cell in range(d.size):
        following[cell] = 0.0
    for cell in range(d.size):
        if d[cell] > _NEGLIGIBLE:
            a, z = _joint_choice(plan_index, rule, cell)
            row = outcomes.state_rows[plan_index.state[cell], a]
            reward += d[cell] * outcomes.row_reward[row]
            for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
                following[outcomes.cell[e] + z] += d[cell] * outcomes.probability[e]
    return reward


@subroutine
def back_up(plan_index: PlanIndex, rule: Ints, following: Floats, v: Floats) -> None:
    """Write to `v` the values of following `rule`, and then earning `following`."""
    outcomes = plan_index.outcomes
    for cell in range(v.size):
        a, z = _joint_choice(plan_index, rule, cell)
        row, later = outcomes.state_rows[plan_index.state[cell], a], 0.0
        for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
            later += outcomes.probability[e] * following[outcomes.cell[e] + z]
        v[cell] = outcomes.row_reward[row] + plan_index.discount * later


@summing
def _mean_size(d: Floats, v: Floats) -> float:
    total = 0.0
    for cell in range(d.size):
        total += d[cell] * abs(v[cell])
    return total


@kernel
def trace(
    plan_index: PlanIndex, choices: Ints, D: Floats, V: Floats, sizes: Floats, first: int, end: int
) -> None:
    """Bring `D`, `V` and the means of `abs(V)` up to date, after a change from `first` to `end`."""
    for t in range(first, choices.shape[0]):
        advance(plan_index, choices[t], D[t], D[t + 1])
    for t in range(end - 1, -1, -1):
        back_up(plan_index, choices[t], V[t + 1], V[t])
    for t in range(sizes.size):
        sizes[t] = _mean_size(D[t], V[t])


@kernel
def window_values(
    plan_index: PlanIndex,
    windows: Ints,
    starts: Ints,
    D: Floats,
    V: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """The value from stage `starts[k]` on, if `windows[k]` took the place of the stages there."""
    for k in range(starts.size):
        d, value, weight = D[starts[k]], 0.0, 1.0
        for t in range(windows.shape[1]):
            value += weight * advance(plan_index, windows[k, t], d, work[t % 2])
            d, weight = work[t % 2], weight * plan_index.discount
        later = 0.0
        for cell in range(d.size):
            later += d[cell] * V[starts[k] + windows.shape[1], cell]
        out[k] = value + weight * later


@kernel
def improve(plan_index: PlanIndex, choices: Ints, D: Floats, V: Floats, stop: Ints) -> bool:
    """One backward pass of best responses, which also writes `V`. `D` is out of date afterwards.

    Returns whether any choice that is reached has changed.
    """
    outcomes, agents, changed = plan_index.outcomes, plan_index.agents, False
    Z = outcomes.joint_memories
    Q = np.empty((outcomes.row_reward.size, Z))
    q = np.empty((choices.shape[1], plan_index.action_part.shape[1] + 2))  # then a size and a mass
    for t in range(choices.shape[0] - 1, -1, -1):
        if stop[0]:
            break
        rule, following = choices[t], V[t + 1]
        for row in range(Q.shape[0]):
            for z in range(Z):
                Q[row, z] = outcomes.row_reward[row]
            for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
                p, cell = plan_index.discount * outcomes.probability[e], outcomes.cell[e]
                for z in range(Z):
                    Q[row, z] += p * following[cell + z]
        q.fill(0.0)
        for i in range(agents.shape[0] - 1):
            for cell in range(V.shape[1]):
                x, state = plan_index.situation[cell, i], plan_index.state[cell]
                a, z = _joint_choice(plan_index, rule, cell)
                held = Q[outcomes.state_rows[state, a], z]
                a, z = (
                    a - plan_index.action_part[i, rule[x]],
                    z - plan_index.memory_part[i, rule[x]],
                )
                mass = D[t, cell] + _NEGLIGIBLE * plan_index.prior[cell]
                q[x, -2], q[x, -1] = q[x, -2] + mass * abs(held), q[x, -1] + mass
                for c in range(agents[i, CHOICES]):
                    row = outcomes.state_rows[state, a + plan_index.action_part[i, c]]
                    q[x, c] += mass * Q[row, z + plan_index.memory_part[i, c]]
            for x in range(agents[i, FIRST_SITUATION], agents[i + 1, FIRST_SITUATION]):
                for c in range(agents[i, CHOICES]):
                    if q[x, c] > q[x, rule[x]] + ROUNDING * q[x, -2]:
                        rule[x], changed = c, changed or q[x, -1] > 1e-20
        for cell in range(V.shape[1]):
            a, z = _joint_choice(plan_index, rule, cell)
            V[t, cell] = Q[outcomes.state_rows[plan_index.state[cell], a], z]
    return changed
