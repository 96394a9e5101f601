"""The application models of `benchmarks/`, against independent figures."""

import pytest

import decpomdp_envs as dp
import planners
from benchmarks import application_models as models
from benchmarks import held_out_applications
from tests.support import random_controller


def test_the_rota_earns_its_value_without_overload():
    estimate = planners.simulate(models.chargers(), models.rota(), episodes=2000, horizon=48)

    assert estimate.mean == pytest.approx(443.19, abs=4 * estimate.stderr)
    assert estimate.metrics == {"overload": 0}


def test_one_pair_is_dec_tiger():
    assert planners.reference(models.tiger_pairs(1).flatten(), 3).model == "dectiger"


def test_a_replacement_of_each_component_is_spent_and_not_charged():
    model = models.budget(3)
    table = random_controller(model, 1, memory=1).tables[0] * 0
    table[..., model.actions[0].index("replace"), 0] = 1

    estimate = planners.simulate(model, dp.Controller([table] * 3), episodes=10)

    assert (estimate.mean, estimate.metrics) == (0, {"spending": 30 + 40 + 50})


@pytest.mark.slow
def test_the_held_out_outreach_baseline_keeps_its_limit():
    task = held_out_applications.outreach()

    estimate = planners.simulate(task.model, task.baseline, episodes=2000)

    hours, error = estimate.metrics["hours"], estimate.metric_stderr["hours"]
    assert 0.98 * task.constraints["hours"] <= hours <= task.constraints["hours"] + 4 * error
