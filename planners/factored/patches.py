"""The jobs that plan a few neighbours afresh in their region, while the rest keep their rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.accessors import flat_model, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.flattening import estimated_entries
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints
from planners.core.monitor import Monitor
from planners.core.task import Task
from planners.factored import annealing, comparison
from planners.factored.comparison import Gain, Team
from planners.factored.polishing import polish
from planners.factored.program import Problem
from planners.factored.timing import Timing
from planners.objectives.expected_return import ExactReturn
from planners.tabular.search import planner as tabular
from planners.tabular.search import sharing

_LANE_OPERATIONS = 4  # of the tabular search, in the time of one draw
_DRAWS_AN_ENTRY = 600  # the work of flattening and reducing one outcome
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


def drawn_memory(most: int | None, rng: np.random.Generator) -> int:
    """A memory size to try. Sampling seldom finds a use for many states."""
    size = int(rng.choice([1, 2, 3, 4], p=[0.58, 0.34, 0.05, 0.03]))
    return size if most is None else min(size, most)


def polished(stop: Ints, patch: Patch) -> Proposal:
    """Improve the present rules, one choice at a time."""
    return _finished(stop, patch, patch.team, 0.0, np.random.default_rng(patch.seed))


def annealed(stop: Ints, patch: Patch, credit: Any) -> Proposal:
    """Anneal from random rules, from the present ones, or from those of a neighbour."""
    rng, problem, team = np.random.default_rng(patch.seed), patch.problem, patch.team
    memory, origin, model = drawn_memory(None, rng), rng.random(), team[rng.integers(len(team))]
    learners = []
    for agent, most in enumerate(patch.most_memory):
        own, room = team[agent], most or math.inf
        fits = (model.actions, model.observations) == (own.actions, own.observations) and model.memory <= room
        base = None if origin < 0.4 else model if origin < 0.55 and fits else own
        learners.append(annealing.Learner([agent], int(max(min(memory, room), base.memory if base else 1)), base))
    episodes = 256 if patch.work > 60 * 256 * annealing.COST * problem.draws else 64
    iterations = int(np.clip(0.6 * patch.work / (annealing.COST * episodes * problem.draws), 30, 400))
    run = annealing.Run.drawn(problem.timing, iterations, episodes, rng)
    team = annealing.anneal(stop, problem, team, learners, credit, run, rng)
    return _finished(stop, patch, team, run.work(problem), rng)


def solved(stop: Ints, patch: Patch, networks: Sequence[Network], shared: Any) -> Proposal:
    """Plan the sub-team alone with the tabular search, on the first of `networks` that is small.

    That finds tight coordination, which sampling cannot.
    """
    rng, timing = np.random.default_rng(patch.seed), patch.problem.timing
    for network in networks:
        entries = estimated_entries(network, mean_rewards=True)
        if _DRAWS_AN_ENTRY * entries * max(timing.stages / 10, 1) <= 2 * patch.work:
            break
    else:
        return Proposal(patch.team[: patch.size], Gain(0.0, 0.0), _LEAST_WORK)
    try:
        rules, operations = _tabular_plan(stop, patch, network, shared, rng)
    except InputError:  # it is too large after all
        return Proposal(patch.team[: patch.size], Gain(0.0, 0.0), _LEAST_WORK)
    team, work = [*rules, *patch.team[patch.size :]], _DRAWS_AN_ENTRY * entries + operations / _LANE_OPERATIONS
    # Where nothing stands in for other agents, the plan is already judged exactly.
    if shared or len(patch.team) == patch.size:
        return _judged(stop, patch, team, work, rng)
    return _finished(stop, patch._replace(work=patch.work / 8), team, work, rng)


def _tabular_plan(
    stop: Ints, patch: Patch, network: Network, shared: Any, rng: np.random.Generator
) -> tuple[Team, float]:
    timing: Timing = patch.problem.timing
    horizon, options = timing.stages if timing.loop_to is None else math.inf, {}
    if timing.loop_to is not None and (timing.loop_to == 0 or rng.random() < 0.3):
        length = timing.stages - timing.loop_to
        options["period"] = int(rng.choice([own for own in (1, 2, 3, 4, length) if length % own == 0]))
    memory = None if None in patch.most_memory else tuple(own or 1 for own in patch.most_memory)
    model, seed = flat_model(network, timing.discount), int(rng.integers(2**63))
    task = Task(model, horizon, memory, seed, 1, None, options, shared=shared)
    monitor = Monitor(ExactReturn(task), None, None, None)
    monitor.stop = stop
    work = _LANE_OPERATIONS * patch.work
    (sharing if shared else tabular).plan(task, monitor, work)
    if monitor.best is None:
        return patch.team[: patch.size], 0.0
    return timing.fitted(monitor.best[1], rules_of(monitor.best[1])), work


def _finished(stop: Ints, patch: Patch, team: Team, spent: float, rng: np.random.Generator) -> Proposal:
    for _ in range(2):
        before = team
        team, work = polish(stop, patch.problem, team, range(patch.size), 0.2 * patch.work, rng)
        spent += work
        if team[: patch.size] == before[: patch.size]:
            break
    return _judged(stop, patch, team, spent, rng)


def _judged(stop: Ints, patch: Patch, team: Team, spent: float, rng: np.random.Generator) -> Proposal:
    """Compare on fresh episodes, and on more of them while the call is close."""
    problem, found, gain = patch.problem, np.zeros(0), Gain(0.0, 0.0)
    for share in (0.02, 0.06, 0.2) if list(team) != list(patch.team) else ():
        episodes, seed = comparison.episodes_for(problem, share * patch.work), int(rng.integers(2**63))
        found = np.append(found, comparison.differences(stop, problem, team, patch.team, episodes, seed))
        gain = Gain.of(found)
        if gain.exceeds(4) or not gain.exceeds(-0.3):
            break
    return Proposal(team[: patch.size], gain, spent + 2 * found.size * problem.draws + _LEAST_WORK)
