import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.runtime.budget import Budget
from planners.tabular.maa import search
from planners.tabular.merging import merged_choices
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Dynamics
from tests.support import first_situations, random_controller, random_model


@pytest.mark.parametrize(
    ("name", "horizon", "optimum"),
    [
        ("dectiger", 5, 7.026451),
        ("box-pushing", 3, 66.081),
        ("mars-rovers", 4, 10.1808),
        ("recycling", 20, 62.633136),
        ("broadcast", 25, 22.881523),
    ],
)
def test_exact_proves_published_optima(name, horizon, optimum):
    result = planners.solve(name, horizon, planner="exact")
    assert result.value == pytest.approx(optimum, abs=1e-6)
    assert result.value <= result.settings["upper"] <= result.value + 1e-8
    assert (result.stopped, result.settings["optimal"]) == ("finished", True)


@pytest.mark.parametrize("planner", ["exact", "jesp"])
def test_running_out_of_time_is_said_and_leaves_a_controller(planner):
    result = planners.solve("dectiger", 12, planner=planner, time_limit=1e-6)
    assert result.stopped == "time_limit"
    assert result.settings["optimal" if planner == "exact" else "equilibrium"] is False
    assert result.value == planners.evaluate("dectiger", result.controller, horizon=12)


def test_exact_offers_greedy_controllers_within_the_memory_on_the_way():
    def stop_above_listening(result):
        if result.value > -2 * 30:
            raise StopIteration

    result = planners.solve(
        "dectiger", 30, planner="exact", memory=3, callback=stop_above_listening
    )

    assert max(result.controller.memory) <= 3
    assert result.value < result.settings["upper"]
    assert result.settings["optimal"] is False


def test_exact_proves_an_initial_controller_optimal():
    best = planners.solve("dectiger", 4, planner="exact").controller
    result = planners.solve("dectiger", 4, planner="exact", initial=best)
    assert (result.controller, result.settings["optimal"]) == (best, True)


def test_exact_refuses_a_memory_too_small_for_the_optimum():
    assert planners.solve("dectiger", 3, planner="exact", memory=2).settings["optimal"]
    with pytest.raises(dp.InputError, match=r"needs memory \(2, 2\)"):
        planners.solve("dectiger", 3, planner="exact", memory=1)


@pytest.mark.parametrize("planner", ["exact", "jesp"])
@pytest.mark.slow
def test_outgrowing_the_memory_is_never_called_finished(planner, monkeypatch):
    monkeypatch.setattr(search, "_MAX_BYTES", 0)
    monkeypatch.setattr(staged, "_MAX_ENTRIES", 0)
    with pytest.raises(dp.InputError, match="too many histories"):
        planners.solve("dectiger", 4, planner=planner)
    assert planners.solve("dectiger", 4, planner=planner, time_limit=1e6).stopped == "time_limit"


def best_deviation(model, controller, agent, horizon):
    """The most that one agent can earn against the others, by recursion over its histories."""
    tables = controller.tables

    def best(cases, stage):
        """`cases` lists (probability, state, observations, memories) for one of its histories."""
        return max(worth(cases, stage, action) for action in range(len(model.actions[agent])))

    def worth(cases, stage, action):
        total = 0.0
        by_observation = {}
        for chance, state, observed, memory in cases:
            rows = [
                table[stage, y, z] for table, y, z in zip(tables, observed, memory, strict=True)
            ]
            rows[agent] = np.eye(len(model.actions[agent]))[:, [action]]
            for choices in itertools.product(*(map(tuple, np.argwhere(row)) for row in rows)):
                chosen = chance * math.prod(row[c] for row, c in zip(rows, choices, strict=True))
                actions, following = zip(*choices, strict=True)
                for p, s, y, reward in model.outcomes(state, actions):
                    total += chosen * p * reward
                    by_observation.setdefault(y[agent], []).append((chosen * p, s, y, following))
        if stage + 1 == horizon:
            return total
        later = [best(next_cases, stage + 1) for next_cases in by_observation.values()]
        return total + model.discount * sum(later)

    firsts = {}
    for p, state, observed in first_situations(model):
        firsts.setdefault(observed[agent], []).append((p, state, observed, (0,) * model.num_agents))
    return sum(best(cases, 0) for cases in firsts.values())


MODELS = [
    {"actions": (2, 3)},
    {"actions": (2, 2), "first_observations": True, "discount": 0.6, "zeros": 0.6},
    {"actions": (2, 2, 2), "observations": (2, 1, 2), "zeros": 0.7},
    {"actions": (3,), "observations": (2,)},
]


@pytest.mark.parametrize("settings", MODELS)
def test_jesp_ends_at_a_mutual_best_response(settings):
    model = random_model(5, **settings)
    result = planners.solve(model, 3, planner="jesp", options={"restarts": 2})
    assert result.settings["equilibrium"] is True
    for agent in range(model.num_agents):
        assert best_deviation(model, result.controller, agent, 3) == pytest.approx(result.value)


def test_jesp_ends_where_the_only_gain_is_as_small_as_rounding():
    rewards = [[0, 1], [1e-13, 1], [2e-13, 1]]
    model = dp.DecPOMDP.from_arrays(
        [np.eye(2)] * 3, np.ones((3, 2, 1)), rewards, [1, 0], actions=[3], observations=[1]
    )
    assert planners.solve(model, 5, planner="jesp").settings["equilibrium"] is True


def test_a_best_response_to_stochastic_teammates_is_the_best():
    model = random_model(2, first_observations=True)
    team = random_controller(model, 2)
    effort = staged.Effort(Budget(None), lambda: False)
    layers, promised = staged.best_response(Dynamics.of(model, 0), rules_of(team), 1, effort)
    rules = merged_choices(layers, 3, 3).rules()
    value = planners.evaluate(model, dp.Controller([team.tables[0], rules]))
    assert value == pytest.approx(best_deviation(model, team, 1, 2))
    assert value == pytest.approx(promised)


def test_jesp_goes_on_from_a_looping_initial_controller():
    model = random_model(0)
    initial = random_controller(model, 2, loop_to=1)
    result = planners.solve(model, 4, planner="jesp", initial=initial, options={"restarts": 1})
    assert result.value > planners.evaluate(model, initial, horizon=4)
    assert result.controller.stages == 4


def test_jesp_depends_on_the_seed_alone():
    def run(seed):
        return planners.solve("dectiger", 4, planner="jesp", seed=seed, options={"restarts": 1})

    assert run(0).controller == run(0).controller
    assert len({run(seed).history[0].value for seed in range(4)}) > 1


@pytest.mark.parametrize(("horizon", "weight"), [(3, 1.75), (math.inf, 2)])
def test_random_earns_the_mean_reward_on_dectiger(horizon, weight):
    model = dp.load("dectiger", discount=0.5)
    result = planners.solve(model, horizon, planner="random")
    assert result.value == pytest.approx(weight * -416 / 9)


@pytest.mark.parametrize("planner", ["exact", "jesp", "random"])
def test_unknown_options_are_refused(planner):
    with pytest.raises(dp.InputError, match="no option 'depth'"):
        planners.solve("dectiger", 2, planner=planner, options={"depth": 1})


@pytest.mark.parametrize("planner", ["exact", "jesp"])
def test_an_infinite_horizon_is_refused(planner):
    with pytest.raises(dp.InputError, match="finite horizon"):
        planners.solve(dp.load("dectiger", discount=0.9), math.inf, planner=planner)
