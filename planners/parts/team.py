"""A whole team's rules while a job changes them, with what they reach on each criterion.

Each criterion is linear in any one part's features. The *slopes* of that line are the whole effect
of the other parts on it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.parts import feedback
from planners.parts.problem import Coupling, Problem, constant_rules
from planners.runtime.budget import Budget
from planners.runtime.compiling import inlined, kernel
from planners.tabular.responses.folding import Unfinished

_SETTLING = 2  # rounds in which the stand-ins follow the parts, and the parts the stand-ins

_Known = dict[tuple[int, ...], tuple[Floats, list[AgentRules]]]  # the rules keep their ids in use


class Plan(NamedTuple):
    """A team at rest. Rules are never changed in place, and equal ones are often one object."""

    rules: tuple[AgentRules, ...]
    features: tuple[Floats, ...]  # for each part, `[feature, decision]`
    levels: Floats  # [criteria]


class Team:
    """Changes are cheap, and cheapest if they follow the order of the parts."""

    def __init__(
        self,
        problem: Problem,
        rules: Sequence[AgentRules],
        budget: Budget,
        plan: Plan | None = None,
    ) -> None:
        self.problem, self.rules, self.budget = problem, list(rules), budget
        self._known: _Known = {}
        self._stand_ins: dict[bytes, AgentRules] = {}
        for number, features in enumerate(plan.features if plan else ()):
            team = self.rules_in(number)
            self._known[id(problem.parts[number].tables), *map(id, team)] = (features, team)
        self.features = np.empty((problem.width, problem.timing.decisions))
        self._alone = np.empty((len(problem.parts), problem.criteria))
        self._products = [_Product(own, self.features, budget) for own in problem.couplings]
        self._paid, self._stale = np.zeros(len(self._products)), set[int]()
        self._criterion_of = np.array([own.criterion for own in problem.couplings], np.int64)
        for number in range(len(problem.parts)):
            self._refresh(number)

    def rules_in(self, part: int) -> list[AgentRules]:
        """The rules of a part's agents."""
        return [self.rules[agent] for agent in self.problem.parts[part].agents]

    def change(self, rules: Mapping[int, AgentRules]) -> dict[int, AgentRules]:
        """Give these agents, and all who share with them, new rules. Returns the old ones."""
        problem, old, parts = (
            self.problem,
            {agent: self.rules[agent] for agent in rules},
            set[int](),
        )
        for agent, own in rules.items():
            for member in problem.sharers[agent] if agent < problem.num_agents else [agent]:
                if self.rules[member] is not own:
                    self.rules[member] = own
                    parts.update(number for number, _ in problem.places[member])
        try:
            for number in parts:
                self._refresh(number)
        except Unfinished:  # the part's agents have too many combinations of memory
            self.change(old)
            raise
        return old

    def settle(self) -> None:
        """Give each stand-in the distribution that the other parts now bring about."""
        for count in self.problem.counts:
            found = feedback.others(count, self.features)[:, : self.problem.timing.stages]
            self.budget.spent += 200 + found.size / 20
            for agent, chances in zip(count.stand_ins.values(), found, strict=True):
                if (key := chances.tobytes()) not in self._stand_ins:
                    table = np.repeat(chances[:, None, None, :, None], 2, axis=1)
                    self._stand_ins[key] = AgentRules.from_table(table)
                self.change({agent: self._stand_ins[key]})

    def leave_out_stand_ins(self) -> None:
        """Until it settles again, let each part act as if the others added nothing to a count."""
        for count in self.problem.counts:
            nobody = constant_rules(self.problem.timing.stages, 2, count.values, 0)
            self.change(dict.fromkeys(count.stand_ins.values(), nobody))

    def levels(self) -> Floats:
        """What the team reaches on each criterion."""
        while self._stale:
            number = self._stale.pop()
            self._paid[number] = self._products[number].paid() @ self.problem.weights
        shared = np.bincount(self._criterion_of, self._paid, self.problem.criteria)
        return self._alone.sum(axis=0) + shared

    def slopes(self, number: int) -> Floats:
        """`[criterion, feature, decision]`, the slopes of the terms that part `number` shares.

        The probabilities of a term's symbols add up to 1, so each counts from the best of them.
        """
        problem, part = self.problem, self.problem.parts[number]
        slopes = np.zeros((problem.criteria, *self.features[part.span].shape))
        for coupling, step in part.steps:
            criterion, columns, _ = problem.couplings[coupling]
            own, first = self._products[coupling].slopes(step), columns[step] - part.span.start
            losses = own - own.max(axis=0)
            slopes[criterion, first : first + len(own)] += losses * (losses < -1e-13 * np.abs(own))
        return slopes

    def features_under(self, number: int, team: list[AgentRules]) -> Floats:
        """`[feature, decision]`, if the agents of part `number` had these rules."""
        tables = self.problem.parts[number].tables
        if (key := (id(tables), *map(id, team))) not in self._known:
            features, work = tables.mean_features(team)
            self._known[key], self.budget.spent = (features, team), self.budget.spent + work
        return self._known[key][0]

    def plan(self) -> Plan:
        """The team as it is now."""
        for _ in range(_SETTLING):
            self.settle()
        parts = range(len(self.problem.parts))
        features = tuple(self.features_under(own, self.rules_in(own)) for own in parts)
        return Plan(tuple(self.rules), features, self.levels())

    def _refresh(self, number: int) -> None:
        part, features = (
            self.problem.parts[number],
            self.features_under(number, self.rules_in(number)),
        )
        self.features[part.span] = features
        self._alone[number] = part.tables.own @ (features @ self.problem.weights)
        self.budget.spent += 8
        for coupling, step in part.steps:
            self._products[coupling].forget(step)
            self._stale.add(coupling)


