"""The jobs that plan a few neighbours afresh in their region, while the rest keep their rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints
from planners.factored import annealing, comparison, subteams
from planners.factored.comparison import Gain, TeamRules
from planners.factored.polishing import polish
from planners.factored.problem import SampledProblem
from planners.factored.settings import AnnealingSettings

_LARGE_LOSS = 0.06  # of the standard deviation of one episode's difference
_LEAST_WORK = 2e6  # of any job, for setting it up
# A uniform draw below this range starts a run from random rules, and above it from the present.
_FROM_A_NEIGHBOUR = (0.45, 0.5)


class Patch(NamedTuple):
    """What a job is given. The first `size` agents of the region are the ones to plan."""

    problem: SampledProblem  # the region
    team: TeamRules
    size: int
    most_memory: Sequence[int | None]  # for each of those
    work: float
    seed: int


class Proposal(NamedTuple):
    """New rules for the agents of a patch, with what they gain in its region."""

    rules: TeamRules
    gain: Gain
    work: float


def polished(stop: Ints, patch: Patch) -> Proposal:
    """Improve the present rules, one choice at a time."""
    return _finished(stop, patch, patch.team, 0.0, np.random.default_rng(patch.seed))


def annealed(stop: Ints, patch: Patch, settings: AnnealingSettings, credit: Any) -> Proposal:
    """Anneal from random rules, from the present ones, or from those of a neighbour."""
    rng = np.random.default_rng(patch.seed)
    problem = patch.problem
    origin = rng.random()
    is_warm = origin >= _FROM_A_NEIGHBOUR[1]
    neighbour = patch.team[int(rng.integers(len(patch.team)))]
    wanted_memory = 1 if settings.is_blind and not is_warm else settings.memory
    groups = []
    for agent, most_memory in enumerate(patch.most_memory):
        room = most_memory or math.inf
        base: AgentRules | None = patch.team[agent]
        if origin < _FROM_A_NEIGHBOUR[0]:
            base = None
        elif not is_warm and _fits(neighbour, patch.team[agent], room):
            base = neighbour
        memory = int(max(min(wanted_memory, room), base.memory if base else 1))
        groups.append(annealing.LearningGroup([agent], memory, base))
    run = annealing.AnnealingRun.drawn(
        settings, problem, 0.8 * patch.work, settings.episodes, is_warm, rng
    )
    team = annealing.anneal(stop, problem, patch.team, groups, credit, run, rng)

    # Polishing seldom makes up for a large loss, so a quick comparison comes first.
    episodes = comparison.episodes_for(problem, 0.02 * patch.work)
    seed = int(rng.integers(2**63))
    differences = comparison.differences(stop, problem, team, patch.team, episodes, seed)
    spent = run.work(problem) + 2 * episodes * problem.draws
    if differences.mean() < -_LARGE_LOSS * differences.std() and rng.random() < 0.85:
        return Proposal(team[: patch.size], Gain.of(differences[0]), spent + _LEAST_WORK)
    return _finished(stop, patch, team, spent, rng)


def solved(stop: Ints, patch: Patch, subteam: subteams.SubTeam) -> Proposal:
    """Plan the agents alone with tables, and then mend what their stand-ins got wrong."""
    rng = np.random.default_rng(patch.seed)
    rules = subteams.plan_subteam(stop, subteam, patch.problem, patch.work, rng)
    if rules is None:
        return Proposal(patch.team[: patch.size], Gain(0.0, 0.0), 5 * _LEAST_WORK)
    team = [*rules, *patch.team[patch.size :]]
    smaller = patch._replace(work=patch.work / subteams.WORK)
    # Polishing would untie shared rules, and has nothing to mend if the region has no other agent.
    finish = _judged if subteam.shared or len(team) == patch.size else _finished
    return finish(stop, smaller, team, patch.work, rng)


def _fits(rules: AgentRules, present: AgentRules, most_memory: float) -> bool:
    """Whether `rules` could take the place of an agent's `present` ones."""
    is_alike = (rules.actions, rules.observations) == (present.actions, present.observations)
    return is_alike and rules.memory <= most_memory


def _finished(
    stop: Ints, patch: Patch, team: TeamRules, spent: float, rng: np.random.Generator
) -> Proposal:
    """Polish the rules, a second time if that changed them, and then judge them."""
    for _ in range(2):
        before = team
        team, work = polish(stop, patch.problem, team, range(patch.size), 0.2 * patch.work, rng)
        spent += work
        if team[: patch.size] == before[: patch.size]:
            break
    return _judged(stop, patch, team, spent, rng)


def _judged(
    stop: Ints, patch: Patch, team: TeamRules, spent: float, rng: np.random.Generator
) -> Proposal:
    """Compare on fresh episodes, and on more of them while the call is close."""
    problem = patch.problem
    differences = np.zeros(0)
    gain = Gain(0.0, 0.0)
    shares = () if list(team) == list(patch.team) else (0.02, 0.06, 0.2)
    for share in shares:
        episodes = comparison.episodes_for(problem, share * patch.work)
        seed = int(rng.integers(2**63))
        more = comparison.differences(stop, problem, team, patch.team, episodes, seed)
        differences = np.append(differences, more)
        gain = Gain.of(differences)
        if gain.exceeds(4) or not gain.exceeds(-0.3):
            break
    work = spent + 2 * differences.size * problem.draws + _LEAST_WORK
    return Proposal(team[: patch.size], gain, work)
