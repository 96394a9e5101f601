"""The step that follows a search: fill the unreached rules, and break the ties between actions.

Neither changes the distribution of the states, the rewards or the metrics in any model of the task.
So every objective keeps its value, but for rounding.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from decpomdp_envs import Controller, TooLargeError
from decpomdp_envs.accessors import described, rules_of
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import as_tabular
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import Bools, Ints
from planners.runtime.budget import heed_deadline
from planners.runtime.clock import GRACE
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.task import Task
from planners.solving.tidying.effects import Effects, effects_in
from planners.solving.tidying.filling import ObservationOrder, filled
from planners.solving.tidying.reach import reachable_rules
from planners.solving.tidying.ties import plainest_actions

_SECONDS_AN_AGENT = 3e-4
_SECONDS_A_RULE = 1.5e-6
_SHARE_OF_LIMIT = 0.1  # the most that is kept back from the search


class Tidier:
    """Tidies controllers for one task. Agents that share their rules go on sharing them."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._model = task.given_model
        self._observation_order = functools.cache(ObservationOrder.of)
        self._known_choices: dict[Hashable, Ints] = {}

    def tidy_best(self, monitor: Monitor) -> None:
        """Put the tidy form in place of the best controller, unless time or memory runs out."""
        if (best := monitor.best) is None:
            return
        with monitor.offering(), contextlib.suppress(TooLargeError):
            tidy = self.tidied(best.controller)
            if tidy is best.controller:
                return
            if self._task.method.is_sampled:
                monitor.offer(tidy, keep=Keep.AS_RESULT, rank=best.rank)
                return
            # Sums are now taken in another order, and the value shown must be this controller's.
            # Not even rounding may break a limit, or take it below an initial controller.
            rank = monitor.evaluator.rank(tidy)
            lowest = best.rank.plus(-monitor.evaluator.rounding(best.value))
            if rank >= max(lowest, min(monitor.floor, best.rank)):
                monitor.offer(tidy, keep=Keep.AS_RESULT, rank=rank)

    def tidied(self, controller: Controller) -> Controller:
        """The tidy form of a controller, which is the very same if there was nothing to do."""
        masked = within_masks(controller, self._model)
        team = list(rules_of(masked))
        reached = self.reached(masked)
        sharers = defaultdict[Hashable, list[int]](list)
        for agent, rules in enumerate(team):
            sharers[id(rules), self._mask(agent).tobytes()].append(agent)
        for agents in sharers.values():
            heed_deadline()
            observations = self._observation_order(self._model.observations[agents[0]])
            by_any = np.any([reached[agent] for agent in agents], axis=0)
            rules = filled(team[agents[0]], by_any, observations)
            action = self.choices(agents)[rules.entry_observations(), rules.action]
            if not np.array_equal(action, rules.action):
                rules = rules.with_actions(action)
            for agent in agents:
                team[agent] = rules
        is_same = tuple(team) == rules_of(controller)
        return controller if is_same else described(controller, rules=tuple(team))

    def reached(self, controller: Controller) -> list[Bools]:
        """For each agent, whether some model may reach each `[stage, observation, memory]`."""
        task = self._task
        by_model = [reachable_rules(model, controller, task.method) for model in task.models]
        return [functools.reduce(np.logical_or, flags) for flags in zip(*by_model, strict=True)]

    def choices(self, agents: list[int]) -> Ints:
        """`[observation, action]`: what these agents, who share their rules, take in its place."""
        effects = {id(team[agent]): team[agent] for team in self._effects for agent in agents}
        names = self._model.actions[agents[0]]
        mask = self._mask(agents[0])
        key = (frozenset(effects), names, mask.tobytes())
        if key not in self._known_choices:
            plainest = plainest_actions(list(effects.values()), names, mask)
            self._known_choices[key] = np.take_along_axis(plainest, stand_ins(mask), axis=1)
        return self._known_choices[key]

    @functools.cached_property
    def _effects(self) -> list[list[Effects]]:
        """Those of each agent, in each model. Tables show every tie, and a network may not."""
        task = self._task
        return [
            effects_in(as_tabular(model) if task.method.has_tables else model)
            for model in task.models
        ]

    def _mask(self, agent: int) -> Bools:
        model = self._model
        if model.allowed is not None:
            return model.allowed[agent]
        return np.ones((len(model.observations[agent]) + 1, len(model.actions[agent])), bool)


def time_to_tidy(task: Task, time_limit: float | None) -> float:
    """The seconds that a search must leave. Most teams are tidied well within the grace."""
    if time_limit is None:
        return 0.0
    stages = task.shape.period or (1 if task.horizon == math.inf else task.horizon)
    counts = [len(task.given_model.observations[agent]) for agent in set(task.leaders)]
    seconds = _SECONDS_AN_AGENT * len(counts) + _SECONDS_A_RULE * stages * sum(counts)
    return min(max(seconds - GRACE / 2, 0.0), _SHARE_OF_LIMIT * time_limit)
