import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.runtime.workers import Workers
from tests.support import random_controller


@pytest.mark.parametrize(
    ("horizon", "keywords", "message"),
    [
        (0, {}, "the horizon .* must be a whole number, 1 or more"),
        (2.5, {}, "got 2.5"),
        (True, {}, "got True"),
        (math.inf, {}, "needs a discount below 1"),
        (3, {"memory": 0}, "the memory size must be a whole number"),
        (3, {"memory": [1, 2, 3]}, "3 sizes for 2 agents"),
        (3, {"seed": -1}, "the seed"),
        (3, {"jobs": 0}, "jobs"),
        (3, {"time_limit": 0}, "above 0 seconds"),
        (3, {"planner": "rs-cpi"}, "did you mean 'rscpi'"),
        (3, {"planner": "no_such_module:plan"}, "cannot load the planner"),
        (3, {"options": {"restarts": 3}}, "'auto' has no option 'restarts'"),
        (3, {"options": [1]}, "options must be a dict"),
        (3, {"callback": 3}, "callback must be a function"),
        (3, {"executor": 3}, "executor must be"),
        (3, {"initial": 3}, "expected a Controller"),
    ],
)
def test_bad_arguments_are_named(horizon, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        planners.solve("dectiger", horizon, **keywords)


@pytest.mark.parametrize("planner", ["auto", "rscpi"])
@pytest.mark.parametrize(
    ("horizon", "memory"), [(10**13, 2), (10**400, None), (10, 10**5), (10, 10**400)]
)
def test_a_job_that_cannot_fit_is_refused_with_its_estimate(planner, horizon, memory):
    with pytest.raises(dp.InputError, match=r"needs about .* GB of memory"):
        planners.solve("dectiger", horizon, memory=memory, planner=planner)


@pytest.mark.parametrize(
    ("stages", "memory", "message"), [(2, 2, "cannot run for horizon 3"), (3, 3, "more than the")]
)
def test_a_warm_start_must_fit(stages, memory, message):
    start = random_controller(dp.load("dectiger"), stages, memory)

    with pytest.raises(dp.InputError, match=message):
        planners.solve("dectiger", 3, memory=2, initial=start)


@pytest.mark.parametrize("planner", ["auto", "rscpi"])
@pytest.mark.parametrize("results_before", [0, 3])
def test_ctrl_c_hands_over_the_best_so_far(planner, results_before, monkeypatch):
    next_result, countdown = Workers.next_result, iter(range(results_before))

    def interrupted(workers):
        if next(countdown, None) is None:
            raise KeyboardInterrupt
        return next_result(workers)

    monkeypatch.setattr(Workers, "next_result", interrupted)
    options = {"iterations": 10**6} if planner == "rscpi" else None

    with pytest.raises(planners.Interrupted) as caught:
        planners.solve("dectiger", 40, planner=planner, options=options)

    result = caught.value.result
    assert isinstance(caught.value, KeyboardInterrupt)
    assert result.stopped == "interrupted"
    assert result.value == planners.evaluate("dectiger", result.controller, horizon=40)


def test_a_users_planner_gets_its_options_and_an_exact_value():
    def always(model, horizon, *, memory, seed, time_limit, action):
        table = np.zeros((horizon, 3, 1, 3, 1))
        table[:, :, :, action] = 1
        return dp.Controller([table, table])

    result = planners.solve("dectiger", 4, planner=always, options={"action": 0})

    assert (result.value, result.settings["planner"]) == (pytest.approx(-8), "always")
