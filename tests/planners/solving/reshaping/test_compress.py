"""`compress`, and the projection that it starts from, against enumeration."""

import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.runtime.shape import Shape
from planners.solving.reshaping.compression import kept_shape
from planners.solving.reshaping.kept_objective import checked_reshaping, is_deterministic
from planners.solving.reshaping.projection import Projector
from tests.planners.diagnosis.test_diagnosis import always
from tests.planners.solving.reshaping.budgets import compress
from tests.planners.solving.reshaping.test_kept_objective import gamble
from tests.support import random_controller, random_model
from tests.tasks import courier, deterministic_controllers


@pytest.mark.parametrize("loop_to", [None, 1])
def test_merging_finds_memory_states_that_are_copies(loop_to):
    model = random_model(0, discount=0.9)
    small = random_controller(model, 4, zeros=0.5, loop_to=loop_to)
    large = dp.Controller([np.tile(table, (1, 1, 3, 1, 3)) / 3 for table in small.tables], loop_to)

    found = Projector(model, large, 4 if loop_to is None else math.inf, 0).onto(Shape((2, 2)))

    assert found.memory == (2, 2)
    assert planners.evaluate(model, found) == pytest.approx(planners.evaluate(model, small))


def test_compress_gives_the_best_with_that_memory():
    model = random_model(1, actions=(2, 2))
    best = max(planners.evaluate(model, team) for team in deterministic_controllers(model, 2))

    result = planners.compress(model, random_controller(model, 2, memory=3), memory=1)

    assert (result.value, result.controller.memory) == (pytest.approx(best), (1, 1))


def test_compress_keeps_limits_and_sharing(caplog):
    model = courier()
    rules = rules_of(always(model, 1, 1))[0].restaged([0] * 4).with_memory(2)
    team = dp.Controller([rules, rules])

    kept = compress(model, team, 1, constraints={"crash": 0}, effort=0.05)
    assert (kept.value, kept.metrics, caplog.text) == (7, {"crash": 0}, "")
    assert rules_of(kept.controller)[0] is rules_of(kept.controller)[1]

    unequal = compress(model, kept.controller, [1, 2], effort=0.01)
    assert (unequal.value, unequal.metrics) == (7, {"crash": 0})


@pytest.mark.parametrize(("bet_chance", "value"), [(0.0, 3.0), (0.1, 3.5)])
def test_only_a_stochastic_controller_becomes_stochastic(bet_chance, value):
    """The limit allows half a bet, which gains 0.5. A deterministic controller cannot take it."""
    table = np.zeros((3, 2, 2, 2, 2))  # [stage, observation, memory, action, next memory]
    table[..., 1] = [1 - bet_chance, bet_chance]

    result = compress(gamble(), dp.Controller([table]), 1, constraints={"cost": 0.5}, effort=0.05)

    assert result.value == pytest.approx(value)
    assert is_deterministic(result.controller) == (bet_chance == 0)


def test_a_deterministic_loop_gives_the_best_such_loop():
    model = random_model(2, actions=(2, 2), observations=(2, 2), discount=0.9)
    given = random_controller(model, 1, memory=3, zeros=1, loop_to=0)
    tables = [
        np.eye(2)[list(actions)].reshape(1, 3, 1, 2, 1)
        for actions in itertools.product(range(2), repeat=3)
    ]
    best = max(
        planners.evaluate(model, dp.Controller(team, 0), horizon=6)
        for team in itertools.product(tables, repeat=2)
    )

    result = compress(model, given, 1, horizon=6, effort=0.05)

    plan = result.controller
    assert (plan.stages, plan.loop_to, is_deterministic(plan)) == (1, 0, True)
    assert result.value == pytest.approx(best)


@pytest.mark.parametrize(
    ("loop_to", "horizon", "period"),
    [(0, math.inf, 3), (0, 3, 3), (0, 2, None), (1, math.inf, None), (None, 3, None)],
)
def test_the_period_is_kept_if_all_stages_repeat_and_fit_the_horizon(loop_to, horizon, period):
    model = random_model(0, discount=0.9)
    given = random_controller(model, 3, loop_to=loop_to)

    shape = kept_shape(checked_reshaping(model, given, horizon).task(seed=0), memory=1)

    assert shape == Shape(memory=(1, 1), period=period)


@pytest.mark.slow
def test_the_period_is_kept_over_an_infinite_horizon():
    model = random_model(0, discount=0.9)
    given = random_controller(model, 3, memory=2, loop_to=0)

    result = compress(model, given, 2, effort=0.02)

    assert (result.controller.stages, result.controller.loop_to) == (3, 0)
    assert result.value >= planners.evaluate(model, given)
