"""The part of the search that works by best responses and automata, beside the annealing."""

import math
from functools import cached_property, partial

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tabular.history_policies import Choices, finished_rules
from planners.tabular.responses import ascent, stationary
from planners.tabular.responses.ascent import Found, Order, Team
from planners.tabular.responses.folding import World
from planners.tabular.rscpi.reduction import ReducedModel, true_value
from planners.tabular.search import steady
from planners.tabular.search.jobs import Job
from planners.tabular.search.plans import Space

OPERATIONS_A_UNIT = 3e3  # of the units in which a `Budget` counts

_MOST_MEMORY = 1024
_AUTOMATON_SIZES = (1, 2, 2, 2, 2, 2, 3, 4)
_JOB_BYTES = 5e8
_JOB_WORK = (3e4, 3e5)  # the least and the most
_SHARES = (0.15, 2.0)  # of the annealing's work: usually, and if the last clear gain was its own
_CLEAR_GAIN = 0.01  # as a share of the value
_STALE = 12  # jobs without a gain, after which a line of climbs makes way for a new one
_TIE, _NOTABLE = 1e-11, 1e-7  # shares of the value


class Responder:
    """Hands out jobs, and offers the controllers that they find. On its own it tries automata.

    Attributes:
        most_pending: How many jobs may be under way, since each goes on from earlier results.
        gained: Whether the last job that was absorbed gave the best controller so far.
    """

    most_pending, gained = 3, False
    _automata_share = 1.0  # of the jobs

    def __init__(
        self, task: Task, monitor: Monitor, reduced: ReducedModel, rng: np.random.Generator
    ) -> None:
        self._task, self._monitor, self._rng = task, monitor, rng
        self._memory = task.memory or (_MOST_MEMORY,) * task.model.num_agents
        sizes = [tuple(min(size, own) for own in self._memory) for size in _AUTOMATON_SIZES]
        self._spaces = list(map({own: Space(reduced, own) for own in sizes}.__getitem__, sizes))
        self._spent = self._due = 0.0
        self._automata_value = self._last_clear_value = -math.inf
        self._leads = False

    @cached_property
    def _world(self) -> World:
        return World.of(self._task.model, self._task.scale.centre, self._task.objective.risk)

    @property
    def due(self) -> float:
        """The work of the annealing at which the next job is due."""
        return self._due + self._job_work() * OPERATIONS_A_UNIT / self._share()

    def job(self) -> tuple[Space | World, Job]:
        """The next job, and what it works on."""
        work, seed = self._job_work(), int(self._rng.integers(2**63))
        space, horizon = self._spaces[self._rng.integers(len(self._spaces))], self._task.horizon
        cost = steady.operations(space, horizon)
        is_affordable = cost <= (self._spent / 2 + work) * OPERATIONS_A_UNIT
        if self._rng.random() < self._automata_share and is_affordable and horizon > 2:
            absorb, needs = (
                partial(self._absorb_automata, space),
                space.plan_bytes(int(min(horizon, 1e4))),
            )
            return self._booked(space, Job(steady.climb, (horizon, seed), cost, needs, absorb))
        return self._booked(*self._response(work, seed))

    def note_result(self, is_own: bool) -> None:
        """Take note that a job was absorbed, so that the work goes to whoever makes progress."""
        if self._best_value > self._last_clear_value + self._margin(_CLEAR_GAIN):
            self._last_clear_value, self._leads = self._best_value, is_own

    def finish(self) -> None:
        """Offer what has not been offered yet."""

    def _response(self, work: float, seed: int) -> tuple[Space | World, Job]:
        """A job of best responses. Where there is none to be had, reactive automata stand in."""
        space, horizon = self._spaces[0], self._task.horizon
        cost, absorb = steady.operations(space, horizon), partial(self._absorb_automata, space)
        return space, Job(steady.climb, (horizon, seed), cost, space.plan_bytes(24), absorb)

    def _absorb_automata(self, space: Space, found: tuple[list[Choices], float]) -> None:
        self.gained = False
        if found[1] > self._automata_value:
            self._automata_value = found[1]
            self._offer(found[0], 0)

    def _booked(self, subject: Space | World, job: Job) -> tuple[Space | World, Job]:
        self._due += job.operations / self._share()
        self._spent += job.operations / OPERATIONS_A_UNIT
        return subject, job

    def _job_work(self) -> float:
        return float(np.clip(self._spent / 12, *_JOB_WORK))

    def _share(self) -> float:
        return _SHARES[self._leads]

    @property
    def _best_value(self) -> float:
        best = self._monitor.best
        return -math.inf if best is None else best[0] - self._task.scale.offset

    def _margin(self, share: float) -> float:
        best, scale = self._monitor.best, self._task.scale
        return share * scale.size(scale.offset if best is None else best[0])

    def _offer(self, team: list[Choices], loop_to: int | None) -> None:
        before = self._best_value + self._margin(_NOTABLE)
        with self._monitor.offering():
            self._monitor.offer(self._task.controller(list(map(finished_rules, team)), loop_to), 0)
        self.gained = self._best_value > before


