"""Planning a sub-team with the tabular search, which finds coordination that sampling cannot."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.accessors import flat_model, rules_of
from decpomdp_envs.model.factored.flattening import estimated_entries
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints
from planners.core.monitor import Monitor
from planners.core.task import Task
from planners.factored.comparison import Team
from planners.factored.timing import Timing
from planners.objectives.expected_return import ExactReturn
from planners.tabular.search import planner as tabular
from planners.tabular.search import sharing

WORK = 5  # times that of a job that samples
LEAST_SHARE = 0.3  # of a state variable, that a sub-team must own to have it in its state
_LANE_OPERATIONS = 2.5  # of the tabular search, in the time of one draw
_DRAWS_AN_ENTRY = 4000  # about the least work of planning ten stages, for each outcome


class SubTeam(NamedTuple):
    """What the tabular search is given."""

    networks: Sequence[Network]  # the first that is small enough is planned
    most_memory: Sequence[int | None]
    shared: tuple[tuple[int, ...], ...] = ()


def plan(
    stop: Ints, subteam: SubTeam, timing: Timing, work: float, rng: np.random.Generator
) -> Team | None:
    """Rules for the sub-team, or None if it is too large to plan with about `work`."""
    most_entries = work / _DRAWS_AN_ENTRY / max(min(timing.stages, 24) / 10, 0.5)
    try:
        for network in subteam.networks:
            if estimated_entries(network, mean_rewards=True) <= most_entries:
                return _planned(stop, network, subteam, timing, work, rng)
    except InputError:  # it is too large after all, or wrapping it round made a cycle
        pass
    return None


def _planned(
    stop: Ints, network: Network, subteam: SubTeam, timing: Timing, work: float, rng: np.random.Generator
) -> Team | None:
    horizon, options = timing.stages if timing.loop_to is None else math.inf, {}
    # A loop of any other length would have to be cut to fit the team's.
    if timing.loop_to is not None and (timing.loop_to == 0 or rng.random() < 0.3):
        length = timing.stages - timing.loop_to
        options["period"] = math.gcd(int(rng.choice([1, 2, 3, 4, length])), length)
    sizes = subteam.most_memory
    memory = None if None in sizes else tuple(own or 1 for own in sizes)
    model, seed = flat_model(network, timing.discount), int(rng.integers(2**63))
    task = Task(model, horizon, memory, seed, 1, None, options, shared=subteam.shared)
    monitor = Monitor(ExactReturn(task), None, None, None)
    monitor.stop = stop
    (sharing if subteam.shared else tabular).plan(task, monitor, _LANE_OPERATIONS * work)
    return None if monitor.best is None else timing.fitted(monitor.best[1], rules_of(monitor.best[1]))
