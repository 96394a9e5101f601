"""Tiny models whose one agent sees the state, solved in exact rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np

import decpomdp_envs as dp

ACTIONS = 2


def tiny_mdp(seed, ends, states=4):
    """`moves[action][state][next]` and `rewards[action][state]`. The last state may be terminal.

    Rows have up to two rare outcomes. Many rewards are 0, so that there are free loops.
    """
    rng, moves = np.random.default_rng(seed), np.full((ACTIONS, states, states), Fraction(0))
    for row in moves.reshape(-1, states):
        likely, *others = rng.permutation(states)[: rng.integers(1, 4)]
        for other in others:
            row[other] = Fraction(1, int(rng.choice([4, 10**3, 10**6, 10**9])))
        row[likely] = 1 - row.sum()
    sizes = [0, 0, -1, -2, -5, -100, 1] if ends else [0, 1, 2, 3, -1, -100]
    rewards = rng.choice(sizes, (ACTIONS, states))
    if ends:
        moves[:, -1], rewards[:, -1] = 0 * moves[:, -1] + np.eye(states, dtype=int)[-1], 0
    return moves, rewards


def as_model(moves, rewards, ends, agents=1):
    """It starts in state 0. Any further agents see the state too, and have one action."""
    states = rewards.shape[1]

    def step(state, actions):
        for following in np.flatnonzero(row := moves[actions[0], state]).tolist():
            yield (
                float(row[following]),
                following,
                (following,) * agents,
                rewards[actions[0], state],
            )

    return dp.DecPOMDP.from_rules(
        {0: 1.0},
        step,
        actions=[ACTIONS, *[1] * (agents - 1)],
        states=list(range(states)),
        observations=[states] * agents,
        terminal=lambda state: ends and state == states - 1,
    )


def as_controller(policy):
    table = np.eye(ACTIONS)[[*policy, policy[0]]]
    return dp.Controller([table[None, :, None, :, None]], loop_to=0)


def policies(rewards):
    return itertools.product(range(ACTIONS), repeat=rewards.shape[1])


def solved(matrix, sides):
    rows = np.column_stack((matrix, sides)) + Fraction(0)
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        pivot_row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot_row)
        rows[k] = pivot_row
    return rows[:, -1]


def chain_of(moves, rewards, policy):
    """The policy's matrix and rewards, and `[i, j]`: whether it can lead from i to j."""
    states = np.arange(len(policy))
    matrix, paid = moves[list(policy), states], rewards[list(policy), states].astype(object)
    leads = np.linalg.matrix_power(np.eye(states.size, dtype=int) + (matrix > 0), states.size) > 0
    return matrix, paid, leads


def total(moves, rewards, policy):
    """The mean sum of the rewards from state 0, or None if the last state may never be reached."""
    matrix, paid, leads = chain_of(moves, rewards, policy)
    if not leads[leads[0], -1].all():
        return None
    kept = np.flatnonzero(leads[0, :-1])
    return solved(np.eye(kept.size, dtype=int) - matrix[np.ix_(kept, kept)], paid[kept])[0]


def gain(moves, rewards, policy):
    """The long-run reward per decision from state 0."""
    matrix, paid, leads = chain_of(moves, rewards, policy)
    eye = np.eye(len(policy), dtype=int)
    system, gains = eye - matrix, 0 * paid
    for state in np.flatnonzero((leads <= leads.T).all(axis=1)):
        members = np.flatnonzero(leads[state])
        balance = (eye - matrix)[np.ix_(members, members)].T
        balance[0] = 1
        system[state], gains[state] = (
            eye[state],
            solved(balance, eye[0, : members.size]) @ paid[members],
        )
    return solved(system, gains)[0]
