"""Which kind of patch to try next, and on how many agents. Kinds that have paid get more work."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints
from planners.factored import patches, subteams
from planners.factored.patches import Patch, Proposal
from planners.factored.plans import Plan
from planners.factored.program import Problem
from planners.factored.regions import Cutter
from planners.factored.settings import Tuner
from planners.factored.structure import Structure
from planners.factored.subteams import SubTeam
from planners.runtime.task import Task

_SIZES: dict[Callable[..., Proposal], tuple[int, ...]] = {
    patches.solved: (2, 3, 4, 2, 5, 1, 3, 4, 2, 6),
    patches.polished: (4, 8, 12),
    patches.annealed: (4, 8, 2, 12, 6, 3, 10, 16),
}
_LEAST_SHARES = (0.05, 0.07, 0.5)
_MARGIN = 7  # agents round a group, at least, whose rules are played in its region
_TILE_REACH, _LARGEST_TILE = 9, 4  # agents


class Job(NamedTuple):
    """Work for `Workers`, and the agents that it plans."""

    function: Callable[..., Proposal]
    arguments: tuple[Any, ...]
    group: list[int]


class PatchJobs:
    """Makes the jobs of one search."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        task: Task,
        tuner: Tuner,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._structure, self._task, self._rng = problem, structure, task, rng
        self._cutter, self._tuner = Cutter(problem, structure), tuner
        self._kinds = list(_SIZES)[: 1 if task.shared else None]
        self._spent, self._recent_gain, self._recent_work = np.zeros((3, len(self._kinds)))
        self._made = dict.fromkeys(self._kinds, 0)

    def job(self, centre: int, plan: Plan, work: float) -> Job:
        """A job for some of the agents nearest to `centre`."""
        assert plan.marginals is not None
        rng, structure, function = self._rng, self._structure, self._kind()
        nearest = [agent for agent in structure.nearest[centre].tolist() if agent >= 0]
        sizes = _SIZES[function]
        group = nearest[: sizes[self._made[function] % len(sizes)]]
        self._made[function] += 1
        around = np.unique(structure.neighbours[group].indices).size
        region = self._cutter.region(
            nearest[: max(len(group) + _MARGIN, around + 2)], plan.marginals, 0.05, True
        )
        work *= subteams.WORK if function is patches.solved else 0.5 + len(group) / 12
        self._spent[self._kinds.index(function)] += work
        patch = Patch(
            Problem(region.network, self._problem.timing),
            [plan.team[agent] for agent in region.agents],
            len(group),
            self._most_memory(group),
            work,
            int(rng.integers(2**63)),
        )
        if function is patches.annealed:
            settings = self._tuner.draw()
            credit = structure.credit(settings.reach)
            return Job(
                function, (patch, settings, credit[[*region.agents, -1]][:, region.terms]), group
            )
        if function is patches.polished:
            return Job(function, (patch,), group)
        networks = self._networks(group, plan)
        return Job(
            function,
            (patch, SubTeam(networks, patch.most_memory, self._groups_within(group))),
            group,
        )

    def tile(self, classes: Ints, plan: Plan) -> tuple[SubTeam, list[int]] | None:
        """A typical sub-team with one agent of each class nearby, wrapped round on itself."""
        nearest = self._structure.nearest[self._rng.integers(classes.size), :_TILE_REACH].tolist()
        group = sorted(
            {classes[agent]: agent for agent in reversed(nearest) if agent >= 0}.values(),
            key=nearest.index,
        )
        if not 1 < len(group) <= _LARGEST_TILE:
            return None
        return SubTeam(self._networks(group, plan, classes), self._most_memory(group)), group

    def _networks(self, group: list[int], plan: Plan, classes: Ints | None = None) -> list[Network]:
        """The sub-team's region with a clock for its stand-ins, and the smaller one without."""
        assert plan.marginals is not None
        clocks = (True, False) if self._problem.timing.loop_to is None else (False,)
        share = subteams.LEAST_SHARE
        return [
            self._cutter.region(group, plan.marginals, share, own, classes).network
            for own in clocks
        ]

    def _most_memory(self, group: list[int]) -> list[int | None]:
        return [None if self._task.memory is None else self._task.memory[agent] for agent in group]

    def learn(self, job: Job, proposal: Proposal) -> None:
        """Take note of what a job gained for its work."""
        kind = self._kinds.index(job.function)
        if job.function is patches.annealed and proposal.gain.exceeds(3):
            self._tuner.note_gain(job.arguments[1])
        self._spent[kind] += proposal.work - job.arguments[0].work
        self._recent_gain[kind] = 0.9 * self._recent_gain[
            kind
        ] + proposal.gain.mean * proposal.gain.exceeds(2)
        self._recent_work[kind] = 0.9 * self._recent_work[kind] + proposal.work

    def _kind(self) -> Callable[..., Proposal]:
        rates = self._recent_gain / (self._recent_work + 1)
        least = np.array(_LEAST_SHARES[: rates.size])
        shares = least + (1 - least.sum()) * (
            rates / rates.sum() if rates.any() else least / least.sum()
        )
        self._spent *= 0.97  # so that the shares follow what has paid lately
        return self._kinds[int(np.argmin(self._spent / shares))]

    def _groups_within(self, group: list[int]) -> tuple[tuple[int, ...], ...]:
        """The sub-team's agents that share rules, by their places in it."""
        leaders = [self._task.leaders[agent] for agent in group]
        places = {tuple(k for k, own in enumerate(leaders) if own == leader) for leader in leaders}
        return tuple(sorted(own for own in places if len(own) > 1))
