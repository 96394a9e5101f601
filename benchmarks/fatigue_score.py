"""Score a controller for `fatigue` as IMP-MARL does, so that it compares with the paper's figures.

Their score is not the model's expected reward. Let F and F' be the probabilities that the system
is down before and after a step, under each component's belief given its own history. An inspected
component counts before its reading. A step costs 10,000 (F' - F), or 10,000 F' if F' < F.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import decpomdp_envs as dp
from decpomdp_envs.accessors import horizon_on
from decpomdp_envs.benchmarks import fatigue
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.errors import whole_number
from decpomdp_envs.sparse import Floats, Ints

HORIZON = 30
DISCOUNT = 0.95
WAIT, INSPECT, REPAIR = range(3)
NOTHING, CLEAR, CRACK, START = range(4)
_BATCH = 100_000  # components times episodes


class Score(NamedTuple):
    """The mean over episodes, and its standard error."""

    mean: float
    stderr: float


class _Beliefs(NamedTuple):
    """The distinct histories since a repair. Components that have the same one share a row."""

    cracks: Floats  # [histories, bins]
    age: Ints  # [histories]
    row: Ints  # [components, episodes]


def score(
    params: Mapping[str, Any], controller: dp.Controller, episodes: int = 10_000, seed: int = 0
) -> Score:
    """The authors' score of `controller` on `dp.load("fatigue", params=params)`."""
    horizon_on(controller, dp.load("fatigue", params=params), HORIZON)
    whole_number(episodes, "episodes", minimum=2)
    chosen: dict[str, Any] = {**BENCHMARKS["fatigue"].parameters, **params}
    policy = BatchPolicy(controller, seed)
    generator = np.random.default_rng(seed)
    batch = max(_BATCH // chosen["components"], 1)
    sizes = [min(batch, episodes - done) for done in range(0, episodes, batch)]
    scores = np.concatenate([_play(policy, generator, size, **chosen) for size in sizes])
    return Score(float(scores.mean()), float(scores.std(ddof=1) / np.sqrt(episodes)))


def interval_rule(components: int, stages: tuple[int, ...] = (10, 20)) -> dp.Controller:
    """Inspect every component at `stages`, and repair at the next stage where a crack is found."""
    table = np.zeros((HORIZON, START + 1, 1, 3, 1))
    for stage, seen in np.ndindex(table.shape[:2]):
        action = REPAIR if seen == CRACK else INSPECT if stage in stages else WAIT
        table[stage, seen, 0, action, 0] = 1
    return dp.Controller([table] * components)


def _play(
    policy: BatchPolicy,
    generator: np.random.Generator,
    episodes: int,
    components: int,
    needed: int,
    campaign: bool,
) -> Floats:
    shape = (components, episodes)
    fatal = components - needed + 1
    costs = np.array([0, fatigue.inspection_cost(campaign), fatigue.REPAIR_COST])
    beliefs = _Beliefs(fatigue.new_cracks()[None], np.zeros(1, int), np.zeros(shape, int))
    seen = np.full(shape, START)
    memory = np.zeros(shape, int)
    scores = np.zeros(episodes)
    for stage in range(HORIZON):
        actions, memory = policy.act(stage, seen, memory)
        before = _chance_of_being_down(beliefs, fatal)
        beliefs = _stepped(beliefs, actions == REPAIR)
        after = _chance_of_being_down(beliefs, fatal)
        cost = fatigue.FAILURE_COST * np.where(after < before, after, after - before)
        cost += costs[actions].sum(axis=0)
        cost += campaign * fatigue.CAMPAIGN_COST * (actions != WAIT).any(axis=0)
        scores -= DISCOUNT**stage * cost
        found = generator.random(shape) < (beliefs.cracks @ fatigue.detection())[beliefs.row]
        seen = np.where(actions == INSPECT, CLEAR + found, NOTHING)
        beliefs = _informed(beliefs, seen)
    return scores


def _stepped(beliefs: _Beliefs, repaired: np.ndarray) -> _Beliefs:
    """The beliefs a year later. A new last row stands for the repaired components."""
    grown = np.empty_like(beliefs.cracks)
    for age in np.unique(beliefs.age):
        grown[beliefs.age == age] = beliefs.cracks[beliefs.age == age] @ fatigue.growth()[age]
    return _Beliefs(
        np.vstack([grown, fatigue.new_cracks()]),
        np.append(beliefs.age + 1, 0),
        np.where(repaired, len(grown), beliefs.row),
    )


def _informed(beliefs: _Beliefs, seen: Ints) -> _Beliefs:
    """The beliefs after each component's reading, by Bayes' rule."""
    likelihood = np.stack([np.ones(fatigue.BINS), 1 - fatigue.detection(), fatigue.detection()])
    pairs = beliefs.row * len(likelihood) + seen
    occurs = np.bincount(pairs.ravel()) > 0
    row, reading = np.divmod(np.flatnonzero(occurs), len(likelihood))
    cracks = beliefs.cracks[row] * likelihood[reading]
    cracks /= cracks.sum(axis=1, keepdims=True)
    return _Beliefs(cracks, beliefs.age[row], (occurs.cumsum() - 1)[pairs])


def _chance_of_being_down(beliefs: _Beliefs, fatal: int) -> Floats:
    """For each episode, the probability that `fatal` or more components have failed."""
    failures = np.zeros((fatal + 1, beliefs.row.shape[1]))
    failures[0] = 1
    for failed in beliefs.cracks[:, fatigue.FAILED][beliefs.row]:
        moved = failures[:-1] * failed
        failures[:-1] -= moved
        failures[1:] += moved
    return failures[-1]
