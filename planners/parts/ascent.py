"""A job of the search on parts: disturb a plan, and let the agents respond until none gains."""

import bisect
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints
from planners.parts.problem import Problem
from planners.parts.responding import TIE, Distortion, Prices, most_memory, respond
from planners.parts.team import Plan, Team
from planners.runtime.budget import Budget
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Unfinished
from planners.tradeoffs import mixing

_MEMORY_PRICE = 1e-5  # what one more memory state must gain, as a share of an agent's value
_SMALL_GAIN = 3e-5  # of a round, as a share of the value; no further round follows it
# A climb ends if so many more such rounds would leave it behind its base. Each draws its number,
# since one from new common dates gains slowly for long.
_CATCHING_UP = (4, 16, 64)
_MOST_WORK = 3e6  # after which no further round begins
_ENTRIES_A_POINT = 5000
_MOST_DRAWN_MEMORY = 64  # of a shared controller that draws one of several at the start
_FEW_CLASSES = 16  # more respond in the order of their parts, which costs less


_Change = dict[int, AgentRules]  # by agent


class Order(NamedTuple):
    """What a job is to do."""

    base: Plan
    prices: Prices
    points: int  # the most beliefs at one stage of a response
    seed: int


class Found(NamedTuple):
    """What a job found."""

    plan: Plan
    work: float
    proven: frozenset[int] = frozenset()  # parts for which no rules are better, if it is separable
    has_converged: bool = True  # whether another round would gain little
    is_exact: bool = False  # whether no response left a belief out


