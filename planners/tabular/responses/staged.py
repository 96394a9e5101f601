"""One agent's best response over a finite horizon, by dynamic programming over its beliefs.

Histories with the same belief are handled once (Nair and others, 2003), so the response creates the
memory that it needs. Where the beliefs are too many, it keeps those near the agent's present
course, and becomes point-based value iteration (Pineau, Gordon and Thrun, 2003).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints, SparseRows
from planners.core.budget import Budget
from planners.tabular.history_policies import Layer, distinct_rows
from planners.tabular.responses import beliefs
from planners.tabular.responses.beliefs import NO_LINK, Successors
from planners.tabular.responses.folding import Folder, Stage, Unfinished, World

_MAX_ENTRIES = 20_000_000  # of all stages together
_OFF_COURSE = 0.05  # the weight of an action that the agent does not take at present
_NOTHING = np.zeros(0)

Bias = Callable[[tuple[int, ...]], Floats | float]  # for `[belief, action]`, to decide ties


class Effort(NamedTuple):
    """How much a response may do. Without limits it is exact, or raises `Unfinished`."""

    budget: Budget
    is_late: Callable[[], bool]
    entries: float = math.inf  # that a stage's beliefs may pass through
    rng: np.random.Generator | None = None  # needed with a limit
    points: int = _MAX_ENTRIES  # the most beliefs at one stage


class Response(NamedTuple):
    """A policy, what it earns, and whether no belief was left out, so that none earns more."""

    layers: list[Layer]
    value: float
    is_exact: bool


class _Step(NamedTuple):
    stage: Stage
    beliefs: SparseRows
    after: Successors  # without its beliefs
    child: Ints | None  # each item's belief at the next stage; None if some were left out


def best_response(
    world: World,
    team: Sequence[AgentRules],
    agent: int,
    effort: Effort,
    bias: Bias = lambda _: 0.0,
) -> tuple[list[Layer], float]:
    """The best policy for `agent` over the team's stages, and the team's value with it."""
    stage_of, discount = range(team[agent].stages), 1.0 if world.risk else world.discount
    folder = Folder(world, team, agent, min(_MAX_ENTRIES / 4, 4 * effort.entries))
    effort.budget.spent += len(stage_of) * world.paid.size / 100
    with np.errstate(over="ignore", invalid="ignore"):  # a strong risk may overflow the weights
        found = solved(folder.stages(stage_of), team[agent], stage_of, discount, effort, bias)
    return found.layers, world.value(found.value, len(stage_of))


def solved(
    stages: Iterator[Stage],
    rules: AgentRules,
    stage_of: Sequence[int],
    discount: float,
    effort: Effort,
    bias: Bias = lambda _: 0.0,
) -> Response:
    """The best policy in the POMDP that has these `stages`, of which the first is the start.

    The agent now follows `rules`, whose stage `stage_of[t]` makes decision `t`.
    """
    steps = _explored(stages, rules, stage_of, effort)
    layers, value = _solved(steps, rules.observations + 1, discount, effort, bias)
    return Response(layers, value, all(step.child is not None for step in steps))


def _explored(
    stages: Iterator[Stage], rules: AgentRules, stage_of: Sequence[int], effort: Effort
) -> list[_Step]:
    """A step that leads to the first decision, and then one for each decision."""
    horizon, sights = len(stage_of), rules.observations + 1
    stage, held, steps, entries = next(stages), beliefs.SURE, list[_Step](), 0
    course = _Course(rules, effort.rng) if effort.rng else None
    for decision in range(horizon + 1):
        passed = _entries_passed(stage, held).sum()
        entries += stage.probability.size + held.value.size + stage.reward.size
        width = sights * stage.next_keys.size
        if effort.is_late() or entries + max(min(passed, width * passed), width) > _MAX_ENTRIES:
            raise Unfinished
        after = beliefs.successors(stage, held, sights)
        effort.budget.spent += 150 + (2 * stage.probability.size + passed + width / 8) / 200
        effort.budget.spent += (after.pair.size + after.reward.size) / 15
        entries += after.pair.size
        step = _Step(stage, held, after._replace(beliefs=beliefs.SURE), None)
        if decision == horizon:
            return [*steps, step._replace(child=after.pair)]
        stage = next(stages)
        _, firsts, child = np.unique(after.fingerprint, return_index=True, return_inverse=True)
        held = beliefs.picked(after.beliefs, firsts)
        kept: Ints = np.arange(firsts.size)
        if course is not None:
            costs = _entries_passed(stage, held)
            kept = course.advance(stage_of[decision], after, child, costs, effort)
        if kept.size < firsts.size:
            held = beliefs.picked(held, kept)
        steps.append(step._replace(child=child) if kept.size == firsts.size else step)
    raise AssertionError


def _entries_passed(stage: Stage, held: SparseRows) -> Ints:
    """How many of the stage's entries each belief passes through."""
    a_key = np.diff(stage.row_start[:: stage.reward.shape[1]])
    return np.add.reduceat(a_key[held.column], held.row_start[:-1])


