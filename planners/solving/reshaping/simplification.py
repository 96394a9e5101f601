"""The controller with the shortest listing that loses no more than a stated amount."""

import contextlib
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from decpomdp_envs import Controller, InputError, TooLargeError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.errors import finite_number, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import entry_rows
from planners.inspecting.table import length
from planners.runtime.alignment import aligned, unrolled
from planners.runtime.budget import OutOfTime, deadline
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.result import Result
from planners.runtime.shape import Shape
from planners.runtime.task import Task, checked_jobs
from planners.search import loop
from planners.search.moves import Move, Report, Search
from planners.solving import auto
from planners.solving.registry import Planner
from planners.solving.reshaping.kept_objective import checked_reshaping
from planners.solving.reshaping.projection import Projector
from planners.solving.solve import planned
from planners.tabular.search.planner import MOST_WORK

_MEMORY_SIZES = (1, 2, 3, 4, 8)
_PERIODS = (1, 2, 3, 4, 5, 6, 12)
_ENDINGS = (1, 2, 3, 4, 6, 8, 12)  # stages with rules of their own, after a loop
_FIRST_EFFORT, _GROWTH = 1 / 64, 3  # of the searches of one shape, as shares of a whole search
_LOANS, _LOAN_WORK = 16, 1e4  # that one turn tries, and what each counts as
_PROJECTING_SHARE = 5.0  # of the work, since it shows cheaply which shapes are near
_MOST_EFFORT = 3  # of them all, with no time limit


