"""The controller of a simpler shape that behaves most like a given one, as a start for planning."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.evaluation.monte_carlo import batches

_EPISODES, _LAPS = 2000, 5


class Shape(NamedTuple):
    """What a controller may use."""

    memory: tuple[int, ...]  # for each agent
    groups: tuple[tuple[int, ...], ...] = ()  # of agents that share their rules
    period: int | None = None  # None keeps the stages as they are


class Projector:
    """Counts once how often a controller uses each rule, and then merges its rules by that."""

    def __init__(
        self, model: Model, controller: Controller, horizon: int | float, seed: int
    ) -> None:
        self._model, self._controller, team = model, controller, rules_of(controller)
        decisions = int(min(horizon, _LAPS * controller.stages))
        self._visits = [np.full(own.row_start.size - 1, 1e-9) for own in team]
        for _, steps in batches(model, controller, decisions, _EPISODES, seed):
            for decision, (seen, held, *_, ended) in enumerate(steps):
                for rules, counted, *case in zip(team, self._visits, seen, held, strict=True):
                    np.add.at(counted, rules.row(stage_at(controller, decision), *case), ~ended)

    def onto(self, shape: Shape) -> Controller:
        """Each group has the rules of its first agent. A row mixes those that it stands for."""
        controller, followed = self._controller, {k: own[0] for own in shape.groups for k in own}
        team, smaller = rules_of(controller), list[AgentRules]()
        for agent, (rules, size) in enumerate(zip(team, shape.memory, strict=True)):
            if followed.get(agent, agent) < agent:
                rules = smaller[followed[agent]]
            elif rules.memory > size or shape.period is not None:
                visits, size = self._visits[agent], min(size, rules.memory)
                rules = _merged(rules, visits, size, controller.loop_to, shape.period)
            smaller.append(rules)
        loop_to = controller.loop_to if shape.period is None else 0
        return within_masks(Controller(smaller, loop_to, self._model), self._model)


def _merged(
    rules: AgentRules, visits: Floats, size: int, loop_to: int | None, period: int | None
) -> AgentRules:
    """From the last stage back, group the states by their actions and their next states' groups.

    With a `period`, the stages that lie so far apart then become one.
    """
    rows, shape = entry_rows(rules.row_start), (rules.stages, rules.observations + 1, rules.memory)
    stage, seen, held = np.unravel_index(rows, shape)
    later = np.where(
        stage + 1 < rules.stages, stage + 1, rules.stages if loop_to is None else loop_to
    )
    groups, ends = (
        np.zeros((rules.stages + 1, rules.memory), np.int64),
        np.searchsorted(stage, np.arange(rules.stages + 1)),
    )
    mass = visits.reshape(shape)
    for _ in range(1 if loop_to is None else _LAPS):
        for t in reversed(range(rules.stages)):
            own = slice(ends[t], ends[t + 1])
            choice = rules.action[own] * size + groups[later[own], rules.next_memory[own]]
            weights = rules.probability[own] * np.sqrt(mass[t].sum(axis=1))[seen[own]]
            columns = seen[own] * rules.actions * size + choice
            behaviour = scipy.sparse.csr_array(
                (weights, (held[own], columns)), (rules.memory, columns.max() + 1)
            )
            groups[t] = _grouped(behaviour, mass[t].sum(axis=0), size, 0 if t == 0 else None)
    sizes = (period or rules.stages, shape[1], size)
    places = np.ravel_multi_index((stage % sizes[0], seen, groups[stage, held]), sizes)
    weights = rules.probability * visits[rows]
    totals = np.bincount(places, weights, math.prod(sizes))
    unused = np.flatnonzero(totals == 0)
    return AgentRules.from_entries(
        (sizes[0], rules.observations, size, rules.actions),
        np.append(places, unused),
        np.append(rules.action, 0 * unused),
        np.append(groups[later, rules.next_memory], 0 * unused),
        np.append(weights / totals[places], np.ones(unused.size)),
    )


def _grouped(behaviour: scipy.sparse.csr_array, mass: Floats, size: int, first: int | None) -> Ints:
    """Each row's nearest centre. The next centre is the row that is served worst, by its mass."""
    norms, distances = behaviour.multiply(behaviour).sum(axis=1), list[Floats]()
    centre = int(mass.argmax()) if first is None else first
    for _ in range(size):
        products = behaviour @ behaviour[[centre]].toarray().ravel()
        distances.append((norms + norms[centre] - 2 * products).round(12))
        centre = int((mass * np.min(distances, axis=0)).argmax())
    return np.argmin(distances, axis=0)
