"""The simplest controllers. They have no memory, and at most four rules for each class of agents.

A *rule* gives an action for each observation. An agent follows its usual rule, but for one stage in
each period, at which another rule is due. That covers stationary rules, neighbours that alternate,
and "inspect every three months". The last stages before a finite horizon may have other rules,
since saving and upkeep no longer pay there.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import frozen
from planners.runtime.task import Task
from planners.simple_rules.likeness import Likeness

Rule = tuple[int, ...]  # an action for each observation, and last that for `start`


class Occasion(enum.IntEnum):
    """When a rule applies."""

    USUAL = 0
    DUE = 1
    USUAL_AT_END = 2
    DUE_AT_END = 3


class Rulebook(NamedTuple):
    """The rule for each `Occasion`. Where there is none, that of a plainer occasion applies."""

    usual: Rule
    due: Rule | None = None
    usual_at_end: Rule | None = None
    due_at_end: Rule | None = None

    def applying(self) -> tuple[Rule, Rule, Rule, Rule]:
        """The rule that applies on each occasion."""
        due = self.due or self.usual
        return self.usual, due, self.usual_at_end or self.usual, self.due_at_end or due


class Timetable(NamedTuple):
    """The occasion of each stage."""

    period: int = 1  # with 1, nothing is ever due
    date: int = 0  # the first stage at which a rule is due
    in_turns: bool = False  # whether agents have different dates
    ending: int = 0  # the number of stages that count as the end


class Routine(NamedTuple):
    """A simple controller for the whole team."""

    timetable: Timetable
    rulebooks: tuple[Rulebook, ...]  # for each class of agents

    def with_rule(self, classes: Sequence[int], occasion: Occasion, rule: Rule) -> "Routine":
        """The routine in which these classes have this rule."""
        rulebooks = list(self.rulebooks)
        for agent_class in classes:
            rulebooks[agent_class] = rulebooks[agent_class]._replace(
                **{Rulebook._fields[occasion]: rule}
            )
        return Routine(self.timetable, tuple(rulebooks))

    def retimed(self, timetable: Timetable) -> "Routine":
        """The same rules on another timetable."""
        return Routine(timetable, self.rulebooks)


class Routines:
    """The routines that fit a task, and the controllers that they stand for.

    Attributes:
        may_end: Whether the controller has a stage for each decision, and so can tell the end.
    """

    def __init__(self, task: Task, likeness: Likeness) -> None:
        self.likeness = likeness
        self.may_end = task.horizon < math.inf and task.shape.period is None
        self._task = task
        self._turns = functools.cache(likeness.turns)
        self._agent_rules = functools.lru_cache(256)(self._new_agent_rules)
        # Any agent of a kind can stand for it, so that equal rules become one object.
        self._example_of = {
            agent_class: likeness.examples[classes[0]]
            for classes in likeness.kinds
            for agent_class in classes
        }

    def action_count(self, agent_class: int) -> int:
        """The number of actions that the agents of a class have."""
        return len(self._task.given_model.actions[self._example_of[agent_class]])

    def constant(self, action: int) -> Routine:
        """Every agent repeats this action, or its last one if it has fewer."""
        observations = self._task.given_model.observations
        rules = (
            (min(action, self.action_count(agent_class) - 1),) * (len(observations[agent]) + 1)
            for agent_class, agent in enumerate(self.likeness.examples)
        )
        return Routine(Timetable(), tuple(map(Rulebook, rules)))

    def allows(self, period: int) -> bool:
        """Whether the controller has room for a timetable with this period."""
        fixed_period = self._task.shape.period
        return 1 < period <= self._task.horizon and not (fixed_period and fixed_period % period)

    def team(self, routine: Routine) -> list[AgentRules]:
        """Each agent's rules, within the masks. Agents that act alike get one object."""
        timetable = routine.timetable
        class_of = self.likeness.class_of
        turns = self._turns(timetable.period) if timetable.in_turns else np.zeros_like(class_of)
        places = list(zip(class_of.tolist(), turns.tolist(), strict=True))
        made = {
            (agent_class, turn): self._agent_rules(
                self._example_of[agent_class], routine.rulebooks[agent_class], timetable, turn
            )
            for agent_class, turn in dict.fromkeys(places)
        }
        return [made[place] for place in places]

    def controller(self, routine: Routine) -> Controller:
        """The routine in the shape that the task asks for."""
        return self._task.controller(self.team(routine), None if self.may_end else 0)

    def _new_agent_rules(
        self, agent: int, rulebook: Rulebook, timetable: Timetable, turn: int
    ) -> AgentRules:
        task = self._task
        model = task.given_model
        count = int(task.horizon) if self.may_end else task.shape.period or timetable.period
        stages = np.arange(count)
        is_due = ((stages - timetable.date - turn) % timetable.period == 0) & (timetable.period > 1)
        is_end = stages >= count - timetable.ending
        actions = np.array(rulebook.applying())[is_due + 2 * is_end]  # [stage, observation]
        if model.allowed is not None:
            actions = stand_ins(model.allowed[agent])[np.arange(actions.shape[1]), actions]
        # The rules are valid as they are made, and checking them would take longer than a trial.
        return AgentRules(
            stages=count,
            observations=actions.shape[1] - 1,
            memory=1,
            actions=len(model.actions[agent]),
            row_start=frozen(np.arange(actions.size + 1), np.int64),
            action=frozen(actions.ravel(), np.int64),
            next_memory=frozen(np.zeros(actions.size), np.int64),
            probability=frozen(np.ones(actions.size), np.float64),
        )
