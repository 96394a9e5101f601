"""The moves that plan the whole team anew: annealing it, and tiling it with a small team's plan."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.factored import restarts, subteams
from planners.factored.patch_jobs import PatchJobs
from planners.factored.plans import TeamPlan
from planners.factored.restarts import Candidate, Restart, Tiling
from planners.factored.settings import AnnealingSettings, Tuner
from planners.factored.standings import Standings
from planners.factored.structure import numbered
from planners.runtime.task import Task
from planners.search.moves import Steps

_FIRST_TIES = (1, None, 2, None, 0, None, 3, None)  # so that the first round tries each pattern
_TILE_PERIODS = (2, 3, 2, 4, 0, 2)  # in turn
# The shares of the runs that begin from the best plan, from it if rules are shared, and from the
# best plan with tied agents.
_FROM_THE_BEST = 0.15
_FROM_THE_BEST_SHARED = 0.4
_FROM_THE_BEST_TIED = 0.3
_STOCHASTIC = 0.7  # of the runs, where agents share rules or many add to one sum
_CLEAR_LEAD = 4  # standard errors, beyond which no paired episodes are needed
_GAP = 0.3  # standard deviations of the return; a plan further below the best is dropped


class RestartMoves:
    """A turn makes a few plans, and sets the best tied and untied ones against the best so far."""

    def __init__(self, task: Task, standings: Standings, tuner: Tuner, jobs: PatchJobs) -> None:
        self._task = task
        self._standings = standings
        self._tuner = tuner
        self._patch_jobs = jobs
        self._is_first = True
        self._best_tied: tuple[TeamPlan, Ints] | None = None  # with its classes
        self._tile_periods = itertools.cycle(_TILE_PERIODS)

    def restart(self) -> Steps[None]:
        """Anneal the whole team a few times."""
        standings = self._standings
        if self._task.initial is not None:
            yield from standings.test_first_plan()
        drawn = [self._tuner.draw() for _ in _FIRST_TIES]
        if self._is_first:
            pairs = zip(drawn, _FIRST_TIES, strict=True)
            drawn = [settings._replace(ties=ties, memory=1) for settings, ties in pairs]
            self._is_first = False
        runs = [self._run(settings) for settings in drawn]
        candidates = yield [
            standings.job(restarts.anneal_team, run, standings.test_seed) for run in runs
        ]
        for run, candidate in zip(runs, candidates, strict=True):
            if candidate is not None and not run.is_warm:
                self._tuner.note_value(run.settings, candidate.value.mean)
        yield from self._rank(candidates, [run.classes for run in runs])

    def tile(self) -> Steps[None]:
        """Plan two small teams with the tabular search, and repeat each across the whole team."""
        standings = self._standings
        structure = standings.structure
        tilings = []
        marginals = yield from standings.marginals(standings.best)
        for period in itertools.islice(self._tile_periods, 2):
            classes = numbered(zip(structure.kinds, structure.phases(period), strict=True))
            standings.draws += standings.job_draws / 2  # also if there is no such team
            if (tile := self._patch_jobs.tile(classes, marginals)) is not None:
                work = subteams.WORK * standings.job_draws
                tilings.append(Tiling(standings.best.team, classes, *tile, work, standings.seed()))
        candidates = yield [
            standings.job(restarts.tile_team, tiling, standings.test_seed) for tiling in tilings
        ]
        yield from self._rank(candidates, [tiling.classes for tiling in tilings])

    def _run(self, settings: AnnealingSettings) -> Restart:
        standings = self._standings
        task = self._task
        rng = standings.rng
        start, classes = self._start(settings)
        # Where many agents add to one sum, chance is the simplest way to have only some act.
        is_crowded = standings.structure.has_crowd and classes.max() < classes.size / 4
        is_stochastic = bool((task.shape.shared or is_crowded) and rng.random() < _STOCHASTIC)
        if is_stochastic:
            reach = 2 if is_crowded else max(settings.reach, int(rng.integers(3)))
            settings = settings._replace(reach=reach)
        return Restart(
            team=(start or standings.best).team,
            classes=classes,
            most_memory=task.shape.memory or [None] * classes.size,
            settings=settings,
            is_warm=start is not None,
            is_stochastic=is_stochastic,
            credit=standings.structure.credit(settings.reach),
            work=standings.job_draws,
            seed=standings.seed(),
        )

    def _start(self, settings: AnnealingSettings) -> tuple[TeamPlan | None, Ints]:
        """The plan that a run begins from, if any, and the agents that learn one table."""
        standings = self._standings
        task = self._task
        best = standings.best
        draw = standings.rng.random() if best.value > -math.inf else 1.0
        if task.shape.shared:
            start = best if draw < _FROM_THE_BEST_SHARED else None
            return start, numbered(task.leaders)
        if draw < _FROM_THE_BEST:
            return best, np.arange(len(best.team))
        tied = self._best_tied
        halfway = (best.value + self._tuner.median_value) / 2
        if draw < _FROM_THE_BEST + _FROM_THE_BEST_TIED and tied and tied[0].value > halfway:
            return tied
        return None, restarts.tied_classes(standings.structure, settings.ties, standings.rng)

    def _rank(self, candidates: Sequence[Candidate | None], classes: Sequence[Ints]) -> Steps[None]:
        """Take a plan that clearly leads, and let the best of those near it challenge it."""
        standings = self._standings
        challengers: dict[bool, TeamPlan] = {}  # by whether their agents are tied
        for candidate, run_classes in zip(candidates, classes, strict=True):
            if candidate is None:
                continue
            standings.draws += candidate.work
            plan = TeamPlan(standings.pool.stored(candidate.team), candidate.value.mean)
            is_tied = run_classes.max() + 1 < run_classes.size
            if is_tied and (self._best_tied is None or plan.value > self._best_tied[0].value):
                self._best_tied = (TeamPlan(plan.team, plan.value), run_classes)
            if plan.value > standings.best.value + _CLEAR_LEAD * candidate.value.stderr:
                plan, standings.best = standings.best, plan  # the old one may still challenge
                standings.gains += 1
                standings.note_spread(candidate)
            is_near = plan.value > standings.best.value - _GAP * candidate.deviation
            if is_near and (is_tied not in challengers or plan.value > challengers[is_tied].value):
                challengers[is_tied] = plan
        for plan in challengers.values():
            yield from standings.challenge(plan)
