"""An agent's rules as lines, stage by stage, and what a model lets us drop and merge."""

from collections import defaultdict
from collections.abc import Hashable
from statistics import fmean
from typing import NamedTuple

from decpomdp_envs import Controller
from decpomdp_envs.accessors import contents_of, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import Names, is_unnamed, start_name
from planners.inspecting.visits import Visits, possible_visits, visits_on

LOOP_DECISIONS = 1000  # a looping controller's frequencies are taken over at least this many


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
    by_owner = {}
    if model is None:
        for owner in set(owners):
            by_owner[owner] = _listing(controller, owner, possible_visits(controller, owner))
    else:
        decisions = controller.stages
        if controller.loop_to is not None:
            decisions = max(loop_decisions, 10 * controller.stages)
        for owner, visits in visits_on(model, controller, decisions).items():
            listing = _listing(controller, owner, visits, model)
            by_owner[owner] = _renumbered(listing, _equal_memories(listing))
    return [by_owner[owner] for owner in owners]


def alike(listed: list[Listing]) -> list[tuple[list[int], Listing]]:
    """The groups of agents that act alike, each with its listing at their mean frequencies."""
    group_by_id: dict[int, list[int]] = {}  # spares reading a listing that agents share again
    groups = defaultdict[Hashable, list[int]](list)
    for agent, listing in enumerate(listed):
        if id(listing) not in group_by_id:
            rules = tuple(tuple(line.rule() for line in lines) for lines in listing.stages)
            group_by_id[id(listing)] = groups[listing.actions, listing.observations, rules]
        group_by_id[id(listing)].append(agent)
    return [(agents, _mean([listed[agent] for agent in agents])) for agents in groups.values()]


def _mean(listed: list[Listing]) -> Listing:
    """One listing for several with the same rules, at their mean frequencies."""
    if all(listing is listed[0] for listing in listed):
        return listed[0]
    stages = []
    for lines_by_agent in zip(*(listing.stages for listing in listed), strict=True):
        lines = [
            copies[0]._replace(frequency=fmean(line.frequency for line in copies))
            for copies in zip(*lines_by_agent, strict=True)
        ]
        stages.append(lines)
    return listed[0]._replace(stages=stages)


def _listing(
    controller: Controller, agent: int, visits: Visits, model: Model | None = None
) -> Listing:
    rules = rules_of(controller)[agent]
    stages = [_lines(rules, stage, visited) for stage, visited in enumerate(visits)]
    contents = contents_of(controller)
    actions = contents.actions[agent]
    observations = contents.observations[agent]
    if model is not None and is_unnamed(actions):
        actions = model.actions[agent]
    if model is not None and is_unnamed(observations):
        observations = model.observations[agent]
    names = (*observations, start_name(observations))
    return Listing(stages, controller.loop_to, actions, names, model is not None)


def _lines(rules: AgentRules, stage: int, visited: dict[tuple[int, int], float]) -> list[Line]:
    lines = []
    for (memory, observation), frequency in sorted(visited.items()):
        row = rules.row(stage, observation, memory)
        for entry in range(rules.row_start[row], rules.row_start[row + 1]):
            choice = (int(rules.action[entry]), int(rules.next_memory[entry]))
            probability = float(rules.probability[entry])
            lines.append(Line(memory, observation, *choice, probability, probability * frequency))
    return lines


def _equal_memories(listing: Listing) -> list[dict[int, int]]:
    """For each stage, a class for each memory state, shared by those with the same future.

    This is partition refinement. Two states are in one class if they have the same lines, once
    each next memory is replaced by its class. One pass from the last stage back settles that,
    except in a loop, where passes repeat until none splits a class.
    """
    classes: list[dict[int, int]] = [{} for _ in listing.stages]
    count_before = 0
    while True:
        for stage in reversed(range(len(classes))):
            after = listing.following(stage)
            later = {} if after is None else classes[after]
            futures: dict[int, set[tuple[float, ...]]] = defaultdict(set)
            for line in _mapped(listing.stages[stage], {}, later):
                futures[line.memory].add(line.rule()[1:])
            numbers: dict[frozenset[tuple[float, ...]], int] = {}
            classes[stage] = {
                memory: numbers.setdefault(frozenset(future), len(numbers))
                for memory, future in futures.items()
            }
        count = sum(len(set(by_memory.values())) for by_memory in classes)
        if count == count_before or listing.loop_to is None:
            return classes
        count_before = count


def _renumbered(listing: Listing, classes: list[dict[int, int]]) -> Listing:
    """Merge each class, and number them as they are met, so that repeats look alike."""
    merged: list[list[Line]] = []
    numbers: list[dict[int, int]] = [{} for _ in classes]
    numbers[0][classes[0][0]] = 0
    for stage, lines in enumerate(listing.stages):
        after = listing.following(stage)
        merged.append(_mapped(lines, classes[stage], {} if after is None else classes[after]))
        now = numbers[stage]
        for line in merged[stage]:
            now.setdefault(line.memory, len(now))
        if after is not None:
            in_order = sorted(
                merged[stage], key=lambda line: (now[line.memory], line.observation, line.action)
            )
            for line in in_order:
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
