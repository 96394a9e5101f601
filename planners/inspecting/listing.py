"""An agent's rules as lines, stage by stage, and what a model lets us drop and merge."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import contents_of, parts_of, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.names import Names, is_unnamed, start_name
from planners.runtime.method import method_for

LOOP_DECISIONS = 1000  # a looping controller's frequencies are taken over at least this many
SAMPLED_EPISODES = 1000

Visits = list[dict[tuple[int, int], float]]  # by stage: (memory, observation) -> frequency


class Line(NamedTuple):
    """With this memory and observation, the agent makes this choice with this probability."""

    memory: int
    observation: int
    action: int
    next_memory: int
    probability: float
    frequency: float  # of the whole line; 0 where there is no model

    def rule(self) -> tuple[float, ...]:
        """The line without its frequency, rounded for comparison."""
        return (*self[:4], round(self.probability, 12))


class Listing(NamedTuple):
    """One agent's lines. `observations` ends with the name of `start`."""

    stages: list[list[Line]]
    loop_to: int | None
    actions: Names
    observations: Names
    has_frequencies: bool

    def following(self, stage: int) -> int | None:
        """The stage after `stage`, if there is one."""
        return stage + 1 if stage + 1 < len(self.stages) else self.loop_to


def listings(
    controller: Controller, model: Model | None, loop_decisions: int = LOOP_DECISIONS
) -> list[Listing]:
    """Each agent's listing. With a model, only what is reached, and equal memories as one.

    Agents that share their rules have the very same listing, with their mean frequencies.
    """
    controller = as_controller(controller, model)
    owners = contents_of(controller).owners()
    if model is None:
        own = {
            agent: _listing(controller, agent, _possible(controller, agent))
            for agent in set(owners)
        }
        return [own[agent] for agent in owners]
    method = method_for(model)
    find = _sampled_visits if method.is_sampled else _visits
    if method.has_parts:
        find = _visits_by_parts
    own = {}
    stages = controller.stages
    counted = stages if controller.loop_to is None else max(loop_decisions, 10 * stages)
    for agent, visits in find(controller, model, owners, counted).items():
        listing = _listing(controller, agent, visits, model)
        own[agent] = _renumbered(listing, _equal_memories(listing))
    return [own[agent] for agent in owners]


def alike(listed: list[Listing]) -> list[tuple[list[int], Listing]]:
    """The groups of agents that act alike, each with its listing at their mean frequencies."""
    looks: dict[int, int] = {}
    numbers: dict[Hashable, int] = {}
    groups: defaultdict[Hashable, list[int]] = defaultdict(list)
    for agent, own in enumerate(listed):
        if id(own) not in looks:
            rules = tuple(tuple(line.rule() for line in lines) for lines in own.stages)
            looks[id(own)] = numbers.setdefault(
                (own.actions, own.observations, rules), len(numbers)
            )
        groups[looks[id(own)]].append(agent)
    return [(agents, _mean([listed[agent] for agent in agents])) for agents in groups.values()]


def _mean(listed: list[Listing]) -> Listing:
    if all(own is listed[0] for own in listed):
        return listed[0]
    stages = [
        [
            same[0]._replace(frequency=fmean(line.frequency for line in same))
            for same in zip(*lines, strict=True)
        ]
        for lines in zip(*(own.stages for own in listed), strict=True)
    ]
    return listed[0]._replace(stages=stages)


def _listing(
    controller: Controller, agent: int, visits: Visits, model: Model | None = None
) -> Listing:
    stages = [_lines(rules_of(controller)[agent], stage, own) for stage, own in enumerate(visits)]
    contents = contents_of(controller)
    actions, observations = contents.actions[agent], contents.observations[agent]
    if model is not None and is_unnamed(actions):
        actions = model.actions[agent]
    if model is not None and is_unnamed(observations):
        observations = model.observations[agent]
    names = (*observations, start_name(observations))
    return Listing(stages, controller.loop_to, actions, names, model is not None)


def _lines(rules: AgentRules, stage: int, visited: dict[tuple[int, int], float]) -> list[Line]:
    lines = []
    for (memory, seen), frequency in sorted(visited.items()):
        row = rules.row(stage, seen, memory)
        for entry in range(rules.row_start[row], rules.row_start[row + 1]):
            action, following = int(rules.action[entry]), int(rules.next_memory[entry])
            chance = float(rules.probability[entry])
            lines.append(Line(memory, seen, action, following, chance, chance * frequency))
    return lines


def _possible(controller: Controller, agent: int) -> Visits:
    """Every case that some model could bring about."""
    rules = rules_of(controller)[agent]
    later = {(z, y): 0.0 for z in range(rules.memory) for y in range(rules.observations)}
    first = {(0, y): 0.0 for y in range(rules.observations + 1)}
    return [first | later if controller.loop_to == 0 else first] + [later] * (rules.stages - 1)


def _visits(
    controller: Controller, given: Model, owners: list[int], counted: int
) -> dict[int, Visits]:
    """For each owner of rules, the cases that the agents with those rules reach.

    A frequency is the probability at that stage, or the share of all decisions if the controller
    loops.
    """
    from planners.evaluation.chain import Chain
    from planners.evaluation.forward import MASS, walk

    model, sharers = as_tabular(given), Counter(owners)
    chain, stages, loop_to = Chain(model, controller), controller.stages, controller.loop_to
    totals: dict[int, Visits] = {
        own: [defaultdict(float) for _ in range(stages)] for own in sharers
    }
    weight = 1.0 if loop_to is None else 1 / counted
    looped: set[int] = set()
    for decision, nodes in enumerate(walk(model, controller, 2**62)):
        stage = stage_at(controller, decision)
        if stage == loop_to:  # beyond the counted decisions, go on while a lap finds new nodes
            if decision >= counted and looped.issuperset(nodes.keys.tolist()):
                break
            looped.update(nodes.keys.tolist())
        goes_on = ~chain.has_ended(nodes.keys) | (decision == 0)
        keys, mass = nodes.keys[goes_on], nodes.statistics[goes_on, MASS]
        mass = mass * (weight if decision < counted else 0.0)
        for agent, owner in enumerate(owners):
            sights = rules_of(controller)[agent].observations + 1
            codes = chain.memory(keys, agent) * sights + chain.signal(keys, agent)
            cases, where = np.unique(codes, return_inverse=True)
            for case, share in zip(cases.tolist(), np.bincount(where, mass).tolist(), strict=True):
                totals[owner][stage][divmod(case, sights)] += share / sharers[owner]
        if loop_to is None and decision + 1 == stages:
            break
    return totals


