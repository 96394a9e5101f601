"""Exact float64 passes over deterministic plans, which decide what the search keeps.

A plan is `choices[stage, situation]`, with the agents' situations one after another. `D[t]` is the
occupancy of cells before stage t, and `V[t]` their value from stage t on, in units of that stage.
`D[t]` depends only on earlier choices and `V[t]` only on the others. So a change to a few stages is
judged by running just those, from the `D` before them to the `V` after them.

A `risk` of None means the mean, and Numba then compiles nothing of `tilting`. Otherwise it is that
of the plan's first stage, and a later stage has it times the discount's `weight` there.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import inlined, kernel, subroutine, summing
from planners.tabular.rscpi.layout import CHOICES, FIRST_SITUATION, Outcomes
from planners.tabular.search.tilting import (
    LEAST_MASS,
    NO_SUMS,
    added,
    entropic,
    entropic_mean,
    tilted,
    to_utilities,
)

_NEGLIGIBLE = 1e-100  # less mass than this is none, and stands in where there is none
ROUNDING = 1e-13  # a smaller share of a value is no gain
# After the choices, a situation's local values have the scale of their rounding, and its mass.
_SIZE, _MASS = -2, -1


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
    rewards: Floats  # of `ReducedModel`


@subroutine
def _joint_choice(plan_index: PlanIndex, rule: Ints, cell: int) -> tuple[int, int]:
    """The joint action and the joint next memory that `rule` chooses in a cell."""
    a = z = 0
    for i in range(plan_index.situation.shape[1]):
        choice = rule[plan_index.situation[cell, i]]
        a += plan_index.action_part[i, choice]
        z += plan_index.memory_part[i, choice]
    return a, z


@subroutine
def advance(
    plan_index: PlanIndex,
    rule: Ints,
    d: Floats,
    following: Floats,
    risk: float | None,
    weight: float,
) -> float:
    """Write the next occupancy to `following`, and return the stage's reward."""
    outcomes = plan_index.outcomes
    reward = 0.0
    for cell in range(d.size):
        following[cell] = 0.0
    if risk is not None:
        return _advance_tilted(plan_index, rule, d, following, risk * weight)
    for cell in range(d.size):
        if d[cell] > _NEGLIGIBLE:
            a, z = _joint_choice(plan_index, rule, cell)
            row = outcomes.state_rows[plan_index.state[cell], a]
            reward += d[cell] * outcomes.row_reward[row]
            for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
                following[outcomes.cell[e] + z] += d[cell] * outcomes.probability[e]
    return reward


@subroutine
def _advance_tilted(
    plan_index: PlanIndex, rule: Ints, d: Floats, following: Floats, L: float
) -> float:
    """The stage's reward is the entropic one, and each outcome's mass is tilted by its own."""
    outcomes = plan_index.outcomes
    sums = NO_SUMS
    reward = 0.0
    # The first sweep finds the reward. The second needs it to spread masses that sum to 1.
    for spreads in range(2):
        for cell in range(d.size):
            if d[cell] == 0:
                continue
            a, z = _joint_choice(plan_index, rule, cell)
            row = outcomes.state_rows[plan_index.state[cell], a]
            for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
                p = d[cell] * outcomes.probability[e]
                r = plan_index.rewards[outcomes.reward_index[e]]
                if spreads:
                    following[outcomes.cell[e] + z] += tilted(p, L * (r - reward))
                else:
                    sums = added(sums, p, r, L)
        reward = entropic(sums, L)
    return reward


@subroutine
def _row_value(plan_index: PlanIndex, row: int, z: int, following: Floats, L: float) -> float:
    """The entropic value of a row of outcomes, with the joint next memory `z`."""
    outcomes = plan_index.outcomes
    sums = NO_SUMS
    for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
        later = plan_index.discount * following[outcomes.cell[e] + z]
        paid = plan_index.rewards[outcomes.reward_index[e]]
        sums = added(sums, outcomes.probability[e], paid + later, L)
    return entropic(sums, L)


@subroutine
def back_up(
    plan_index: PlanIndex,
    rule: Ints,
    following: Floats,
    v: Floats,
    risk: float | None,
    weight: float,
) -> None:
    """Write to `v` the values of following `rule`, and then earning `following`."""
    outcomes = plan_index.outcomes
    for cell in range(v.size):
        a, z = _joint_choice(plan_index, rule, cell)
        row = outcomes.state_rows[plan_index.state[cell], a]
        if risk is not None:
            v[cell] = _row_value(plan_index, row, z, following, risk * weight)
            continue
        later = 0.0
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
    plan_index: PlanIndex,
    choices: Ints,
    D: Floats,
    V: Floats,
    sizes: Floats,
    first: int,
    end: int,
    risk: float | None,
) -> None:
    """Bring `D`, `V` and the means of `abs(V)` up to date, after a change from `first` to `end`."""
    g = 1.0 if risk is None else plan_index.discount
    for t in range(first, choices.shape[0]):
        advance(plan_index, choices[t], D[t], D[t + 1], risk, g**t)
    for t in range(end - 1, -1, -1):
        back_up(plan_index, choices[t], V[t + 1], V[t], risk, g**t)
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
    risk: float | None,
) -> None:
    """The value from stage `starts[k]` on, if `windows[k]` took the place of the stages there."""
    for k in range(starts.size):
        d = D[starts[k]]
        value, weight = 0.0, 1.0
        before = plan_index.discount ** starts[k]
        for t in range(windows.shape[1]):
            value += weight * advance(
                plan_index, windows[k, t], d, work[t % 2], risk, before * weight
            )
            d = work[t % 2]
            weight *= plan_index.discount
        v = V[starts[k] + windows.shape[1]]
        later = 0.0
        for cell in range(d.size):
            later += d[cell] * v[cell]
        if risk is not None:
            later = entropic_mean(d, v, risk * before * weight)
        out[k] = value + weight * later


