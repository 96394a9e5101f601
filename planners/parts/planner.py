"""The search on independent parts, or on the surrogate of a model whose counts feed back."""

import contextlib
from collections.abc import Iterable

from decpomdp_envs.accessors import parts_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.seeding import Stream, generator
from planners.parts.archive import Archive
from planners.parts.feedback import Surrogate
from planners.parts.moves import Moves
from planners.parts.problem import Problem, constant_rules
from planners.parts.team import Plan, Team
from planners.runtime.alignment import unrolled
from planners.runtime.budget import Budget
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Search
from planners.tabular.responses.folding import Unfinished

_MOST_WORK = 15e6  # with no time limit
_PATIENCE = 0.1  # as a share of that


def plan(
    task: Task,
    monitor: Monitor,
    share: float,
    surrogate: Surrogate | None = None,
) -> None:
    """Offer ever better controllers, for a `share` of the time, or else of the work."""
    clock = monitor.nested(monitor.clock.share(share))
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
    loop.run(_Search(moves, archive, monitor, share * task.effort * _MOST_WORK), task, clock)
    if surrogate is not None:
        archive.offer(archive.ranked(archive.safest)[0])


class _Search(Search):
    turns_at_once = 2
    takes_unfinished_jobs = True  # a round of responses gains with each agent that it gets to

    def __init__(self, moves: Moves, archive: Archive, monitor: Monitor, most_work: float) -> None:
        self.most_work, self.patience = most_work, _PATIENCE * most_work
        self._moves, self._archive, self._monitor = moves, archive, monitor

    def moves(self) -> Iterable[Move]:
        return self._moves.that_apply()

    @property
    def is_solved(self) -> bool:
        return self._monitor.optimal

    def finish(self, *, is_interrupted: bool) -> None:
        self._archive.offer(self._archive.best)


def problem_of(task: Task, surrogate: Surrogate | None = None) -> Problem:
    """The task must have independent parts, or else a surrogate."""
    if surrogate is not None:
        return Problem(task, [surrogate.parts], surrogate.counts)
    models = map(parts_of, task.objective.models or [task.given_model])
    return Problem(task, [own for own in models if own is not None])


def _idle_rules(task: Task, problem: Problem) -> list[AgentRules]:
    model, made = task.given_model, dict[int, AgentRules]()
    for agent in problem.leaders:
        if (colour := problem.colours[agent]) not in made:
            (number, place), *_ = problem.places[agent]
            made[colour] = constant_rules(
                problem.timing.stages,
                len(model.observations[agent]) + 1,
                len(model.actions[agent]),
                problem.parts[number].tables.idle_action(place),
            )
    return [made[problem.colours[leader]] for leader in task.leaders]


def first_plan(problem: Problem, rules: list[AgentRules]) -> Plan:
    """The plan in which the real agents have these rules."""
    stand_ins: dict[int, AgentRules] = {}
    for count in problem.counts:
        nobody = constant_rules(problem.timing.stages, 2, count.values, 0)
        stand_ins |= dict.fromkeys(count.stand_ins.values(), nobody)
    team = Team(problem, [*rules, *(own for _, own in sorted(stand_ins.items()))], Budget(None))
    return team.plan()
