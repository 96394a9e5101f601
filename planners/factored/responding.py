"""One agent's response to the rest of a large team, from samples."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.factored import comparison, patches
from planners.factored.comparison import Gain
from planners.factored.patch_jobs import PatchJobs
from planners.factored.patches import Proposal
from planners.factored.planner import problem_of
from planners.factored.plans import TeamPlan
from planners.factored.settings import Tuner
from planners.factored.standings import Standings
from planners.runtime.alignment import unrolled
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Search, Steps, Turn

MOST_WORK = 3e6  # of one response, with no time limit
_MEASURING_DRAWS = 4e7  # of each team


class SampledResponder(Search):
    """Its moves are patches of one agent. The task's initial controller is the team."""

    def __init__(self, task: Task) -> None:
        assert task.initial is not None
        self._task = task
        problem = problem_of(task)
        rng = generator(task.seed, Stream.PLANNER)
        self._standings = Standings(problem, unrolled(task.initial, problem.timing.stages), rng)
        self._jobs = PatchJobs(task, self._standings, Tuner(problem.timing, rng), most_agents=1)
        self._given = self._standings.best
        self._agent = 0

    def respond(self, agent: int, monitor: Monitor, work: float = MOST_WORK) -> Controller:
        """The given team, with the best rules for the agent that paired episodes confirm."""
        self._standings.best = self._given
        self._agent = agent
        self.most_work = work
        self.patience = work / 2
        loop.run(self, self._task, monitor)
        timing = self._standings.problem.timing
        return self._task.controller(*timing.shortened(self._standings.best.team))

    def gain(self) -> Gain:
        """What the last response earns more than the given team, on fresh paired episodes."""
        standings = self._standings
        if standings.best is self._given:
            return Gain(0.0, 0.0)
        problem = standings.problem
        episodes = max(comparison.episodes_for(problem, _MEASURING_DRAWS), 4 * problem.lanes)
        never_stop = np.zeros(1, np.int64)
        (differences,) = comparison.differences(
            never_stop, problem, standings.best.team, self._given.team, episodes, standings.seed()
        )
        return Gain.of(differences)

    def moves(self) -> Iterator[Move]:
        yield Move("annealed patch", partial(self._turn, patches.annealed, 2))
        yield Move("polished patch", partial(self._turn, patches.polished, 1), share=0.3, work=1e5)
        yield Move("tabular patch", partial(self._turn, patches.solved, 1), share=0.5, work=5e5)

    def _turn(self, kind: Callable[..., Proposal], count: int) -> Turn:
        return self._standings.turn_of(self._patch(kind, count))

    def _patch(self, kind: Callable[..., Proposal], count: int) -> Steps[None]:
        standings = self._standings
        agent = self._agent
        marginals = yield from standings.marginals(self._given)
        patch_jobs = [
            self._jobs.job(kind, agent, standings.best.team, marginals, 1) for _ in range(count)
        ]
        proposals = yield [patch_job.job for patch_job in patch_jobs]
        for proposal in proposals:
            standings.draws += proposal.work
            if proposal.gain.exceeds(1):
                team = list(standings.best.team)
                team[agent] = proposal.rules[0]
                yield from standings.challenge(TeamPlan(standings.pool.stored(team), 0.0))
