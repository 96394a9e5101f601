"""The search from samples on a large factored model: its moves, and when it publishes a plan."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import planning_network
from decpomdp_envs.seeding import Stream, generator
from planners.factored import patches
from planners.factored.comparison import Gain, TeamRules
from planners.factored.patch_jobs import PatchJobs
from planners.factored.patch_moves import PatchMoves
from planners.factored.plans import TeamPlan
from planners.factored.problem import SampledProblem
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
from planners.search.moves import Move, Search, Steps, Turn
from planners.search.simple_teams import constant_controller

_MOST_WORK = 30e6  # with no time limit; it is counted anew from each clear gain
_CLEAR_GAIN = 0.02  # standard deviations of the return
_MOST_LONGER = 5  # times the usual work, however many clear gains there are
_PATIENCE = 7.5e6  # a team whose episodes take few draws has less
_FIRST_LOOK = 0.2  # of the usual work
_AGAINST_A_RIVAL = 0.6  # of the usual work
_PUBLISHING_DRAWS, _PUBLISHING_EPISODES = 1e9, 5000  # between one score and the next


def plan_from_samples(task: Task, monitor: Monitor) -> None:
    """Hand the monitor ever better controllers."""
    loop.run(_SampledSearch(task, monitor), task, monitor)


def problem_of(task: Task) -> SampledProblem:
    """What the sampler plays. It is refused if the batches would not fit in memory."""
    assert isinstance(task.given_model, FactoredDecPOMDP)
    network = planning_network(task.given_model)
    problem = SampledProblem(network, Timing.of(task), task.objective.risk)
    problem.require_room(task.jobs)
    return problem


class _SampledSearch(Search):
    """Its moves plan the whole team, or patches of it, and all work on one `Standings`."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task = task
        self._monitor = monitor
        problem = problem_of(task)
        self.most_work = self._usual_work = task.effort * _MOST_WORK
        self.patience = max(task.effort, 1.0) * _PATIENCE * min(1.0, 0.2 + problem.draws / 400)
        self._value_at_clear_gain = -math.inf
        first = task.initial or constant_controller(
            task.reshaped(memory=None), [0] * len(task.leaders)
        )
        rng = generator(task.seed, Stream.PLANNER)
        standings = Standings(problem, unrolled(first, problem.timing.stages), rng)
        self._standings = standings
        tuner = Tuner(problem.timing, rng)
        jobs = PatchJobs(task, standings, tuner)
        self._restarts = RestartMoves(task, standings, tuner, jobs)
        self._patches = PatchMoves(task, standings, jobs)
        self._published = standings.best.team if task.initial else None
        self._published_at = -math.inf  # in draws
        # The monitor may hold a controller that is not the start, and that a plan must beat.
        self._rival: TeamRules | None = None
        if monitor.best is not None and monitor.best.controller is not task.initial:
            self._rival = unrolled(monitor.best.controller, problem.timing.stages)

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

    @property
    def is_solved(self) -> bool:
        """Whether to give up, so that a value that cannot be estimated is refused early.

        The first turns have found the plans with little spread, if there are any. An evaluator
        that takes no time is exact, and refuses nothing.
        """
        standings = self._standings
        has_looked = standings.draws > DRAWS * _FIRST_LOOK * self._usual_work
        return has_looked and standings.is_beyond_samples and self._monitor.evaluator.seconds > 0

    @property
    def takes_unfinished_jobs(self) -> bool:
        """The first runs may be far above a simple start, even if they are cut short."""
        return not (self.has_plan and self._standings.draws)

    def publish(self) -> None:
        """Offer the best plan after enough work since the last offer, since scoring is costly."""
        draws = self._standings.draws
        episode_draws = self._standings.problem.draws
        interval = max(min(_PUBLISHING_DRAWS, draws / 2), _PUBLISHING_EPISODES * episode_draws)
        is_due = self.has_plan and draws >= self._published_at + interval
        if is_due and self._monitor.evaluator.seconds < self._monitor.clock.left():
            self._hand_over(final=False)

    def finish(self, *, is_interrupted: bool) -> None:
        self._hand_over(final=not is_interrupted)

    def _turn(self, steps: Callable[[], Steps[None]]) -> Turn:
        standings = self._standings
        report = yield from standings.turn_of(steps())
        yield from self._face_rival()
        if standings.best.value > self._value_at_clear_gain + _CLEAR_GAIN * standings.deviation:
            self._value_at_clear_gain = standings.best.value
            longer = min(1 + standings.draws / DRAWS / self._usual_work, _MOST_LONGER)
            self.most_work = longer * self._usual_work
        return report

    def _face_rival(self) -> Steps[None]:
        """Forget the rival once it is beaten, and go on from it if that takes too long.

        Patches gain less from a simple rule than from an annealed plan of the same value, so the
        search does not begin there.
        """
        standings = self._standings
        if self._rival is None or not self.has_plan:
            return
        best = standings.best
        (differences,) = yield from standings.differences(best.team, self._rival, 1 / 4)
        lead = Gain.of(differences)
        if lead.mean >= 0:
            self._rival = None
        elif standings.draws > DRAWS * _AGAINST_A_RIVAL * self._usual_work:
            standings.best = TeamPlan(standings.pool.stored(self._rival), best.value - lead.mean)
            self._published = standings.best.team
            self._rival = None

    def _hand_over(self, *, final: bool) -> None:
        task = self._task
        monitor = self._monitor
        team = self._standings.best.team
        if team is self._published or (self._rival is not None and not final):
            return
        self._published = team
        self._published_at = self._standings.draws
        if task.shape.period:
            controller = task.controller(team, 0)
        else:
            controller = task.controller(*self._standings.problem.timing.shortened(team))
        is_rounded = task.shape.deterministic and not all(rules.deterministic for rules in team)
        if is_rounded or self._rival is not None:  # it may be worse than the monitor's best
            monitor.offer(controller, monitor.tally.jobs)
        else:
            # Paired episodes have confirmed the plan, which is better evidence than a rank.
            keep = Keep.AS_RESULT if final else Keep.ALWAYS
            monitor.offer(controller, monitor.tally.jobs, keep=keep, rank=UNRANKED)
