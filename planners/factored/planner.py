"""The search on a large factored model.

It goes in rounds. A round of restarts anneals the whole team, tied in several patterns. A round of
patches plans a few groups of neighbours afresh, and keeps the changes that paired episodes of the
whole team bear out. The best restarts get some rounds of patches before they are dropped, since a
plan with one convention throughout may begin lower and end higher.
"""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import planning_network, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Ints
from planners.factored import comparison, patches, plans, restarts, subteams
from planners.factored.comparison import Gain, Team
from planners.factored.patch_jobs import PatchJobs
from planners.factored.plans import Change, Neighbourhoods, Plan, RulePool
from planners.factored.program import Problem, rules_from
from planners.factored.settings import Tuner
from planners.factored.structure import Structure, numbered
from planners.factored.timing import Timing
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.runtime.workers import Workers

# Work is counted in draws, of which a core makes about 4e8 a second.
_MOST_WORK = 1.2e10  # with no time limit
_LEAST_IDLE_WORK = 3e9
_LONGER_WITH_A_LIMIT = 20
_JOB_WORK, _RIVAL_SHARE = 5e7, 0.15
_RESTART_SHARES = (0.3, 0.55)  # of the work: where they have long gained nothing, and after a gain
_CHECK_WORK = 4e7  # of each team, in one comparison
_PUBLISHING_WORK, _PUBLISHING_EPISODES = 1e9, 5000  # between one score and the next
_RIVAL_GAP = 0.3  # standard deviations of the return; a plan further below the best is dropped
_RIVAL_ROUNDS = 2  # without a gain, after which a plan that is not the best is dropped


class _OutOfTime(Exception):
    """The time limit came while a round was under way."""


def plan(task: Task, monitor: Monitor, effort: float = 1.0) -> None:
    """Hand the monitor ever better controllers. With no time limit, `effort` scales the work."""
    with Workers(task, monitor) as workers:
        search = _Search(task, monitor, workers, effort * _MOST_WORK)
        try:
            with contextlib.suppress(_OutOfTime):
                search.run()
        except KeyboardInterrupt:
            search.finish(final=False)
            raise
        search.finish(final=True)


