"""The moves that plan the whole team anew: annealing it, and tiling it with a small team's plan."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.factored import restarts, subteams
from planners.factored.patch_jobs import PatchJobs
from planners.factored.plans import Plan
from planners.factored.restarts import Candidate, Restart, Tiling
from planners.factored.settings import Settings, Tuner
from planners.factored.standings import Standings
from planners.factored.structure import numbered
from planners.runtime.task import Task
from planners.search.moves import Steps

_FIRST_TIES = (1, None, 2, None, 0, None, 3, None)  # so that the first round tries each pattern
_TILE_PERIODS = (2, 3, 2, 4, 0, 2)  # in turn
_FROM_THE_BEST = (0.15, 0.4)  # of the runs: with free rules, and with shared ones
_FROM_THE_BEST_TIED = 0.3
_STOCHASTIC = 0.7  # of the runs, where agents share rules or many add to one sum
_CLEAR_LEAD = 4  # standard errors, beyond which no paired episodes are needed
_GAP = 0.3  # standard deviations of the return; a plan further below the best is dropped


class RestartMoves:
    """A turn makes a few plans, and sets the best tied and untied ones against the best so far."""

    def __init__(self, task: Task, standings: Standings, tuner: Tuner, jobs: PatchJobs) -> None:
        self._task, self._standings, self._tuner, self._patch_jobs = task, standings, tuner, jobs
        self._test_seed, self._is_first = standings.test_seed, True
        self._best_tied: tuple[Plan, Ints] | None = None  # with its classes
        self._tile_periods = itertools.cycle(_TILE_PERIODS)

    def restart(self) -> Steps[None]:
        """Anneal the whole team a few times."""
        standings = self._standings
        if self._task.initial is not None:
            yield from standings.test_first_plan()
        settings = [self._tuner.draw() for _ in _FIRST_TIES]
        if self._is_first:
            pairs = zip(settings, _FIRST_TIES, strict=True)
            settings = [own._replace(ties=ties, memory=1) for own, ties in pairs]
        runs, self._is_first = list(map(self._run, settings)), False
        found = yield [standings.job(restarts.anneal_team, own, self._test_seed) for own in runs]
        for run, candidate in zip(runs, found, strict=True):
            if candidate is not None and not run.is_warm:
                self._tuner.note_value(run.settings, candidate.value.mean)
        yield from self._rank(found, [run.classes for run in runs])

    def tile(self) -> Steps[None]:
        """Plan two small teams with the tabular search, and repeat each across the whole team."""
        standings, structure, tilings = self._standings, self._standings.structure, []
        marginals = yield from standings.marginals(standings.best)
        for period in itertools.islice(self._tile_periods, 2):
            classes = numbered(zip(structure.kinds, structure.phases(period), strict=True))
            standings.draws += standings.job_draws / 2  # also if there is no such team
            if (tile := self._patch_jobs.tile(classes, marginals)) is not None:
                work = subteams.WORK * standings.job_draws
                tilings.append(Tiling(standings.best.team, classes, *tile, work, standings.seed()))
        found = yield [standings.job(restarts.tile_team, own, self._test_seed) for own in tilings]
        yield from self._rank(found, [own.classes for own in tilings])

    def _run(self, settings: Settings) -> Restart:
        standings, task, rng = self._standings, self._task, self._standings.rng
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

    def _start(self, settings: Settings) -> tuple[Plan | None, Ints]:
        """The plan that a run begins from, if any, and the agents that learn one table."""
        standings, task, best = self._standings, self._task, self._standings.best
        draw = standings.rng.random() if best.value > -math.inf else 1.0
        if task.shape.shared:
            return best if draw < _FROM_THE_BEST[1] else None, numbered(task.leaders)
        if draw < _FROM_THE_BEST[0]:
            return best, np.arange(len(best.team))
        tied, halfway = self._best_tied, (best.value + self._tuner.median_value) / 2
        if draw < _FROM_THE_BEST[0] + _FROM_THE_BEST_TIED and tied and tied[0].value > halfway:
            return tied
        return None, restarts.tied_classes(standings.structure, settings.ties, standings.rng)

    def _rank(self, found: Sequence[Candidate | None], classes: Sequence[Ints]) -> Steps[None]:
        standings, challengers = self._standings, dict[bool, Plan]()
        for candidate, own_classes in zip(found, classes, strict=True):
            if candidate is None:
                continue
            standings.draws += candidate.work
            plan = Plan(standings.pool.stored(candidate.team), candidate.value.mean)
            is_tied = own_classes.max() + 1 < own_classes.size
            if is_tied and (self._best_tied is None or plan.value > self._best_tied[0].value):
                self._best_tied = (Plan(plan.team, plan.value), own_classes)
            if plan.value > standings.best.value + _CLEAR_LEAD * candidate.value.stderr:
                plan, standings.best = standings.best, plan
                standings.gains, standings.deviation = standings.gains + 1, candidate.deviation
            is_near = plan.value > standings.best.value - _GAP * candidate.deviation
            if is_near and (is_tied not in challengers or plan.value > challengers[is_tied].value):
                challengers[is_tied] = plan
        for plan in challengers.values():
            yield from standings.challenge(plan)
