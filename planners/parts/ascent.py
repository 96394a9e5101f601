"""The main job of the search on parts: disturb a plan, and let the agents respond until none gains.

This is coordinate ascent on the team's priced value, adapted to large teams of alike agents. A
*class* is a set of agents that are alike and have the same rules, so one response serves them all.
But that response assumes that the others keep their rules, and if the whole class took it they
might overshoot. So the job has three nested loops:

- `Climber.ascend` takes rounds until they gain little.
- `Climber.take_round` computes one response for each class.
- `Climber._respond_with` gives the response to 1, 2, 4, ... agents, and keeps the number at which
  the team's value is highest. That may be none, so a round never loses more than rounding.
"""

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
from planners.parts.pricing import TIE, Prices, Worth
from planners.parts.problem import PartsProblem
from planners.parts.responding import Distortion, most_memory, respond
from planners.parts.team import PartsPlan, WorkingTeam
from planners.runtime.budget import Budget
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Unfinished
from planners.tradeoffs import mixing

JOB_OVERHEAD = 1e3  # the work that any job counts for

_MEMORY_PRICE = 1e-5  # what one more memory state must gain, as a share of an agent's value
_SMALL_GAIN = 3e-5  # of a round, as a share of the value; no further round follows it
# A climb ends if this many more rounds like its last would still leave it behind its base. Each
# climb draws its number, since one from new common dates gains slowly for a long time.
_CATCHING_UP = (4, 16, 64)
_MOST_CLIMB_WORK = 3e6  # after which no further round begins
_ENTRIES_PER_BELIEF = 5000
_MOST_DRAWN_MEMORY = 64  # of a shared controller that draws one of several at the start
_FEW_CLASSES = 16  # more respond in the order of their parts, which costs less

_Change = dict[int, AgentRules]  # by agent


class PartsOrder(NamedTuple):
    """What a job is to do."""

    base: PartsPlan
    prices: Prices
    beliefs: int  # the most at one stage of a response
    seed: int


class PartsFinding(NamedTuple):
    """What a job found."""

    plan: PartsPlan
    work: float
    proven: frozenset[int] = frozenset()  # parts with the best rules, if the problem is separable
    has_converged: bool = True  # whether another round would gain little
    is_exact: bool = False  # whether no response left a belief out


Disturbance = Callable[["Climber"], Collection[int]]  # returns the agents that respond last


def climb(
    stop: Ints, problem: PartsProblem, order: PartsOrder, disturb: Disturbance | None
) -> PartsFinding:
    """The job. If it is stopped, it returns the team as far as it got."""
    climber = Climber(stop, problem, order)
    has_converged = False
    with contextlib.suppress(Unfinished):
        disturbed = () if disturb is None else set(disturb(climber))
        climber.team.settle()
        has_converged = climber.ascend(disturbed)
    plan = climber.team.snapshot()
    work = climber.budget.spent + JOB_OVERHEAD
    return PartsFinding(plan, work, frozenset(climber.proven), has_converged, climber.is_exact)


