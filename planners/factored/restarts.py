"""The jobs that anneal the whole team at once.

A large team that learns freely settles into patches with different conventions, and loses much
where they meet. So most runs tie agents together: all alike, or alike in a short repeating pattern.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.factored import annealing, comparison, subteams
from planners.factored.comparison import Gain, Team
from planners.factored.problem import Problem
from planners.factored.settings import Settings
from planners.factored.structure import Structure, numbered


class Restart(NamedTuple):
    """What a job is given."""

    team: Team  # it gives the agents' sizes, and the rules to begin from
    classes: Ints  # [agents]; those with the same number learn one table
    most_memory: Sequence[int | None]  # for each agent
    settings: Settings
    is_warm: bool
    is_stochastic: bool
    credit: Any
    work: float
    seed: int


class Candidate(NamedTuple):
    """Rules for the whole team, with their mean return, up to a constant."""

    team: Team
    value: Gain
    deviation: float  # of one episode's return
    work: float


def tied_classes(structure: Structure, period: int | None, rng: np.random.Generator) -> Ints:
    """Which agents learn one table. Sometimes only those with the same surroundings do."""
    if period is None:
        return np.arange(structure.kinds.size)
    alike = structure.colours if rng.random() < 0.3 else structure.kinds
    return numbered(zip(structure.kinds, alike, structure.phases(period), strict=True))


def anneal_team(stop: Ints, problem: Problem, restart: Restart, test_seed: int) -> Candidate:
    """One run. All are tested on the episodes of `test_seed`."""
    rng, team, settings = np.random.default_rng(restart.seed), restart.team, restart.settings
    if settings.is_blind:
        settings = settings._replace(memory=1)
    order = np.argsort(restart.classes, kind="stable")
    learners = []
    for agents in np.split(order, np.flatnonzero(np.diff(restart.classes[order])) + 1):
        base = team[agents[0]] if restart.is_warm else None
        most = min(restart.most_memory[agent] or settings.memory for agent in agents)
        memory = max(min(settings.memory, most), base.memory if base else 1)
        learners.append(annealing.Learner(agents.tolist(), memory, base))
    # Agents that learn one table pool their samples, and so need fewer episodes.
    sharers = np.median([len(own.agents) for own in learners])
    episodes = int(
        min(
            settings.episodes * (1 + 3 * restart.is_stochastic),
            max(8 * settings.episodes / sharers, 32),
        )
    )
    # A run of a hundred iterations does far better than two of fifty.
    work = max(restart.work, min(250 * min(episodes, 128) * problem.draws, 3 * restart.work))
    work = max(work, min(130 * min(episodes, 64) * problem.draws, 6 * restart.work))
    if restart.is_stochastic and rng.random() < 0.4:  # a crowd may need only a few of it to act
        scale = min(1, 10 / sharers)
        settings = settings._replace(step=scale * settings.step, noise=scale * settings.noise)
    run = annealing.Run.drawn(settings, problem, work, episodes, restart.is_warm, rng)
    if restart.is_stochastic:
        run = run._replace(resolution=min(0.02, 0.1 / sharers), ascends=rng.random() < 0.7)
    team = annealing.anneal(stop, problem, team, learners, restart.credit, run, rng)
    tested = test(np.zeros_like(stop), problem, team, test_seed)
    return tested._replace(work=tested.work + run.work(problem))


class Tiling(NamedTuple):
    """What a job is given that plans one small sub-team, and copies it over the whole team."""

    team: Team  # for the classes that the sub-team lacks
    classes: Ints
    subteam: subteams.SubTeam
    group: list[int]
    work: float
    seed: int


def tile_team(stop: Ints, problem: Problem, tiling: Tiling, test_seed: int) -> Candidate:
    """Give each agent the rules that the tabular search finds for its class."""
    rng, classes = np.random.default_rng(tiling.seed), tiling.classes.tolist()
    rules = subteams.plan_subteam(stop, tiling.subteam, problem.timing, tiling.work, rng)
    by_class = dict(zip((classes[agent] for agent in tiling.group), rules or (), strict=False))
    tested = test(stop, problem, list(map(by_class.get, classes, tiling.team)), test_seed)
    return tested._replace(work=tested.work + tiling.work * bool(rules))


def test(stop: Ints, problem: Problem, team: Team, seed: int) -> Candidate:
    """A quick estimate, by which to pick the runs that deserve a closer look."""
    episodes = comparison.episodes_for(problem, 8e6)
    value = Gain.of(comparison.returns(stop, problem, team, episodes, seed)[0])
    return Candidate(team, value, value.stderr * episodes**0.5, episodes * problem.draws)
