"""A whole team's rules while a job changes them, with what they reach on each criterion.

The parts are independent, so each criterion is linear in the features of any one part. The *slopes*
of that linear function are the whole effect of the other parts on it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats
from planners.parts import feedback
from planners.parts.problem import PartsProblem
from planners.parts.products import PartialProducts
from planners.runtime.budget import Budget
from planners.tabular.responses.folding import Unfinished

_SETTLING = 2  # rounds in which the stand-ins follow the parts, and the parts the stand-ins
_ROUNDING = 1e-13  # as a share of a slope


class PartsPlan(NamedTuple):
    """A snapshot of a team. Rules are never changed in place, so equal ones may be one object."""

    rules: tuple[AgentRules, ...]  # of the agents, and then of any stand-ins
    features: tuple[Floats, ...]  # for each part, `[feature, decision]`
    levels: Floats  # [criteria]


class WorkingTeam:
    """A team whose changes are cheap, and cheapest if they follow the order of the parts.

    Args:
        plan: A plan with these same rules, whose features then need not be computed again.

    Attributes:
        features: `[features of all parts, decision]` under the present rules.
    """

    def __init__(
        self,
        problem: PartsProblem,
        rules: Sequence[AgentRules],
        budget: Budget,
        plan: PartsPlan | None = None,
    ) -> None:
        self.problem = problem
        self.rules = list(rules)
        self.budget = budget
        self.features = np.empty((problem.width, problem.timing.decisions))
        # Features by the ids of a part's tables and rules. Holding the rules keeps their ids taken.
        self._known: dict[tuple[int, ...], tuple[Floats, list[AgentRules]]] = {}
        for number, features in enumerate(plan.features if plan else ()):
            part_rules = self.rules_in(number)
            self._known[self._key(number, part_rules)] = (features, part_rules)
        self._stand_in_rules: dict[bytes, AgentRules] = {}  # by the bytes of their probabilities
        self._local_levels = np.empty((len(problem.parts), problem.criteria))
        self._products = [
            PartialProducts(coupling.automaton, coupling.columns, self.features, budget)
            for coupling in problem.couplings
        ]
        self._criterion_of = np.array(
            [coupling.criterion for coupling in problem.couplings], np.int64
        )
        self._paid = np.zeros(len(problem.couplings))  # the total of each coupling
        self._stale: set[int] = set()  # the couplings whose totals are out of date
        for number in range(len(problem.parts)):
            self._refresh(number)

    def rules_in(self, number: int) -> list[AgentRules]:
        """The rules of the agents of part `number`."""
        return [self.rules[agent] for agent in self.problem.parts[number].agents]

    def change(self, new_rules: Mapping[int, AgentRules]) -> dict[int, AgentRules]:
        """Give these agents, and all who share with them, new rules. Returns the old ones."""
        problem = self.problem
        old_rules = {agent: self.rules[agent] for agent in new_rules}
        changed_parts: set[int] = set()
        for agent, rules in new_rules.items():
            is_stand_in = agent >= problem.num_agents
            for member in [agent] if is_stand_in else problem.sharers[agent]:
                if self.rules[member] is not rules:
                    self.rules[member] = rules
                    changed_parts.update(number for number, _ in problem.places[member])
        try:
            for number in changed_parts:
                self._refresh(number)
        except Unfinished:  # the part's agents have too many combinations of memory
            self.change(old_rules)
            raise
        return old_rules

    def settle(self) -> None:
        """Give each stand-in the distribution that the other parts now bring about."""
        for count in self.problem.counts:
            added = feedback.added_by_others(count, self.features)[:, : self.problem.timing.stages]
            self.budget.spent += 200 + added.size / 20
            for agent, chances in zip(count.stand_ins.values(), added, strict=True):
                key = chances.tobytes()
                if key not in self._stand_in_rules:
                    table = np.repeat(chances[:, None, None, :, None], 2, axis=1)
                    self._stand_in_rules[key] = AgentRules.from_table(table)
                self.change({agent: self._stand_in_rules[key]})

    def levels(self) -> Floats:
        """What the team reaches on each criterion."""
        while self._stale:
            coupling = self._stale.pop()
            self._paid[coupling] = self._products[coupling].paid() @ self.problem.weights
        shared = np.bincount(self._criterion_of, self._paid, self.problem.criteria)
        return self._local_levels.sum(axis=0) + shared

    def slopes(self, number: int) -> Floats:
        """`[criterion, feature, decision]`, the slopes of the couplings that read part `number`.

        The probabilities of a step's symbols add up to 1, so a constant may be taken off their
        slopes. Each is counted from the best, which makes it negative just where it does harm.
        """
        part = self.problem.parts[number]
        slopes = np.zeros((self.problem.criteria, *self.features[part.span].shape))
        for coupling, step in part.steps:
            criterion, columns, _ = self.problem.couplings[coupling]
            by_symbol = self._products[coupling].slopes(step)
            losses = by_symbol - by_symbol.max(axis=0)
            is_real = losses < -_ROUNDING * np.abs(by_symbol)
            first = columns[step] - part.span.start
            slopes[criterion, first : first + len(by_symbol)] += losses * is_real
        return slopes

    def features_under(self, number: int, part_rules: list[AgentRules]) -> Floats:
        """`[feature, decision]`, if the agents of part `number` had these rules."""
        key = self._key(number, part_rules)
        if key not in self._known:
            features, work = self.problem.parts[number].tables.mean_features(part_rules)
            self._known[key] = (features, part_rules)
            self.budget.spent += work
        return self._known[key][0]

    def snapshot(self) -> PartsPlan:
        """The team as it is now, once its stand-ins have settled."""
        for _ in range(_SETTLING):
            self.settle()
        numbers = range(len(self.problem.parts))
        features = tuple(self.features_under(number, self.rules_in(number)) for number in numbers)
        return PartsPlan(tuple(self.rules), features, self.levels())

    def _key(self, number: int, part_rules: list[AgentRules]) -> tuple[int, ...]:
        return id(self.problem.parts[number].tables), *map(id, part_rules)

    def _refresh(self, number: int) -> None:
        """Bring a part's features up to date, and mark all that depends on them."""
        part = self.problem.parts[number]
        features = self.features_under(number, self.rules_in(number))
        self.features[part.span] = features
        self._local_levels[number] = part.tables.local_gains @ (features @ self.problem.weights)
        self.budget.spent += 8
        for coupling, step in part.steps:
            self._products[coupling].forget(step)
            self._stale.add(coupling)
