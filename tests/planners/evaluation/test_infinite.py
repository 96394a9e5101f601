import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse.linalg

import decpomdp_envs as dp
import planners
from decpomdp_envs.controllers.agent_rules import AgentRules
from planners.evaluation import infinite, linear_system
from tests.support import ROOT, random_controller, random_model


def ring(states, discount):
    """It pays 1 once a lap, and never mixes."""
    return dp.DecPOMDP.from_rules(
        {0: 1}, lambda s, _: [(1, (s + 1) % states, (0,), s == 0)], actions=[1], discount=discount
    )


def test_a_large_chain_is_iterated_and_not_factorised(monkeypatch):
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    model = dp.load("dectiger", 0.6)
    rng = np.random.default_rng(0)
    team = [
        AgentRules.from_choices(
            rng.integers(3, size=(1, 3, 40)), rng.integers(40, size=(1, 3, 40)), 3
        )
        for _ in range(2)
    ]
    controller = dp.Controller(team, loop_to=0, model=model)

    value = planners.evaluate(model, controller)

    assert value == pytest.approx(planners.evaluate(model, controller, horizon=70), rel=1e-12)


@pytest.mark.parametrize("route", ["iterating", "forward"])
@pytest.mark.parametrize("loop_to", [0, 2])
def test_every_route_gives_the_value_of_a_long_horizon(route, loop_to, monkeypatch):
    if route == "iterating":
        monkeypatch.setattr(linear_system, "_SMALL", 0)
        monkeypatch.setattr(infinite, "_CHUNK", 20)
    else:
        monkeypatch.setattr(infinite, "_MOST_ENTRIES", 10)
    model = random_model(1, discount=0.7)
    controller = random_controller(model, 4, 3, zeros=0.6, loop_to=loop_to)

    value = planners.evaluate(model, controller)

    assert value == pytest.approx(planners.evaluate(model, controller, horizon=120), rel=1e-12)


@pytest.mark.parametrize(("discount", "operations"), [(0.99999, math.inf), (0.99, -1)])
def test_a_chain_that_never_mixes_is_solved(discount, operations, monkeypatch):
    monkeypatch.setattr(linear_system, "_SMALL", 0)
    monkeypatch.setattr(linear_system, "_FACTORISING_OPERATIONS", operations)
    model = ring(300, discount)

    value = planners.evaluate(model, random_controller(model, 1, 1, loop_to=0))

    assert value == pytest.approx(1 / (1 - discount**300), rel=1e-10)


@pytest.mark.parametrize("small", [0, math.inf])
def test_a_huge_reward_that_is_seldom_met_blurs_nothing(small, monkeypatch):
    monkeypatch.setattr(linear_system, "_SMALL", small)
    steps = {"safe": [(1e-20, "ruin", (0,), 1), (1, "safe", (0,), 1)]}
    steps |= {"ruin": [(1, "over", (0,), -1e20)], "over": [(1, "over", (0,), 0)]}
    model = dp.DecPOMDP.from_rules({"safe": 1}, lambda s, _: steps[s], actions=[1], discount=0.5)

    assert planners.evaluate(model, random_controller(model, 1, 1, loop_to=0)) == pytest.approx(1)


@pytest.mark.parametrize("risk", [-40, -0.3, 1e-12, 2])
@pytest.mark.parametrize("loop_to", [0, 2])
def test_the_entropic_value_is_that_of_a_long_horizon(risk, loop_to):
    model = random_model(2, discount=0.7)
    controller = random_controller(model, 3, 2, zeros=0.6, loop_to=loop_to)

    long = planners.evaluate(model, controller, horizon=120, risk=risk)

    assert planners.evaluate(model, controller, risk=risk) == pytest.approx(long, rel=1e-12)


def test_the_entropic_value_of_coin_tosses_adds_up_at_a_discount_near_1():
    tosses = [(0.5, 0, (0,), -1), (0.5, 0, (0,), 1)]
    model = dp.DecPOMDP.from_rules({0: 1}, lambda *_: tosses, actions=[1], discount=0.9999)
    exact = np.log(np.cosh(0.1 * 0.9999 ** np.arange(400_000))).sum() / -0.1

    value = planners.evaluate(model, random_controller(model, 1, 1, loop_to=0), risk=-0.1)

    assert value == pytest.approx(exact, rel=1e-9)


TREES = """
import resource, numpy as np, psutil, decpomdp_envs as dp, planners
def act(agent, observation, hidden):
    hidden = (*(hidden or ()), int(observation))
    chances = np.random.default_rng(hidden).random(3)
    return chances / chances.sum(), hidden
env = dp.parallel_env("dectiger", 14, encoding="index")
controller = planners.extract(env, act)
planners.evaluate("dectiger", controller, horizon=2)
in_use = np.empty(4 * 10**9, np.uint8)  # it takes address space, and no memory
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    planners.evaluate("dectiger", controller)
except dp.TooLargeError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.slow
def test_what_does_not_fit_beside_the_memory_in_use_is_refused_before_it_is_taken():
    printed = subprocess.check_output([sys.executable, "-c", TREES], cwd=ROOT, text=True)

    assert "needs about" in printed
