import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.tabular.rscpi import kernels
from planners.tabular.rscpi.batch import LaneBatch, SizedModel, tables_of
from planners.tabular.rscpi.precision import DOUBLE
from planners.tabular.rscpi.reduction import reduce_model
from tests.planners.tabular.rscpi.oracle import Oracle
from tests.support import random_controller, random_model


def rscpi(model, horizon, options=None, **keywords):
    return planners.solve(model, horizon, planner="rscpi", options=options, **keywords)


def iterates(model, start, temperature, step, count, tilted=False):
    """The tables after each iteration, whatever their risk-neutral value."""
    problem = SizedModel(reduce_model(model, mean_rewards=False), start.memory)
    batch = LaneBatch(problem, DOUBLE, start.stages)
    rules = np.concatenate([table.reshape(start.stages, -1) for table in start.tables], axis=1)
    batch.policy[:], batch.occupancy[0] = rules[:, :, None], problem.first[:, None]
    passes = kernels.FORWARD | kernels.BACKWARD | kernels.TILTED * tilted
    for _ in range(count):
        batch.iterate([[temperature * problem.reduced.reward_range]], [[step]], passes=passes)
        yield tables_of(problem, batch.policy[:, :, 0].copy())


@pytest.mark.parametrize(
    ("first_action", "temperature", "end"), [(0.9, 0, 2), (0.9, 0.5, 2), (0.9, 1, 6), (0.1, 0, 6)]
)
def test_seeking_risk_escapes_the_worse_convention(first_action, temperature, end):
    ones = np.ones((4, 1, 1))
    rewards = [[2], [-10], [-10], [6]]
    game = dp.DecPOMDP.from_arrays(ones, ones, rewards, [1], actions=[2, 2], observations=[1, 1])
    table = np.broadcast_to([[first_action], [1 - first_action]], (1, 2, 1, 2, 1))
    options = {"temperatures": temperature, "step_sizes": 1 if temperature == 0 else 0.2}

    assert rscpi(game, 1, options, initial=dp.Controller([table] * 2)).value == pytest.approx(end)


@pytest.mark.parametrize("seed", range(3))
def test_each_stage_gains_entropic_value_under_the_occupancy_it_used(seed):
    model = random_model(seed)
    start = random_controller(model, 4, seed=seed)
    occupancies = Oracle(model, start.tables).log_occupancies()

    (after,) = iterates(model, start, 1.0, 0.5, 1)

    for stage in range(4):
        before = [
            np.concatenate((old[: stage + 1], new[stage + 1 :]))
            for old, new in zip(start.tables, after, strict=True)
        ]
        old, new = (Oracle(model, t).value(1.0, stage, occupancies[stage]) for t in (before, after))
        assert new > old


@pytest.mark.parametrize("seed", range(10))
def test_the_tilted_form_never_lowers_the_whole_entropic_value(seed):
    model = random_model(seed, discount=0.9)
    start = random_controller(model, 5, seed=seed)

    policies = [start.tables, *iterates(model, start, 1.0, 0.6, 12, tilted=True)]

    values = [planners.evaluate(model, dp.Controller(tables), risk=1.0) for tables in policies]
    assert np.diff(values).min() > -1e-10
    assert values[-1] > values[0]


@pytest.mark.parametrize("step", [0.3, 1])
@pytest.mark.parametrize("seed", range(3))
def test_at_temperature_0_the_value_rises_until_no_one_stage_can_be_improved(seed, step):
    model = random_model(seed)

    result = rscpi(model, 3, {"temperatures": 0, "step_sizes": step}, seed=seed)

    assert np.diff([record.value for record in result.history]).min() > -1e-12
    for agent, table in enumerate(result.controller.tables):
        for place in np.ndindex(table.shape):
            tables = [np.array(table) for table in result.controller.tables]
            tables[agent][place[:3]] = 0
            tables[agent][place] = 1
            assert planners.evaluate(model, dp.Controller(tables)) < result.value + 1e-7


def test_a_number_anneals_linearly_and_then_settles():
    result = rscpi("dectiger", 4, {"temperatures": 0.1, "iterations": 11, "restarts": 3})

    for restart in range(3):
        records = [record for record in result.history if record.restart == restart]
        assert [record.iteration for record in records] == list(range(len(records)))
        temperatures = [record.temperature for record in records]
        assert temperatures[:11] == pytest.approx(np.linspace(0.1, 0, 11))
        assert set(temperatures[11:]) == {0}
        assert records[-1].value == pytest.approx(records[-2].value, abs=1e-6)
        assert result.value >= records[-1].value - 1e-9
    assert all(a.seconds <= b.seconds for a, b in itertools.pairwise(result.history))


def test_the_defaults_reach_the_optimum_of_a_short_task():
    result = rscpi("dectiger", 3, {"restarts": 24})

    assert result.value == pytest.approx(5.1908125)
    assert result.controller.memory == (2, 2)
    assert result.stopped == "finished"


def test_threads_do_not_change_the_result():
    one, two = (rscpi("recycling", 6, {"restarts": 20}, jobs=jobs, seed=4) for jobs in (1, 2))

    assert one.controller == two.controller
    assert [record.value for record in one.history] == [record.value for record in two.history]


def test_a_warm_start_may_have_less_memory():
    small = rscpi("dectiger", 4, memory=1)

    result = rscpi("dectiger", 4, {"temperatures": 0}, memory=[2, 3], initial=small.controller)

    assert result.history[0].value >= small.value - 1e-9
    assert result.value >= small.value


def test_a_time_limit_ends_a_schedule_that_would_never_end():
    result = rscpi("dectiger", 5, {"iterations": 10**12, "restarts": 10**9}, time_limit=0.05)

    assert result.stopped == "time_limit"
    assert result.value == planners.evaluate("dectiger", result.controller)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 1}, "did you mean 'temperatures'"),
        ({"temperatures": -1}, "0 or more"),
        ({"temperatures": [1, math.nan]}, "finite number"),
        ({"temperatures": []}, "is empty"),
        ({"temperatures": "hot"}, "one number, or a list"),
        ({"step_sizes": 0}, "above 0 and at most 1; got 0"),
        ({"step_sizes": [0.5, 1.5]}, "got 1.5"),
        (
            {"temperatures": [1, 0], "step_sizes": [1]},
            "temperatures gives 2 and step_sizes gives 1",
        ),
        ({"temperatures": [1, 0], "iterations": 3}, "make them agree"),
        ({"restarts": 0}, "restarts must be a whole number"),
        ({"tilted": "yes"}, "true or false"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dp.InputError, match=message):
        rscpi("dectiger", 2, options)


@pytest.mark.parametrize(("unreached", "action"), [("best", 1), ("first", 0)])
def test_an_unreached_row_takes_the_best_choice_or_the_first(unreached, action):
    """Action 1 is the better one, and after one iteration memory state 1 is never reached."""
    model = dp.DecPOMDP.from_rules(
        {0: 1}, lambda _, actions: [(1, 0, (0,), actions[0])], actions=[2]
    )
    options = {"temperatures": [0, 0], "step_sizes": 1, "unreached": unreached}

    result = planners.solve(model, 2, planner="rscpi", options=options)

    assert result.controller.tables[0][1, 0, 1, action, 0] == 1


@pytest.mark.slow
def test_the_defaults_reach_24_on_dectiger_20():
    assert planners.solve("dectiger", 20, planner="rscpi").value >= 24
