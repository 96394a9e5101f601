"""The moves that plan a few groups of neighbours afresh, while the rest keep their rules."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from planners.factored import patches, plans
from planners.factored.comparison import Gain
from planners.factored.patch_jobs import PatchJobs
from planners.factored.patches import Proposal
from planners.factored.plans import Change, GroupProposal, Neighbourhoods, TeamPlan
from planners.factored.standings import Standings
from planners.runtime.task import Task
from planners.search.moves import Steps

_PATCHES = (8, 24)  # the fewest and the most in a turn; one check of the whole team serves them all
_AGENTS_A_PATCH = 8
_TABULAR_PATCHES = 4  # times fewer, since each costs more
_WORTH_CHECKING = 2  # standard errors of gain in the patch's own region


class PatchMoves:
    """A turn keeps the changes that paired episodes of the whole team bear out."""

    def __init__(self, task: Task, standings: Standings, jobs: PatchJobs) -> None:
        self._task = task
        self._standings = standings
        self._jobs = jobs
        self._tries = Counter[int]()  # by the signature of a neighbourhood
        self._most_changes = len(task.leaders)  # in one check

    def patch(self, kind: Callable[..., Proposal]) -> Steps[None]:
        """Improve the best plan by patches of one kind."""
        standings = self._standings
        plan = standings.best
        neighbourhoods = Neighbourhoods(standings.structure, standings.pool.numbers(plan.team))
        proposals = yield from self._proposals(kind, plan, neighbourhoods)
        promising = [found for found in proposals if found.proposal.gain.exceeds(_WORTH_CHECKING)]
        promising.sort(key=lambda found: -found.proposal.gain.mean)
        changes = plans.compatible(
            standings.structure, neighbourhoods, plan.team, promising, standings.pool
        )
        for _ in range(2):
            if changes:
                changes = yield from self._check(plan, changes[: self._most_changes])

    def patch_shared(self) -> Steps[None]:
        """Plan sub-teams with tables, and give each plan to all who share with its agents."""
        standings = self._standings
        leaders = self._task.leaders
        best = standings.best
        neighbourhoods = Neighbourhoods(standings.structure, standings.pool.numbers(best.team))
        proposals = yield from self._proposals(patches.solved, best, neighbourhoods)
        for group, _, proposal in proposals:
            if proposal.rules != [best.team[agent] for agent in group]:
                group_leaders = [leaders[agent] for agent in group]
                new_rules = dict(zip(group_leaders, proposal.rules, strict=True))
                present = zip(leaders, standings.best.team, strict=True)
                team = [new_rules.get(leader, rules) for leader, rules in present]
                yield from standings.challenge(TeamPlan(standings.pool.stored(team), 0.0))

    def _proposals(
        self, kind: Callable[..., Proposal], plan: TeamPlan, neighbourhoods: Neighbourhoods
    ) -> Steps[list[GroupProposal]]:
        standings = self._standings
        is_tabular = kind is patches.solved
        marginals = yield from standings.marginals(plan)
        count = int(np.clip(len(plan.team) / _AGENTS_A_PATCH, *_PATCHES))
        longer = 1
        if is_tabular:
            count = 2 if self._task.shape.shared else count // _TABULAR_PATCHES
        elif len(plan.team) <= _AGENTS_A_PATCH:  # all would overlap, and only one could be kept
            longer = count // 2
            count = 2
        centres = neighbourhoods.centres(count, self._tries, marginals.returns, standings.rng)
        patch_jobs = [
            self._jobs.job(kind, centre, plan.team, marginals, longer) for centre in centres
        ]
        # The largest go first, so that none ends long after the rest.
        patch_jobs.sort(key=lambda patch_job: -len(patch_job.group))
        results = yield [patch_job.job for patch_job in patch_jobs]
        proposals = []
        for patch_job, proposal in zip(patch_jobs, results, strict=True):
            standings.draws += proposal.work
            self._jobs.learn(patch_job, proposal)
            proposals.append(GroupProposal(patch_job.group, is_tabular, proposal))
        return proposals

    def _check(self, plan: TeamPlan, changes: list[Change]) -> Steps[list[Change]]:
        """Put in the changes that hold up. Returns those to try again without their copies."""
        standings = self._standings
        team = plans.changed(plan.team, changes)
        labels = plans.term_labels(standings.structure, changes)
        differences = yield from standings.differences(team, plan.team, 1 / 2, labels)
        unused_labels = len(changes) + 1 - len(differences)
        differences = np.pad(differences, ((0, unused_labels), (0, 0)))
        kept = plans.worth_keeping(changes, differences)
        # Changes that each gain may lose together, as when all crowd onto one free resource.
        if kept or Gain.of(differences.sum(axis=0)).exceeds(-3):
            self._most_changes = min(2 * self._most_changes, len(team))
        else:
            self._most_changes = max(len(changes) // 2, 1)
        if kept:
            gain = Gain.of(differences[kept].sum(axis=0))
            plan.improve([changes[number] for number in kept], gain.mean)
            standings.note_gain(gain)
        counts = Counter(change.source for change in changes)
        kept_sources = {changes[number].source for number in kept}
        originals = {change.source: change for change in reversed(changes)}  # the first of each
        return [
            change
            for source, change in sorted(originals.items())
            if counts[source] > 1 and source not in kept_sources
        ]