def simplify(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    *,
    lose: float,
    horizon: int | float | None = None,
    constraints: Mapping[str, float] | None = None,
    risk: float | None = None,
    average: bool | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Return the controller with the shortest listing found, whose value is at most `lose` lower.

    It plans with less memory, shorter periods and agents that act alike, each time from the
    nearest form of `controller`. So the result need not resemble that. If the result loops, give
    `horizon` to evaluate it. Its `settings` have `lines` and `lines_before`, the lengths of the two
    listings, in which agents that act alike count once.

    The objective is the one that `controller` records, unless you state another.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path. It is returned itself if nothing
            shorter is found.
        lose: How much of its value may be lost. Where values are estimates, that is judged on
            paired episodes, and the result's value comes from fresh ones.
        horizon: The number of decisions. None means the controller's length. If it loops, None
            means the horizon that it records, or else `math.inf`.
        constraints: As for `solve`. None keeps the recorded limits, and `{}` drops them.
        risk: As for `solve`. None keeps the recorded risk, and 0 drops it.
        average: As for `solve`. None keeps what is recorded.
        time_limit: Seconds, not counting compilation.
        seed: As for `solve`.
        callback: As for `solve`. It receives the given controller, and then each shorter one.

    Raises:
        Interrupted: On Ctrl-C, with the shortest controller so far.
    """
    models, given, objective, decisions = checked_reshaping(
        model, controller, horizon, constraints=constraints, risk=risk, average=average
    )
    if (lose := finite_number(lose, "lose")) < 0:
        raise InputError(f"lose is an amount of value, and must be 0 or more; got {lose:g}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one result; got {callback!r}")
    seed = whole_number(seed, "the seed", minimum=0)
    jobs = checked_jobs(None)
    task = Task(models[0], decisions, objective=objective, initial=given, seed=seed, jobs=jobs)
    planner = Planner("simplify", partial(_plan, lose))
    return planned(task, planner, time_limit, callback)


def listing_length(controller: Controller, task: Task) -> int:
    """The lines of its listing. Of several models, that which reaches the most rules counts."""
    return max(length(controller, model) for model in task.objective.models or [task.given_model])


def _plan(lose: float, task: Task, monitor: Monitor) -> None:
    if monitor.best is not None:
        search = _Simplifier(task, monitor, lose)
        with contextlib.suppress(OutOfTime):
            loop.run(search, task, monitor)


@dataclasses.dataclass
class _Trial:
    """How far the searches of one shape have come."""

    lines: float  # that its listing is expected to have
    effort: float = _FIRST_EFFORT
    rank: Rank = NO_RANK
    best: Controller | None = None


class _Simplifier(Search):
    """Each shape is a move. A small one gets more work, unless smaller ones do better."""

    most_work, patience = _MOST_EFFORT * MOST_WORK, MOST_WORK

    def __init__(self, task: Task, monitor: Monitor, lose: float) -> None:
        assert monitor.best is not None
        rank, given = monitor.best
        model = task.given_model
        self._task = task
        self._monitor = monitor
        self._rng = generator(task.seed, Stream.PLANNER)
        self._floor = Rank.of(rank.value - lose - monitor.evaluator.rounding(rank.value))
        self._is_deterministic = all(rules.deterministic for rules in rules_of(given))
        lines = listing_length(given, task)
        monitor.log.note(lose=lose, lines_before=lines, lines=lines)
        self._lines = lines if rank.is_feasible else math.inf
        self._given = given
        self._kinds = {agent: agent for agent in range(given.num_agents)}
        self._kinds |= {agent: group[0] for group in _alike(model) for agent in group}
        self._projector = Projector(model, given, task.horizon, task.seed)
        trials = {shape: _Trial(_expected_lines(shape, task)) for shape in _shapes(task, given)}
        self._trials = dict(sorted(trials.items(), key=lambda item: item[1].lines))
        self._least = min(trial.lines for trial in trials.values())
        self._tried_loans = set[tuple[Hashable, ...]]()

    def moves(self) -> Iterator[Move]:
        begun = {shape: own for shape, own in self._trials.items() if own.best is not None}
        if len(begun) < len(self._trials):
            yield Move("simpler shape", self._project, _PROJECTING_SHARE)
        if self._lines < math.inf and next(self._loans(), None) is not None:
            yield Move("borrowed rules", self._borrow)
        for shape, trial in begun.items():
            if trial.lines <= self._lines or (self._gives_endings(shape) and trial.effort < 0.2):
                smaller = (own for own in begun.values() if own.lines <= trial.lines)
                ahead = sum(own.rank > trial.rank for own in smaller)
                share, work = (
                    math.sqrt(self._least / trial.lines) / (1 + ahead),
                    trial.effort * MOST_WORK,
                )
                yield Move("simpler shape", partial(self._search, shape), share, work, shape)

    def _gives_endings(self, shape: Shape) -> bool:
        is_plain = shape.period is None and max(shape.memory or ()) == 1 and not shape.shared
        return is_plain and self._task.horizon < math.inf

    def _project(self) -> Report:
        """Begin the next shape with its nearest form of the given controller."""
        shape, trial = next(own for own in self._trials.items() if own[1].best is None)
        start, before = self._projector.onto(shape), self._monitor.best
        start = self._task_for(shape).controller(rules_of(start), start.loop_to)
        trial.best = within_masks(start, self._task.given_model)
        self._judge(trial)
        stages = sum({id(own): own.stages for own in rules_of(self._given)}.values())
        return Report(
            _LOAN_WORK + 100 * stages * max(shape.memory or ()), self._monitor.best is not before
        )

    def _task_for(self, shape: Shape) -> Task:
        shape = dataclasses.replace(shape, deterministic=self._is_deterministic)
        return dataclasses.replace(self._task, shape=shape)

    def _loans(self) -> Iterator[tuple[list[int], Controller, int]]:
        """Agents that share their rules, and a controller and agent whose rules they may take."""
        assert self._monitor.best is not None
        best, classes = self._monitor.best.controller, defaultdict[Hashable, list[int]](list)
        for agent, rules in enumerate(rules_of(best)):
            classes[self._kinds[agent], id(rules)].append(agent)
        trials = sorted(self._trials.values(), key=lambda own: own.rank, reverse=True)[:_LOANS]
        lenders = [own.best for own in sorted(trials, key=lambda own: own.lines) if own.best]
        for agents in sorted(classes.values(), key=len):
            others = (own[0] for own in sorted(classes.values(), key=len, reverse=True))
            alike = [
                k for k in others if k != agents[0] and self._kinds[k] == self._kinds[agents[0]]
            ]
            for lender, agent in [
                *((best, k) for k in alike[:4]),
                *((o, agents[0]) for o in lenders),
            ]:
                if (agents[0], rules_of(lender)[agent].key()) not in self._tried_loans:
                    yield agents, lender, agent

    def _borrow(self) -> Report:
        """Give some agents of the shortest plan the rules of others, or those of a simpler plan."""
        monitor, task, before = self._monitor, self._task, self._monitor.best
        for agents, lender, agent in itertools.islice(self._loans(), _LOANS):
            assert monitor.best is not None
            self._tried_loans.add((agents[0], rules_of(lender)[agent].key()))
            (team, lent), loop_to = aligned([monitor.best.controller, lender], task.horizon)
            team = [lent[agent] if k in agents else own for k, own in enumerate(team)]
            changed = within_masks(Controller(team, loop_to, task.given_model), task.given_model)
            with monitor.offering():
                if (rank := monitor.evaluator.rank(changed)) >= self._floor:
                    self._keep_if_shorter(changed, rank)
            if monitor.best is not before or monitor.clock.out_of_time():
                break
        return Report(_LOANS * _LOAN_WORK, monitor.best is not before)

    def _search(self, shape: Shape) -> Report:
        trial, monitor, before = self._trials[shape], self._monitor, self._monitor.best
        seed, effort = int(self._rng.integers(2**63)), trial.effort
        task = dataclasses.replace(
            self._task_for(shape), seed=seed, initial=trial.best, effort=effort
        )
        assert task.initial is not None
        inner = monitor.nested()
        try:
            inner.offer(task.initial)
            auto.plan(task, inner)
        except TooLargeError:
            del self._trials[shape]
        trial.effort = min(_GROWTH * effort, 1.0)
        if inner.best is not None and inner.best.controller is not task.initial:
            trial.best = within_masks(inner.best.controller, task.given_model)
            self._judge(trial)
        return Report(0.0, monitor.best is not before, effort * MOST_WORK)

    def _judge(self, trial: _Trial) -> None:
        """The trial's best plan, and each loop that is not good enough with an ending."""
        assert trial.best is not None
        monitor = self._monitor
        with monitor.offering():
            trial.rank = monitor.evaluator.rank(trial.best)
            if trial.rank >= self._floor and trial.lines <= self._lines:
                trial.lines = self._keep_if_shorter(trial.best, trial.rank)
        ends = (own for shape, own in self._trials.items() if self._gives_endings(shape))
        if (ending := next(ends, None)) is None or ending.best is None:
            return
        with deadline(monitor.clock.out_of_time):
            for own in self._trials.values() if trial is ending else [trial]:
                if own.best is not None and own.best.loop_to == 0 and own.rank < self._floor:
                    self._try_endings(own.best, ending.best, own.lines)

    def _try_endings(self, looping: Controller, ending: Controller, lines: float) -> None:
        """Near the horizon, upkeep and stock no longer pay, which a loop cannot know."""
        task, horizon = self._task, int(self._task.horizon)
        a_stage = _expected_lines(Shape((1,) * looping.num_agents, (), 1), task)
        pairs = list(zip(unrolled(looping, horizon), unrolled(ending, horizon), strict=True))
        for stages in _ENDINGS:
            if stages >= horizon or lines + stages * a_stage > self._lines:
                return
            team = [_spliced(*pair, horizon - stages) for pair in pairs]
            spliced = Controller(team, None, task.given_model)
            if (rank := self._monitor.evaluator.rank(spliced)) >= self._floor:
                self._keep_if_shorter(spliced, rank)
                return

    def _keep_if_shorter(self, controller: Controller, rank: Rank) -> int:
        """Returns the length of its listing."""
        monitor = self._monitor
        lines = listing_length(controller, self._task)
        assert monitor.best is not None
        if (-lines, rank) > (-self._lines, monitor.best.rank):
            self._lines = lines
            monitor.log.note(lines=lines)
            monitor.offer(controller, keep=Keep.ALWAYS, rank=rank)
        return lines


def _shapes(task: Task, given: Controller) -> Iterator[Shape]:
    agents, groups = given.num_agents, _alike(task.given_model)
    sizes = [own for own in _MEMORY_SIZES if own <= max(given.memory)]
    longest = min(max(task.horizon / 2, 1), given.stages)
    periods = [None, *(own for own in _PERIODS if own <= longest)]
    for size, shared, period in itertools.product(sizes, dict.fromkeys([groups, ()]), periods):
        yield Shape((size,) * agents, shared, period)


def _alike(model: Model) -> tuple[tuple[int, ...], ...]:
    """The groups of agents whose actions, observations and masks are the same."""
    groups = defaultdict[Hashable, list[int]](list)
    for agent, names in enumerate(zip(model.actions, model.observations, strict=True)):
        mask = None if model.allowed is None else model.allowed[agent].tobytes()
        groups[names, mask].append(agent)
    return tuple(tuple(own) for own in groups.values() if len(own) > 1)


def _expected_lines(shape: Shape, task: Task) -> float:
    """A low guess: few rules are reached, and agents often come to act alike by themselves."""
    model, groups = task.given_model, _alike(task.given_model)
    followers = {agent for own in groups for agent in own[1 + (not shape.shared) :]}
    sizes = (len(own) for agent, own in enumerate(model.observations) if agent not in followers)
    stages = shape.period or min(task.horizon, _PERIODS[-1])
    return stages * max(shape.memory or ()) * sum(sizes) / 3


def _spliced(body: AgentRules, ending: AgentRules, first: int) -> AgentRules:
    """The rules of `body`, and from stage `first` on those of `ending`, which has no memory."""
    ending, row = ending.with_memory(body.memory), body.row(first, 0, 0)
    cut, rest = body.row_start[row], ending.row_start[row]
    columns = [
        np.append(getattr(body, name)[:cut], getattr(ending, name)[rest:])
        for name in ("action", "next_memory", "probability")
    ]
    rows = np.append(entry_rows(body.row_start)[:cut], entry_rows(ending.row_start)[rest:])
    shape = (body.stages, body.observations, body.memory, body.actions)
    return AgentRules.from_entries(shape, rows, *columns)
