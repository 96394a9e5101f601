"""The search for a controller that loops, and is judged over a finite horizon.

Annealing needs a discount to plan a loop, so it runs on a model whose episodes last as long on
average. Climbs by responses in turn then fit its plans, and random ones, to the true horizon.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, load
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Ints
from planners.objectives.choice import evaluator_for
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Job, Move, Report, Search, Turn, result_of
from planners.tabular.choices import Choices
from planners.tabular.responses import automata, fixed_size
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished
from planners.tabular.responses.pomdp import Pomdp

TabularPlanner = Callable[[Task, Monitor, float], None]  # the last is the most work

_MEMORY_SIZES = (1, 1, 2, 2, 3, 4)  # of new teams, where the memory is free
_FIRST_ANNEALING = 1 / 64  # of the most work; each later one has twice as much
_CLIMB_WORK = 2e5
_MOST_FOLDED = 20_000_000  # entries of all stages
_FROM_THE_BEST = 0.6


def plan(task: Task, monitor: Monitor, most_work: float, anneal: TabularPlanner) -> None:
    """Offer ever better controllers with the task's period."""
    loop.run(_Search(task, monitor, most_work, anneal), task, monitor)


class _Setting(NamedTuple):
    """What all climbs share."""

    world: Dynamics
    stage_of: Ints  # [decisions]
    leaders: tuple[int, ...]


class _Search(Search):
    turns_at_once = 2
    takes_unfinished_jobs = True  # a climb may have ended while the annealing ran

    def __init__(
        self, task: Task, monitor: Monitor, most_work: float, anneal: TabularPlanner
    ) -> None:
        assert task.shape.period is not None
        self._task, self._monitor, self._anneal, self._period = (
            task,
            monitor,
            anneal,
            task.shape.period,
        )
        self.most_work, self.patience = most_work, most_work / 4
        self._annealing_work = _FIRST_ANNEALING * most_work
        self._rng = generator(task.seed, Stream.PLANNER, 4)
        world = Dynamics.of(task.model, task.scale.centre, task.objective.risk)
        self._setting = _Setting(
            world, np.arange(int(task.horizon)) % task.shape.period, task.leaders
        )
        self._unclimbed = [] if task.initial is None else [task.initial]
        self._best_climb, self._can_climb = -math.inf, True

    def moves(self) -> Iterator[Move]:
        if self._can_climb:
            yield Move("cycle climb", self._climb)
        yield Move("discounted cycle", self._plan_discounted, work=_CLIMB_WORK / 2)

    @property
    def has_plan(self) -> bool:
        return self._monitor.best is not None

    def _plan_discounted(self) -> Report:
        task, monitor, work = self._task, self._monitor, self._annealing_work
        model = load(task.model, task.model.discount * (1 - 1 / max(task.horizon, 2)))
        seed, before = int(self._rng.integers(2**63)), monitor.best
        task = dataclasses.replace(
            task, given_model=model, horizon=math.inf, seed=seed, initial=None
        )
        inner = monitor.nested(None, lambda own: self._offer(own.controller), evaluator_for(task))
        began_at = monitor.tally.work
        self._anneal(task, inner, work)
        self._unclimbed += [] if inner.best is None else [inner.best.controller]
        self._annealing_work = min(2 * work, self.most_work)
        return Report(0.0, monitor.best is not before, max(work, monitor.tally.work - began_at))

    def _climb(self) -> Turn:
        task, rng, before = self._task, self._rng, self._monitor.best
        base = self._unclimbed.pop() if self._unclimbed else None
        if base is None and before is not None and rng.random() < _FROM_THE_BEST:
            base = before[1]
        if base is None:
            memory = task.shape.memory or [int(rng.choice(_MEMORY_SIZES))] * len(task.leaders)
            world = self._setting.world
            team = automata.random_team(
                world.actions, world.observations, memory, self._period, rng
            )
        else:
            team = list(map(Choices.of, rules_of(base)))
        job = Job(climb, self._setting, (team, int(rng.integers(2**63))), 50 * _MOST_FOLDED)
        team, value, work = yield from result_of(job)
        if value == -math.inf:  # the teammates have too many combinations of memory
            self._can_climb = max(own.memory for own in team) > min(task.shape.memory or [1])
        elif value > self._best_climb:
            self._best_climb = value
            self._offer(Controller([own.rules() for own in team], 0))
        return Report(work, self._monitor.best is not before)

    def _offer(self, found: Controller) -> None:
        self._monitor.offer(self._task.controller(rules_of(found), 0), self._monitor.tally.jobs)


