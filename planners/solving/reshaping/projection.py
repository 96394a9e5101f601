"""The controller of a simpler shape that behaves most like a given one, as a start for planning.

Each stage's memory states are clustered by what they do, and a cluster becomes one state. For a
period, stages that lie a period apart become one too. A merged rule is the mixture of the rules
that it stands for, weighted by how often episodes use them.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.inspecting.visits import sampled_counts
from planners.runtime.shape import Shape

_EPISODES = 2000
_LAPS = 5  # of a loop, both in those episodes and in the clustering
_PRIOR_COUNT = 1e-9  # lets rules that no episode used be mixed too


class Projector:
    """Counts once how often a controller uses each rule, and then projects it onto any shape."""

    def __init__(
        self, model: Model, controller: Controller, horizon: int | float, seed: int
    ) -> None:
        self._model = model
        self._controller = controller
        decisions = int(min(horizon, _LAPS * controller.stages))
        # Agents that share their rules have one object, so its `id` is the key of these dicts.
        owner_by_id: dict[int, int] = {}
        team = rules_of(controller)
        owners = [owner_by_id.setdefault(id(rules), agent) for agent, rules in enumerate(team)]
        counts = sampled_counts(
            model,
            controller,
            owners,
            decisions,
            episodes=_EPISODES,
            seed=seed,
            prior=_PRIOR_COUNT,
            whole_batches=True,
        )
        self._counts = {key: counts[owner] for key, owner in owner_by_id.items()}
        self._clusters: dict[tuple[int, int], Ints] = {}

    def onto(self, shape: Shape) -> Controller:
        """The nearest controller within `shape`. A group starts from its first agent's rules."""
        given = self._controller
        leaders = shape.leaders(given.num_agents)
        projected: dict[tuple[int, int], AgentRules] = {}
        team = []
        for leader, most_memory in zip(leaders, shape.memory or given.memory, strict=True):
            rules = rules_of(given)[leader]
            memory = min(most_memory, rules.memory)
            key = (id(rules), memory)
            if key not in projected:
                fits = memory == rules.memory and shape.period is None
                projected[key] = rules if fits else self._merged(rules, memory, shape.period)
            team.append(projected[key])
        loop_to = given.loop_to if shape.period is None else 0
        nearest = within_masks(Controller(team, loop_to, self._model), self._model)
        if not shape.deterministic:
            return nearest
        return Controller(mapped(AgentRules.likeliest, rules_of(nearest)), loop_to, self._model)

    def _merged(self, rules: AgentRules, memory: int, period: int | None) -> AgentRules:
        """The rules with that many memory states, and with `period` stages if that is given."""
        counts = self._counts[id(rules)]
        loop_to = self._controller.loop_to
        key = (id(rules), memory)
        if key not in self._clusters:
            self._clusters[key] = _memory_clusters(rules, counts, memory, loop_to)
        clusters = self._clusters[key]

        entries = _EntryPlaces.of(rules, loop_to)
        stages = period or rules.stages
        grid = (stages, rules.observations + 1, memory)
        merged_memory = clusters[entries.stage, entries.memory]
        rows = np.ravel_multi_index(
            (entries.stage % stages, entries.observation, merged_memory), grid
        )
        weights = rules.probability * counts[entries.stage, entries.observation, entries.memory]
        totals = np.bincount(rows, weights, math.prod(grid))
        # The rows of an empty cluster are never reached, but each needs an entry.
        empty_rows = np.flatnonzero(totals == 0)
        zeros = np.zeros_like(empty_rows)
        return AgentRules.from_entries(
            (stages, rules.observations, memory, rules.actions),
            np.append(rows, empty_rows),
            np.append(rules.action, zeros),
            np.append(clusters[entries.next_stage, rules.next_memory], zeros),
            np.append(weights / totals[rows], np.ones(empty_rows.size)),
        )


class _EntryPlaces(NamedTuple):
    """Where each entry of an agent's rules applies. All arrays are `[entry]`."""

    stage: Ints
    observation: Ints
    memory: Ints
    next_stage: Ints  # one past the last stage, where a controller without a loop ends

    @classmethod
    def of(cls, rules: AgentRules, loop_to: int | None) -> "_EntryPlaces":
        grid = (rules.stages, rules.observations + 1, rules.memory)
        stage, observation, memory = np.unravel_index(entry_rows(rules.row_start), grid)
        after_last = rules.stages if loop_to is None else loop_to
        next_stage = np.where(stage + 1 < rules.stages, stage + 1, after_last)
        return cls(stage, observation, memory, next_stage)


def _memory_clusters(rules: AgentRules, counts: Floats, size: int, loop_to: int | None) -> Ints:
    """`[stage + 1, memory]`: for each memory state, which of `size` clusters it belongs to.

    Two states behave alike if they take the same actions and lead to the same clusters. So the
    stages are clustered from the last one back. In a loop the last stage leads to an earlier one,
    and several passes let the clusters settle.
    """
    clusters = np.zeros((rules.stages + 1, rules.memory), np.int64)
    if size == 1:
        return clusters
    entries = _EntryPlaces.of(rules, loop_to)
    stage_start = np.searchsorted(entries.stage, np.arange(rules.stages + 1))
    for _ in range(1 if loop_to is None else _LAPS):
        for stage in reversed(range(rules.stages)):
            here = slice(stage_start[stage], stage_start[stage + 1])
            observation = entries.observation[here]
            next_cluster = clusters[entries.next_stage[here], rules.next_memory[here]]
            columns = (observation * rules.actions + rules.action[here]) * size + next_cluster
            # With the root, an observation counts in a squared distance as often as it occurs.
            weights = rules.probability[here] * np.sqrt(counts[stage].sum(axis=1))[observation]
            behaviour = scipy.sparse.csr_array(
                (weights, (entries.memory[here], columns)), (rules.memory, columns.max() + 1)
            )
            mass = counts[stage].sum(axis=0)
            # Episodes begin in state 0, which must therefore be in cluster 0.
            first_centre = 0 if stage == 0 else int(mass.argmax())
            clusters[stage] = _nearest_centres(behaviour, mass, size, first_centre)
    return clusters


def _nearest_centres(
    behaviour: scipy.sparse.csr_array, mass: Floats, centres: int, first_centre: int
) -> Ints:
    """Choose rows as centres, and return the number of each row's nearest centre.

    The next centre is always the row with the largest mass times squared distance from the others.
    """
    norms = behaviour.multiply(behaviour).sum(axis=1)
    distances: list[Floats] = []
    centre = first_centre
    for _ in range(centres):
        products = behaviour @ behaviour[[centre]].toarray().ravel()
        distances.append((norms + norms[centre] - 2 * products).round(12))
        centre = int((mass * np.min(distances, axis=0)).argmax())
    return np.argmin(distances, axis=0)
