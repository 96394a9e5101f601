"""The search on independent parts, or on the surrogate of a model whose counts feed back."""

import contextlib
from collections.abc import Iterable

from decpomdp_envs.accessors import parts_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.seeding import Stream, generator
from planners.parts.archive import Archive
from planners.parts.feedback import Surrogate
from planners.parts.moves import Moves
from planners.parts.problem import PartsProblem, constant_rules
from planners.parts.team import PartsPlan, WorkingTeam
from planners.runtime.alignment import unrolled
from planners.runtime.budget import Budget
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Search
from planners.tabular.responses.folding import Unfinished

_USUAL_WORK = 15e6  # with no time limit, and an effort of 1
_PATIENCE = 0.1  # as a share of the work


def search_parts(
    task: Task, monitor: Monitor, share: float, surrogate: Surrogate | None = None
) -> None:
    """Offer ever better controllers, for a `share` of the time, or else of the work."""
    phase_monitor = monitor.nested(monitor.clock.share(share))
    problem = problem_of(task, surrogate)
    starts = [first_plan(problem, _idle_rules(task, problem))]
    if task.initial is not None:
        with contextlib.suppress(Unfinished):
            rules = unrolled(task.initial, problem.timing.stages)
            starts.append(first_plan(problem, mapped(AgentRules.trimmed, rules)))
    archive = Archive(task, problem, monitor, starts)
    if not monitor.has_result and surrogate is None:
        archive.offer(archive.best)
    moves = Moves(problem, archive, generator(task.seed, Stream.PLANNER, 3))
    search = _PartsSearch(moves, archive, monitor, share * task.effort * _USUAL_WORK)
    loop.run(search, task, phase_monitor)
    if surrogate is not None:  # its best plan may break a limit, and proves nothing of the task
        archive.offer(archive.best_at(archive.safest))
        monitor.optimal = False


def problem_of(task: Task, surrogate: Surrogate | None = None) -> PartsProblem:
    """The problem of a task that has independent parts, or else a surrogate."""
    if surrogate is not None:
        return PartsProblem(task, [surrogate.parts], surrogate.counts)
    decompositions = map(parts_of, task.models)
    return PartsProblem(task, [parts for parts in decompositions if parts is not None])


def first_plan(problem: PartsProblem, rules: list[AgentRules]) -> PartsPlan:
    """The plan in which the real agents have these rules."""
    stand_ins = problem.absent_stand_ins()
    all_rules = [*rules, *(stand_ins[agent] for agent in sorted(stand_ins))]
    return WorkingTeam(problem, all_rules, Budget(None)).snapshot()


class _PartsSearch(Search):
    turns_at_once = 2
    takes_unfinished_jobs = True  # a round of responses gains with each agent that it gets to

    def __init__(self, moves: Moves, archive: Archive, monitor: Monitor, most_work: float) -> None:
        self.most_work = most_work
        self.patience = _PATIENCE * most_work
        self._moves = moves
        self._archive = archive
        self._monitor = monitor

    def moves(self) -> Iterable[Move]:
        return self._moves.that_apply()

    @property
    def is_solved(self) -> bool:
        return self._monitor.optimal

    def finish(self, *, is_interrupted: bool) -> None:
        self._archive.offer(self._archive.best)


def _idle_rules(task: Task, problem: PartsProblem) -> list[AgentRules]:
    """Rules by which each agent does nothing. Alike agents get one object, and so form a class."""
    model = task.given_model
    by_colour: dict[int, AgentRules] = {}
    for agent in problem.leaders:
        colour = problem.colours[agent]
        if colour not in by_colour:
            by_colour[colour] = constant_rules(
                problem.timing.stages,
                len(model.observations[agent]) + 1,
                len(model.actions[agent]),
                problem.idle_action(agent),
            )
    return [by_colour[problem.colours[leader]] for leader in task.leaders]
