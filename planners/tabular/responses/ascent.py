"""The job of the search by best responses: the agents answer each other in turn.

Signalling gets stuck where no single agent gains, as when two items share a word and another word
is unused. So ties and unreached rows are decided at random, which lets a sender drift to the unused
word, and one agent is now and then forced to change before the others answer.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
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

    def fits(self, memory: tuple[int, ...]) -> bool:
        """Whether no agent has more memory states than this."""
        return all(own.memory <= most for own, most in zip(self.choices, memory, strict=True))


class ClimbOrder(NamedTuple):
    """What a job is to do."""

    base: ValuedTeam | None  # the team to go on from; None means new automata
    stages: int
    memory: tuple[int, ...]  # the most that a returned team may have
    tie: float
    to_beat: float  # a team that is worth no more is not tidied
    work: float  # in the units of `Budget`
    seed: int


class ClimbResult(NamedTuple):
    """What a job found."""

    last: ValuedTeam | None  # to go on from, of any memory
    best: ValuedTeam | None  # within the memory
    work: float  # that it really took


def climb(stop: Ints, world: Dynamics, order: ClimbOrder) -> ClimbResult:
    """Climb from new automata, or from changes to `order.base`, until the work is spent."""
    if world.risk and math.isfinite(order.to_beat):
        world = world._replace(usual=order.to_beat / total_weight(world.discount, order.stages))
    climber = _Climber(stop, world, order)
    last = order.base
    while climber.has_time():
        with contextlib.suppress(Unfinished):
            reached = climber.from_automata() if order.base is None else climber.from_near(last)
            if last is None or reached.value >= last.value - order.tie:
                last = reached
        climber.budget.spent += order.work / 50
    return ClimbResult(last, climber.finished(last), climber.budget.spent)


class _Climber:
    def __init__(self, stop: Ints, world: Dynamics, order: ClimbOrder) -> None:
        self.budget = Budget(None, order.work)
        self._stop, self._world, self._order = stop, world, order
        self._rng, self._agents = np.random.default_rng(order.seed), len(world.actions)
        self._best: ValuedTeam | None = None
        self._is_fresh = True
        # About a tenth of the work goes to one response.
        entries = 10 * order.work / order.stages * 4 ** self._rng.uniform(-1, 1)
        self._effort = staged.Effort(self.budget, stop, entries, self._rng)

    def has_time(self) -> bool:
        return not (self._stop[0] or self.budget.exhausted())

    def from_automata(self) -> ValuedTeam:
        world, order = self._world, self._order
        memory = np.minimum(order.memory, self._rng.choice(_AUTOMATON_SIZES)).tolist()
        team = automata.random_team(
            world.actions, world.observations, memory, order.stages, self._rng
        )
        return self._ascended(ValuedTeam(team, -math.inf), int(self._rng.integers(self._agents)), 1)

    def from_near(self, base: ValuedTeam | None) -> ValuedTeam:
        assert base is not None
        agent = int(self._rng.integers(self._agents))
        is_fresh, self._is_fresh = self._is_fresh, False
        if is_fresh or self._rng.random() < 0.3:
            return self._ascended(base, agent, _IDLE_ROUNDS)
        # Only an agent that has just answered knows which of its rows are reached.
        team = list(self._answered(base, agent, at_random=True).choices)
        team[agent] = automata.kicked(team[agent], self._rng)
        return self._ascended(ValuedTeam(team, -math.inf), agent + 1, 1)

    def finished(self, last: ValuedTeam | None) -> ValuedTeam | None:
        """The best team within the memory. Taking the first of equal actions makes it smaller."""
        with contextlib.suppress(Unfinished):
            for agent in range(self._agents if last and last.value > self._order.to_beat else 0):
                assert last is not None
                tidier = self._answered(last, agent, at_random=False)
                last = tidier if tidier.value >= last.value - self._order.tie else last
        return self._best

    def _ascended(self, team: ValuedTeam, first: int, idle_rounds: int) -> ValuedTeam:
        """Take responses in turn. A climb that still gains may overrun the work a little."""
        agent, idle = first, 0
        while idle < idle_rounds * self._agents and self.budget.left() > -self._order.work:
            answer = self._answered(team, agent % self._agents, at_random=True)
            idle = 0 if answer.value > team.value + self._order.tie else idle + 1
            team = answer if answer.value >= team.value - self._order.tie else team
            agent += 1
        return team

    def _answered(self, team: ValuedTeam, agent: int, *, at_random: bool) -> ValuedTeam:
        rng, tie = self._rng, self._order.tie / self._order.stages
        actions = self._world.actions[agent]
        ties = -np.arange(actions).reshape(1, 1, -1) / actions
        if at_random:  # one order of the actions for all beliefs needs less memory
            orders = 1 if rng.random() < 0.5 else _TIE_ORDERS
            ties = rng.random((min(self._order.stages + 1, _TIE_ORDERS), orders, actions))
        rules = [own.rules(rng if at_random else None) for own in team.choices]
        layers, value = staged.best_response(self._world, rules, agent, self._effort, tie * ties)
        # The response may lead the others into rows that were never reached before.
        choices = [Choices.of(own) for own in rules]
        choices[agent] = merged_choices(
            layers, self._world.actions[agent], self._world.observations[agent]
        )
        self.budget.spent += 20 * len(layers) + sum(own.codes.size for own in choices) / 100
        return self._noted(ValuedTeam(choices, value))

    def _noted(self, team: ValuedTeam) -> ValuedTeam:
        best, tie = self._best, self._order.tie
        if team.fits(self._order.memory) and (
            best is None
            or team.value > best.value + tie
            or (team.value >= best.value - tie and _size(team) < _size(best))
        ):
            self._best = team
        return team


def _size(team: ValuedTeam) -> int:
    return sum(own.memory for own in team.choices)