def responder_for(
    task: Task, monitor: Monitor, reduced: ReducedModel, rng: np.random.Generator
) -> Responder | None:
    """The responder that suits the task, if any does."""
    if task.horizon < math.inf:
        return _Climbs(task, monitor, reduced, rng)
    if task.period not in (None, 1):
        return None
    is_alone = task.model.num_agents == 1 and task.memory != (1,) and not task.objective.risk
    return (_Graphs if is_alone else Responder)(task, monitor, reduced, rng)


class _Climbs(Responder):
    """Climbs from new automata, from the best of those, and from the best controller so far."""

    _automata_share = 0.3
    _own: Team | None = None
    _idle = 0  # jobs since it gained
    _borrowed: Controller | None = None

    def _response(self, work: float, seed: int) -> tuple[World, Job]:
        draw, best = self._rng.random(), self._monitor.best
        is_new = best is not None and best[1] is not self._borrowed
        is_ours = self._own is not None and self._own.value >= self._best_value - self._margin(_TIE)
        base = None if draw > (0.8 if self._idle < _STALE / 2 else 0.5) else self._own
        if is_borrowed := not is_ours and draw < (0.7 if is_new else 0.35) and best is not None:
            assert best is not None
            base, self._borrowed = self._as_team(*best), best[1]
        margins = (self._margin(_TIE), self._best_value + self._margin(_NOTABLE))
        order = Order(base, int(self._task.horizon), self._memory, *margins, work, seed)
        absorb = partial(self._absorb, is_borrowed, order)
        return self._world, Job(
            ascent.climb, (order,), work * OPERATIONS_A_UNIT, _JOB_BYTES, absorb
        )

    def _absorb_automata(self, space: Space, found: tuple[list[Choices], float]) -> None:
        value = float(true_value(space.reduced, found[1], self._task.horizon))
        team = Team(found[0], value - self._task.scale.offset)
        self._take(team, team, is_borrowed=False, is_fresh=False)

    def _absorb(self, is_borrowed: bool, order: Order, found: Found) -> None:
        self._due += (found.work - order.work) * OPERATIONS_A_UNIT / self._share()
        self._take(found.last, found.best, is_borrowed=is_borrowed, is_fresh=order.base is None)

    def _take(
        self, last: Team | None, best: Team | None, *, is_borrowed: bool, is_fresh: bool
    ) -> None:
        self.gained = False
        # Much more memory is not worth a trace of value.
        if best is not None and best.value > self._best_value + self._margin(_NOTABLE):
            self._offer(best.choices, None)
        if last is None or (is_borrowed and not self.gained):
            return
        gain = math.inf if self._own is None else last.value - self._own.value
        is_replaced = is_fresh and self._idle >= _STALE
        self._idle = 0 if is_replaced or gain > self._margin(_NOTABLE) else self._idle + 1
        if is_replaced or gain >= -self._margin(_TIE):
            self._own = last

    def _as_team(self, value: float, controller: Controller) -> Team:
        stages = [stage_at(controller, decision) for decision in range(int(self._task.horizon))]
        team = [Choices.of(own) for own in rules_of(controller)]
        is_exact = all(own.deterministic for own in rules_of(controller))
        team = [own._replace(codes=own.codes[stages]) for own in team]
        return Team(team, value - self._task.scale.offset if is_exact else -math.inf)


class _Graphs(Responder):
    """Improves one graph, which may grow as the work does."""

    most_pending = 2
    _automata_share = 0.0
    _graph: stationary.Graph | None = None
    _offered, _offered_at = -math.inf, 0.0

    def finish(self) -> None:
        graph = self._graph
        if graph is not None and graph.value > max(
            self._offered, self._best_value - self._margin(1e-3)
        ):
            self._offered, self._offered_at = graph.value, self._spent
            self._offer([graph.choices(self._world.actions[0])], 0)

    def _response(self, work: float, seed: int) -> tuple[World, Job]:
        nodes = min(self._memory[0] - 1, int(100 + self._spent**0.5 / 15))
        arguments, operations = (self._graph, nodes, work, seed), work * OPERATIONS_A_UNIT
        return self._world, Job(stationary.improve, arguments, operations, _JOB_BYTES, self._absorb)

    def _absorb(self, graph: stationary.Graph) -> None:
        self.gained = False
        if self._graph is None or graph.value >= self._graph.value:
            self._graph = graph
        if self._spent > 1.3 * self._offered_at:  # its exact evaluation is costly
            self.finish()

    def _share(self) -> float:
        return 40.0 if self._memory[0] > 8 else 1.0  # annealing pays only with little memory

    def _job_work(self) -> float:
        return min(5 * super()._job_work(), _JOB_WORK[1])
