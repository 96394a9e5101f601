"""How the cost of exact values and of responses grows with the number of independent parts.

    python -m benchmarks.parts_speed

Every target is a ratio within this run. The exit code is 1 if one is missed.
"""

import dataclasses
import sys
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.parts.ascent import Climber, PartsOrder
from planners.parts.planner import first_plan, problem_of
from planners.parts.pricing import Prices
from planners.runtime.task import Task

HORIZON = 30
FATAL_FAILURES = 6
MOST_GROWTH = 12


def fatigue(components: int) -> dp.FactoredDecPOMDP:
    params = {"components": components, "needed": components - FATAL_FAILURES + 1}
    return dp.load("fatigue", 0.95, params=params)


def cost(job: Callable[[], object], repeats: int) -> tuple[float, float]:
    """The least seconds, and the most megabytes."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def costs(components: int, planned: dp.Controller) -> dict[str, tuple[float, float]]:
    """Of the planned team, repeated. As `copies`, each agent has to be handled on its own."""
    model = fatigue(components)
    rules = list(rules_of(planned)) * (components // 100)
    teams = {"planned": rules, "copies": list(map(dataclasses.replace, rules))}
    found = {}
    for name, team in teams.items():
        problem = problem_of(Task(model, HORIZON))
        if name == "copies":
            problem.colours = list(range(components))
            problem.alike.update({agent: [agent] for agent in problem.colours})
        controller = dp.Controller(team)
        plan = first_plan(problem, team)
        order = PartsOrder(plan, Prices(np.ones(1), np.zeros(1, bool), np.zeros(1)), 24, 0)
        found[f"evaluation, {name}"] = cost(
            lambda team=controller: planners.evaluate(model, team), 5
        )
        found[f"round of responses, {name}"] = cost(
            lambda arguments=(problem, order): Climber(
                np.zeros(1, np.int64), *arguments
            ).take_round(),
            1,
        )
    return found


def main() -> int:
    planned = planners.solve(fatigue(100), HORIZON, time_limit=5).controller
    missed = 0
    small = costs(100, planned)
    large = costs(1000, planned)
    for name in small:
        (seconds, megabytes) = small[name]
        (more_seconds, more_megabytes) = large[name]
        growth = (more_seconds / seconds, more_megabytes / megabytes)
        missed += max(growth) > MOST_GROWTH
        print(
            f"{name}: {seconds:.3f} to {more_seconds:.3f} s ({growth[0]:.1f} times), "
            f"{megabytes:.1f} to {more_megabytes:.1f} MB ({growth[1]:.1f} times)"
        )
    model = fatigue(100)
    simulated = cost(lambda: planners.simulate(model, planned, episodes=1000), 3)[0]
    for name in ("evaluation, planned", "evaluation, copies"):
        missed += small[name][0] >= simulated
        print(f"{name}: {small[name][0] / simulated:.2f} of 1,000 episodes ({simulated:.3f} s)")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
