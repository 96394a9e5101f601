import math

import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import network_of
from planners.factored import bound
from planners.published.figures import published_team_values
from planners.runtime.budget import Budget
from tests.teams import one_sender, random_factored


def every_bound(model, horizon, round_cells=bound.ROUND_CELLS):
    return list(bound.bounds(network_of(model), model.discount, horizon, Budget(None), round_cells))


@pytest.mark.parametrize("seed", range(25))
def test_no_bound_is_below_what_a_team_that_sees_the_state_earns(seed):
    model = random_factored(seed, agents=3, variables=4, discount=0.8)
    horizon = math.inf if seed % 5 == 0 else 3

    bounds = every_bound(model, horizon, round_cells=(4, 16, 64, 256, 1e5))

    assert min(bounds) >= planners.solve_mdp(model, horizon).value - 1e-9


def test_a_block_that_holds_everything_is_the_underlying_mdp():
    model = dp.load("fire-fighting-graph", 0.9)

    assert min(every_bound(model, 4)) == pytest.approx(planners.solve_mdp(model, 4).value)


def test_a_value_from_outside_may_follow_a_draw_inside():
    """Two variables copy one coin. A block that keeps only one must let the other agree with it."""
    builder = dp.FactoredBuilder()
    builder.agent("idler", 1, 1)
    builder.observation("idler", [], lambda: 0)
    builder.helper("coin", 2, [], lambda: {0: 0.5, 1: 0.5})
    builder.state("copy", 2, 0)
    builder.transition("copy", ["coin"], int)
    builder.reward(["coin", "copy'"], lambda coin, copy: coin == copy)
    network = network_of(builder.build())
    cutter = bound._BlockCutter(network, Budget(None))

    block = cutter._block({network.terms[0], network.helpers[0]})

    assert bound._optimum(network, block, 1.0, 1, Budget(None)) == 1


def test_no_bound_is_below_a_published_optimum():
    optima = [row for row in published_team_values() if row.kind == "optimal"]
    for row in optima:
        model = dp.load(row.model, params=row.params)
        assert min(every_bound(model, row.horizon, bound.ROUND_CELLS[:3])) >= row.value - 1e-6


def test_a_hundred_islands_have_a_gap_under_a_tenth():
    model = dp.load("aloha", params={"agents": 100})

    assert -144 <= min(every_bound(model, 3, bound.ROUND_CELLS[:2])) < -144 * 0.91


def test_a_team_that_is_too_large_to_flatten_gets_the_lowest_bound_of_the_blocks():
    model = random_factored(0, agents=24)

    found = planners.bound(model, 2)

    assert found.upper == min(every_bound(model, 2))
    assert (found.method, found.optimal, found.stopped) == ("optimistic blocks", False, "finished")


def test_a_sum_over_a_thousand_agents_and_no_time_still_give_a_bound():
    assert planners.bound(one_sender(1000), 5).upper == pytest.approx(5)
    hurried = planners.bound(dp.load("aloha", params={"agents": 100}), 3, time_limit=1e-9)
    assert (hurried.upper, hurried.stopped) == (0, "time_limit")
