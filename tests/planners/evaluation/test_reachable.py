"""The proven bounds of a total, against exact values."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.controllers.masking import within_masks
from planners.evaluation.reachable import total_bounds
from tests.support import random_controller, random_distributions
from tests.tasks import pumps, racers, repeating


def tangle(seed):
    """Two agents with sparse random rules, a count, a metric of both signs, and perhaps an end."""
    rng = np.random.default_rng(seed)
    builder = dp.FactoredBuilder(0.8)

    def rule(*sizes):
        table = random_distributions(rng, sizes, zeros=0.7) ** rng.choice([1, 8])
        return lambda *values: dict(enumerate(table[values] / table[values].sum()))

    def term(*sizes):
        table = rng.normal(size=sizes) * (rng.random(sizes) < 0.4)
        return lambda *values: table[values]

    for k in range(2):
        builder.state(f"x{k}", 3, start=k)
        builder.agent(f"a{k}", 2, 2)
        builder.transition(f"x{k}", [f"x{k}", f"a{k}", "busy"], rule(3, 2, 3, 3))
        builder.observation(f"a{k}", [f"x{k}'"], rule(3, 2))
        builder.metric("cost", [f"x{k}", f"a{k}"], term(3, 2))
    builder.first_observation("a0", ["x1"], rule(3, 2))
    builder.count("busy", ["a0", "a1"], 1)
    builder.total("load", ["x0'", "x1'"])
    builder.metric("cost", ["load"], term(5))
    builder.reward(["x0'"], term(3))
    if seed % 3 == 0:
        builder.terminal(["x0"], lambda value: value == 2)
    return builder.build()


@pytest.mark.parametrize("seed", range(12))
def test_the_exact_total_lies_within_the_bounds(seed):
    model = tangle(seed)
    controller = random_controller(model, 2, seed=seed, zeros=(1, 0.7)[seed % 2], loop_to=seed % 2)

    for horizon, metric in ((1, "cost"), (3, None), (9, "cost"), (math.inf, "cost")):
        low, high, *_ = total_bounds(model, controller, horizon, metric)
        exact = planners.evaluate(model, controller, horizon=horizon, metric=metric)
        assert low - 1e-12 <= exact <= high + 1e-12


def chargers():
    builder = dp.FactoredBuilder(0.99)
    robots = [f"robot{k}" for k in range(12)]
    builder.count("charging", robots, "charge")
    for robot in robots:
        builder.state(f"{robot} full", 2, start=1)
        builder.agent(robot, ["work", "charge"], 2)
        builder.transition(
            f"{robot} full",
            [f"{robot} full", robot, "charging"],
            lambda full, action, count: (
                int(count <= 3) if action == "charge" else {0: 1 - 0.7 * full, 1: 0.7 * full}
            ),
        )
        builder.observation(robot, [f"{robot} full'"], lambda full: full)
    builder.metric("overload", ["charging"], lambda count: float(count > 3))
    return builder.build()


def rota(turns, by_memory):
    """Each robot charges on its turn if it is empty. Its stage or its memory counts the turns."""
    tables = np.zeros((12, 1, 3, 4, 2, 4) if by_memory else (12, 4, 3, 1, 2, 1))
    for robot, phase, seen in np.ndindex(12, 4, 3):
        action = int(phase == turns[robot] and seen == 0)
        place = (0, seen, phase, action, (phase + 1) % 4) if by_memory else (phase, seen, 0, action)
        tables[robot][place] = 1
    return dp.Controller(list(tables), loop_to=0)


@pytest.mark.parametrize("by_memory", [False, True])
@pytest.mark.parametrize("horizon", [10, math.inf])
def test_a_rota_is_proven_never_to_overload(horizon, by_memory):
    fair = np.arange(12) % 4
    crowded = np.append(1, np.arange(1, 12) % 4)

    assert total_bounds(chargers(), rota(fair, by_memory), horizon, "overload") == (0, 0, 0, 0)
    assert total_bounds(chargers(), rota(crowded, by_memory), horizon, "overload").high > 0


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_the_bound_on_a_rare_event_is_its_total(share):
    model = racers(30)

    bounds = total_bounds(model, repeating(model, [share, 1 - share]), 3, "crash")

    assert bounds.high == pytest.approx(90 * share * 1e-6, rel=1e-9, abs=0)


def test_a_common_event_is_within_its_range():
    model = pumps(3)
    controller = within_masks(random_controller(model, 4), model)

    low, high, spread, jump = total_bounds(model, controller, 4, "power")

    assert 0 <= low <= planners.evaluate(model, controller, metric="power") <= high <= 12
    assert (spread, jump) == (12, 1)