class _Search:
    def __init__(self, task: Task, monitor: Monitor, workers: Workers, most_work: float) -> None:
        assert isinstance(task.given_model, FactoredDecPOMDP)
        self._task, self._monitor, self._workers = task, monitor, workers
        self._problem = problem = Problem(planning_network(task.given_model), Timing.of(task))
        problem.require_room(task.jobs)
        self._shared_problem = workers.share(problem)
        self._rng, self._pool = generator(task.seed, Stream.PLANNER), RulePool()
        self._test_seed = self._seed()
        self._most_memory: Sequence[int | None] = task.memory or [None] * len(task.leaders)
        self._best = Plan(self._pool.stored(self._first_team()), -math.inf)
        self._rivals: list[Plan] = []
        self._published: Team | None = self._best.team if task.initial else None
        self._tries: Counter[int] = Counter()
        self._most_changes = problem.network.num_agents
        self._tuner = Tuner(self._rng)
        self._best_tied: tuple[float, list[AgentRules], Ints] | None = None  # with its classes
        self._restart_share = _RESTART_SHARES[1]
        # The larger the team, the less likely one run is to get all of it right.
        # Shared rules can only change as a whole.
        self._restart_bias = 1.6 if task.shared else min(1.0, (32 / len(task.leaders)) ** 0.3)
        self._tile_periods = itertools.cycle(restarts.TILE_PERIODS)
        self._jobs, self._most_work = 0, most_work
        self._work = self._restart_work = self._rival_work = self._gained_at = 0.0
        self._published_at = -math.inf

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._problem.network)

    @cached_property
    def _patch_jobs(self) -> PatchJobs:
        return PatchJobs(self._problem, self._structure, self._task, self._tuner, self._rng)

    def run(self) -> None:
        if self._task.initial is not None:
            self._submit(restarts.test, self._best.team, self._test_seed)
            self._best.value = self._result().value.mean
        while not self._is_over():
            if self._restart_work <= self._restart_share * self._restart_bias * self._work:
                self._restart_round()
            elif self._task.shared:
                self._shared_round()
            elif self._rivals and self._rival_work <= _RIVAL_SHARE * self._work:
                self._rival_round(min(self._rivals, key=lambda own: own.idle))
            else:
                self._patch_round(self._best)

    def finish(self, final: bool) -> None:
        """Publish the best plan. Runs that were cut short count only if there is nothing else."""
        if self._best.value == -math.inf:
            found = [
                own
                for own in self._workers.unfinished_results()
                if isinstance(own, restarts.Candidate)
            ]
            if found and self._task.initial is None:
                self._best.team = self._pool.stored(max(found, key=lambda own: own.value.mean).team)
        self._workers.halt()
        self._hand_over(final)

    def _first_team(self) -> Team:
        initial, timing, model = self._task.initial, self._problem.timing, self._task.given_model
        if initial is not None:
            return timing.fitted(initial, rules_of(initial))
        sizes = [
            (len(seen) + 1, len(own))
            for seen, own in zip(model.observations, model.actions, strict=True)
        ]
        blank = {
            own: rules_from(np.zeros((timing.stages, own[0], 1), int), own[1]) for own in set(sizes)
        }
        return [blank[own] for own in sizes]

    def _is_over(self) -> bool:
        """It goes by counted work, so that a run repeats on any machine."""
        idle, enough = self._work - self._gained_at, max(_LEAST_IDLE_WORK, self._gained_at)
        enough *= min(1.0, 0.2 + self._problem.draws / 400)
        if self._monitor.time_limit is not None:
            return idle >= _LONGER_WITH_A_LIMIT * enough
        return idle >= enough or self._work >= self._most_work

    def _restart_round(self) -> None:
        """Plan the whole team a few times, and keep the best tied and untied results."""
        before, is_first, best = self._work, self._restart_work == 0, self._best.team
        jobs: list[restarts.Restart | restarts.Tiling] = [] if is_first else self._tilings()
        jobs += [
            self._restart(ties if is_first else "any")
            for ties in restarts.FIRST_TIES[len(jobs) * 3 :]
        ]
        for job in jobs:
            function = (
                restarts.tile_team if isinstance(job, restarts.Tiling) else restarts.anneal_team
            )
            self._submit(function, job, self._test_seed)
        self._publish()
        found: dict[bool, Plan] = {}
        for job in jobs:
            candidate, is_tied = self._result(), job.classes.max() + 1 < job.classes.size
            plan = Plan(self._pool.stored(candidate.team), candidate.value.mean)
            if isinstance(job, restarts.Restart) and not job.is_warm:
                self._tuner.note_value(job.settings, plan.value)
            if is_tied and (self._best_tied is None or plan.value > self._best_tied[0]):
                self._best_tied = (plan.value, plan.team, job.classes)
            # Only a clear lead needs no closer comparison.
            if plan.value > self._best.value + 4 * candidate.value.stderr:
                plan, self._best, self._gained_at = self._best, plan, self._work
                self._publish()
            least = self._best.value - _RIVAL_GAP * candidate.deviation
            if plan.value > max(least, found[is_tied].value if is_tied in found else least):
                found[is_tied] = plan
        self._restart_work += self._work - before
        rivals = [own for own in found.values() if self._challenge(own)]
        shrunk = max(0.7 * self._restart_share, _RESTART_SHARES[0])
        self._restart_share = shrunk if self._best.team is best else _RESTART_SHARES[1]
        if not self._task.shared:
            self._rivals = [*(own for own in self._rivals if own.last_gain)][:1] + rivals

    def _tilings(self) -> list[Any]:
        """In the first later round, and then now and then, one job that tiles the team."""
        if self._task.shared or (period := next(self._tile_periods)) is None:
            return []
        classes = numbered(zip(self._structure.kinds, self._structure.phases(period), strict=True))
        self._observe(self._best)
        if (tile := self._patch_jobs.tile(classes, self._best)) is None:
            return []
        return [
            restarts.Tiling(
                self._best.team, classes, *tile, subteams.WORK * self._job_work(), self._seed()
            )
        ]

    def _job_work(self) -> float:
        """Jobs grow as the search goes on."""
        return _JOB_WORK * min(1 + self._work / 4e9, 4)

    def _restart(self, ties: Any) -> restarts.Restart:
        rng, task, settings, team = self._rng, self._task, self._tuner.draw(), self._best.team
        if ties != "any":
            settings = settings._replace(ties=ties, memory=1)
        classes, origin = restarts.tied_classes(self._structure, settings.ties, rng), rng.random()
        is_warm = self._best.value > -math.inf and origin < (0.4 if task.shared else 0.15)
        if task.shared:
            classes = numbered(task.leaders)
        elif is_warm:
            classes = np.arange(len(team))
        elif (
            self._best_tied is not None
            and origin < 0.45
            and self._is_near_the_best(self._best_tied[0])
        ):
            (_, team, classes), is_warm = self._best_tied, True
        # Where many agents add to one sum, chance is the simplest way to have only some act.
        is_crowded = self._structure.has_crowd and classes.max() < len(team) / 4
        if is_stochastic := bool((task.shared or is_crowded) and rng.random() < 0.7):
            settings = settings._replace(
                reach=max(settings.reach, int(rng.integers(3)), 2 * int(is_crowded))
            )
        credit = self._structure.credit(settings.reach)
        return restarts.Restart(
            team,
            classes,
            self._most_memory,
            settings,
            is_warm,
            is_stochastic,
            credit,
            self._job_work(),
            self._seed(),
        )

    def _is_near_the_best(self, value: float) -> bool:
        return self._best.value - value < 0.5 * (self._best.value - self._tuner.median_value)

    def _rival_round(self, rival: Plan) -> None:
        before = self._work
        self._patch_round(rival)
        if rival.idle == 0:
            self._challenge(rival)
        # A rival must close a good part of its gap in each round.
        if rival.idle >= _RIVAL_ROUNDS or rival.value + 4 * rival.last_gain < self._best.value:
            self._rivals = [own for own in self._rivals if own is not rival]
        self._rival_work += self._work - before

    def _challenge(self, rival: Plan) -> bool:
        """Swap `rival` with the best plan if it is better. Returns whether they act differently."""
        best = self._best
        if all(map(lambda one, other: one is other, rival.team, best.team)):
            return False
        found = self._differences(rival.team, best.team, None, 1 / 4)[0]
        if Gain.of(found).exceeds(-1.5) and not Gain.of(found).exceeds(4):
            found = np.append(found, self._differences(rival.team, best.team, None, 1)[0])
        gain = Gain.of(found)
        rival.value = best.value + gain.mean
        if gain.exceeds(1.5):
            best.team, rival.team = rival.team, best.team
            best.value, rival.value = rival.value, best.value
            best.marginals, rival.marginals = rival.marginals, best.marginals
            best.idle, rival.idle = rival.idle, best.idle
            self._note_gain(gain)
        return gain.stderr > 0

    def _patch_round(self, plan: Plan) -> None:
        neighbourhoods = Neighbourhoods(self._structure, self._pool.numbers(plan.team))
        plan.idle, plan.last_gain = plan.idle + 1, 0.0
        found = [own for own in self._proposals(plan, neighbourhoods) if own[2].gain.exceeds(2)]
        found.sort(key=lambda own: -own[2].gain.mean)
        changes = plans.compatible(self._structure, neighbourhoods, plan.team, found, self._pool)
        for _ in range(2):
            if not (changes := changes[: self._most_changes]):
                return
            changes = self._check(plan, changes)

    def _observe(self, plan: Plan) -> comparison.Marginals:
        if plan.marginals is None:
            episodes = comparison.episodes_for(self._problem, _CHECK_WORK / 4, 2048)
            self._submit(comparison.marginals, plan.team, episodes, self._seed())
            plan.marginals = self._next()
            self._work += 2 * episodes * self._problem.draws
        assert plan.marginals is not None
        return plan.marginals

    def _proposals(self, plan: Plan, neighbourhoods: Neighbourhoods) -> list[plans.Found]:
        marginals = self._observe(plan)
        count = 2 if self._task.shared else int(np.clip(len(plan.team) / 8, 8, 24))
        jobs = []
        for centre in neighbourhoods.centres(count, self._tries, marginals.returns, self._rng):
            if self._monitor.out_of_time():
                raise _OutOfTime
            jobs.append(self._patch_jobs.job(centre, plan, self._job_work()))
        jobs.sort(key=lambda job: -job.arguments[0].work)  # so that none ends long after the rest
        for job in jobs:
            self._workers.submit(job.function, *job.arguments)
        self._publish()
        found = []
        for job in jobs:
            proposal = self._result()
            self._patch_jobs.learn(job, proposal)
            found.append(plans.Found(job.group, job.function is patches.solved, proposal))
        return found

    def _check(self, plan: Plan, changes: list[Change]) -> list[Change]:
        """Put in the changes that hold up. Returns those to try again without their copies."""
        labels = plans.term_labels(self._structure, changes)
        differences = self._differences(plans.changed(plan.team, changes), plan.team, labels, 1 / 2)
        differences = np.pad(differences, ((0, len(changes) + 1 - len(differences)), (0, 0)))
        kept = plans.worth_keeping(changes, differences)
        # Changes that each gain may lose together, as when all crowd onto one free resource.
        is_sound = Gain.of(differences.sum(axis=0)).exceeds(-3)
        self._most_changes = (
            min(2 * self._most_changes, len(plan.team))
            if kept or is_sound
            else max(len(changes) // 2, 1)
        )
        if kept:
            gain = Gain.of(differences[kept].sum(axis=0))
            plan.team, plan.marginals = plans.changed(plan.team, [changes[k] for k in kept]), None
            plan.value, plan.idle, plan.last_gain = (
                plan.value + gain.mean,
                0,
                plan.last_gain + gain.mean,
            )
            if plan is self._best:
                self._note_gain(gain)
        counts, sources = Counter(own.source for own in changes), {changes[k].source for k in kept}
        originals = {own.source: own for own in reversed(changes)}
        return [
            own
            for source, own in sorted(originals.items())
            if counts[source] > 1 and source not in sources
        ]

    def _shared_round(self) -> None:
        """Plan sub-teams with tables, and give each plan to all who share with its agents."""
        neighbourhoods = Neighbourhoods(self._structure, self._pool.numbers(self._best.team))
        for group, _, proposal in self._proposals(self._best, neighbourhoods):
            if proposal.rules != [self._best.team[agent] for agent in group]:
                leaders = self._task.leaders
                new = {
                    leaders[agent]: own for agent, own in zip(group, proposal.rules, strict=True)
                }
                team = [
                    new.get(leader, own)
                    for leader, own in zip(leaders, self._best.team, strict=True)
                ]
                self._challenge(Plan(self._pool.stored(team), 0.0))

    def _differences(self, new: Team, old: Team, labels: Any, share: float) -> Any:
        """Paired episodes of the whole team, in parts that can run side by side."""
        episodes, parts = comparison.episodes_for(self._problem, share * _CHECK_WORK / 2, 2**14), 2
        for _ in range(parts):
            self._submit(comparison.differences, new, old, episodes, self._seed(), labels)
        self._work += 2 * parts * episodes * self._problem.draws
        return np.hstack([self._next() for _ in range(parts)])

    def _note_gain(self, gain: Gain) -> None:
        if gain.exceeds(3):
            self._gained_at = self._work

    def _publish(self) -> None:
        """Publish the best plan if that is due. Scoring it is costly, so it waits for more work."""
        interval = max(
            min(_PUBLISHING_WORK, self._work / 2), _PUBLISHING_EPISODES * self._problem.draws
        )
        is_due = self._best.value > -math.inf and self._work >= self._published_at + interval
        if is_due and self._monitor.has_time_to_score():
            self._hand_over(final=False)

    def _hand_over(self, final: bool) -> None:
        team = self._best.team
        self._monitor.settings.update(flatten=False, search_jobs=self._jobs, draws=self._work)
        if team is not self._published:
            self._published, self._published_at = team, self._work
            rules, loop_to = (
                (team, 0) if self._task.period else self._problem.timing.shortened(team)
            )
            self._monitor.replace(self._task.controller(rules, loop_to), self._jobs, final=final)

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _submit(self, job: Callable[..., Any], *arguments: Any) -> None:
        self._workers.submit(job, self._shared_problem, *arguments)

    def _next(self) -> Any:
        if (result := self._workers.next_result()) is None:
            raise _OutOfTime
        self._jobs += 1
        return result

    def _result(self) -> Any:
        """The next result, of a job that counts its own work."""
        result = self._next()
        self._work += result.work
        return result
