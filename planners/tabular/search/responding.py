"""The moves that create memory and conventions, which annealing cannot.

Annealing changes one stage of one agent at a time. But to remember something pays only if one
stage stores it, all later ones keep it and a last one acts on it, and a signal pays only if one
agent sends it and another heeds it. No single change gains there. These moves change all stages
at once:

- "automata" searches among small stationary controllers, in which a whole convention is a few
  changes away.
- "responses" lets the agents take best responses in turn. With its teammates fixed, an agent faces
  a POMDP, whose solution has whatever memory it needs. One job of these is a *climb*.
- "graph" improves the policy graph of a single agent over an infinite horizon.
- "delayed sharing" finds the optimum if every agent learns all observations one step late.

The jobs are in `steady`, `responses/` and `delayed_sharing`. This file decides where each begins
and what is kept. `ResponseMoves` says which moves apply and shares out their work, and the classes
below it hold what each move carries from one turn to the next. Plans flow like this:

    automata -> responses <-> the monitor's best controller <-> annealing

Values are counted from the rewards' centre, as in `Incumbent`. Work is in the units of `Budget`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.runtime.alignment import unrolled
from planners.runtime.budget import OPERATIONS
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search.moves import Job, Move, Report, Turn, result_of
from planners.tabular import delayed_sharing
from planners.tabular.choices import Choices
from planners.tabular.responses import ascent, stationary
from planners.tabular.responses.ascent import ClimbOrder, ClimbResult, ValuedTeam
from planners.tabular.responses.folding import Dynamics
from planners.tabular.rscpi.reduction import ReducedModel, true_value
from planners.tabular.search import steady
from planners.tabular.search.annealer import Annealer
from planners.tabular.search.incumbent import Incumbent, is_worth_its_memory
from planners.tabular.search.memory import capped
from planners.tabular.search.plans import Space

_MOST_MEMORY = 1024  # states per agent, if the task sets no limit
_JOB_BYTES = 5e8
_LEAST_JOB_WORK, _MOST_JOB_WORK = 3e4, 3e5

# Shares of the work, where all annealing together has 1.
_USUAL_SHARE = 0.15
_LEADING_SHARE = 2.0  # if these moves made most of the last clear gain
_CLEAR_GAIN = 0.01  # as a share of the value
_LOST_LEAD = 0.002  # as a share of the value; what annealing must gain over them to take the lead
_AUTOMATA_PART = 0.5  # of either share, if there are responses too
_GRAPH_SHARE = 4.0  # with one agent, annealing pays with little memory or if the graph is stuck

_AUTOMATON_SIZES = (1, 2, 2, 2, 2, 2, 3, 4)  # one is drawn for each job
_STALE = 12  # climbs without a gain, after which a fresh start takes the place of their team
# A graph also serves a finite horizon, if what follows weighs this little and its stages fit.
_NEARLY_INFINITE = 1e-3
_MOST_UNROLLED = 20_000  # stages times observations


@dataclasses.dataclass
class _Context:
    """What the moves have in common."""

    task: Task
    incumbent: Incumbent
    memory: tuple[int, ...]  # the most states of each agent
    rng: np.random.Generator
    work: float = 0.0  # that these moves have done so far

    @cached_property
    def dynamics(self) -> Dynamics:
        """The model, as best responses read it."""
        return Dynamics.of(self.task.model, self.task.scale.centre, self.task.objective.risk)

    @property
    def job_work(self) -> float:
        """The work of the next job. Early jobs are short, so that an easy task ends soon."""
        return min(max(self.work / 12, _LEAST_JOB_WORK), _MOST_JOB_WORK)

    def seed(self) -> int:
        """The seed of one job."""
        return int(self.rng.integers(2**63))


class ResponseMoves:
    """Offers what the moves find to the monitor, and hands each gain on to the annealing."""

    def __init__(
        self, task: Task, monitor: Monitor, reduced: ReducedModel, annealer: Annealer
    ) -> None:
        self._task = task
        self._monitor = monitor
        self._annealer = annealer
        self._context = _Context(
            task,
            Incumbent(task, monitor),
            memory=task.shape.memory or (_MOST_MEMORY,) * task.model.num_agents,
            rng=generator(task.seed, Stream.PLANNER, 1),
        )
        self._climbs = _Climbs(self._context, monitor)
        self._automata = _Automata(self._context, reduced, self._climbs)
        self._graph = _GrowingGraph(self._context)
        self._may_try_delayed_sharing = (
            task.model.num_agents > 1 and 2 < task.horizon < math.inf and not task.objective.risk
        )
        self._last_clear_value = -math.inf
        self._leads = False  # whether the last clear gain came from these moves
        self._last_value = -math.inf
        self._balance = 0.0  # what these moves have gained since then, less what annealing has

    def moves(self) -> Iterator[Move]:
        """The moves that suit the task, with their present shares."""
        task = self._task
        self._note_clear_gain(is_ours=False)
        share = _LEADING_SHARE if self._leads else _USUAL_SHARE
        if self._may_try_delayed_sharing:
            turn = partial(self._handed_on, self._try_delayed_sharing)
            yield Move("delayed sharing", turn, share=math.inf)
        if task.shape.period not in (None, 1):
            return
        if _suits_a_graph(task):
            graph_share = _GRAPH_SHARE if self._context.memory[0] > 8 else 1.0
            yield self._move("graph", self._graph.turn, graph_share, self._graph.job_work, 2)
            if task.horizon == math.inf:
                return
        if task.horizon < math.inf:
            climbs_share = share * (1 - _AUTOMATA_PART)
            yield self._move("responses", self._climbs.turn, climbs_share, self._context.job_work)
            share *= _AUTOMATA_PART
        if task.horizon > 2:
            yield self._move("automata", self._automata.turn, share, self._automata.least_work)

    def finish(self) -> None:
        """Offer what has not been offered yet."""
        self._graph.offer()

    def _move(
        self, name: str, turn: Callable[[], Turn], share: float, work: float, at_once: int = 3
    ) -> Move:
        return Move(name, partial(self._handed_on, turn), share, work, at_once=at_once)

    def _handed_on(self, turn: Callable[[], Turn]) -> Turn:
        """Take a turn, count its work, and let the annealing refine what it has gained."""
        before = self._monitor.best
        report = yield from turn()
        self._context.work += report.work
        self._note_clear_gain(is_ours=report.gained)
        best = self._monitor.best
        if report.gained and best is not None and is_worth_its_memory(best, before):
            self._annealer.adopt_controller(best.controller)
        return report

    def _note_clear_gain(self, *, is_ours: bool) -> None:
        """Whoever made most of the last clear gain likely suits the task.

        Small gains are mere polish. But no clear gain may be left to make, so these moves also lose
        their lead once much polish comes from annealing.
        """
        incumbent = self._context.incumbent
        if incumbent.value <= self._last_value:
            return
        gain = incumbent.value - self._last_value
        self._last_value = incumbent.value
        self._balance += gain if is_ours else -gain
        if incumbent.value > self._last_clear_value + incumbent.margin(_CLEAR_GAIN):
            self._last_clear_value = incumbent.value
            self._leads = self._balance > 0
            self._balance = 0.0
        elif self._balance < -incumbent.margin(_LOST_LEAD):
            self._leads = False

    def _try_delayed_sharing(self) -> Turn:
        """This is tried once. On most models the job gives up at once."""
        self._may_try_delayed_sharing = False
        task = self._task
        monitor = self._monitor
        job = Job(delayed_sharing.optimum, None, (task.model, int(task.horizon)))
        team, work = yield from result_of(job)
        if team is None or not ValuedTeam(team, 0.0).fits(self._context.memory):
            return Report(work, gained=False)
        before = monitor.best
        controller = task.controller([choices.rules() for choices in team], None)
        value = monitor.offer(controller, monitor.tally.jobs).value
        # The team is optimal, unless the rewards are so large that rounding blurs its value.
        monitor.optimal = value > -math.inf and task.scale.meets(value, value)
        return Report(work, monitor.best is not before)


class _Climbs:
    """The move "responses", for a finite horizon.

    A climb ends where no agent gains alone, so much depends on where it begins. Most go on from
    the *followed* team, which may drift among equal values and need not be the best. The others
    begin from the monitor's best controller, from good automata, or from random ones.
    """

    def __init__(self, context: _Context, monitor: Monitor) -> None:
        self._context = context
        self._monitor = monitor
        self._incumbent = context.incumbent
        self._followed: ValuedTeam | None = None
        self._idle_climbs = 0  # since the followed team last gained
        self._unclimbed: list[ValuedTeam] = []  # the two best automata that wait, best last
        self._last_borrowed: Controller | None = None

    def add_start(self, automata: ValuedTeam) -> None:
        """Have a climb begin from these automata, unless two better ones are waiting."""
        self._unclimbed = sorted([*self._unclimbed, automata], key=lambda team: team.value)[-2:]

    def turn(self) -> Turn:
        """Climb once."""
        context = self._context
        borrowed = self._best_to_borrow()
        is_fresh = context.rng.random() < (0.2 if self._idle_climbs < _STALE / 2 else 0.5)
        base: ValuedTeam | None
        if borrowed is not None:
            base = borrowed
            is_fresh = False
        elif self._unclimbed:
            base = self._unclimbed.pop()
            is_fresh = True
        else:
            base = None if is_fresh else self._followed  # None stands for random automata

        order = ClimbOrder(
            base=base,
            stages=int(context.task.horizon),
            memory=context.memory,
            tie=self._incumbent.tie,
            to_beat=self._incumbent.to_beat,
            work=context.job_work,
            seed=context.seed(),
        )
        job = Job(ascent.climb, context.dynamics, (order,), _JOB_BYTES)
        found: ClimbResult = yield from result_of(job)

        gained = found.best is not None and self._incumbent.offer_if_better(found.best)
        # A borrowed team that did not gain is at a dead end, and must not displace the followed.
        if found.last is not None and (gained or borrowed is None):
            self._follow(found.last, is_fresh=is_fresh)
        return Report(found.work, gained)

    def _best_to_borrow(self) -> ValuedTeam | None:
        """Now and then the monitor's best controller, if it is ahead of the followed team."""
        best = self._monitor.best
        incumbent = self._incumbent
        if best is None:
            return None
        if self._followed is not None and self._followed.value >= incumbent.value - incumbent.tie:
            return None
        chance = 0.35 if best.controller is self._last_borrowed else 0.7
        if self._context.rng.random() > chance:
            return None
        self._last_borrowed = best.controller
        team = unrolled(best.controller, int(self._context.task.horizon))
        # Stochastic rules are rounded to their likeliest choices, whose value is not known.
        is_exact = all(rules.deterministic for rules in team)
        return ValuedTeam(list(map(Choices.of, team)), incumbent.value if is_exact else -math.inf)

    def _follow(self, team: ValuedTeam, *, is_fresh: bool) -> None:
        """Go on from `team` if it is no worse, or if it is fresh and the followed one is stale."""
        gain = math.inf if self._followed is None else team.value - self._followed.value
        is_new_start = is_fresh and self._idle_climbs >= _STALE
        if is_new_start or gain > self._incumbent.notable:
            self._idle_climbs = 0
        else:
            self._idle_climbs += 1
        if is_new_start or gain >= -self._incumbent.tie:
            self._followed = team


