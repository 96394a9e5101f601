"""The job of the search by best responses: the agents answer each other in turn.

Signalling gets stuck where no single agent gains, as when two items share a word and another word
is unused. So ties and unreached rows are decided at random, which lets a sender drift to the unused
word, and one agent is now and then forced to change before the others answer.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.runtime.value_scale import total_weight
from planners.tabular.choices import Choices
from planners.tabular.merging import merged_choices
from planners.tabular.responses import automata, staged
from planners.tabular.responses.folding import Dynamics, Unfinished

_IDLE_ROUNDS = 2  # of all agents' responses without a gain, after which a climb ends
_AUTOMATON_SIZES = (1, 2, 2, 2, 2, 3, 3, 4, 4, 5, 6, 8)  # a flag is the likeliest to be of use
_TIE_ORDERS = 61  # of the actions at one stage, which the beliefs take in turn


class ValuedTeam(NamedTuple):
    """Each agent's choices, and their exact value, counted from the rewards' centre."""

    choices: list[Choices]
    value: float

    @property
    def total_memory(self) -> int:
        """The number of memory states of all agents together."""
        return sum(choices.memory for choices in self.choices)

    def fits(self, memory: tuple[int, ...]) -> bool:
        """Whether no agent has more memory states than this."""
        pairs = zip(self.choices, memory, strict=True)
        return all(choices.memory <= most for choices, most in pairs)


class ClimbOrder(NamedTuple):
    """What a job is to do."""

    base: ValuedTeam | None  # the team to go on from; None means new automata
    stages: int
    memory: tuple[int, ...]  # the most that a returned team may have
    tie: float  # values that differ by less count as equal
    to_beat: float  # a team that is worth no more is not tidied
    work: float  # in the units of `Budget`
    seed: int


class ClimbResult(NamedTuple):
    """What a job found."""

    last: ValuedTeam | None  # to go on from, of any memory
    best: ValuedTeam | None  # within the memory
    work: float  # that it really took


def climb(stop: Ints, dynamics: Dynamics, order: ClimbOrder) -> ClimbResult:
    """Climb from new automata, or from changes to `order.base`, until the work is spent."""
    if dynamics.risk and math.isfinite(order.to_beat):
        usual_reward = order.to_beat / total_weight(dynamics.discount, order.stages)
        dynamics = dynamics._replace(usual_reward=usual_reward)
    climber = _ResponseClimber(stop, dynamics, order)
    last = order.base
    while climber.has_time():
        with contextlib.suppress(Unfinished):
            reached = climber.from_automata() if order.base is None else climber.from_near(last)
            if last is None or reached.value >= last.value - order.tie:
                last = reached
        climber.budget.spent += order.work / 50  # so that climbs that fail at once end the job too
    if last is not None and last.value > order.to_beat:
        with contextlib.suppress(Unfinished):
            climber.tidy(last)
    return ClimbResult(last, climber.best, climber.budget.spent)


class _ResponseClimber:
    """Takes responses, and keeps as `best` the best team on the way that fits the memory."""

    def __init__(self, stop: Ints, dynamics: Dynamics, order: ClimbOrder) -> None:
        self.budget = Budget(None, order.work)
        self.best: ValuedTeam | None = None
        self._stop = stop
        self._dynamics = dynamics
        self._order = order
        self._rng = np.random.default_rng(order.seed)
        self._agents = len(dynamics.actions)
        self._is_first_climb = True
        # About a tenth of the work goes to one response.
        entries = 10 * order.work / order.stages * 4 ** self._rng.uniform(-1, 1)
        self._effort = staged.Effort(self.budget, stop, entries, self._rng)

    def has_time(self) -> bool:
        return not (self._stop[0] or self.budget.exhausted())

    def from_automata(self) -> ValuedTeam:
        """Climb from a random team."""
        dynamics = self._dynamics
        memory = np.minimum(self._order.memory, self._rng.choice(_AUTOMATON_SIZES)).tolist()
        team = automata.random_team(
            dynamics.actions, dynamics.observations, memory, self._order.stages, self._rng
        )
        first_agent = int(self._rng.integers(self._agents))
        return self._ascended(ValuedTeam(team, -math.inf), first_agent, idle_rounds=1)

    def from_near(self, base: ValuedTeam | None) -> ValuedTeam:
        """Climb from `base` itself, or after a random change to one agent."""
        assert base is not None
        agent = int(self._rng.integers(self._agents))
        if self._is_first_climb or self._rng.random() < 0.3:
            self._is_first_climb = False
            return self._ascended(base, agent, _IDLE_ROUNDS)
        # Only an agent that has just answered knows which of its rows are reached.
        team = list(self._answered(base, agent, at_random=True).choices)
        team[agent] = automata.kicked(team[agent], self._rng)
        return self._ascended(ValuedTeam(team, -math.inf), agent + 1, idle_rounds=1)

    def tidy(self, team: ValuedTeam) -> None:
        """Let each agent answer with the first of equal actions, which needs less memory."""
        for agent in range(self._agents):
            tidier = self._answered(team, agent, at_random=False)
            if tidier.value >= team.value - self._order.tie:
                team = tidier

    def _ascended(self, team: ValuedTeam, agent: int, idle_rounds: int) -> ValuedTeam:
        """Take responses in turn. A climb that still gains may overrun the work a little."""
        tie = self._order.tie
        idle = 0
        while idle < idle_rounds * self._agents and self.budget.left() > -self._order.work:
            answer = self._answered(team, agent % self._agents, at_random=True)
            idle = 0 if answer.value > team.value + tie else idle + 1
            if answer.value >= team.value - tie:
                team = answer
            agent += 1
        return team

    def _answered(self, team: ValuedTeam, agent: int, *, at_random: bool) -> ValuedTeam:
        """The team after the agent's response."""
        dynamics = self._dynamics
        actions = dynamics.actions[agent]
        ties = self._ties(actions, at_random)
        rules = [choices.rules(self._rng if at_random else None) for choices in team.choices]
        layers, value = staged.best_response(dynamics, rules, agent, self._effort, ties)
        # The response may lead the others into rows that were never reached before.
        new_choices = list(map(Choices.of, rules))
        new_choices[agent] = merged_choices(layers, actions, dynamics.observations[agent])
        rows = sum(choices.codes.size for choices in new_choices)
        self.budget.spent += 20 * len(layers) + rows / 100
        answer = ValuedTeam(new_choices, value)
        if answer.fits(self._order.memory) and self._beats_best(answer):
            self.best = answer
        return answer

    def _ties(self, actions: int, at_random: bool) -> Floats:
        """Bonuses that decide between equal actions, and add up to no more than a tie."""
        stages = self._order.stages
        if at_random:  # one order of the actions for all beliefs needs less memory
            orders = 1 if self._rng.random() < 0.5 else _TIE_ORDERS
            bonuses = self._rng.random((min(stages + 1, _TIE_ORDERS), orders, actions))
        else:
            bonuses = -np.arange(actions).reshape(1, 1, -1) / actions
        return self._order.tie / stages * bonuses

    def _beats_best(self, team: ValuedTeam) -> bool:
        best = self.best
        if best is None or team.value > best.value + self._order.tie:
            return True
        return team.value >= best.value - self._order.tie and team.total_memory < best.total_memory
