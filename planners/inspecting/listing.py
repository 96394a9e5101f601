"""An agent's rules as lines, stage by stage, and what a model lets us drop and merge."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import contents_of, require_fit, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.names import Names, is_unnamed, start_name

LOOP_DECISIONS = 1000  # a looping controller's frequencies are taken over at least this many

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


def listings(controller: Controller, model: DecPOMDP | None) -> list[Listing]:
    """Each agent's listing. With a model, only what is reached, and equal memories as one."""
    agents = range(controller.num_agents)
    if model is None:
        return [_listing(controller, agent, _possible(controller, agent)) for agent in agents]
    require_fit(controller, model)
    result = []
    for agent, visits in enumerate(_visits(controller, model)):
        listing = _listing(controller, agent, visits, model)
        result.append(_renumbered(listing, _equal_memories(listing)))
    return result


def _listing(
    controller: Controller, agent: int, visits: Visits, model: DecPOMDP | None = None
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


def _visits(controller: Controller, model: DecPOMDP) -> list[Visits]:
    """For each agent, the cases reached.

    A frequency is the probability at that stage, or the share of all decisions if the controller
    loops.
    """
    from planners.evaluation.chain import Chain
    from planners.evaluation.forward import MASS, walk

    chain, stages, loop_to = Chain(model, controller), controller.stages, controller.loop_to
    totals: list[Visits] = [[defaultdict(float) for _ in range(stages)] for _ in controller.memory]
    counted = stages if loop_to is None else max(LOOP_DECISIONS, 10 * stages)
    weight = 1.0 if loop_to is None else 1 / counted
    looped: set[int] = set()
    for decision, nodes in enumerate(walk(model, controller, 2**62)):
        stage = stage_at(controller, decision)
        if stage == loop_to:  # beyond the counted decisions, go on while a lap finds new nodes
            if decision >= counted and looped.issuperset(nodes.keys.tolist()):
                break
            looped.update(nodes.keys.tolist())
        mass = nodes.statistics[:, MASS] * (weight if decision < counted else 0.0)
        for agent, own in enumerate(totals):
            sights = rules_of(controller)[agent].observations + 1
            codes = chain.memory(nodes.keys, agent) * sights + chain.signal(nodes.keys, agent)
            cases, where = np.unique(codes, return_inverse=True)
            for case, share in zip(cases.tolist(), np.bincount(where, mass).tolist(), strict=True):
                own[stage][divmod(case, sights)] += share
        if loop_to is None and decision + 1 == stages:
            break
    return totals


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