class _Product:
    """The products along an automaton from both ends, which are kept as far as they still hold."""

    def __init__(self, coupling: Coupling, features: Floats, budget: Budget) -> None:
        spans, states, *entries, amount = coupling.automaton
        self._starts, self._budget = np.append(0, states.cumsum()), budget
        self._forward, self._backward = np.empty((2, self._starts[-1], features.shape[1]))
        self._forward[0], self._backward[self._starts[-2] :] = 1, amount[:, None]
        self._known_to, self._known_from = 0, len(spans)
        self._spans, self._symbol = spans, entries[1]
        self._arrays = (features, coupling.columns, spans, self._starts, *entries)

    def forget(self, step: int) -> None:
        self._known_to = min(self._known_to, step)
        self._known_from = max(self._known_from, step + 1)

    def paid(self) -> Floats:
        """What the term pays at each decision."""
        self._extend(meeting := self._known_from, meeting)
        states = slice(*self._starts[meeting : meeting + 2])
        return (self._forward[states] * self._backward[states]).sum(axis=0)

    def slopes(self, step: int) -> Floats:
        """`[symbol, decision]`, what the term pays if that step reads that symbol."""
        self._extend(step, step + 1)
        symbols = self._symbol[slice(*self._spans[step])].max() + 1
        return _slopes(*self._arrays[2:], self._forward, self._backward, step, symbols)

    def _extend(self, to: int, back_to: int) -> None:
        ends = (self._known_to, to, self._known_from, back_to)
        self._budget.spent += (
            10 + _extend(*self._arrays, self._forward, self._backward, *ends) / 2000
        )
        self._known_to, self._known_from = max(self._known_to, to), min(self._known_from, back_to)


@kernel
def _extend(
    features: Floats,
    columns: Ints,
    spans: Ints,
    starts: Ints,
    source: Ints,
    symbol: Ints,
    target: Ints,
    weight: Floats,
    forward: Floats,
    backward: Floats,
    known_to: int,
    to: int,
    known_from: int,
    back_to: int,
) -> int:
    """Returns the number of products that it took."""
    entries = 0
    for k in range(known_to, to):
        forward[starts[k + 1] : starts[k + 2]] = 0
        for e in range(spans[k, 0], spans[k, 1]):
            new, old, x = starts[k + 1] + target[e], starts[k] + source[e], columns[k] + symbol[e]
            _add_product(forward, new, weight[e], forward, old, features, x)
        entries += spans[k, 1] - spans[k, 0]
    for k in range(known_from - 1, back_to - 1, -1):
        backward[starts[k] : starts[k + 1]] = 0
        for e in range(spans[k, 0], spans[k, 1]):
            old, new, x = starts[k + 1] + target[e], starts[k] + source[e], columns[k] + symbol[e]
            _add_product(backward, new, weight[e], backward, old, features, x)
        entries += spans[k, 1] - spans[k, 0]
    return entries * features.shape[1]


@kernel
def _slopes(
    spans: Ints,
    starts: Ints,
    source: Ints,
    symbol: Ints,
    target: Ints,
    weight: Floats,
    forward: Floats,
    backward: Floats,
    k: int,
    symbols: int,
) -> Floats:
    slopes = np.zeros((symbols, forward.shape[1]))
    for e in range(spans[k, 0], spans[k, 1]):
        before, after = starts[k] + source[e], starts[k + 1] + target[e]
        _add_product(slopes, symbol[e], weight[e], forward, before, backward, after)
    return slopes


@inlined
def _add_product(total: Floats, i: int, w: float, x: Floats, j: int, y: Floats, k: int) -> None:
    for t in range(total.shape[1]):
        total[i, t] += w * x[j, t] * y[k, t]
