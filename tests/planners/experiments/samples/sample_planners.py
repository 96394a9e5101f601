"""A user's planners, for the tests of sweeps."""

import os
import time
from pathlib import Path

import numpy as np

import decpomdp_envs as dp


def constant(model, horizon, *, memory, seed, time_limit, action=0):
    """Every agent always takes the same action."""
    print("a planner may print")
    tables = []
    for actions, observations in zip(model.actions, model.observations, strict=True):
        table = np.zeros((horizon, len(observations) + 1, 1, len(actions), 1))
        table[:, :, :, action] = 1
        tables.append(table)
    return dp.Controller(tables, model=model)


def by_seed(model, horizon, *, memory, seed, time_limit, log=None, gate=None):
    """The seed picks the action. Seed 2 waits for the file `gate`, and each call is logged."""
    if log is not None:
        with open(log, "a") as file:
            print(
                horizon, seed, os.getpid(), os.getppid(), os.environ["OMP_NUM_THREADS"], file=file
            )
    while gate is not None and seed == 2 and not Path(gate).exists():
        time.sleep(0.02)
    return constant(model, horizon, memory=memory, seed=seed, time_limit=None, action=seed % 3)


def faulty(model, horizon, *, memory, seed, time_limit):
    """Raises for seed 0, kills its process for seed 1, and works for the others."""
    if seed == 0:
        raise RuntimeError("no plan today")
    if seed == 1:
        os._exit(7)
    return constant(model, horizon, memory=memory, seed=seed, time_limit=time_limit)


def hungry(model, horizon, *, memory, seed, time_limit):
    """Holds 200 MB for seed 0."""
    np.ones(25_000_000 if seed == 0 else 1)
    return constant(model, horizon, memory=memory, seed=seed, time_limit=time_limit)
