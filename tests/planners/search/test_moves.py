"""Each move, with all others switched off, solves a task that it is for."""

import math
import re

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks import application_models
from planners.search.loop import switched
from planners.tabular import delayed_sharing
from tests.memory_tasks import corridor, dark_room, flipping_guess, noisy_tiger
from tests.support import ROOT, solve_until
from tests.tasks import random_task
from tests.teams import one_sender, tiger_pairs

TIGER = 5.1908125  # the optimum at horizon 3
STATIONARY = {"period": 1}
SAMPLED = {"flatten": False}
slow = pytest.mark.slow


def load(name, discount=None, **params):
    return dp.load(name, discount, params)


def alone(moves, target, model, horizon, inner=(), **arguments):
    """These moves must reach the target. A search within their jobs may use the `inner` ones."""
    with switched(lambda name: name in (*moves, *inner)):
        result = solve_until(target, model, horizon, **arguments)
    assert result.value >= target
    assert set(result.settings["moves"]) <= set(moves)
    return result


def listening(stages, loop_to=None, memory=1):
    table = np.zeros((stages, 3, memory, 3, memory))
    table[:, :, :, 0, 0] = 1
    return dp.Controller([table, table], loop_to)


def test_restart():
    alone(["restart"], 4.8027, "dectiger", 4)


@slow
def test_long_restart():
    alone(["long restart"], 20.59, corridor(), 32)


def test_windows():
    alone(["windows"], 15.57, "dectiger", 9, initial=listening(9))


def test_recombination_repeats_a_good_stretch():
    good = planners.solve("dectiger", 3, planner="exact").controller
    rest = listening(9, memory=good.memory[0]).tables
    once = dp.Controller(list(map(np.concatenate, zip(good.tables, rest, strict=True))))

    alone(["recombination"], 4 * TIGER - 1e-9, "dectiger", 12, initial=once)


@pytest.mark.parametrize("move", ["cycle restart", "cycle change"])
def test_cycles(move):
    model = load("dectiger", 0.9)

    alone([move], 13.44, model, math.inf, options={"period": 3}, initial=listening(3, 0))


def test_stochastic_cycle():
    alone(["stochastic cycle"], 4.99, flipping_guess(), math.inf, memory=1, options=STATIONARY)


def test_responses():
    alone(["responses"], 1 - 1e-9, load("trade-comm", items=4), 3)


def test_automata():
    alone(["automata"], 0.74, load("switch-riddle"), 6)


def test_graph():
    """An agent that does not count its steps earns nothing."""
    assert max(alone(["graph"], 1, dark_room(5), math.inf).controller.memory) > 2


def test_proof():
    with switched(lambda name: name == "proof"):
        result = planners.solve("dectiger", 3, initial=listening(3))

    assert (result.value, result.optimal) == (pytest.approx(TIGER), True)


def test_tied_annealing():
    alone(
        ["tied annealing"], 4 / 9 - 1e-4, one_sender(3), 1, shared=True, options={"flatten": True}
    )


@slow
def test_prices_and_refinement():
    """The agents share no coin, so mixing whole plans serves them badly here."""
    model = noisy_tiger()
    asked = {"constraints": {"noise": 2}}
    with switched(lambda name: name not in ("refinement", "simple rules")):
        priced = planners.solve(model, 3, **asked)

    refined = planners.solve(model, 3, **asked)

    assert priced.metrics["noise"] <= 3
    assert priced.settings["moves"]["prices"]["gains"]
    assert refined.value > priced.value + 0.1


@slow
@pytest.mark.parametrize("move", ["team restart", "annealed patch", "polished patch"])
def test_moves_that_learn_from_samples(move):
    model = load("sysadmin", agents=3)
    best, idle = (planners.solve(model, 4, planner=name).value for name in ("auto", "random"))

    alone([move], best - 0.05 * (best - idle), model, 4, options=SAMPLED)