def _visits_by_parts(
    controller: Controller, model: Model, owners: list[int], counted: int
) -> dict[int, Visits]:
    """The same for a model with independent parts."""
    from planners.evaluation.parts import visits

    parts, sharers, stages = parts_of(model), Counter(owners), controller.stages
    assert parts is not None
    frequencies = reached = visits(parts, controller, counted)
    if controller.loop_to is not None:
        frequencies = [own / counted for own in frequencies]
        reached = visits(parts, controller, math.inf)
    totals: dict[int, Visits] = {
        own: [defaultdict(float) for _ in range(stages)] for own in sharers
    }
    for owner, frequency, ever in zip(owners, frequencies, reached, strict=True):
        for stage, seen, memory in np.argwhere(ever).tolist():
            share = float(frequency[stage, seen, memory]) / sharers[owner]
            totals[owner][stage][memory, seen] += share
    return totals


def _sampled_visits(
    controller: Controller, model: Model, owners: list[int], counted: int
) -> dict[int, Visits]:
    """The same from episodes, which may miss a rare case."""
    from planners.evaluation.batches import batches

    stages, rules, sharers = controller.stages, rules_of(controller), Counter(owners)
    decisions = min(counted, 10 * stages)
    sizes = {owner: rules[owner].row(1, 0, 0) for owner in sharers}
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    offsets, memory_sizes = np.c_[[firsts[own] for own in owners]], np.c_[list(controller.memory)]
    counts = np.zeros((stages, sum(sizes.values())))
    for size, steps in batches(model, controller, decisions, SAMPLED_EPISODES, seed=0):
        for decision, (seen, memory, *_, ended) in enumerate(steps):
            cases = (offsets + seen * memory_sizes + memory)[:, :size][:, ~ended[:size]].ravel()
            counts[stage_at(controller, decision)] += np.bincount(cases, minlength=counts.shape[1])
    counts /= SAMPLED_EPISODES * (1 if controller.loop_to is None else decisions)
    return {
        owner: [
            {
                divmod(case, rules[owner].memory)[::-1]: share / count
                for case, share in enumerate(own)
                if share
            }
            for own in counts[:, firsts[owner] : firsts[owner] + sizes[owner]].tolist()
        ]
        for owner, count in sharers.items()
    }


def _equal_memories(listing: Listing) -> list[dict[int, int]]:
    """For each stage, a class for each memory, shared by those with the same future."""
    classes: list[dict[int, int]] = [{} for _ in listing.stages]
    count = 0
    while True:
        for stage in reversed(range(len(classes))):
            after = listing.following(stage)
            later = {} if after is None else classes[after]
            futures: dict[int, set[tuple[float, ...]]] = defaultdict(set)
            for line in _mapped(listing.stages[stage], {}, later):
                futures[line.memory].add(line.rule()[1:])
            names: dict[frozenset[tuple[float, ...]], int] = {}
            classes[stage] = {
                memory: names.setdefault(frozenset(future), len(names))
                for memory, future in futures.items()
            }
        before, count = count, sum(len(set(own.values())) for own in classes)
        if count == before or listing.loop_to is None:
            return classes


def _renumbered(listing: Listing, classes: list[dict[int, int]]) -> Listing:
    """Merge each class, and number them as they are met, so that repeats look alike."""
    merged: list[list[Line]] = []
    numbers: list[dict[int, int]] = [{} for _ in classes]
    numbers[0][classes[0][0]] = 0
    for stage, lines in enumerate(listing.stages):
        after = listing.following(stage)
        merged.append(_mapped(lines, classes[stage], {} if after is None else classes[after]))
        for line in merged[stage]:
            numbers[stage].setdefault(line.memory, len(numbers[stage]))
        if after is not None:
            for line in sorted(merged[stage], key=lambda own: (numbers[stage][own[0]], *own[1:3])):
                numbers[after].setdefault(line.next_memory, len(numbers[after]))
    for stage, lines in enumerate(merged):
        after = listing.following(stage)
        merged[stage] = _mapped(lines, numbers[stage], {} if after is None else numbers[after])
    return listing._replace(stages=merged)


def _mapped(lines: list[Line], now: dict[int, int], later: dict[int, int]) -> list[Line]:
    """Rename memories and join the lines that become one.

    A memory missing from `now` keeps its name, and a next memory missing from `later` becomes 0.
    """
    sums: dict[tuple[int, int, int, int], list[float]] = {}
    first_member: dict[int, int] = {}
    for line in lines:
        memory = now.get(line.memory, line.memory)
        following = later.get(line.next_memory, 0)
        total = sums.setdefault((memory, line.observation, line.action, following), [0.0, 0.0])
        if first_member.setdefault(memory, line.memory) == line.memory:  # the others are its equals
            total[0] += line.probability
        total[1] += line.frequency
    return [Line(*case, *total) for case, total in sorted(sums.items())]