class Climber:
    """A team that takes responses in turn.

    Attributes:
        proven: The parts whose only agent has been given an exact best response, or had one.
        is_exact: Whether every response in the rounds so far was exact.
    """

    def __init__(self, stop: Ints, problem: PartsProblem, order: PartsOrder) -> None:
        self.problem = problem
        self.order = order
        self.rng = np.random.default_rng(order.seed)
        self.budget = Budget(None)
        self.team = WorkingTeam(problem, order.base.rules, self.budget, order.base)
        self.proven: set[int] = set()
        self.is_exact = True
        self._stop = stop
        entries = _ENTRIES_PER_BELIEF * order.beliefs
        self._effort = staged.Effort(self.budget, stop, entries, self.rng, order.beliefs)

    def worth(self) -> Worth:
        """The team's present worth, at the job's prices."""
        return self.order.prices.worth(self.team.levels())

    def response(self, agent: int, distort: Distortion | None = None) -> AgentRules:
        """The agent's best rules, if the effect of the other parts is distorted in this way."""
        rules, _ = respond(self.team, agent, self.order.prices, self._effort, distort)
        return rules

    def classes(self) -> list[list[int]]:
        """The classes, in a random order. A group that shares its rules is one, as its leader."""
        problem = self.problem
        members_of = defaultdict[object, list[int]](list)
        for agent in problem.leaders:
            if len(problem.sharers[agent]) == 1:
                members_of[problem.colours[agent], id(self.team.rules[agent])].append(agent)
            else:
                members_of[agent].append(agent)
        classes = list(members_of.values())
        order = np.roll(np.arange(len(classes)), self.rng.integers(len(classes)))
        if len(classes) <= _FEW_CLASSES:
            order = self.rng.permutation(order)
        return [self.rng.permutation(classes[index]).tolist() for index in order]

    def ascend(self, last: Collection[int] = ()) -> bool:
        """Take rounds until they gain little. Returns False if it gives up before that.

        In the first round, the agents in `last` respond after the others. They have just been
        disturbed, and would otherwise only change back.
        """
        prices = self.order.prices
        base_worth = prices.worth(self.order.base.levels)
        # Under a risk, a response depends on the agent's own rules too.
        problem = self.problem
        needs_one_round = problem.is_separable and problem.has_lone_agents and not problem.risk
        rounds_ahead = self.rng.choice(_CATCHING_UP)
        while True:
            before = self.worth()
            self.take_round(last)
            last = ()
            after = self.worth()
            gain = after.value - before.value if after.safety == before.safety else math.inf
            if gain <= _SMALL_GAIN * prices.size(after.value) or needs_one_round:
                return True
            forecast = Worth(after.safety, after.value + rounds_ahead * gain)
            if forecast < base_worth or self.budget.spent > _MOST_CLIMB_WORK:
                return False

    def take_round(self, last: Collection[int] = ()) -> None:
        """Let each class respond once. Those with an agent in `last` wait for the others."""
        first_rules = list(self.team.rules)
        classes = self.classes()
        classes.sort(key=lambda members: any(agent in last for agent in members))
        for members in classes:
            if self._stop[0]:
                raise Unfinished
            # Some may have taken the response of an earlier class.
            unchanged = [agent for agent in members if self.team.rules[agent] is first_rules[agent]]
            if unchanged:
                with contextlib.suppress(Unfinished):
                    self._respond_with(unchanged)

    def _respond_with(self, members: list[int]) -> None:
        """Try one member's response on ever more alike agents, and keep the best number."""
        team = self.team
        agent = members[0]
        before = self.worth()
        rules, is_exact = respond(team, agent, self.order.prices, self._effort)
        self.is_exact &= is_exact

        added_memory = rules.memory - team.rules[agent].memory
        least_gain = self._least_gain(before.value, added_memory, is_exact)
        to_beat = Worth(before.safety, before.value + least_gain)
        undo = self._keep_best(self._trials(members, rules), to_beat)
        if undo:  # in a surrogate, the gain may vanish once the stand-ins follow the change
            team.settle()
            tie = TIE * abs(before.value)
            if self.worth() < Worth(before.safety, before.value - 2 * tie):
                team.change(undo)
                team.settle()

        if is_exact:
            for member in members:
                number = self.problem.first_part(member)
                has_best_rules = not undo or member in undo
                if has_best_rules and len(self.problem.parts[number].agents) == 1:
                    self.proven.add(number)

    def _least_gain(self, value: float, added_memory: int, is_exact: bool) -> float:
        """What a response must gain. A smaller one wins a tie, and an inexact larger one pays."""
        tie = TIE * abs(value)
        if added_memory < 0:
            return -tie
        if is_exact:
            return tie
        price = _MEMORY_PRICE * self.order.prices.size(value) / self.problem.num_agents
        return tie + price * added_memory

    def _keep_best(self, changes: Iterable[_Change], to_beat: Worth) -> _Change:
        """Make changes on top of each other, and go back to the best. Returns what undoes it."""
        undo: _Change = {}
        made: _Change = {}
        best: _Change = {}
        previous = self.worth()
        losses_in_a_row = 0
        try:
            for change in changes:
                undo = self.team.change(change) | undo
                made = made | change
                worth = self.worth()
                if worth > to_beat:
                    to_beat = worth
                    best = made
                losses_in_a_row = losses_in_a_row + 1 if worth < previous else 0
                previous = worth
                if losses_in_a_row > 1 and len(made) > 1:  # too many agents have switched
                    break
        finally:
            self.team.change(undo | best)
        return {agent: undo[agent] for agent in best}

    def _trials(self, members: list[int], rules: AgentRules) -> Iterator[_Change]:
        """Changes that give `rules` to ever more agents: the members, and then others like them.

        The caller makes each change before it asks for the next.
        """
        problem = self.problem
        agent = members[0]
        if len(problem.sharers[agent]) > 1:
            yield from ({agent: mixture} for mixture in self._mixtures(agent, rules))
            return
        alike = problem.alike[problem.colours[agent]]
        after_agent = bisect.bisect(alike, agent)
        in_class = set(members)
        rotated = alike[after_agent:] + alike[:after_agent]
        queue = itertools.chain(members, (other for other in rotated if other not in in_class))
        powers_of_two = (2**power for power in range(len(alike).bit_length()))
        switched = 0
        before = self.worth()
        for count in sorted({len(members), len(alike), *powers_of_two}):
            # Agents with other rules are tried only while that gains, to keep a round linear.
            if count > len(members) and self.worth() <= before:
                return
            before = self.worth()
            yield dict.fromkeys(itertools.islice(queue, count - switched), rules)
            switched = count

    def _mixtures(self, agent: int, rules: AgentRules) -> Iterator[AgentRules]:
        """The response, and then mixtures of the present rules with ever less of it.

        Agents that share their rules can take different roles only by randomising.
        """
        problem = self.problem
        old_rules = self.team.rules[agent]
        room = min(most_memory(problem, agent), _MOST_DRAWN_MEMORY)
        can_remember_a_draw = not problem.shape.period and old_rules.memory + rules.memory <= room
        yield rules
        if problem.shape.deterministic:
            return
        for halvings in range(len(problem.sharers[agent]).bit_length() + 2):
            share = self.rng.uniform(0.4, 0.8) / 2**halvings
            yield mixing.blended([old_rules, rules], [1 - share, share])
            if can_remember_a_draw:
                yield mixing.drawn_once([old_rules, rules], np.array([1 - share, share]))
