"""Planning a sub-team with the tabular search, which finds coordination that sampling cannot."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, TooLargeError
from decpomdp_envs.accessors import flat_model, rules_of
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.factored.flattening import is_small
from decpomdp_envs.model.factored.independent.decomposition import paying_model
from decpomdp_envs.model.factored.network import NO_TABLE, Network, Node
from decpomdp_envs.sparse import Ints
from planners.factored.comparison import TeamRules
from planners.factored.problem import SampledProblem
from planners.factored.timing import Timing
from planners.objectives.expected_return import ExactReturn
from planners.runtime.alignment import unrolled
from planners.runtime.budget import DRAWS
from planners.runtime.clock import Clock
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.tabular.search.choice import search_tables

WORK = 7  # times that of a job that samples
LEAST_SHARE = 0.3  # of a state variable, that a sub-team must own to have it in its state
_PACE = 0.2  # so small a search takes that much longer than its count of operations says
_DRAWS_AN_ENTRY = 7000  # about the least work of planning ten stages, for each outcome


class SubTeam(NamedTuple):
    """What the tabular search is given."""

    networks: Sequence[Network]  # the first that is small enough is planned
    most_memory: Sequence[int | None]
    shared: tuple[tuple[int, ...], ...] = ()


def plan_subteam(
    stop: Ints, subteam: SubTeam, problem: SampledProblem, work: float, rng: np.random.Generator
) -> TeamRules | None:
    """Rules for the sub-team, or None if it is too large to plan with about `work`."""
    timing = problem.timing
    is_mean = not problem.risk
    objective = Objective(risk=problem.risk)
    most_entries = work / _DRAWS_AN_ENTRY / max(min(timing.stages, 24) / 10, 0.5)
    period = _drawn_period(timing, rng)
    seed = int(rng.integers(2**63))
    sizes = subteam.most_memory
    memory = None if None in sizes else tuple(size or 1 for size in sizes)
    shape = Shape(memory, subteam.shared, period)
    search_work = _PACE * work / DRAWS
    with contextlib.suppress(TooLargeError):
        for is_blind, network in itertools.product((False, True), subteam.networks):
            planned = blinded(network) if is_blind else network
            if _has_cycle(planned) or not is_small(planned, most_entries, mean_rewards=is_mean):
                continue
            model = (flat_model if is_mean else paying_model)(planned, timing.tabular_discount)
            task = Task(model, timing.horizon, objective=objective, shape=shape, seed=seed)
            monitor = Monitor(ExactReturn(task), Clock(stop=stop))
            if is_blind:
                controller = blind_plan(network, task, monitor, search_work)
            else:
                controller = _annealed_on_tables(task, monitor, search_work)
            return None if controller is None else unrolled(controller, timing.stages)
    return None


def _drawn_period(timing: Timing, rng: np.random.Generator) -> int | None:
    """A period that divides the team's loop, or None. Any other loop must be cut to fit that."""
    if timing.loop_to is not None and (timing.loop_to == 0 or rng.random() < 0.3):
        length = timing.stages - timing.loop_to
        return math.gcd(int(rng.choice([1, 2, 3, 4, length])), length)
    return None


def _has_cycle(network: Network) -> bool:
    """Whether a node depends on itself, as one may in a region that wraps round on itself."""
    try:
        return not network.order
    except ModelError:
        return True


def blinded(network: Network) -> Network:
    """The network in which no agent observes anything. It has far fewer outcomes."""
    nodes = list(network.nodes)
    for first, later in zip(network.first_observations, network.observations, strict=True):
        nodes[first] = Node("", ("nothing", "start"), (), np.array([[1.0, 0.0]]))
        nodes[later] = Node("", ("nothing",), (), np.ones((1, 1)))
    for action in network.actions:
        nodes[action] = nodes[action]._replace(table=NO_TABLE)
    return dataclasses.replace(network, nodes=tuple(nodes))


def blind_plan(network: Network, task: Task, monitor: Monitor, work: float) -> Controller | None:
    """A controller for `network`, from a `task` on its blinded model."""
    task = dataclasses.replace(task.reshaped(memory=(1,) * network.num_agents), initial=None)
    blind = _annealed_on_tables(task, monitor, work)
    if blind is None:
        return None
    # Every real observation, and the start, gets the rules of the blind agent's only one.
    team = [
        rules.observing(np.zeros(network.sizes[v] + 1, int))
        for rules, v in zip(rules_of(blind), network.observations, strict=True)
    ]
    return Controller(team, blind.loop_to)


def _annealed_on_tables(task: Task, monitor: Monitor, work: float) -> Controller | None:
    search_tables(task, monitor, work, only_anneals=True)
    return None if monitor.best is None else monitor.best.controller
