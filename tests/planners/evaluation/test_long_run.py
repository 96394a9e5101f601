"""Values without a discount, against dense linear algebra."""

import math
from fractions import Fraction

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.errors import TooLargeError
from planners.evaluation.linear_system import Matrix, repeating_values
from tests import rational
from tests.support import random_controller, random_model
from tests.tasks import courier, dense_chain, random_task, repeating


def constant(model, action):
    tables = [
        np.zeros((1, len(seen) + 1, 1, len(actions), 1))
        for seen, actions in zip(model.observations, model.actions, strict=True)
    ]
    for table in tables:
        table[..., action, 0] = 1
    return dp.Controller(tables, loop_to=0, model=model)


@pytest.mark.parametrize("seed", range(12))
def test_the_average_is_the_limit_of_the_lazy_chain(seed):
    """Sparse models and rules make periodic chains, and ones with several recurrent classes."""
    zeros = (1.0, 0.9, 0.3)[seed % 3]
    model = random_model(seed, states=5, zeros=zeros, discount=0.5, first_observations=True)
    controller = random_controller(model, 3, seed=seed, zeros=zeros, loop_to=seed % 2)
    first, moves, rewards = dense_chain(model, controller)
    limit = (np.eye(first.size) + moves) / 2
    for _ in range(40):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)

    assert planners.evaluate(model, controller, average=True) == pytest.approx(
        first @ limit @ rewards, abs=1e-10
    )


def test_two_periodic_classes_count_by_their_probabilities():
    def step(state, actions):
        following = {"a": "b", "b": "a", "x": "y", "y": "z", "z": "x"}
        for chance, next_state in (
            [(0.25, "a"), (0.75, "x")] if state == "fork" else [(1, following[state])]
        ):
            yield chance, next_state, (0,), {"fork": 100, "a": 4, "x": 3}.get(state, 0)

    model = dp.DecPOMDP.from_rules({"fork": 1.0}, step, actions=[1])

    assert planners.evaluate(model, constant(model, 0), average=True) == pytest.approx(
        0.25 * 2 + 0.75 * 1
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_return_until_a_terminal_state_is_the_limit_of_long_horizons(seed):
    model = random_task(seed, ends=True)
    controller = random_controller(model, 3, seed=seed, zeros=0.5, loop_to=seed % 3)
    first, moves, rewards = dense_chain(model, controller)
    for _ in range(12):
        moves, rewards = moves @ moves, rewards + moves @ rewards

    assert planners.evaluate(model, controller) == pytest.approx(first @ rewards, abs=1e-9)
    assert planners.validate(model, controller, episodes=300, batched=bool(seed % 2)).consistent


@pytest.mark.parametrize("function", [planners.evaluate, planners.simulate, planners.validate])
def test_a_controller_that_may_never_finish_is_reported(function):
    with pytest.raises(dp.InputError, match=r"may never finish: with probability 1 .* state '0'"):
        function(courier(), constant(courier(), 2))


def test_a_policy_that_never_finishes_is_reported(monkeypatch):
    monkeypatch.setattr("planners.evaluation.episodes.MOST_DECISIONS", 50)

    with pytest.raises(dp.InputError, match="may never finish"):
        planners.simulate(dp.gym_env(courier(), math.inf), lambda seen: (2, 2))


@pytest.mark.parametrize("function", [planners.evaluate, planners.simulate, planners.validate])
def test_a_forbidden_action_is_refused_with_its_place(function):
    model = courier()
    place = "agent 0 would take the forbidden action 'hurry' at stage 0, with the observation 'fog'"

    with pytest.raises(dp.InputError, match=place):
        function(model, constant(model, 0))


def test_a_forbidden_action_that_is_never_reached_does_no_harm():
    model = courier()

    assert planners.evaluate(model, constant(model, 0), horizon=1) == pytest.approx(-0.4 * 3 - 0.6)


def test_the_solver_gives_up_on_a_slowly_mixing_chain_if_it_is_told_to():
    """Gradients rely on this: one such solve could otherwise take all of a search's time."""
    nodes = np.arange(3000)
    discount = 1 - 1e-6
    ring = Matrix((np.full(nodes.size, discount), (nodes, np.roll(nodes, -1))))
    rewards = [1.0 * (nodes == 0)]

    with pytest.raises(TooLargeError, match="mixes slowly"):
        repeating_values([ring], rewards, most_rounds=2)
    assert repeating_values([ring], rewards)[0] == pytest.approx(1 / (1 - discount**nodes.size))


@pytest.mark.parametrize("seed", range(12))
def test_rare_transitions_give_the_values_of_rational_arithmetic(seed):
    for ends, exact in ((True, rational.total), (False, rational.gain)):
        task = rational.tiny_mdp(seed, ends)
        model = rational.as_model(*task, ends)
        for policy in list(rational.policies(task[1]))[::4]:
            controller = rational.as_controller(policy)
            if (value := exact(*task, policy)) is None:
                with pytest.raises(dp.InputError, match="may never finish"):
                    planners.evaluate(model, controller)
            else:
                found = planners.evaluate(model, controller, average=not ends)
                assert found == pytest.approx(float(value), rel=1e-9, abs=1e-12)


def corridor(cells, reward=lambda moved: -1):
    def step(cell, actions):
        following = cell + 1 if actions == ("on",) else max(cell - 1, 0)
        yield 1.0, following, (0,), reward(following - cell)

    return dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[["on", "back"]], terminal=cells.__eq__)


@pytest.mark.parametrize("cells", [5, 12, 20, 200])
def test_a_corridor_that_is_seldom_left_has_its_exact_length(cells):
    """Leaving the first cell takes 10 steps, and each next one 10 more than 9 times as many."""
    model = corridor(cells)
    steps = sum((9 ** (cell + 1) - 1) * 10 // 8 for cell in range(cells))

    assert planners.evaluate(model, repeating(model, [0.1, 0.9])) == pytest.approx(
        -steps, rel=1e-10
    )


def test_a_discount_very_near_1_keeps_its_digits():
    discount = 1 - 2**-45
    moves, rewards = rational.tiny_mdp(1, ends=False)
    matrix, paid, _ = rational.chain_of(moves, rewards, policy := (0, 1, 1, 0))
    exact = rational.solved(np.eye(4, dtype=int) - Fraction(discount) * matrix, paid)[0]
    model = dp.load(rational.as_model(moves, rewards, ends=False), discount=discount)

    value = planners.evaluate(model, rational.as_controller(policy))

    assert value == pytest.approx(float(exact), rel=1e-10)


@pytest.mark.parametrize(
    ("model", "cause"), [(corridor(400), "beyond the range"), (corridor(20, float), "cancel")]
)
def test_a_value_that_floating_point_cannot_give_is_refused(model, cause):
    with pytest.raises(TooLargeError, match=cause):
        planners.evaluate(model, repeating(model, [0.1, 0.9]))