@slow
@pytest.mark.parametrize("move", ["tabular patch", "tiling"])
def test_moves_that_find_tight_coordination(move):
    alone([move], 3 * TIGER, tiger_pairs(4), 3, ["restart"], options=SAMPLED)


def test_part_responses():
    alone(["part responses"], -313, load("k-out-of-4", 0.8, needed=3), 50)


def test_part_restart_finds_which_component_to_keep_up():
    alone(["part restart"], -290, load("k-out-of-5", 0.99, needed=1), 50)


def test_whole_parts():
    alone(["whole parts"], 20 * TIGER - 1e-6, tiger_pairs(20), 3, ["restart"])


def test_schedule_finds_a_safe_rota():
    model = application_models.chargers()
    rota = planners.simulate(model, application_models.rota(), horizon=12, episodes=2000).mean

    alone(["schedule"], rota, model, 12, constraints={"overload": 0})


@slow
def test_dates_moves_a_common_date():
    model = load("fatigue", 0.95, components=10, needed=9, campaign=True)
    with switched(lambda name: name == "part responses"):
        stuck = planners.solve(model, 20)

    alone(["dates"], 0.99 * stuck.value, model, 20, initial=stuck.controller)


@slow
def test_exchange_trades_turns():
    model = application_models.chargers()
    asked = {"constraints": {"overload": 0}}
    rota = application_models.rota()
    with switched(lambda name: name == "part responses"):
        stuck = planners.solve(model, 12, initial=rota, **asked)

    alone(["exchange"], stuck.value + 0.5, model, 12, initial=stuck.controller, **asked)


def test_combination_spends_the_whole_budget():
    """It combines what responses have found, and no price leads those to the limit itself."""
    spent = []
    for moves in (["part responses"], ["part responses", "combination"]):
        with switched(moves.__contains__):
            result = planners.solve(application_models.budget(12), 8, constraints={"spending": 150})
        spent.append(result.metrics["spending"])

    assert spent[0] < 149.9 < spent[1] <= 150


def test_the_docs_show_every_move_in_the_ablation():
    # `tune` searches a user's grid, and is no part of the planner that the ablation measures.
    files = (file for file in (ROOT / "planners").rglob("*.py") if file.parent.name != "tuning")
    sources = "".join(file.read_text(encoding="utf-8") for file in files)
    names = set(re.findall(r'[mM]ove\(\s*"([a-z ]+)",', sources))
    table = (ROOT / "docs" / "moves.md").read_text(encoding="utf-8")

    assert names == set(re.findall(r"^\| `([a-z ]+)` \| \d", table, re.M))


@pytest.mark.parametrize(("seed", "agents"), [(0, 2), (1, 2), (2, 3)])
@pytest.mark.slow
def test_delayed_sharing_finds_what_the_exact_search_proves(seed, agents):
    plain = random_task(seed, (2,) * agents, 0.9, ends=seed == 1, masks=seed == 1)
    model = dp.communicating(plain)
    with switched(lambda name: name == "delayed sharing"):
        result = planners.solve(model, 3)

    assert result.optimal
    assert result.value == pytest.approx(planners.solve(model, 3, planner="exact").value)
    for unsuited in (plain, dp.communicating(plain, loss=0.1), dp.communicating(plain, 2)):
        assert delayed_sharing.optimum(np.zeros(1, int), unsuited, 4)[0] is None


def test_delayed_sharing_reaches_the_known_optimum_of_dec_tiger():
    result = planners.solve(dp.communicating("dectiger"), 20)
    assert (round(result.value, 4), result.optimal) == (72.8442, True)


@pytest.mark.slow
def test_a_graph_serves_a_horizon_that_is_nearly_infinite():
    model = dp.centralised(load("dectiger", 0.8))
    best = planners.solve(model, math.inf, options={"effort": 0.1}).value

    assert alone(["graph"], best - 0.01, model, 50).controller.stages == 50