def climb(
    stop: Ints, setting: _Setting, team: list[Choices], seed: int
) -> tuple[list[Choices], float, float]:
    """The job: climb, change some rows, and climb again. Returns a team, its value and the work."""
    climber, value = _Climber(stop, setting, np.random.default_rng(seed)), -math.inf
    with contextlib.suppress(Unfinished):
        team, value = climber.ascended([team[leader] for leader in setting.leaders], 0)
        while climber.work < _CLIMB_WORK and not stop[0]:
            agent = int(climber.rng.integers(len(team)))
            changed = climber.replaced(team, agent, automata.kicked(team[agent], climber.rng))
            if (found := climber.ascended(changed, agent + 1))[1] >= value:
                team, value = found
    return team, value, max(climber.work, _CLIMB_WORK)


class _Climber:
    def __init__(self, stop: Ints, setting: _Setting, rng: np.random.Generator) -> None:
        self._stop, (self._world, self._stage_of, self._leaders) = stop, setting
        self.rng, self.work = rng, 0.0
        discount = 1.0 if self._world.risk else self._world.discount  # utilities hold their own
        self._weights = discount ** np.arange(self._stage_of.size, dtype=float)

    def replaced(self, team: list[Choices], agent: int, choices: Choices) -> list[Choices]:
        """The team in which the agent, and all who share with it, have these choices."""
        pairs = zip(team, self._leaders, strict=True)
        return [choices if leader == self._leaders[agent] else own for own, leader in pairs]

    def ascended(self, team: list[Choices], agent: int) -> tuple[list[Choices], float]:
        """Take responses in turn, from `agent` on, until none gains."""
        value, idle = -math.inf, 0
        while idle < len(team) and not self._stop[0]:
            agent %= len(team)
            choices, found = self._response(team, agent)
            changed = self.replaced(team, agent, choices)
            if self._leaders.count(self._leaders[agent]) > 1:
                value = value if value > -math.inf else self._value(team)
                found = self._value(changed)
            idle = 0 if found - 1e-12 * abs(found) > value else idle + 1
            team, value = (changed, found) if found >= value else (team, value)
            agent += 1
        return team, value

    def _response(self, team: list[Choices], agent: int) -> tuple[Choices, float]:
        improve = partial(fixed_size.improved, self._pomdp(team, agent), team[agent])
        return improve(self._stage_of, self._weights, self.rng)

    def _value(self, team: list[Choices]) -> float:
        pomdp = self._pomdp(team, 0)
        taken = fixed_size.occupancy(pomdp, team[0].rules(), self._stage_of)
        return float((taken * pomdp.reward[1:]).sum(axis=1) @ self._weights[pomdp.decision_of_key])

    def _pomdp(self, team: list[Choices], agent: int) -> Pomdp:
        rules, decisions = [own.rules() for own in team], self._stage_of.tolist()
        folder = Folder(self._world, rules, agent, _MOST_FOLDED / len(decisions))
        pomdp = Pomdp.of(list(folder.stages(decisions)))
        entries = pomdp.probability.size + pomdp.reward.size * self._world.observations[agent] / 10
        self.work += 1000 + 100 * len(decisions) + entries * (1 + team[agent].memory) / 15
        return pomdp
