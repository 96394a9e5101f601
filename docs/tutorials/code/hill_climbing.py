"""A planner that changes one rule at a time, and keeps the change if the value does not fall."""

import math
import time

import numpy as np

import decpomdp_envs as dp
import planners


def plan(model, horizon, *, memory, seed, time_limit, steps=300):
    rng = np.random.default_rng(seed)
    deadline = time.monotonic() + (time_limit or math.inf)
    sizes = memory or (1,) * model.num_agents
    # A rule is one number, which stands for an action and a next memory state.
    counts = [len(actions) * size for actions, size in zip(model.actions, sizes, strict=True)]
    best = [
        rng.integers(count, size=(horizon, len(observations) + 1, size))
        for count, observations, size in zip(counts, model.observations, sizes, strict=True)
    ]

    def controller(rules):
        tables = [
            np.eye(count)[choices].reshape(*choices.shape, -1, size)
            for choices, count, size in zip(rules, counts, sizes, strict=True)
        ]
        return dp.Controller(tables, model=model)

    best_value = planners.evaluate(model, controller(best))
    for _ in range(steps):
        if time.monotonic() > deadline:
            break
        trial = [choices.copy() for choices in best]
        agent = rng.integers(model.num_agents)
        trial[agent].flat[rng.integers(trial[agent].size)] = rng.integers(counts[agent])
        value = planners.evaluate(model, controller(trial))
        if value >= best_value:
            best = trial
            best_value = value
    return controller(best)
