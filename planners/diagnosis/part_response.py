"""One agent's best response on a model with independent parts."""

import contextlib
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.parts.planner import problem_of
from planners.parts.pricing import Prices
from planners.parts.responding import respond
from planners.parts.team import WorkingTeam
from planners.runtime.alignment import unrolled
from planners.runtime.budget import Budget
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tabular.responses.folding import Unfinished
from planners.tabular.responses.staged import Effort

_POINTS = (32, 256, 2048)  # beliefs at one stage, in the point-based tries


def respond_by_parts(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    """Offer responses from ever more beliefs, and last from all if the horizon is finite."""
    problem = problem_of(task)
    rng = generator(task.seed, Stream.PLANNER)
    team = WorkingTeam(problem, unrolled(controller, problem.timing.stages), Budget(None))
    loop_to = problem.timing.loop_to
    prices = Prices(np.ones(1), np.zeros(1, bool), np.zeros(1))  # only the reward counts
    efforts = [
        Effort(team.budget, monitor.clock.out_of_time, math.inf, rng, points) for points in _POINTS
    ]
    if loop_to is None:
        efforts.append(Effort(team.budget, monitor.clock.out_of_time))
    for effort in efforts:
        with contextlib.suppress(Unfinished):
            rules, is_exact = respond(team, agent, prices, effort)
            team.change({agent: rules})
            value = monitor.offer(task.controller(team.rules, loop_to), 0).value
            if is_exact and value > -math.inf:
                monitor.optimal = True
                return
