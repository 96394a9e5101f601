"""The search from samples on a large factored model: its moves, and when it publishes a plan."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import planning_network
from decpomdp_envs.seeding import Stream, generator
from planners.factored import patches
from planners.factored.patch_jobs import PatchJobs
from planners.factored.patch_moves import PatchMoves
from planners.factored.problem import Problem
from planners.factored.restart_moves import RestartMoves
from planners.factored.settings import Tuner
from planners.factored.standings import Standings
from planners.factored.timing import Timing
from planners.runtime.alignment import unrolled
from planners.runtime.budget import DRAWS
from planners.runtime.evaluator import UNRANKED
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Report, Search, Steps, Turn
from planners.search.simple_teams import constant_controller

_MOST_WORK = 30e6  # with no time limit; it is counted anew from each clear gain
_STRIDE, _MOST_LONGER = 0.02, 5  # such a gain, in standard deviations of the return; and the limit
_PATIENCE = 7.5e6  # a team whose episodes take few draws has less
_PUBLISHING_DRAWS, _PUBLISHING_EPISODES = 1e9, 5000  # between one score and the next


def plan_from_samples(task: Task, monitor: Monitor) -> None:
    """Hand the monitor ever better controllers."""
    loop.run(_Search(task, monitor, task.effort * _MOST_WORK), task, monitor)


def problem_of(task: Task) -> Problem:
    """What the sampler plays. It is refused if the batches would not fit in memory."""
    assert isinstance(task.given_model, FactoredDecPOMDP)
    problem = Problem(planning_network(task.given_model), Timing.of(task))
    problem.require_room(task.jobs)
    return problem


class _Search(Search):
    def __init__(self, task: Task, monitor: Monitor, most_work: float) -> None:
        self._task, self._monitor, problem = task, monitor, problem_of(task)
        self.most_work = self._usual_work = most_work
        self._noted = -math.inf
        self.patience = max(task.effort, 1.0) * _PATIENCE * min(1.0, 0.2 + problem.draws / 400)
        first = task.initial or constant_controller(
            task.reshaped(memory=None), [0] * len(task.leaders)
        )
        rng = generator(task.seed, Stream.PLANNER)
        self._standings = standings = Standings(
            problem, unrolled(first, problem.timing.stages), rng
        )
        tuner = Tuner(problem.timing, rng)
        jobs = PatchJobs(task, standings, tuner)
        self._restarts = RestartMoves(task, standings, tuner, jobs)
        self._patches = PatchMoves(task, standings, jobs)
        self._published = standings.best.team if task.initial else None
        self._published_at = -math.inf

    def moves(self) -> Iterator[Move]:
        def move(name: str, share: float, steps: Callable[[], Steps[None]]) -> Move:
            return Move(name, partial(self._turn, steps), share)

        if self._task.shape.shared:  # such rules can only change as a whole
            yield move("team restart", 0.7, self._restarts.restart)
            yield move("tabular patch", 0.3, self._patches.patch_shared)
            return
        # The larger the team, the less likely one run is to get all of it right.
        share = 0.35 * min(1.0, (32 / len(self._task.leaders)) ** 0.3)
        yield move("team restart", share, self._restarts.restart)
        yield move("tabular patch", 0.05, partial(self._patches.patch, patches.solved))
        yield move("tiling", 0.12, self._restarts.tile)
        yield move("annealed patch", 0.35, partial(self._patches.patch, patches.annealed))
        yield move("polished patch", 0.05, partial(self._patches.patch, patches.polished))

    @property
    def has_plan(self) -> bool:
        return self._standings.best.value > -math.inf

    def publish(self) -> None:
        """Scoring a plan is costly, so it waits for more work."""
        draws, an_episode = self._standings.draws, self._standings.problem.draws
        interval = max(min(_PUBLISHING_DRAWS, draws / 2), _PUBLISHING_EPISODES * an_episode)
        is_due = self.has_plan and draws >= self._published_at + interval
        if is_due and self._monitor.evaluator.seconds < self._monitor.clock.left():
            self._hand_over(final=False)

    def finish(self, *, is_interrupted: bool) -> None:
        self._hand_over(final=not is_interrupted)

    def _turn(self, steps: Callable[[], Steps[None]]) -> Turn:
        standings = self._standings
        draws, gains = standings.draws, standings.gains
        yield from steps()
        if standings.best.value > self._noted + _STRIDE * standings.deviation:
            self._noted = standings.best.value
            longer = min(1 + standings.draws / DRAWS / self._usual_work, _MOST_LONGER)
            self.most_work = longer * self._usual_work
        return Report((standings.draws - draws) / DRAWS, standings.gains > gains)

    def _hand_over(self, *, final: bool) -> None:
        task, standings, team = self._task, self._standings, self._standings.best.team
        if team is not self._published:
            self._published, self._published_at = team, standings.draws
            rules, loop_to = (
                (team, 0) if task.shape.period else standings.problem.timing.shortened(team)
            )
            controller = task.controller(rules, loop_to)
            if task.shape.deterministic and not all(own.deterministic for own in team):
                self._monitor.offer(controller, self._monitor.tally.jobs)  # rounding may have lost
            else:
                keep = Keep.AS_RESULT if final else Keep.ALWAYS
                self._monitor.offer(controller, self._monitor.tally.jobs, keep=keep, rank=UNRANKED)
