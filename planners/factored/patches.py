"""The jobs that plan a few neighbours afresh in their region, while the rest keep their rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.factored import annealing, comparison, subteams
from planners.factored.comparison import Gain, Team
from planners.factored.polishing import polish
from planners.factored.problem import Problem
from planners.factored.settings import Settings

_LARGE_LOSS = 0.06  # of the standard deviation of one episode's difference
_LEAST_WORK = 2e6  # of any job, for setting it up


class Patch(NamedTuple):
    """What a job is given. The first `size` agents of the region are the ones to plan."""

    problem: Problem  # the region
    team: Team
    size: int
    most_memory: Sequence[int | None]  # for each of those
    work: float
    seed: int


class Proposal(NamedTuple):
    """New rules for the agents of a patch, with what they gain in its region."""

    rules: Team
    gain: Gain
    work: float


def polished(stop: Ints, patch: Patch) -> Proposal:
    """Improve the present rules, one choice at a time."""
    return _finished(stop, patch, patch.team, 0.0, np.random.default_rng(patch.seed))


def annealed(stop: Ints, patch: Patch, settings: Settings, credit: Any) -> Proposal:
    """Anneal from random rules, from the present ones, or from those of a neighbour."""
    rng, problem, team = np.random.default_rng(patch.seed), patch.problem, patch.team
    memory, origin, model = settings.memory, rng.random(), team[int(rng.integers(len(team)))]
    memory, learners = 1 if settings.is_blind and origin < 0.5 else memory, []
    for agent, most in enumerate(patch.most_memory):
        own, room = team[agent], most or math.inf
        fits = (model.actions, model.observations) == (
            own.actions,
            own.observations,
        ) and model.memory <= room
        base = None if origin < 0.45 else model if origin < 0.5 and fits else own
        learners.append(
            annealing.Learner(
                [agent], int(max(min(memory, room), base.memory if base else 1)), base
            )
        )
    run = annealing.Run.drawn(
        settings, problem, 0.8 * patch.work, settings.episodes, origin >= 0.5, rng
    )
    team = annealing.anneal(stop, problem, team, learners, credit, run, rng)
    # Polishing seldom makes up for a large loss.
    episodes = comparison.episodes_for(problem, 0.02 * patch.work)
    first = comparison.differences(
        stop, problem, team, patch.team, episodes, int(rng.integers(2**63))
    )
    spent = run.work(problem) + 2 * episodes * problem.draws
    if first.mean() < -_LARGE_LOSS * first.std() and rng.random() < 0.85:
        return Proposal(team[: patch.size], Gain.of(first[0]), spent + _LEAST_WORK)
    return _finished(stop, patch, team, spent, rng)


def solved(stop: Ints, patch: Patch, subteam: subteams.SubTeam) -> Proposal:
    """Plan the agents alone with tables, and then mend what their stand-ins got wrong."""
    rng = np.random.default_rng(patch.seed)
    if (
        rules := subteams.plan_subteam(stop, subteam, patch.problem.timing, patch.work, rng)
    ) is None:
        return Proposal(patch.team[: patch.size], Gain(0.0, 0.0), 5 * _LEAST_WORK)
    team, smaller = (
        [*rules, *patch.team[patch.size :]],
        patch._replace(work=patch.work / subteams.WORK),
    )
    finish = _judged if subteam.shared or len(team) == patch.size else _finished
    return finish(stop, smaller, team, patch.work, rng)


def _finished(
    stop: Ints, patch: Patch, team: Team, spent: float, rng: np.random.Generator
) -> Proposal:
    for _ in range(2):
        before = team
        team, work = polish(stop, patch.problem, team, range(patch.size), 0.2 * patch.work, rng)
        spent += work
        if team[: patch.size] == before[: patch.size]:
            break
    return _judged(stop, patch, team, spent, rng)


def _judged(
    stop: Ints, patch: Patch, team: Team, spent: float, rng: np.random.Generator
) -> Proposal:
    """Compare on fresh episodes, and on more of them while the call is close."""
    problem, found, gain = patch.problem, np.zeros(0), Gain(0.0, 0.0)
    for share in (0.02, 0.06, 0.2) if list(team) != list(patch.team) else ():
        episodes, seed = (
            comparison.episodes_for(problem, share * patch.work),
            int(rng.integers(2**63)),
        )
        found = np.append(
            found, comparison.differences(stop, problem, team, patch.team, episodes, seed)
        )
        gain = Gain.of(found)
        if gain.exceeds(4) or not gain.exceeds(-0.3):
            break
    return Proposal(team[: patch.size], gain, spent + 2 * found.size * problem.draws + _LEAST_WORK)
