"""The jobs that anneal the whole team at once.

A large team that learns freely settles into patches with different conventions, and loses much
where they meet. So most runs tie agents together: all alike, or alike in a short repeating pattern.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.evaluation.sampled_risk import is_hopeless, pseudo_returns
from planners.factored import annealing, comparison, subteams
from planners.factored.comparison import Gain, TeamRules
from planners.factored.problem import SampledProblem
from planners.factored.settings import AnnealingSettings
from planners.factored.structure import Structure, numbered


class Restart(NamedTuple):
    """What a job is given."""

    team: TeamRules  # it gives the agents' sizes, and the rules to begin from
    classes: Ints  # [agents]; those with the same number learn one table
    most_memory: Sequence[int | None]  # for each agent
    settings: AnnealingSettings
    is_warm: bool
    is_stochastic: bool
    credit: Any
    work: float
    seed: int


class Candidate(NamedTuple):
    """Rules for the whole team, with their value, up to a constant."""

    team: TeamRules
    value: Gain
    deviation: float  # of one episode's return
    work: float
    is_beyond_samples: bool  # whether its entropic value could never be estimated


def tied_classes(structure: Structure, period: int | None, rng: np.random.Generator) -> Ints:
    """Which agents learn one table. Sometimes only those with the same surroundings do."""
    if period is None:
        return np.arange(structure.kinds.size)
    alike = structure.colours if rng.random() < 0.3 else structure.kinds
    return numbered(zip(structure.kinds, alike, structure.phases(period), strict=True))


def anneal_team(stop: Ints, problem: SampledProblem, restart: Restart, test_seed: int) -> Candidate:
    """Make one run, and test its plan on the episodes of `test_seed`, as all plans are."""
    rng = np.random.default_rng(restart.seed)
    settings = restart.settings
    if settings.is_blind:
        settings = settings._replace(memory=1)
    groups = _learning_groups(restart, settings.memory)
    # Agents that learn one table pool their samples, and so need fewer episodes.
    sharers = np.median([len(group.agents) for group in groups])
    most_episodes = 4 * settings.episodes if restart.is_stochastic else settings.episodes
    episodes = int(min(most_episodes, max(8 * settings.episodes / sharers, 32)))
    # A run of a hundred iterations does far better than two of fifty.
    work = max(restart.work, min(250 * min(episodes, 128) * problem.draws, 3 * restart.work))
    work = max(work, min(130 * min(episodes, 64) * problem.draws, 6 * restart.work))
    if restart.is_stochastic and rng.random() < 0.4:  # a crowd may need only a few of it to act
        scale = min(1, 10 / sharers)
        settings = settings._replace(step=scale * settings.step, noise=scale * settings.noise)
    run = annealing.AnnealingRun.drawn(settings, problem, work, episodes, restart.is_warm, rng)
    if restart.is_stochastic:
        run = run._replace(resolution=min(0.02, 0.1 / sharers), ascends=rng.random() < 0.7)
    team = annealing.anneal(stop, problem, restart.team, groups, restart.credit, run, rng)
    # A run that was cut short is tested too, since it may be the only plan that there is.
    tested = test(np.zeros_like(stop), problem, team, test_seed)
    return tested._replace(work=tested.work + run.work(problem))


def _learning_groups(restart: Restart, wanted_memory: int) -> list[annealing.LearningGroup]:
    """A group for each class. Its memory is within its agents' limits, and holds its base."""
    order = np.argsort(restart.classes, kind="stable")
    class_starts = np.flatnonzero(np.diff(restart.classes[order])) + 1
    groups = []
    for agents in np.split(order, class_starts):
        base = restart.team[agents[0]] if restart.is_warm else None
        most = min(restart.most_memory[agent] or wanted_memory for agent in agents)
        memory = max(min(wanted_memory, most), base.memory if base else 1)
        groups.append(annealing.LearningGroup(agents.tolist(), memory, base))
    return groups


class Tiling(NamedTuple):
    """What a job is given that plans one small sub-team, and copies it over the whole team."""

    team: TeamRules  # for the classes that the sub-team lacks
    classes: Ints
    subteam: subteams.SubTeam
    group: list[int]
    work: float
    seed: int


def tile_team(stop: Ints, problem: SampledProblem, tiling: Tiling, test_seed: int) -> Candidate:
    """Give each agent the rules that the tabular search finds for its class."""
    rng = np.random.default_rng(tiling.seed)
    classes = tiling.classes.tolist()
    rules = subteams.plan_subteam(stop, tiling.subteam, problem, tiling.work, rng)
    by_class = dict(zip((classes[agent] for agent in tiling.group), rules or (), strict=False))
    present = zip(classes, tiling.team, strict=True)
    team = [by_class.get(agent_class, old_rules) for agent_class, old_rules in present]
    tested = test(stop, problem, team, test_seed)
    return tested._replace(work=tested.work + tiling.work) if rules else tested


def test(stop: Ints, problem: SampledProblem, team: TeamRules, seed: int) -> Candidate:
    """A quick estimate, by which to pick the runs that deserve a closer look."""
    episodes = comparison.episodes_for(problem, 3e7 if problem.risk else 8e6)  # fewer are effective
    (returns,) = comparison.returns(stop, problem, team, episodes, seed)
    value = Gain.of(pseudo_returns(returns, problem.risk))
    work = episodes * problem.draws
    deviation = value.stderr * episodes**0.5
    return Candidate(team, value, deviation, work, is_hopeless(returns, problem.risk))
