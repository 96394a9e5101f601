"""Fatigue cracks in a k-out-of-n structure (Leroy, Morato, Pisane, Kolios and Ernst, 2023)."""

import functools
from importlib import resources

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.maintenance import add_call_out, fatal_failures
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.sparse import Floats, Ints, frozen

ACTIONS = ("wait", "inspect", "repair")
OBSERVATIONS = ("nothing", "clear", "crack")
BINS = 30
OLDEST = 30
FAILED = BINS - 1
FAILURE_COST = 10_000
REPAIR_COST = 20
CAMPAIGN_COST = 5
COUNTS_FILE = "fatigue_counts.npz"  # written by `python -m benchmarks.fatigue_counts`


def fatigue(components: int, needed: int, campaign: bool) -> FactoredDecPOMDP:
    """Cracks grow unseen. The team pays whenever the working components fall below `needed`."""
    limits.require_factored_agents(components)
    fatal = fatal_failures("fatigue", components, needed)
    rewards = {"wait": 0, "inspect": -inspection_cost(campaign), "repair": -REPAIR_COST}
    builder = FactoredBuilder()
    start = dict(enumerate(new_cracks().tolist()))
    for index in range(components):
        crew = f"crew{index}"
        crack = f"crack{index}"
        age = f"age{index}"
        builder.state(crack, BINS, start=start)
        builder.state(age, OLDEST + 1, start=0)
        builder.agent(crew, actions=ACTIONS, observations=OBSERVATIONS)
        builder.transition(crack, [crew, age, crack], _next_crack)
        builder.transition(age, [crew, age], _next_age)
        builder.observation(crew, [crew, f"{crack}'"], _observation)
        builder.reward([crew], lambda action: rewards[action])
    cracks = [f"crack{index}" for index in range(components)]
    builder.count("failed-before", cracks, FAILED, at_most=fatal)
    builder.count("failed-after", [f"{crack}'" for crack in cracks], FAILED, at_most=fatal)
    builder.reward(
        ["failed-before", "failed-after"],
        lambda before, after: -FAILURE_COST * (before < fatal == after),
    )
    if campaign:
        add_call_out(builder, [f"crew{index}" for index in range(components)], CAMPAIGN_COST)
    return builder.build()


def inspection_cost(campaign: bool) -> float:
    """An inspection is cheaper where the team pays for each campaign."""
    return 0.2 if campaign else 1.0


def bin_edges() -> Floats:
    """The smallest crack of each bin, in millimetres."""
    return np.concatenate([[0], np.geomspace(1e-4, 20, BINS - 1)])


@functools.cache
def new_cracks() -> Floats:
    """The distribution of the crack in a new or repaired component."""
    paths = _counts()[0].sum(axis=1)
    return frozen(paths / paths.sum(), float)


@functools.cache
def growth() -> Floats:
    """The probabilities `[age, crack, next crack]`. A bin that no path visited stays as it is."""
    counts = _counts()[np.minimum(np.arange(OLDEST + 1), OLDEST - 1)]
    counts = np.where(counts.any(axis=2, keepdims=True), counts, np.eye(BINS))
    return frozen(counts / counts.sum(axis=2, keepdims=True), float)


@functools.cache
def detection() -> Floats:
    """The probability that an inspection finds the crack of each bin."""
    edges = bin_edges()
    sizes = np.append((edges[:-1] + edges[1:]) / 2, 21)
    # Rounding keeps the model's digest the same under every implementation of `exp`.
    return frozen(np.round(1 - np.exp(-sizes / 8), 10), float)


def _counts() -> Ints:
    with (resources.files(__package__) / COUNTS_FILE).open("rb") as file:
        return np.load(file, allow_pickle=False)["counts"]


def _next_crack(action: str, age: int, crack: int) -> dict[int, float]:
    row = new_cracks() if action == "repair" else growth()[age, crack]
    return {after: chance for after, chance in enumerate(row.tolist()) if chance}


def _next_age(action: str, age: int) -> int:
    return 0 if action == "repair" else min(age + 1, OLDEST)


def _observation(action: str, crack: int) -> str | dict[str, float]:
    found = float(detection()[crack])
    return {"crack": found, "clear": 1 - found} if action == "inspect" else "nothing"
