"""The controller of a simpler shape that behaves most like a given one, as a start for planning."""

import math

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.evaluation.batches import batches
from planners.runtime.shape import Shape

_EPISODES, _LAPS = 2000, 5


class Projector:
    """Counts once how often a controller uses each rule, and then merges its rules by that."""

    def __init__(
        self, model: Model, controller: Controller, horizon: int | float, seed: int
    ) -> None:
        self._model, self._controller, team = model, controller, rules_of(controller)
        decisions = int(min(horizon, _LAPS * controller.stages))
        self._visits = {id(own): np.full(own.row_start.size - 1, 1e-9) for own in team}
        self._classes: dict[tuple[int, int], Ints] = {}
        for _, steps in batches(model, controller, decisions, _EPISODES, seed):
            for decision, (seen, held, *_, ended) in enumerate(steps):
                for rules, *case in zip(team, seen, held, strict=True):
                    rows = rules.row(stage_at(controller, decision), *case)
                    np.add.at(self._visits[id(rules)], rows[~ended], 1.0)

    def onto(self, shape: Shape) -> Controller:
        """Each group has the rules of its first agent. A row mixes those that it stands for."""
        team, leaders = rules_of(self._controller), {k: own[0] for own in shape.shared for k in own}
        made, smaller = dict[tuple[int, int], AgentRules](), []
        for agent, size in enumerate(shape.memory or self._controller.memory):
            rules = team[leaders.get(agent, agent)]
            if (key := (id(rules), min(size, rules.memory))) not in made:
                fits = rules.memory <= size and shape.period is None
                made[key] = rules if fits else self._merged(rules, key[1], shape.period)
            smaller.append(made[key])
        loop_to = self._controller.loop_to if shape.period is None else 0
        return within_masks(Controller(smaller, loop_to, self._model), self._model)

    def _merged(self, rules: AgentRules, size: int, period: int | None) -> AgentRules:
        """The memory states of a class become one, and so do stages that lie a period apart."""
        visits, loop_to = self._visits[id(rules)], self._controller.loop_to
        if (key := (id(rules), size)) not in self._classes:
            self._classes[key] = _memory_classes(rules, visits, size, loop_to)
        classes, (stage, seen, held, later) = self._classes[key], _places(rules, loop_to)
        sizes = (period or rules.stages, rules.observations + 1, size)
        places = np.ravel_multi_index((stage % sizes[0], seen, classes[stage, held]), sizes)
        weights = rules.probability * visits[entry_rows(rules.row_start)]
        totals = np.bincount(places, weights, math.prod(sizes))
        unused = np.flatnonzero(totals == 0)
        return AgentRules.from_entries(
            (sizes[0], rules.observations, size, rules.actions),
            np.append(places, unused),
            np.append(rules.action, 0 * unused),
            np.append(classes[later, rules.next_memory], 0 * unused),
            np.append(weights / totals[places], np.ones(unused.size)),
        )


def _places(rules: AgentRules, loop_to: int | None) -> tuple[Ints, Ints, Ints, Ints]:
    """For each entry, its stage, observation and memory, and the stage that follows."""
    shape = (rules.stages, rules.observations + 1, rules.memory)
    stage, seen, held = np.unravel_index(entry_rows(rules.row_start), shape)
    after_last = rules.stages if loop_to is None else loop_to
    return stage, seen, held, np.where(stage + 1 < rules.stages, stage + 1, after_last)


def _memory_classes(rules: AgentRules, visits: Floats, size: int, loop_to: int | None) -> Ints:
    """From the last stage back, group the states by their actions and the classes that follow."""
    stage, seen, held, later = _places(rules, loop_to)
    classes = np.zeros((rules.stages + 1, rules.memory), np.int64)
    ends = np.searchsorted(stage, np.arange(rules.stages + 1))
    mass = visits.reshape(rules.stages, -1, rules.memory)
    for _ in range(0 if size == 1 else 1 if loop_to is None else _LAPS):
        for t in reversed(range(rules.stages)):
            own = slice(ends[t], ends[t + 1])
            choice = rules.action[own] * size + classes[later[own], rules.next_memory[own]]
            weights = rules.probability[own] * np.sqrt(mass[t].sum(axis=1))[seen[own]]
            columns = seen[own] * rules.actions * size + choice
            behaviour = scipy.sparse.csr_array(
                (weights, (held[own], columns)), (rules.memory, columns.max() + 1)
            )
            classes[t] = _grouped(behaviour, mass[t].sum(axis=0), size, 0 if t == 0 else None)
    return classes


def _grouped(behaviour: scipy.sparse.csr_array, mass: Floats, size: int, first: int | None) -> Ints:
    """Each row's nearest centre. The next centre is the row that is served worst, by its mass."""
    norms, distances = behaviour.multiply(behaviour).sum(axis=1), list[Floats]()
    centre = int(mass.argmax()) if first is None else first
    for _ in range(size):
        products = behaviour @ behaviour[[centre]].toarray().ravel()
        distances.append((norms + norms[centre] - 2 * products).round(12))
        centre = int((mass * np.min(distances, axis=0)).argmax())
    return np.argmin(distances, axis=0)