class Climber:
    """A team that takes responses in turn."""

    def __init__(self, stop: Ints, problem: Problem, order: Order) -> None:
        self.stop, self.order, self.rng = stop, order, np.random.default_rng(order.seed)
        self.problem, self.budget, self.proven = problem, Budget(None), set[int]()
        self.is_exact = True
        self.team = Team(problem, order.base.rules, self.budget, order.base)
        entries = _ENTRIES_A_POINT * order.points
        self._effort = staged.Effort(self.budget, stop, entries, self.rng, order.points)

    def worth(self) -> tuple[float, float]:
        """That of the team, at the job's prices."""
        return self.order.prices.worth(self.team.levels())

    def response(self, agent: int, distort: Distortion | None = None) -> AgentRules:
        """The agent's best rules, if the effect of the other parts is distorted in this way."""
        return respond(self.team, agent, self.order.prices, self._effort, distort)[0]

    def classes(self) -> list[list[int]]:
        """The agents that are alike and have the same rules, in the order in which they respond."""
        found, problem = defaultdict[object, list[int]](list), self.problem
        for agent in problem.leaders:
            is_alone = len(problem.sharers[agent]) == 1
            found[(problem.colours[agent], id(self.team.rules[agent])) if is_alone else agent] += [
                agent
            ]
        listed = list(found.values())
        order = np.roll(np.arange(len(listed)), self.rng.integers(len(listed)))
        order = self.rng.permutation(order) if len(listed) <= _FEW_CLASSES else order
        return [self.rng.permutation(listed[k]).tolist() for k in order]

    def round(self, last: Collection[int] = ()) -> None:
        """Let each class respond once. Those with an agent in `last` wait for the others."""
        began = list(self.team.rules)
        for members in sorted(self.classes(), key=lambda own: any(k in last for k in own)):
            if self.stop[0]:
                raise Unfinished
            if waiting := [own for own in members if self.team.rules[own] is began[own]]:
                with contextlib.suppress(Unfinished):
                    self._answer(waiting)

    def ascend(self, last: Collection[int] = ()) -> bool:
        """Take rounds until they gain little. False if it ends sooner."""
        problem, goal = self.problem, self.order.prices.worth(self.order.base.levels)
        rounds = self.rng.choice(_CATCHING_UP)
        while True:
            before = self.worth()
            self.round(last)
            (kept, value), last = self.worth(), ()
            gain = value - before[1] if kept == before[0] else math.inf
            if gain <= _SMALL_GAIN * self.order.prices.size(value) or (
                problem.is_separable and problem.has_lone_agents
            ):
                return True
            if (kept, value + rounds * gain) < goal or self.budget.spent > _MOST_WORK:
                return False

    def _answer(self, members: list[int]) -> None:
        """Try one member's response on ever more alike agents, and keep the best number."""
        team, agent, start = self.team, members[0], self.worth()
        rules, is_exact = respond(team, agent, self.order.prices, self._effort)
        self.is_exact &= is_exact
        growth, tie = rules.memory - team.rules[agent].memory, TIE * abs(start[1])
        price = _MEMORY_PRICE * self.order.prices.size(start[1]) / self.problem.num_agents
        least_gain = -tie if growth < 0 else tie + price * growth * (not is_exact)
        old = self._keep_best(self._trials(members, rules), (start[0], start[1] + least_gain))
        if old:
            team.settle()
            if self.worth() < (start[0], start[1] - 2 * tie):
                team.change(old)
                team.settle()
        for member in members if is_exact else ():
            (number, _), *_ = self.problem.places[member]
            if len(self.problem.parts[number].agents) == 1 and (not old or member in old):
                self.proven.add(number)

    def _keep_best(self, changes: Iterable[_Change], to_beat: tuple[float, float]) -> _Change:
        """Make changes on top of each other, and go back to the best. Returns what undoes it."""
        old: _Change = {}
        made: _Change = {}
        kept, previous, losses = made, self.worth(), 0
        try:
            for change in changes:
                old, made = self.team.change(change) | old, made | change
                if (worth := self.worth()) > to_beat:
                    to_beat, kept = worth, made
                losses, previous = (losses + 1) * (worth < previous), worth
                if losses > 1 and len(made) > 1:
                    break
        finally:
            self.team.change(old | kept)
        return {agent: old[agent] for agent in kept}

    def _trials(self, members: list[int], rules: AgentRules) -> Iterator[_Change]:
        """Changes, each of which is made on top of those before it."""
        problem, agent = self.problem, members[0]
        if len(problem.sharers[agent]) > 1:
            yield from ({agent: own} for own in self._mixtures(agent, rules))
            return
        alike, own = problem.alike[problem.colours[agent]], set(members)
        first = bisect.bisect(alike, agent)
        others = itertools.filterfalse(own.__contains__, alike[first:] + alike[:first])
        agents, count, before = itertools.chain(members, others), 0, self.worth()
        sizes = {len(members), len(alike), *(2**k for k in range(len(alike).bit_length()))}
        for size in sorted(sizes):
            # Agents with other rules are tried only while that gains, to keep a round linear.
            if size > len(members) and self.worth() <= before:
                return
            before = self.worth()
            yield dict.fromkeys(itertools.islice(agents, size - count), rules)
            count = size

    def _mixtures(self, agent: int, rules: AgentRules) -> Iterator[AgentRules]:
        """Agents that share their rules can only part ways by chance."""
        old, memory = self.team.rules[agent], most_memory(self.team, agent)
        fits = not self.problem.period and old.memory + rules.memory <= min(
            memory, _MOST_DRAWN_MEMORY
        )
        yield rules
        if self.problem.is_deterministic:
            return
        for halvings in range(len(self.problem.sharers[agent]).bit_length() + 2):
            share = self.rng.uniform(0.4, 0.8) / 2**halvings
            yield mixing.blended([old, rules], [1 - share, share])
            if fits:
                yield mixing.drawn_once([old, rules], np.array([1 - share, share]))


Disturbance = Callable[[Climber], Collection[int]]  # returns the agents that respond last


def climb(stop: Ints, problem: Problem, order: Order, disturb: Disturbance | None) -> Found:
    """The job."""
    climber, has_converged = Climber(stop, problem, order), False
    with contextlib.suppress(Unfinished):
        last = () if disturb is None else set(disturb(climber))
        climber.team.settle()
        has_converged = climber.ascend(last)
    plan = climber.team.plan()
    return Found(
        plan, climber.budget.spent + 1e3, frozenset(climber.proven), has_converged, climber.is_exact
    )
