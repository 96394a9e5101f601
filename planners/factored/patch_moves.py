"""The moves that plan a few groups of neighbours afresh, while the rest keep their rules."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from planners.factored import patches, plans
from planners.factored.comparison import Gain
from planners.factored.patch_jobs import PatchJobs
from planners.factored.patches import Proposal
from planners.factored.plans import Change, Found, Neighbourhoods, Plan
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
        self._task, self._standings, self._jobs = task, standings, jobs
        self._tries = Counter[int]()
        self._most_changes = len(task.leaders)

    def patch(self, kind: Callable[..., Proposal]) -> Steps[None]:
        """Improve the best plan by patches of one kind."""
        standings, plan = self._standings, self._standings.best
        neighbourhoods = Neighbourhoods(standings.structure, standings.pool.numbers(plan.team))
        found = yield from self._proposals(kind, plan, neighbourhoods)
        found = [own for own in found if own.proposal.gain.exceeds(_WORTH_CHECKING)]
        found.sort(key=lambda own: -own.proposal.gain.mean)
        changes = plans.compatible(
            standings.structure, neighbourhoods, plan.team, found, standings.pool
        )
        for _ in range(2):
            if changes:
                changes = yield from self._check(plan, changes[: self._most_changes])

    def patch_shared(self) -> Steps[None]:
        """Plan sub-teams with tables, and give each plan to all who share with its agents."""
        standings, leaders, best = self._standings, self._task.leaders, self._standings.best
        neighbourhoods = Neighbourhoods(standings.structure, standings.pool.numbers(best.team))
        found = yield from self._proposals(patches.solved, best, neighbourhoods)
        for group, _, proposal in found:
            if proposal.rules != [best.team[agent] for agent in group]:
                new = dict(zip((leaders[agent] for agent in group), proposal.rules, strict=True))
                team = list(map(new.get, leaders, standings.best.team))
                yield from standings.challenge(Plan(standings.pool.stored(team), 0.0))

    def _proposals(
        self, kind: Callable[..., Proposal], plan: Plan, neighbourhoods: Neighbourhoods
    ) -> Steps[list[Found]]:
        standings, is_tabular = self._standings, kind is patches.solved
        marginals = yield from standings.marginals(plan)
        count = int(np.clip(len(plan.team) / _AGENTS_A_PATCH, *_PATCHES))
        longer = 1
        if is_tabular:
            count = 2 if self._task.shape.shared else count // _TABULAR_PATCHES
        elif len(plan.team) <= _AGENTS_A_PATCH:  # all would overlap, and only one could be kept
            count, longer = 2, count // 2
        centres = neighbourhoods.centres(count, self._tries, marginals.returns, standings.rng)
        made = [self._jobs.job(kind, centre, plan.team, marginals, longer) for centre in centres]
        made.sort(key=lambda own: -len(own.group))  # so that none ends long after the rest
        proposals = yield [own.job for own in made]
        for own, proposal in zip(made, proposals, strict=True):
            standings.draws += proposal.work
            self._jobs.learn(own, proposal)
        return [
            Found(own.group, is_tabular, proposal)
            for own, proposal in zip(made, proposals, strict=True)
        ]

    def _check(self, plan: Plan, changes: list[Change]) -> Steps[list[Change]]:
        """Put in the changes that hold up. Returns those to try again without their copies."""
        standings, team = self._standings, plans.changed(plan.team, changes)
        labels = plans.term_labels(standings.structure, changes)
        differences = yield from standings.differences(team, plan.team, 1 / 2, labels)
        differences = np.pad(differences, ((0, len(changes) + 1 - len(differences)), (0, 0)))
        kept = plans.worth_keeping(changes, differences)
        # Changes that each gain may lose together, as when all crowd onto one free resource.
        if kept or Gain.of(differences.sum(axis=0)).exceeds(-3):
            self._most_changes = min(2 * self._most_changes, len(team))
        else:
            self._most_changes = max(len(changes) // 2, 1)
        if kept:
            gain = Gain.of(differences[kept].sum(axis=0))
            plan.improve([changes[k] for k in kept], gain.mean)
            standings.note_gain(gain)
        counts, sources = Counter(own.source for own in changes), {changes[k].source for k in kept}
        originals = {own.source: own for own in reversed(changes)}
        return [
            change
            for source, change in sorted(originals.items())
            if counts[source] > 1 and source not in sources
        ]
