"""The compiled sampler and the estimates, against exact values of the flattened model."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import flat_model, network_of, rules_of
from planners.factored import comparison, polishing
from planners.factored.comparison import Gain
from planners.factored.problem import Problem
from planners.factored.regions import Cutter
from planners.factored.structure import Structure
from planners.factored.timing import Timing
from tests.support import enumerate_optimum, random_controller
from tests.teams import random_factored, tiger_pairs

NEVER = np.zeros(1, np.int64)


def problem_of(model, horizon):
    return Problem(network_of(model), Timing(horizon, None, horizon, model.discount))


@pytest.mark.parametrize(
    "model", [*(random_factored(seed, 3, 4, 0.9) for seed in range(8)), dp.load("sysadmin")]
)
def test_the_sampler_agrees_with_exact_values(model):
    new, old = (
        random_controller(model, 4, [3, 1, 2], seed, zeros) for seed, zeros in ((0, 0.3), (1, 1))
    )

    found = comparison.differences(
        NEVER, problem_of(model, 4), rules_of(new), rules_of(old), 2**17, 0
    )

    exact, gain = planners.evaluate(model, new) - planners.evaluate(model, old), Gain.of(found[0])
    assert abs(gain.mean - exact) <= 4 * gain.stderr


def test_the_reported_interval_covers_the_exact_value_as_often_as_it_should():
    errors, models = [], list(map(random_factored, range(10)))
    for seed, model in enumerate(models * 20):
        controller = random_controller(model, 2, seed=seed)
        sampled = planners.simulate(model, controller, episodes=200, seed=seed)
        errors.append((sampled.mean - planners.evaluate(model, controller)) / sampled.stderr)

    assert 0.9 <= np.mean(np.abs(errors) < 1.96) <= 0.99
    assert abs(np.mean(errors)) < 0.25


@pytest.mark.parametrize("seed", range(4))
def test_polishing_one_agent_finds_its_best_first_choices(seed):
    model = random_factored(seed, agents=1)
    team = rules_of(random_controller(model, 1, memory=1, zeros=1, seed=seed))

    better, _ = polishing.polish(
        NEVER, problem_of(model, 1), team, [0], 1e8, np.random.default_rng(0)
    )

    best = enumerate_optimum(model.flatten(), 1)
    assert planners.evaluate(model, dp.Controller(better)) == pytest.approx(best, abs=0.01)


def test_neighbours_and_turns_are_found_whatever_the_order_of_the_agents():
    order, builder = np.random.default_rng(0).permutation(12).tolist(), dp.FactoredBuilder()
    for k in order:
        builder.agent(f"at{k}", 2, 1)
        builder.observation(f"at{k}", [], lambda: 0)
        builder.reward([f"at{k}", f"at{(k + 1) % 12}"], np.not_equal)

    structure, places = Structure(network_of(builder.build())), np.array(order)

    steps = (places[structure.nearest[:, 1:3]] - places[:, None]) % 12
    assert (steps == steps[0]).all()
    assert sorted(steps[0]) == [1, 11]
    for period in (2, 3, 4):
        assert len(set(zip(structure.phases(period), places % period, strict=True))) == period


def test_a_weak_link_does_not_come_between_partners():
    structure = Structure(network_of(tiger_pairs(5, coupling=0.02)))

    assert structure.nearest[:, 1].tolist() == [agent ^ 1 for agent in range(10)]


def test_a_regions_stand_ins_act_as_the_agents_outside_did():
    model = dp.load("aloha", params={"agents": 4})
    problem, outer = problem_of(model, 3), np.zeros((3, 4, 1, 2, 1))
    outer[:, :, 0, :, 0] = np.array([[0.9, 0.1], [0.0, 1.0], [0.3, 0.7]])[:, None]
    inner = random_controller(model, 3).tables[0]
    team = dp.Controller([inner, outer, outer, outer])
    marginals = comparison.marginals(NEVER, problem, rules_of(team), 2**16, 0)

    region = Cutter(problem, Structure(problem.network)).region(
        [0], marginals, 0.01, has_clock=True
    )

    levels = planners.rollouts(dp.gym_env(model, 3), team, episodes=20_000).states
    expected = -levels[:, 1:, region.terms].sum(axis=(1, 2)).mean()
    value = planners.evaluate(flat_model(region.network, 1.0), dp.Controller([inner]))
    assert (region.terms, value) == ([0, 1], pytest.approx(expected, abs=0.08))