@kernel
def improve(
    plan_index: PlanIndex, choices: Ints, D: Floats, V: Floats, stop: Ints, risk: float | None
) -> bool:
    """One backward pass of best responses, which also writes `V`. `D` is out of date afterwards.

    This is an iteration of RS-CPI at temperature 0 with full steps. It cannot lower the value:
    `D[t]` is still right when stage t changes, since only later stages have changed before it.

    Returns whether any choice that is reached has changed.
    """
    outcomes = plan_index.outcomes
    agents = plan_index.agents
    # Both are [row, joint next memory]: the values, and their utilities.
    Q = U = np.empty((outcomes.row_reward.size, outcomes.joint_memories))
    negligible = _NEGLIGIBLE
    if risk is not None:
        U = np.empty(Q.shape)
        negligible = LEAST_MASS
    q = np.empty((choices.shape[1], plan_index.action_part.shape[1] + 2))
    changed = False
    for t in range(choices.shape[0] - 1, -1, -1):
        if stop[0]:
            break
        rule = choices[t]
        if risk is None:
            _mean_row_values(plan_index, V[t + 1], Q)
        else:
            L = risk * plan_index.discount**t
            for row in range(Q.shape[0]):
                for z in range(Q.shape[1]):
                    Q[row, z] = _row_value(plan_index, row, z, V[t + 1], L)
            _look_up(plan_index, rule, Q, V[t])
            to_utilities(Q, U, L, entropic_mean(D[t], V[t], L))
        q.fill(0.0)
        for i in range(agents.shape[0] - 1):
            _add_local_values(plan_index, rule, i, D[t], U, negligible, q)
            for situation in range(agents[i, FIRST_SITUATION], agents[i + 1, FIRST_SITUATION]):
                tie = ROUNDING * q[situation, _SIZE]
                for c in range(agents[i, CHOICES]):
                    if q[situation, c] > q[situation, rule[situation]] + tie:
                        rule[situation] = c
                        changed = changed or q[situation, _MASS] > 1e-20
        _look_up(plan_index, rule, Q, V[t])
    return changed


@inlined
def _mean_row_values(plan_index: PlanIndex, following: Floats, Q: Floats) -> None:
    """Write to `Q[row, z]` the mean value of a row of outcomes, with the joint next memory `z`."""
    outcomes = plan_index.outcomes
    Z = outcomes.joint_memories
    for row in range(Q.shape[0]):
        for z in range(Z):
            Q[row, z] = outcomes.row_reward[row]
        for e in range(outcomes.row_start[row], outcomes.row_start[row + 1]):
            p = plan_index.discount * outcomes.probability[e]
            cell = outcomes.cell[e]
            for z in range(Z):
                Q[row, z] += p * following[cell + z]


@inlined
def _add_local_values(
    plan_index: PlanIndex, rule: Ints, i: int, d: Floats, U: Floats, negligible: float, q: Floats
) -> None:
    """Add to `q[situation, choice]` what agent `i` would earn there, if the others keep `rule`."""
    state_rows = plan_index.outcomes.state_rows
    for cell in range(d.size):
        situation = plan_index.situation[cell, i]
        state = plan_index.state[cell]
        # A trace of the prior gives a situation that is never reached a sensible choice.
        mass = d[cell] + negligible * plan_index.prior[cell]
        a, z = _joint_choice(plan_index, rule, cell)
        q[situation, _SIZE] += mass * abs(U[state_rows[state, a], z])
        q[situation, _MASS] += mass
        a -= plan_index.action_part[i, rule[situation]]
        z -= plan_index.memory_part[i, rule[situation]]
        for c in range(plan_index.agents[i, CHOICES]):
            row = state_rows[state, a + plan_index.action_part[i, c]]
            q[situation, c] += mass * U[row, z + plan_index.memory_part[i, c]]


@subroutine
def _look_up(plan_index: PlanIndex, rule: Ints, Q: Floats, v: Floats) -> None:
    for cell in range(v.size):
        a, z = _joint_choice(plan_index, rule, cell)
        v[cell] = Q[plan_index.outcomes.state_rows[plan_index.state[cell], a], z]
