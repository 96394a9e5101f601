"""The standard that `simplify` holds controllers to, and the best of them so far."""

import math
from collections.abc import Hashable

from decpomdp_envs import Controller
from decpomdp_envs.accessors import described, outcomes_of, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.loading import as_tabular
from decpomdp_envs.model.protocols import action_counts
from planners.inspecting.table import length
from planners.runtime.evaluator import Rank
from planners.runtime.monitor import Keep, Monitor, Ranked
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.solving.reshaping.candidate_shapes import like_agents
from planners.solving.reshaping.kept_objective import is_deterministic
from planners.solving.tidying.tidier import Tidier

_PRICE = 0.1  # as a share of the value
_DECISIONS_OF_A_LOOP = 100  # an infinite horizon takes about as long to evaluate as these


def listing_length(controller: Controller, task: Task) -> int:
    """The number of lines in a controller's listing. Of several models, the longest counts."""
    return max(length(controller, model) for model in task.models)


class Shortest:
    """Keeps the monitor's best controller the shortest of those that reach the floor.

    A deterministic controller beats every stochastic one, if it is no longer than the given one.

    Attributes:
        floor: The rank that a controller must reach.
        price: What exceeding a limit by its own size is taken to cost, as a first guess.
        kinds: For each agent, the first whose rules it could use.
    """

    def __init__(self, task: Task, monitor: Monitor, lose: float) -> None:
        self._task = task
        self._monitor = monitor
        self.tidier = Tidier(task)
        rank, given = self.best
        self.floor = Rank.of(rank.value - lose - monitor.evaluator.rounding(rank.value))
        self.price = _PRICE * abs(self.floor.value) or 1.0
        self.kinds = Shape(shared=like_agents(task.given_model)).leaders(given.num_agents)

        lines = listing_length(given, task)
        monitor.log.note(lose=lose, lines_before=lines, lines=lines)
        self.tidier.tidy_best(monitor)
        if self.best.controller is not given:
            lines = listing_length(self.best.controller, task)
            monitor.log.note(lines=lines)
        # If the given controller breaks a constraint, any that keeps them all is better.
        self._deterministic_lines = lines if rank.is_feasible else math.inf
        may_be_stochastic = not is_deterministic(self.best.controller)
        self._stochastic_lines = self._deterministic_lines if may_be_stochastic else 0

    @property
    def best(self) -> Ranked:
        """The shortest controller so far that reaches the floor, or else the given one."""
        assert self._monitor.best is not None
        return self._monitor.best

    def lines_to_beat(self, deterministic: bool) -> float:
        """The most lines that a controller of that sort may have, to be of any use."""
        return self._deterministic_lines if deterministic else self._stochastic_lines

    def gap(self, rank: Rank) -> float:
        """By how much a rank misses the floor, with any excess over the limits at their price."""
        return max(self.floor.value - rank.value, 0.0) - self.price * rank.feasibility

    def offer(self, controller: Controller, rank: Rank) -> int:
        """Keep the tidy form of a controller that reaches the floor, if it is the best so far.

        Returns the length of its listing.
        """
        tidy = self.tidied(controller)
        tidy = described(tidy, rules=tuple(mapped(AgentRules.trimmed, rules_of(tidy))))
        lines = listing_length(tidy, self._task)
        deterministic = is_deterministic(tidy)
        most_lines = self.lines_to_beat(deterministic)
        is_plainer = deterministic and not is_deterministic(self.best.controller)
        wins_a_draw = is_plainer or rank > self.best.rank
        if lines > most_lines or (lines == most_lines and not wins_a_draw):
            return lines
        if not self._task.method.is_sampled:
            rank = self._monitor.evaluator.rank(tidy)  # tidying may change the rounding
        if rank >= self.floor:
            self._stochastic_lines = 0 if deterministic else lines
            if deterministic:
                self._deterministic_lines = lines
            self._monitor.log.note(lines=lines)
            self._monitor.offer(tidy, keep=Keep.ALWAYS, rank=rank)
        return lines

    def tidied(self, controller: Controller) -> Controller:
        """The tidy form, in which like agents with equal rules share them and are listed once."""
        distinct: dict[Hashable, AgentRules] = {}
        team = rules_of(self.tidier.tidied(controller))
        by_id = {id(rules): rules for rules in team}
        keys = {number: rules.key() for number, rules in by_id.items()}
        shared = tuple(
            distinct.setdefault((kind, keys[id(rules)]), rules)
            for kind, rules in zip(self.kinds, team, strict=True)
        )
        return described(controller, rules=shared)

    def evaluation_work(self, controller: Controller) -> float:
        """About how much work ranking a controller takes, in the units of `Budget`."""
        task = self._task
        if task.method.is_sampled:
            return 3e5 * self._monitor.evaluator.seconds
        decisions = _DECISIONS_OF_A_LOOP if task.horizon == math.inf else task.horizon
        if task.method.has_parts:
            distinct = {id(rules): rules for rules in rules_of(controller)}
            nodes = sum(rules.observations * rules.memory for rules in distinct.values())
            work = 200 + 8 * controller.num_agents + 40 * len(distinct) + decisions * nodes / 20
        else:
            tables = as_tabular(task.given_model)
            branches = outcomes_of(tables).reward.size / math.prod(action_counts(tables))
            a_decision = 70 + branches * math.prod(controller.memory) / 50
            work = (300 + decisions * a_decision) * (1 + len(task.objective.constraints))
        return work * len(task.models)
