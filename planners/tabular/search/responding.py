"""The moves that create memory and conventions: automata, best responses and graphs."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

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
from planners.tabular.search.plans import Space

_MOST_MEMORY = 1024
_AUTOMATON_SIZES = (1, 2, 2, 2, 2, 2, 3, 4)
_JOB_BYTES = 5e8
_JOB_WORK = (3e4, 3e5)  # the least and the most; they grow with the work done so far
_SHARES = (0.15, 2.0)  # of the annealing's work: usually, and if the last clear gain was theirs
_CLEAR_GAIN = 0.01  # as a share of the value
_AUTOMATA_SHARE = 0.5  # of that, beside best responses
_GRAPH_SHARE = 4.0  # with one agent, annealing pays with little memory or if the graph is stuck
# A graph also serves a finite horizon, if what follows weighs this little and its stages fit.
_NEARLY_INFINITE, _MOST_UNROLLED = 1e-3, 20_000  # the second counts stages times observations
_STALE = 12  # climbs without a gain, after which new automata take the place of their team


class Responder:
    """Offers what its moves find to the monitor, and hands each gain on to the annealing."""

    def __init__(
        self, task: Task, monitor: Monitor, reduced: ReducedModel, annealer: Annealer
    ) -> None:
        self._task, self._monitor, self._annealer = task, monitor, annealer
        self._incumbent, self._rng = (
            Incumbent(task, monitor),
            generator(task.seed, Stream.PLANNER, 1),
        )
        self._memory = task.shape.memory or (_MOST_MEMORY,) * task.model.num_agents
        sizes = [tuple(min(size, own) for own in self._memory) for size in _AUTOMATON_SIZES]
        spaces = {own: Space(reduced, own) for own in sizes}
        self._automata_spaces = [spaces[own] for own in sizes]
        self._work = 0.0
        self._best_automata = self._last_clear_value = -math.inf
        self._leads = False
        self._team: ValuedTeam | None = None  # that the climbs go on from
        self._unclimbed: list[ValuedTeam] = []  # the best automata that no climb has begun from
        self._automata_values: set[float] = set()
        self._idle_climbs = 0
        self._borrowed: Controller | None = None
        self._graph: stationary.PolicyGraph | None = None
        self._offered_graph: stationary.PolicyGraph | None = None
        self._offered_at = 0.0
        is_plain = task.horizon < math.inf and not task.objective.risk
        self._may_share = is_plain and task.model.num_agents > 1 and task.horizon > 2

    def moves(self) -> Iterator[Move]:
        """Those that suit the task."""
        task = self._task
        self._note_lead(is_ours=False)
        share = _SHARES[self._leads]
        if self._may_share:
            yield Move("delayed sharing", partial(self._handed_on, self._share), math.inf)
        if task.shape.period not in (None, 1):
            return
        if self._suits_a_graph():
            weight = _GRAPH_SHARE if self._memory[0] > 8 else 1.0
            work = min(5 * self._job_work(), _JOB_WORK[1])
            yield self._move("graph", self._improve_graph, weight, work)._replace(at_once=2)
            if task.horizon == math.inf:
                return
        if task.horizon < math.inf:
            yield self._move(
                "responses", self._climb, share * (1 - _AUTOMATA_SHARE), self._job_work()
            )
            share *= _AUTOMATA_SHARE
        if task.horizon > 2:
            yield self._move("automata", self._try_automata, share, self._automata_work(0))

    def finish(self) -> None:
        """Offer what has not been offered yet."""
        self._offer_graph()

    @cached_property
    def _world(self) -> Dynamics:
        return Dynamics.of(self._task.model, self._task.scale.centre, self._task.objective.risk)

    def _suits_a_graph(self) -> bool:
        task, model = self._task, self._task.model
        if model.num_agents > 1 or task.shape.memory == (1,) or task.objective.risk:
            return False
        is_short = task.horizon * len(model.observations[0]) <= _MOST_UNROLLED
        is_nearly_infinite = is_short and model.discount**task.horizon < _NEARLY_INFINITE
        return task.horizon == math.inf or is_nearly_infinite

    def _move(self, name: str, turn: Callable[[], Turn], share: float, work: float) -> Move:
        return Move(name, partial(self._handed_on, turn), share, work, at_once=3)

    def _handed_on(self, turn: Callable[[], Turn]) -> Turn:
        before = self._monitor.best
        report = yield from turn()
        self._work += report.work
        self._note_lead(is_ours=report.gained)
        best = self._monitor.best
        if report.gained and best is not None and is_worth_its_memory(best, before):
            self._annealer.adopt_controller(best[1])
        return report

    def _note_lead(self, *, is_ours: bool) -> None:
        incumbent = self._incumbent
        if incumbent.value > self._last_clear_value + incumbent.margin(_CLEAR_GAIN):
            self._last_clear_value, self._leads = incumbent.value, bool(is_ours)

    def _job_work(self) -> float:
        return min(max(self._work / 12, _JOB_WORK[0]), _JOB_WORK[1])

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _automata_work(self, size: int) -> float:
        return steady.operations(self._automata_spaces[size], self._task.horizon) / OPERATIONS

    def _try_automata(self) -> Turn:
        """Local search among automata of a size that the work so far can afford."""
        horizon, size = self._task.horizon, int(self._rng.integers(len(_AUTOMATON_SIZES)))
        while size and self._automata_work(size) > self._work / 2 + self._job_work():
            size -= 1
        space = self._automata_spaces[size]
        needs = space.plan_bytes(int(min(horizon, 1e4)))
        team, value = yield from result_of(Job(steady.climb, space, (horizon, self._seed()), needs))
        if horizon < math.inf:
            found = ValuedTeam(
                team, float(true_value(space.reduced, value, horizon)) - self._task.scale.offset
            )
            gained = self._offer(found)
            if (mark := round(value, 9)) not in self._automata_values:
                self._automata_values.add(mark)
                self._unclimbed = sorted([*self._unclimbed, found], key=lambda own: own.value)[-2:]
        else:  # the value is that of the first few decisions
            gained = value > self._best_automata and self._incumbent.offer(team, 0)
            self._best_automata = max(value, self._best_automata)
        return Report(self._automata_work(size), gained)

    def _climb(self) -> Turn:
        """Responses in turn: from the best controller, good automata, their own team, or afresh."""
        incumbent, borrowed = self._incumbent, self._best_to_borrow()
        is_fresh = self._rng.random() < (0.2 if self._idle_climbs < _STALE / 2 else 0.5)
        base = borrowed or (None if is_fresh else self._team)
        if self._unclimbed and borrowed is None:
            base, is_fresh = self._unclimbed.pop(), True
        margins = (incumbent.tie, incumbent.value + incumbent.notable)
        stages = int(self._task.horizon)
        order = ClimbOrder(base, stages, self._memory, *margins, self._job_work(), self._seed())
        found: ClimbResult = yield from result_of(
            Job(ascent.climb, self._world, (order,), _JOB_BYTES)
        )
        gained = found.best is not None and self._offer(found.best)
        if found.last is not None and (gained or borrowed is None):
            self._follow(found.last, is_fresh=is_fresh and borrowed is None)
        return Report(found.work, gained)

    def _best_to_borrow(self) -> ValuedTeam | None:
        """Now and then the monitor's best controller, if another move found it."""
        best, incumbent = self._monitor.best, self._incumbent
        if best is None or (self._team and self._team.value >= incumbent.value - incumbent.tie):
            return None
        if self._rng.random() > (0.35 if best[1] is self._borrowed else 0.7):
            return None
        self._borrowed, rules = best[1], unrolled(best[1], int(self._task.horizon))
        is_exact = all(own.deterministic for own in rules)
        return ValuedTeam(list(map(Choices.of, rules)), incumbent.value if is_exact else -math.inf)

    def _offer(self, team: ValuedTeam) -> bool:
        incumbent = self._incumbent
        is_better = team.value > incumbent.value + incumbent.notable
        return is_better and incumbent.offer(team.choices, None)

    def _follow(self, team: ValuedTeam, *, is_fresh: bool) -> None:
        """Let the climbs go on from `team`, unless it is worse and theirs is not yet stale."""
        gain = math.inf if self._team is None else team.value - self._team.value
        is_new_start = is_fresh and self._idle_climbs >= _STALE
        if is_new_start or gain > self._incumbent.notable:
            self._idle_climbs = 0
        else:
            self._idle_climbs += 1
        if is_new_start or gain >= -self._incumbent.tie:
            self._team = team

    def _share(self) -> Turn:
        """It is tried once, and gives up at once on most models."""
        task, self._may_share = self._task, False
        job = Job(delayed_sharing.optimum, None, (task.model, int(task.horizon)))
        team, work = yield from result_of(job)
        if team is None or not ValuedTeam(team, 0.0).fits(self._memory):
            return Report(work, gained=False)
        before, controller = (
            self._monitor.best,
            task.controller([own.rules() for own in team], None),
        )
        value = self._monitor.offer(controller, self._monitor.tally.jobs).value
        self._monitor.optimal = value > -math.inf and task.scale.meets(value, value)
        return Report(work, self._monitor.best is not before)

    def _improve_graph(self) -> Turn:
        """One agent's graph may grow as the work does."""
        nodes = min(self._memory[0] - 1, int(100 + self._work**0.5 / 15))
        work = min(5 * self._job_work(), _JOB_WORK[1])
        arguments = (self._graph, nodes, work, self._seed())
        graph = yield from result_of(Job(stationary.improve, self._world, arguments, _JOB_BYTES))
        if self._graph is None or graph.value >= self._graph.value:
            self._graph = graph
        is_due = self._work >= 1.3 * self._offered_at  # its exact evaluation is costly
        return Report(work, is_due and self._offer_graph())

    def _offer_graph(self) -> bool:
        graph, incumbent = self._graph, self._incumbent
        if graph is None or graph is self._offered_graph:
            return False
        if graph.value <= incumbent.value - incumbent.margin(1e-3):  # its value is an estimate
            return False
        self._offered_graph, self._offered_at = graph, self._work
        found, horizon = graph.choices(self._world.actions[0]), self._task.horizon
        if horizon == math.inf:
            return incumbent.offer([found], 0)
        return incumbent.offer([found._replace(codes=found.codes.repeat(int(horizon), 0))], None)
