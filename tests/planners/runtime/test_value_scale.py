"""A huge penalty or offset changes no answer. The right values are plain Dec-Tiger's."""

import math

import pytest

import decpomdp_envs as dp
import planners
from tests.support import solve_until
from tests.teams import tiger_pairs

OPTIMUM = {3: 5.1908125, 4: 4.802755}


def tiger(penalties=(1e15,), offset=0.0, discount=1.0, unreachable=None):
    """Dec-Tiger with a further action for each penalty, which changes nothing."""
    plain = dp.load("dectiger")

    def step(state, actions):
        if state == "unreachable":
            return [(1, state, (0, 0), unreachable)]
        if max(actions) > 2:
            return [(1, state, (0, 0), offset - penalties[max(actions) - 3])]
        return [(*outcome, paid + offset) for *outcome, paid in plain.outcomes(state, actions)]

    return dp.DecPOMDP.from_rules(
        {0: 0.5, 1: 0.5},
        step,
        actions=[3 + len(penalties)] * 2,
        observations=[2, 2],
        states=[0, 1] + ["unreachable"] * (unreachable is not None),
        discount=discount,
    )


CASES = {
    "1e9": {"penalties": [1e9]},
    "1e99": {"penalties": [1e99]},
    "graded": {"penalties": [20.0**power for power in range(2, 10)]},
    "offset": {"offset": 1e9},
    "ruin": {"unreachable": -1e15},
    "jackpot": {"unreachable": 1e15},
}
cases = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@cases
def test_exact_search_and_the_bound_meet_the_optimum(case):
    model, optimum = tiger(**case), OPTIMUM[3] + 3 * case.get("offset", 0)

    found, bound = planners.solve(model, 3, planner="exact"), planners.bound(model, 3)

    assert (found.value, found.optimal) == (pytest.approx(optimum, abs=1e-5), True)
    assert (bound.upper, bound.optimal) == (pytest.approx(optimum, abs=1e-4), True)


@cases
@pytest.mark.parametrize("planner", ["auto", "jesp"])
def test_a_search_reaches_the_optimum(case, planner):
    target = OPTIMUM[3] + 3 * case.get("offset", 0) - 1e-5

    assert solve_until(target, tiger(**case), 3, planner=planner).value >= target


@cases
@pytest.mark.parametrize("options", [{}, {"period": 3}])
@pytest.mark.slow
def test_an_infinite_horizon_reaches_the_best_known_value(case, options):
    model, target = tiger(discount=0.9, **case), 13.44855 + 10 * case.get("offset", 0) - 1e-4

    assert solve_until(target, model, math.inf, memory=2, options=options).value >= target


@pytest.mark.slow
def test_rscpi_plans_as_well_under_any_huge_penalty():
    values = [planners.solve(tiger([penalty]), 6, planner="rscpi").value for penalty in (1e9, 1e30)]

    assert values[0] == pytest.approx(values[1])
    assert values[0] > 0


@pytest.mark.parametrize("case", [{"penalties": [1e10]}, {"offset": 1e10}])
def test_a_gap_is_not_called_optimal(cli, tmp_path, case):
    dp.save(tiger(**case), tmp_path / "m.npz")

    found = cli("solve", tmp_path / "m.npz", "--horizon", 4, "--memory", 1, "--gap", "--json").json

    assert found["gap"] > 1
    assert not found["optimal"]


def test_where_rounding_leaves_room_nothing_is_called_optimal(caplog):
    model = tiger([1e18], offset=1e15)

    assert not planners.solve(model, 3, planner="exact").optimal
    assert not planners.bound(model, 3).optimal
    assert "not proven optimal" in caplog.text


def test_a_huge_value_is_printed_with_all_its_digits(cli, tmp_path):
    dp.save(tiger(offset=1e12), tmp_path / "m.npz")

    assert "999999999998.0" in cli("solve", tmp_path / "m.npz", "--horizon", 1).out
    assert "1999999999996.0" in cli("solve", tmp_path / "m.npz", "--horizon", 2).out


@pytest.mark.slow
def test_the_sampled_search_is_not_blinded_either():
    model = tiger_pairs(6, penalty=1e12)

    result = planners.solve(model, 3, options={"flatten": False})

    assert result.value >= 6 * OPTIMUM[3] - 4 * result.stderr