class _Course:
    """Follows the agent's present rules along the beliefs, to tell which matter most."""

    def __init__(self, rules: AgentRules, rng: np.random.Generator) -> None:
        self._rules, self._rng = rules, rng
        self._weight: Floats = np.ones(1)
        self._action: Ints = np.zeros(1, np.int64)
        self._memory: Ints = np.zeros(1, np.int64)

    def advance(
        self, stage: int, after: Successors, child: Ints, costs: Ints, effort: Effort
    ) -> Ints:
        """Move on to the next beliefs, and return those that the effort pays for."""
        parent, action = np.divmod(after.pair, after.reward.shape[1])
        arriving = self._weight[parent] * after.chance
        arriving *= np.where(action == self._action[parent], 1, _OFF_COURSE)
        weight, order = np.bincount(child, arriving), np.argsort(arriving)
        likeliest = np.empty(weight.size, np.int64)
        likeliest[child[order]] = order
        kept = np.arange(weight.size)
        if costs.sum() > effort.entries or weight.size > effort.points:
            ranked = np.argsort(-weight * self._rng.lognormal(0, 1, weight.size))
            # Each belief that is kept also becomes a node, which the others are tried against.
            spent = costs[ranked].cumsum() * (1 + kept / 200)
            kept = np.sort(ranked[: np.clip(spent.searchsorted(effort.entries), 1, effort.points)])
        item, rules = likeliest[kept], self._rules
        entry = rules.row_start[
            rules.row(stage, after.observation[item], self._memory[parent[item]])
        ]
        self._weight = weight[kept] / weight[kept].sum() + 1e-200
        self._action, self._memory = rules.action[entry], rules.next_memory[entry]
        return kept


def _solved(
    steps: list[_Step], sights: int, discount: float, effort: Effort, bias: Bias
) -> tuple[list[Layer], float]:
    """Back up from the last step. After a step that left beliefs out, nodes need their values."""
    first_cut = next((k for k, step in enumerate(steps) if step.child is None), len(steps))
    node: Ints = np.zeros(0, np.int64)
    value, values = _NOTHING, np.zeros((1, 1))
    graph: list[Ints] = []  # for each step, `[node, action and links]`
    for index, (stage, held, after, child) in reversed(list(enumerate(steps))):
        if effort.is_late():
            raise Unfinished
        if child is None:
            found = beliefs.successors(stage, held, sights).beliefs
            node, value = beliefs.best_nodes(found, values)
            effort.budget.spent += found.value.size * (30 + len(values)) / 6000
        else:
            node, value = node[child], value[child]
        ties, factor = bias(after.reward.shape), discount if index else 1.0
        action, links, value = beliefs.backed_up(after, node, value, sights, factor, ties)
        rows, node = distinct_rows(np.column_stack((action, links)))
        if index > first_cut:
            if len(rows) * len(stage.reward) > _MAX_ENTRIES:
                raise Unfinished
            # Other beliefs may now come here, and meet any observation.
            rows[:, 1:] = np.where(
                rows[:, 1:] == NO_LINK, rows[:, 1:].max(axis=0).clip(0), rows[:, 1:]
            )
            values = beliefs.node_values(
                stage, rows[:, 0].copy(), rows[:, 1:].copy(), values, discount
            )
            effort.budget.spent += len(rows) * stage.probability.size / stage.reward.shape[1] / 1000
        graph.append(rows)
    return _reached_layers(graph[::-1]), float(value[0])


def _reached_layers(graph: list[Ints]) -> list[Layer]:
    layers, links = [], graph[0][:, 1:]
    for rows in graph[1:]:
        reached = np.flatnonzero(np.bincount(links[links != NO_LINK], minlength=len(rows)))
        types = np.where(links == NO_LINK, NO_LINK, np.searchsorted(reached, links))
        layers.append(Layer(types, rows[reached, 0]))
        links = rows[reached, 1:]
    return layers
