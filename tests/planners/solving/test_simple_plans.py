import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.search.loop import switched
from tests.support import random_model
from tests.tasks import deterministic_controllers, random_task
from tests.teams import one_sender, tiger_pairs

STATIONARY = {"period": 1, "deterministic": True}


def is_deterministic(controller):
    return all(rules.deterministic for rules in rules_of(controller))


@pytest.mark.parametrize(("seed", "risk", "discount"), [(0, 0, 1), (1, 0, 0.7), (2, -0.5, 0.9)])
def test_climbs_alone_find_the_best_stationary_rules_for_a_horizon(seed, risk, discount):
    model = random_model(seed, actions=(2, 2), discount=discount)
    every = deterministic_controllers(model, 1, loop_to=0)
    best = max(planners.evaluate(model, team, horizon=4, risk=risk) for team in every)

    with switched(lambda move: move == "cycle climb"):
        result = planners.solve(model, 4, memory=1, options=STATIONARY | {"effort": 0.1}, risk=risk)

    assert result.value == pytest.approx(best)
    assert (result.controller.stages, result.controller.loop_to) == (1, 0)


@pytest.mark.slow
def test_a_discounted_cycle_alone_finds_the_rhythm_of_dec_tiger():
    def stop(result):
        if result.value > 15.57:
            raise StopIteration

    with switched(lambda move: move != "cycle climb"):
        result = planners.solve("dectiger", 9, memory=2, options={"period": 3}, callback=stop)

    assert result.value == pytest.approx(3 * 5.1908125)
    assert planners.evaluate("dectiger", result.controller, horizon=9) == pytest.approx(
        result.value
    )


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (lambda: tiger_pairs(12), {}),
        (lambda: tiger_pairs(12), {"shared": True}),
        (lambda: dp.load("fire-fighting-graph", params={"agents": 12}), {}),
        (lambda: random_task(0, ends=True, masks=True), {"constraints": {"cost": 100}}),
        (lambda: [random_model(0), random_model(1)], {}),
    ],
    ids=["parts", "shared parts", "samples", "limits and masks", "list"],
)
@pytest.mark.slow
def test_every_search_keeps_the_period_and_reports_the_horizon_planned(model, given):
    options = {"period": 2, "deterministic": True}
    result = planners.solve(model(), 5, options=options | {"effort": 0.02}, **given)
    plan = result.controller

    assert (plan.stages, plan.loop_to, is_deterministic(plan)) == (2, 0, True)
    if result.stderr:
        again = planners.simulate(model(), plan, horizon=5, episodes=4000)
        assert abs(again.mean - result.value) < 4 * (again.stderr + result.stderr)
    else:
        assert planners.evaluate(model(), plan, horizon=5) == pytest.approx(result.value)


@pytest.mark.slow
def test_deterministic_rules_out_the_chance_that_sharing_needs():
    run = {"shared": True, "time_limit": 0.5}
    free = planners.solve(one_sender(3), 1, **run)
    sure = planners.solve(one_sender(3), 1, options={"deterministic": True}, **run)

    assert (free.value > 0.4, sure.value, is_deterministic(sure.controller)) == (True, 0, True)
    with pytest.raises(dp.InputError, match="stochastic"):
        planners.solve(one_sender(3), 1, options={"deterministic": True}, initial=free.controller)


def test_a_period_beyond_the_horizon_is_refused():
    with pytest.raises(dp.InputError, match="longer than the horizon"):
        planners.solve("dectiger", 3, options={"period": 4})
