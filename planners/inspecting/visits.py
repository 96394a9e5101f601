"""How often a controller meets each of its rules: on tables, on independent parts or in episodes.

The evaluators are imported late, since they load Numba, and a listing without a model needs none.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import contents_of, parts_of, rules_of, stage_at
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.method import method_for

SAMPLED_EPISODES = 1000

Visits = list[dict[tuple[int, int], float]]  # by stage: (memory, observation) -> frequency


class Cases(NamedTuple):
    """An agent's observation and memory at each node of the chain, before one decision."""

    agent: int
    stage: int
    observation: Ints  # [nodes]
    memory: Ints  # [nodes]
    probability: Floats  # [nodes]


def visits_on(model: Model, controller: Controller, decisions: int) -> dict[int, Visits]:
    """The cases that are reached, for each *owner*: the first of the agents with the same rules.

    A frequency is the mean over those agents. It is the probability at that stage, or, if the
    controller loops, the share of the first `decisions` decisions.
    """
    method = method_for(model)
    if method.has_parts:
        return _on_parts(model, controller, decisions)
    if method.is_sampled:
        return _in_episodes(model, controller, decisions)
    return _on_tables(model, controller, decisions)


def possible_visits(controller: Controller, agent: int) -> Visits:
    """Every case that some model could bring about, with no frequency."""
    rules = rules_of(controller)[agent]
    first = {(0, observation): 0.0 for observation in range(rules.observations + 1)}
    later = {
        (memory, observation): 0.0
        for memory in range(rules.memory)
        for observation in range(rules.observations)
    }
    if controller.loop_to == 0:
        first |= later
    return [first] + [later] * (rules.stages - 1)


def sampled_counts(
    model: Model,
    controller: Controller,
    owners: Sequence[int],
    decisions: int,
    *,
    episodes: int = SAMPLED_EPISODES,
    seed: int = 0,
    prior: float = 0.0,
    whole_batches: bool = False,
) -> dict[int, Floats]:
    """For each owner, `[stage, observation, memory]`: `prior` plus the uses of that rule.

    Args:
        owners: For each agent, the one with the same rules under whom it is counted.
        whole_batches: Also count the few episodes that only fill up the last batch.
    """
    from planners.evaluation.batches import batches

    team = rules_of(controller)
    # All owners' cases lie side by side in one row for each stage, so that one call counts a team.
    spans: dict[int, slice] = {}
    width = 0
    for owner in dict.fromkeys(owners):
        spans[owner] = slice(width, width + team[owner].row(1, 0, 0))
        width = spans[owner].stop
    offsets = np.c_[[spans[owner].start for owner in owners]]
    memory_sizes = np.c_[list(controller.memory)]
    counts = np.full((controller.stages, width), prior)
    for size, steps in batches(model, controller, decisions, episodes, seed):
        counted = slice(None if whole_batches else size)
        for decision, step in enumerate(steps):
            cases = (offsets + step.observations * memory_sizes + step.memory)[:, counted]
            cases = cases[:, ~step.ended[counted]]
            np.add.at(counts[stage_at(controller, decision)], cases.ravel(), 1.0)
    return {
        owner: counts[:, span].reshape(controller.stages, -1, team[owner].memory)
        for owner, span in spans.items()
    }


def cases_on_tables(model: DecPOMDP, controller: Controller, decisions: int) -> Iterator[Cases]:
    """What each agent meets at each decision, until every case that can occur has been met.

    Probabilities count for that many `decisions`, and are given as 0 from there on.
    """
    from planners.evaluation.chain import Chain
    from planners.evaluation.forward import MASS, walk

    chain = Chain(model, controller)
    met_at_loop_start: set[int] = set()
    for decision, nodes in enumerate(walk(model, controller, 2**62)):
        stage = stage_at(controller, decision)
        # Beyond the counted decisions, the walk goes on for as long as a lap finds new nodes.
        if stage == controller.loop_to:
            if decision >= decisions and met_at_loop_start.issuperset(nodes.keys.tolist()):
                return
            met_at_loop_start.update(nodes.keys.tolist())
        goes_on = ~chain.has_ended(nodes.keys) | (decision == 0)
        keys = nodes.keys[goes_on]
        mass = nodes.statistics[goes_on, MASS] * (decision < decisions)
        for agent in range(controller.num_agents):
            yield Cases(agent, stage, chain.signal(keys, agent), chain.memory(keys, agent), mass)
        if controller.loop_to is None and decision + 1 == controller.stages:
            return


def _no_visits(controller: Controller) -> dict[int, Visits]:
    owners = dict.fromkeys(contents_of(controller).owners())
    return {owner: [defaultdict(float) for _ in range(controller.stages)] for owner in owners}


def _on_tables(model: Model, controller: Controller, decisions: int) -> dict[int, Visits]:
    owners = contents_of(controller).owners()
    sharers = Counter(owners)
    visits = _no_visits(controller)
    weight = 1.0 if controller.loop_to is None else 1 / decisions
    for cases in cases_on_tables(as_tabular(model), controller, decisions):
        owner = owners[cases.agent]
        observations = rules_of(controller)[owner].observations + 1
        codes = cases.memory * observations + cases.observation
        distinct, case_of_node = np.unique(codes, return_inverse=True)
        shares = np.bincount(case_of_node, cases.probability * weight)
        for case, share in zip(distinct.tolist(), shares.tolist(), strict=True):
            visits[owner][cases.stage][divmod(case, observations)] += share / sharers[owner]
    return visits


def _on_parts(model: Model, controller: Controller, decisions: int) -> dict[int, Visits]:
    from planners.evaluation.parts import visits as visits_of_parts

    parts = parts_of(model)
    assert parts is not None
    frequencies = reached = visits_of_parts(parts, controller, decisions)
    if controller.loop_to is not None:
        frequencies = [totals / decisions for totals in frequencies]
        reached = visits_of_parts(parts, controller, math.inf)
    owners = contents_of(controller).owners()
    sharers = Counter(owners)
    visits = _no_visits(controller)
    for owner, frequency, is_reached in zip(owners, frequencies, reached, strict=True):
        for stage, observation, memory in np.argwhere(is_reached).tolist():
            share = float(frequency[stage, observation, memory]) / sharers[owner]
            visits[owner][stage][memory, observation] += share
    return visits


def _in_episodes(model: Model, controller: Controller, decisions: int) -> dict[int, Visits]:
    """Episodes may miss a rare case."""
    decisions = min(decisions, 10 * controller.stages)
    total = SAMPLED_EPISODES * (1 if controller.loop_to is None else decisions)
    owners = contents_of(controller).owners()
    sharers = Counter(owners)
    visits = _no_visits(controller)
    for owner, counts in sampled_counts(model, controller, owners, decisions).items():
        for stage, observation, memory in np.argwhere(counts).tolist():
            share = float(counts[stage, observation, memory]) / total
            visits[owner][stage][memory, observation] = share / sharers[owner]
    return visits
