"""Random inputs, and plain computations that fast code is tested against."""

import itertools
import math
import os
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
import planners

ROOT = Path(__file__).parents[1]
PUBLIC_FILES = Path(os.environ.get("DECPOMDP_PUBLIC_FILES", ROOT.parent / "shared"))
needs_public_files = pytest.mark.skipif(
    not (PUBLIC_FILES / "files.tsv").exists(),
    reason="the public model files belong to others, and are not here; see CONTRIBUTING.md",
)


def random_distributions(rng, shape, zeros=0.0):
    weights = rng.random(shape) + 0.05
    dropped = rng.random(shape) < zeros
    weights[dropped & (weights < weights.max(axis=-1, keepdims=True))] = 0
    return weights / weights.sum(axis=-1, keepdims=True)


def random_model(
    seed,
    states=3,
    actions=(2, 3),
    observations=(2, 2),
    discount=1.0,
    reward_axes=4,
    zeros=0.3,
    first_observations=False,
):
    """With `reward_axes=4` the reward depends on the next state and the observation too."""
    rng = np.random.default_rng(seed)
    joint_actions, joint_observations = math.prod(actions), math.prod(observations)
    first = random_distributions(rng, (states, joint_observations), zeros)
    return dp.DecPOMDP.from_arrays(
        random_distributions(rng, (joint_actions, states, states), zeros),
        random_distributions(rng, (joint_actions, states, joint_observations), zeros),
        rng.normal(size=(joint_actions, states, states, joint_observations)[:reward_axes]),
        random_distributions(rng, (states,), zeros),
        actions=list(actions),
        observations=list(observations),
        discount=discount,
        first_observations=first if first_observations else None,
    )


def random_controller(model, stages, memory=2, seed=0, zeros=0.0, loop_to=None):
    """With `zeros=1` it is deterministic."""
    rng = np.random.default_rng(seed)
    sizes = [memory] * model.num_agents if isinstance(memory, int) else memory
    tables = []
    for actions, observations, size in zip(model.actions, model.observations, sizes, strict=True):
        rows = (stages, len(observations) + 1, size)
        table = random_distributions(rng, (*rows, len(actions) * size), zeros)
        tables.append(table.reshape(*rows, len(actions), size))
    return dp.Controller(tables, loop_to=loop_to, model=model)


def first_situations(model):
    """`(probability, state, observations)` at the first decision."""
    first = model._first
    return list(zip(first.probability, first.state, map(tuple, first.observations), strict=True))


def enumerate_returns(model, controller, horizon):
    """The probability and the discounted return of every trajectory, as two arrays."""
    tables = controller.tables
    paths = [(p, s, y, (0,) * model.num_agents, 0.0) for p, s, y in first_situations(model)]
    for stage in range(horizon):
        longer = []
        for chance, state, seen, memory, total in paths:
            rows = [table[stage, y, z] for table, y, z in zip(tables, seen, memory, strict=True)]
            for choices in itertools.product(*(map(tuple, np.argwhere(row)) for row in rows)):
                chosen = chance * math.prod(row[c] for row, c in zip(rows, choices, strict=True))
                actions, following = zip(*choices, strict=True)
                longer += [
                    (chosen * p, s, y, following, total + model.discount**stage * reward)
                    for p, s, y, reward in model.outcomes(state, actions)
                ]
        paths = longer
    return np.array([path[0] for path in paths]), np.array([path[-1] for path in paths])


def enumerate_optimum(model, horizon):
    """The best value over all joint deterministic history-dependent policies. Tiny models only."""
    firsts = first_situations(model)
    policies = []
    for agent, (actions, seen) in enumerate(zip(model.actions, model.observations, strict=True)):
        histories = [
            (first, *later)
            for first in sorted({y[agent] for _, _, y in firsts})
            for length in range(horizon)
            for later in itertools.product(range(len(seen)), repeat=length)
        ]
        choices = itertools.product(range(len(actions)), repeat=len(histories))
        policies.append([dict(zip(histories, chosen, strict=True)) for chosen in choices])
    outcomes = {
        (state, actions): model.outcomes(state, actions)
        for state in range(len(model.states))
        for actions in itertools.product(*(range(len(names)) for names in model.actions))
    }

    def value(team, state, histories):
        actions = tuple(policy[past] for policy, past in zip(team, histories, strict=True))
        total = 0.0
        for p, following, seen, reward in outcomes[state, actions]:
            total += p * reward
            if len(histories[0]) < horizon:
                longer = [(*past, y) for past, y in zip(histories, seen, strict=True)]
                total += p * model.discount * value(team, following, longer)
        return total

    return max(
        sum(p * value(team, state, [(y,) for y in seen]) for p, state, seen in firsts)
        for team in itertools.product(*policies)
    )


def solve_until(target, model, horizon, *, effort=4, options=(), planner="auto", **keywords):
    """Plan until the target is met, or until the search ends at this multiple of its usual work.

    The default is patient, since another processor's rounding may send a seed down a longer path.
    """

    def stop_at_target(result):
        if result.value >= target:
            raise StopIteration

    options = dict(options)
    if planner == "auto":
        options.setdefault("effort", effort)
    return planners.solve(
        model, horizon, planner=planner, options=options, callback=stop_at_target, **keywords
    )
