"""Time limits and Ctrl-C, on a clock that advances whenever it is read."""

import itertools
import math

import pytest

import decpomdp_envs as dp
import planners
from planners.runtime import budget, clock
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from planners.search import simple_teams
from planners.tabular.rscpi import planner as rscpi
from planners.tabular.rscpi import runs
from tests.support import enumerate_returns, random_controller, random_model


@pytest.fixture
def slow_machine(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(clock, "working_seconds", lambda: 0.4 * next(ticks))


@pytest.mark.parametrize(("horizon", "memory"), [(5, 2), (math.inf, 2), (2, 50)])
def test_an_evaluation_can_be_abandoned(horizon, memory):
    model = dp.load("dectiger", 0.9)
    controller = random_controller(model, 1, memory, loop_to=0)

    with pytest.raises(budget.OutOfTime), budget.deadline(lambda: True):
        planners.evaluate(model, controller, horizon=horizon)


@pytest.mark.parametrize("planner", ["auto", "rscpi", "jesp", "exact"])
def test_with_no_time_to_evaluate_a_constant_team_is_returned(planner, slow_machine, caplog):
    model = random_model(0, discount=0.9, first_observations=True)

    result = planners.solve(model, 3, planner=planner, memory=2, time_limit=0.1)

    probabilities, returns = enumerate_returns(model, result.controller, 3)
    assert result.value == pytest.approx(probabilities @ returns)
    assert (result.stopped, result.controller.memory) == ("time_limit", (2, 2))
    assert "Allow more time" in caplog.text


def test_an_infinite_horizon_keeps_its_limit_too(slow_machine):
    model = random_model(0, discount=0.9)

    result = planners.solve(model, math.inf, time_limit=0.1)

    assert result.value == pytest.approx(planners.evaluate(model, result.controller))
    assert (result.stopped, result.controller.stages) == ("time_limit", 1)


def test_a_users_late_answer_still_counts(slow_machine):
    model = dp.load("dectiger")
    best, poor = planners.solve(model, 3, planner="jesp").controller, random_controller(model, 3)

    result = planners.solve(model, 3, planner=lambda *_, **__: best, initial=poor, time_limit=0.1)

    assert result.controller == best


def test_rscpi_gives_checkpoints_that_do_not_change_its_result(monkeypatch):
    monkeypatch.setattr(runs, "_STRETCH_ITERATIONS", (5, 5))
    monkeypatch.setattr(
        rscpi._Restarts, "_is_checkpoint_due", lambda self: self._monitor.is_watched
    )
    seen = []

    result = planners.solve("dectiger", 6, planner="rscpi", callback=seen.append)

    assert max(record.iteration for record in seen[0].history) == 4
    assert seen[0].value == pytest.approx(planners.evaluate("dectiger", seen[0].controller))
    assert result.controller == planners.solve("dectiger", 6, planner="rscpi").controller


@pytest.mark.parametrize("horizon", [3, math.inf])
def test_the_fallback_for_risk_is_evaluated_before_the_search(horizon, monkeypatch):
    model = random_model(0, discount=0.9, first_observations=True)
    task = Task(model, horizon, objective=Objective(risk=-0.5))

    fallback = simple_teams.constant_fallback(task, is_timed=True)
    monkeypatch.delattr(simple_teams, "evaluate")
    constant = fallback()

    expected = planners.evaluate(model, constant.controller, risk=-0.5)
    assert constant.value == pytest.approx(expected)