class _Automata:
    """The move "automata". Over a finite horizon, what it finds is also a start for a climb."""

    def __init__(self, context: _Context, reduced: ReducedModel, climbs: _Climbs) -> None:
        self._context = context
        self._climbs = climbs
        memories = [capped(size, context.memory) for size in _AUTOMATON_SIZES]
        space_of = {memory: Space(reduced, memory) for memory in memories}
        self._spaces = [space_of[memory] for memory in memories]  # smallest first
        self._values_seen: set[float] = set()  # they stand for the automata that have them
        self._best_score = -math.inf  # over an infinite horizon

    @property
    def least_work(self) -> float:
        """The work of a job on the smallest automata."""
        return self._work(self._spaces[0])

    def turn(self) -> Turn:
        """Run one local search."""
        horizon = self._context.task.horizon
        space = self._draw_space()
        needs = space.plan_bytes(int(min(horizon, 1e4)))
        job = Job(steady.climb, space, (horizon, self._context.seed()), needs)
        team, score = yield from result_of(job)
        if horizon < math.inf:
            gained = self._keep_finite(team, score, space)
        else:
            gained = self._keep_looping(team, score)
        return Report(self._work(space), gained)

    def _draw_space(self) -> Space:
        """A random size, lowered to one that the work so far can afford."""
        context = self._context
        affordable = context.work / 2 + context.job_work
        index = int(context.rng.integers(len(self._spaces)))
        while index > 0 and self._work(self._spaces[index]) > affordable:
            index -= 1
        return self._spaces[index]

    def _work(self, space: Space) -> float:
        return steady.operations(space, self._context.task.horizon) / OPERATIONS

    def _keep_finite(self, team: list[Choices], score: float, space: Space) -> bool:
        """The score is the exact value, in the units of `space`. Returns whether it gained."""
        task = self._context.task
        value = float(true_value(space.reduced, score, task.horizon)) - task.scale.offset
        found = ValuedTeam(team, value)
        gained = self._context.incumbent.offer_if_better(found)
        rounded = round(score, 9)
        if rounded not in self._values_seen:
            self._values_seen.add(rounded)
            self._climbs.add_start(found)
        return gained

    def _keep_looping(self, team: list[Choices], score: float) -> bool:
        """The score covers only the first decisions, so the monitor judges each new record."""
        is_record = score > self._best_score
        self._best_score = max(score, self._best_score)
        return is_record and self._context.incumbent.offer(team, loop_to=0)


