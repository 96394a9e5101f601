"""The search for a controller that loops, and is judged over a finite horizon.

Annealing needs a discount to plan a loop, so it runs on a model whose episodes last as long on
average. Climbs by responses in turn then fit its plans, and random ones, to the true horizon.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, load
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Ints
from planners.objectives.choice import evaluator_for
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search.moves import Job, Move, Report, Search, Turn, result_of
from planners.tabular.choices import Choices
from planners.tabular.responses import automata, fixed_size
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished
from planners.tabular.responses.pomdp import Pomdp

SearchTables = Callable[[Task, Monitor, float], None]  # the last argument is the most work

_MEMORY_SIZES = (1, 1, 2, 2, 3, 4)  # of new teams, where the memory is free
_FIRST_ANNEALING = 1 / 64  # of the most work; each later one has twice as much
_CLIMB_WORK = 2e5
_MOST_FOLDED = 20_000_000  # entries of all stages
_FROM_THE_BEST = 0.6  # of the climbs that have no new plan to begin from


class _Setting(NamedTuple):
    """What all climbs share."""

    dynamics: Dynamics
    stage_of: Ints  # [decisions], the stage of the controller that makes each
    leaders: tuple[int, ...]


class LoopingSearch(Search):
    """Climbs at the true horizon, beside ever longer runs of `search_discounted`."""

    turns_at_once = 2
    takes_unfinished_jobs = True  # a climb may have ended while the annealing ran

    def __init__(
        self, task: Task, monitor: Monitor, most_work: float, search_discounted: SearchTables
    ) -> None:
        assert task.shape.period is not None
        self.most_work = most_work
        self.patience = most_work / 4
        self._task = task
        self._monitor = monitor
        self._period = task.shape.period
        self._rng = generator(task.seed, Stream.PLANNER, 4)

        self._search_discounted = search_discounted
        self._annealing_work = _FIRST_ANNEALING * most_work

        dynamics = Dynamics.of(task.model, task.scale.centre, task.objective.risk)
        stage_of = np.arange(int(task.horizon)) % self._period
        self._setting = _Setting(dynamics, stage_of, task.leaders)
        self._unclimbed = [] if task.initial is None else [task.initial]
        self._best_climb = -math.inf
        self._can_climb = True

    def moves(self) -> Iterator[Move]:
        if self._can_climb:
            yield Move("cycle climb", self._climb)
        yield Move("discounted cycle", self._plan_discounted, work=_CLIMB_WORK / 2)

    @property
    def has_plan(self) -> bool:
        return self._monitor.best is not None

    def _plan_discounted(self) -> Report:
        """Plan as if each stage were the last with probability 1 over the horizon."""
        task = self._task
        monitor = self._monitor
        model = load(task.model, task.model.discount * (1 - 1 / max(task.horizon, 2)))
        discounted = dataclasses.replace(
            task, given_model=model, horizon=math.inf, seed=self._seed(), initial=None
        )
        inner = monitor.nested(
            None, lambda found: self._offer(found.controller), evaluator_for(discounted)
        )
        before = monitor.best
        began_at = monitor.tally.work
        self._search_discounted(discounted, inner, self._annealing_work)
        if inner.best is not None:
            self._unclimbed.append(inner.best.controller)
        work = max(self._annealing_work, monitor.tally.work - began_at)
        self._annealing_work = min(2 * self._annealing_work, self.most_work)
        return Report(0.0, monitor.best is not before, inner_work=work)

    def _climb(self) -> Turn:
        before = self._monitor.best
        job = Job(climb, self._setting, (self._first_team(), self._seed()), 50 * _MOST_FOLDED)
        team, value, work = yield from result_of(job)
        if value == -math.inf:
            # The teammates have too many combinations of memory. Only a smaller team may do.
            least_memory = min(self._task.shape.memory or [1])
            self._can_climb = max(choices.memory for choices in team) > least_memory
        elif value > self._best_climb:
            self._best_climb = value
            self._offer(Controller([choices.rules() for choices in team], 0))
        return Report(work, self._monitor.best is not before)

    def _first_team(self) -> list[Choices]:
        """Where a climb begins: at a plan that has had none, at the best, or at random."""
        task = self._task
        best = self._monitor.best
        if self._unclimbed:
            return list(map(Choices.of, rules_of(self._unclimbed.pop())))
        if best is not None and self._rng.random() < _FROM_THE_BEST:
            return list(map(Choices.of, rules_of(best.controller)))
        memory = task.shape.memory or [int(self._rng.choice(_MEMORY_SIZES))] * len(task.leaders)
        dynamics = self._setting.dynamics
        return automata.random_team(
            dynamics.actions, dynamics.observations, memory, self._period, self._rng
        )

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _offer(self, found: Controller) -> None:
        self._monitor.offer(self._task.controller(rules_of(found), 0), self._monitor.tally.jobs)


def climb(
    stop: Ints, setting: _Setting, team: list[Choices], seed: int
) -> tuple[list[Choices], float, float]:
    """The job: climb, change some rows, and climb again. Returns a team, its value and the work."""
    rng = np.random.default_rng(seed)
    climber = _CycleClimber(stop, setting, rng)
    value = -math.inf
    with contextlib.suppress(Unfinished):
        team, value = climber.ascended([team[leader] for leader in setting.leaders], 0)
        while climber.work < _CLIMB_WORK and not stop[0]:
            agent = int(rng.integers(len(team)))
            changed = climber.replaced(team, agent, automata.kicked(team[agent], rng))
            # The others answer first, or the agent would only undo the change.
            reached, reached_value = climber.ascended(changed, agent + 1)
            if reached_value >= value:
                team, value = reached, reached_value
    return team, value, max(climber.work, _CLIMB_WORK)


class _CycleClimber:
    """Takes responses that keep an agent's period and memory, and counts their `work`."""

    def __init__(self, stop: Ints, setting: _Setting, rng: np.random.Generator) -> None:
        self.work = 0.0
        self._stop = stop
        self._rng = rng
        self._dynamics, self._stage_of, self._leaders = setting
        # Under a risk, the utilities already hold the discount.
        discount = 1.0 if self._dynamics.risk else self._dynamics.discount
        self._weights = discount ** np.arange(self._stage_of.size, dtype=float)

    def replaced(self, team: list[Choices], agent: int, choices: Choices) -> list[Choices]:
        """The team in which the agent, and all who share with it, have these choices."""
        pairs = zip(team, self._leaders, strict=True)
        return [choices if leader == self._leaders[agent] else old for old, leader in pairs]

    def ascended(self, team: list[Choices], agent: int) -> tuple[list[Choices], float]:
        """Take responses in turn, from `agent` on, until none gains."""
        value = -math.inf
        idle = 0
        while idle < len(team) and not self._stop[0]:
            agent %= len(team)
            choices, new_value = self._response(team, agent)
            changed = self.replaced(team, agent, choices)
            if self._leaders.count(self._leaders[agent]) > 1:
                # The response took the rest of its group as fixed, so it may lose once all copy it.
                if value == -math.inf:
                    value = self._value(team)
                new_value = self._value(changed)
            idle = 0 if new_value - 1e-12 * abs(new_value) > value else idle + 1
            if new_value >= value:
                team, value = changed, new_value
            agent += 1
        return team, value

    def _response(self, team: list[Choices], agent: int) -> tuple[Choices, float]:
        pomdp = self._pomdp(team, agent)
        return fixed_size.improved(pomdp, team[agent], self._stage_of, self._weights, self._rng)

    def _value(self, team: list[Choices]) -> float:
        pomdp = self._pomdp(team, 0)
        taken = fixed_size.occupancy(pomdp, team[0].rules(), self._stage_of)
        return float((taken * pomdp.reward[1:]).sum(axis=1) @ self._weights[pomdp.decision_of_key])

    def _pomdp(self, team: list[Choices], agent: int) -> Pomdp:
        """The agent's problem among its fixed teammates."""
        rules = [choices.rules() for choices in team]
        decisions = self._stage_of.tolist()
        folder = Folder(self._dynamics, rules, agent, _MOST_FOLDED / len(decisions))
        pomdp = Pomdp.of(list(folder.stages(decisions)))
        observations = self._dynamics.observations[agent]
        entries = pomdp.probability.size + pomdp.reward.size * observations / 10
        self.work += 1000 + 100 * len(decisions) + entries * (1 + team[agent].memory) / 15
        return pomdp
