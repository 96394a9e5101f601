"""The jobs that anneal the whole team at once.

A large team that learns freely settles into patches with different conventions, and loses much where
they meet. So most runs tie agents together: all alike, or alike in a short repeating pattern.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.factored import annealing, comparison
from planners.factored.comparison import Gain, Team
from planners.factored.program import Problem
from planners.factored.structure import Structure, numbered

PERIODS = (None, 1, 2, 0, None, 3, 2, 4)  # of the ties, in turn; None is untied


class Restart(NamedTuple):
    """What a job is given."""

    team: Team  # it gives the agents' sizes, and the rules to begin from
    classes: Ints  # [agents]; those with the same number learn one table
    memory: Sequence[int]  # for each agent
    is_warm: bool
    is_stochastic: bool
    credit: Any
    work: float
    seed: int


class Candidate(NamedTuple):
    """Rules for the whole team, with their mean return, up to a constant."""

    team: Team
    value: Gain
    work: float


def tied_classes(structure: Structure, period: int | None, rng: np.random.Generator) -> Ints:
    """Which agents learn one table. Sometimes only those with the same surroundings do."""
    if period is None:
        return np.arange(structure.kinds.size)
    alike = structure.colours if rng.random() < 0.3 else structure.kinds
    return numbered(zip(structure.kinds, alike, structure.phases(period), strict=True))


def anneal_team(stop: Ints, problem: Problem, restart: Restart, test_seed: int) -> Candidate:
    """One run. All are tested on the episodes of `test_seed`."""
    rng, team = np.random.default_rng(restart.seed), restart.team
    order = np.argsort(restart.classes, kind="stable")
    learners = []
    for agents in np.split(order, np.flatnonzero(np.diff(restart.classes[order])) + 1):
        base = team[agents[0]] if restart.is_warm else None
        memory = max(min(restart.memory[agent] for agent in agents), base.memory if base else 1)
        learners.append(annealing.Learner(agents.tolist(), memory, base))
    wanted = (1024 if restart.is_stochastic else 256) / np.median([len(own.agents) for own in learners])
    affordable = restart.work / (annealing.COST * problem.draws)
    episodes = 1 << int(np.clip(np.log2(min(4 * wanted, affordable / 80, 1024)), 4, None))
    iterations = int(np.clip(affordable / episodes, 40, 300))
    run = annealing.Run.drawn(problem.timing, iterations, episodes, rng)
    run = run._replace(is_stochastic=restart.is_stochastic)
    team = annealing.anneal(stop, problem, team, learners, restart.credit, run, rng)
    tested = test(np.zeros_like(stop), problem, team, test_seed)
    return tested._replace(work=tested.work + run.work(problem))


def test(stop: Ints, problem: Problem, team: Team, seed: int) -> Candidate:
    """A quick estimate, by which to pick the runs that deserve a closer look."""
    episodes = comparison.episodes_for(problem, 8e6)
    value = Gain.of(comparison.returns(stop, problem, team, episodes, seed)[0])
    return Candidate(team, value, episodes * problem.draws)
