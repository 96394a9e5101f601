"""Cutting a few neighbours and their region out of the team, as the job of one patch."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints
from planners.factored import patches, subteams
from planners.factored.comparison import Marginals, TeamRules
from planners.factored.patches import Patch, Proposal
from planners.factored.regions import RegionCutter
from planners.factored.settings import AnnealingSettings, Tuner
from planners.factored.standings import Standings
from planners.factored.subteams import SubTeam
from planners.runtime.task import Task
from planners.search.moves import Job

_SIZES: dict[Callable[..., Proposal], tuple[int, ...]] = {  # agents, in turn
    patches.solved: (2, 3, 4, 2, 5, 1, 3, 4, 2, 6),
    patches.polished: (4, 8, 12),
    patches.annealed: (4, 8, 2, 12, 6, 3, 10, 16),
}
_MARGIN = 7  # agents round a group, at least, whose rules are played in its region
_TILE_REACH = 9  # the nearest agents, among which those of a tile are picked
_LARGEST_TILE = 4  # agents


class PatchJob(NamedTuple):
    """A job, the agents that it plans, and its settings if it anneals."""

    job: Job
    group: list[int]
    settings: AnnealingSettings | None = None


class PatchJobs:
    """Makes the jobs of one search."""

    def __init__(
        self, task: Task, standings: Standings, tuner: Tuner, most_agents: int | None = None
    ) -> None:
        self._most_agents = most_agents  # that one job plans
        self._task = task
        self._standings = standings
        self._tuner = tuner
        self._sizes = {kind: itertools.cycle(sizes) for kind, sizes in _SIZES.items()}

    def job(
        self,
        kind: Callable[..., Proposal],
        centre: int,
        team: TeamRules,
        marginals: Marginals,
        longer: int,
    ) -> PatchJob:
        """A job for some of the agents nearest to `centre`, `longer` times the usual."""
        standings = self._standings
        structure = standings.structure
        nearest = [agent for agent in structure.nearest[centre].tolist() if agent >= 0]
        group = nearest[: next(self._sizes[kind])][: self._most_agents]
        with_neighbours = np.unique(structure.neighbours[group].indices).size
        played = nearest[: max(len(group) + _MARGIN, with_neighbours + 2)]
        region = self._cutter.region(played, marginals, least_share=0.05, has_clock=True)
        factor = subteams.WORK if kind is patches.solved else 0.5 + len(group) / 12
        patch = Patch(
            problem=dataclasses.replace(standings.problem, network=region.network),
            team=[team[agent] for agent in region.agents],
            size=len(group),
            most_memory=self._most_memory(group),
            work=longer * factor * standings.job_draws,
            seed=standings.seed(),
        )
        if kind is patches.annealed:
            settings = self._tuner.draw()
            used = settings
            if longer > 1:
                used = settings.without_shortcuts(longer * settings.episodes)
            credit = structure.credit(settings.reach)[[*region.agents, -1]][:, region.terms]
            return PatchJob(Job(kind, None, (patch, used, credit)), group, settings)
        if kind is patches.polished:
            return PatchJob(Job(kind, None, (patch,)), group)
        networks = self._networks(group, marginals)
        subteam = SubTeam(networks, patch.most_memory, self._groups_within(group))
        return PatchJob(Job(kind, None, (patch, subteam)), group)

    def learn(self, job: PatchJob, proposal: Proposal) -> None:
        """Have the settings of a job that gained drawn more often."""
        if job.settings is not None and proposal.gain.exceeds(3):
            self._tuner.note_gain(job.settings)

    def tile(self, classes: Ints, marginals: Marginals) -> tuple[SubTeam, list[int]] | None:
        """A typical sub-team with one agent of each class nearby, wrapped round on itself."""
        centre = self._standings.rng.integers(classes.size)
        nearest = self._standings.structure.nearest[centre, :_TILE_REACH].tolist()
        by_class = {classes[agent]: agent for agent in reversed(nearest) if agent >= 0}
        group = sorted(by_class.values(), key=nearest.index)
        if not 1 < len(group) <= _LARGEST_TILE:
            return None
        return SubTeam(self._networks(group, marginals, classes), self._most_memory(group)), group

    @cached_property
    def _cutter(self) -> RegionCutter:
        return RegionCutter(self._standings.problem, self._standings.structure)

    def _networks(
        self, group: list[int], marginals: Marginals, classes: Ints | None = None
    ) -> list[Network]:
        """The sub-team's region with a clock for its stand-ins, and the smaller one without."""
        clocks = (True, False) if self._standings.problem.timing.loop_to is None else (False,)
        return [
            self._cutter.region(group, marginals, subteams.LEAST_SHARE, has_clock, classes).network
            for has_clock in clocks
        ]

    def _most_memory(self, group: list[int]) -> list[int | None]:
        memory = self._task.shape.memory
        return [None if memory is None else memory[agent] for agent in group]

    def _groups_within(self, group: list[int]) -> tuple[tuple[int, ...], ...]:
        """The sub-team's agents that share rules, by their places in it."""
        places_by_leader: dict[int, list[int]] = {}
        for place, agent in enumerate(group):
            places_by_leader.setdefault(self._task.leaders[agent], []).append(place)
        return tuple(tuple(places) for places in places_by_leader.values() if len(places) > 1)