def _suits_a_graph(task: Task) -> bool:
    """Whether one agent with memory maximises the mean, over a horizon as good as infinite."""
    model = task.model
    if model.num_agents > 1 or task.shape.memory == (1,) or task.objective.risk:
        return False
    if task.horizon == math.inf:
        return True
    can_unroll = task.horizon * len(model.observations[0]) <= _MOST_UNROLLED
    return can_unroll and model.discount**task.horizon < _NEARLY_INFINITE


class _GrowingGraph:
    """The move "graph". Each job goes on from the best graph, and may give it more nodes."""

    def __init__(self, context: _Context) -> None:
        self._context = context
        self._best: stationary.PolicyGraph | None = None
        self._offered: stationary.PolicyGraph | None = None
        self._offered_at = 0.0  # the work that had been done then

    @property
    def job_work(self) -> float:
        """The work of the next job."""
        return min(5 * self._context.job_work, _MOST_JOB_WORK)

    def turn(self) -> Turn:
        """Improve the graph, within a number of nodes that grows with the work so far."""
        context = self._context
        nodes = min(context.memory[0] - 1, int(100 + context.work**0.5 / 15))
        work = self.job_work
        arguments = (self._best, nodes, work, context.seed())
        job = Job(stationary.improve, context.dynamics, arguments, _JOB_BYTES)
        graph = yield from result_of(job)
        if self._best is None or graph.value >= self._best.value:
            self._best = graph
        is_due = context.work >= 1.3 * self._offered_at  # an exact evaluation is costly
        return Report(work, is_due and self.offer())

    def offer(self) -> bool:
        """Offer the best graph if it is new and may win. Returns whether it gained notably."""
        graph = self._best
        context = self._context
        incumbent = context.incumbent
        if graph is None or graph is self._offered:
            return False
        if graph.value <= incumbent.value - incumbent.margin(1e-3):  # its value is an estimate
            return False
        self._offered = graph
        self._offered_at = context.work
        choices = graph.choices(context.dynamics.actions[0])
        if context.task.horizon == math.inf:
            return incumbent.offer([choices], loop_to=0)
        every_stage = choices.codes.repeat(int(context.task.horizon), axis=0)
        return incumbent.offer([choices._replace(codes=every_stage)], loop_to=None)
