"""The ways to mix rules, against arithmetic on dense tables and against exact values."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.tradeoffs import mixing
from tests.support import random_controller, random_model


def random_rules(seed, memory=2):
    return rules_of(random_controller(random_model(1), 3, memory, seed, zeros=0.5))[0]


def test_one_agent_that_draws_its_rules_once_earns_their_mean():
    model = random_model(1)
    options = [random_rules(seed, memory=1 + seed) for seed in range(3)]
    teammate = rules_of(random_controller(model, 3, 1, zeros=0.5))[1]
    shares = np.array([0.2, 0.5, 0.3])

    def value_of(rules):
        return planners.evaluate(model, dp.Controller([rules, teammate]))

    mixed = mixing.drawn_once(options, shares)

    assert value_of(mixed) == pytest.approx(shares @ [value_of(rules) for rules in options])


def test_a_blend_is_the_weighted_mean_of_the_tables_row_by_row():
    one, other = random_rules(0), random_rules(1)
    weights = np.random.default_rng(0).random((*one.table().shape[:3], 1, 1))

    blend = mixing.blended([one, other], [weights.ravel(), 0.5])

    expected = (weights * one.table() + 0.5 * other.table()) / (weights + 0.5)
    assert blend.table() == pytest.approx(expected)


def test_noise_replaces_a_share_of_the_actions_and_keeps_the_next_memory():
    rules = random_rules(0)
    table = rules.table()

    noisy = mixing.with_noise(rules, 0.1)

    assert noisy.table() == pytest.approx(0.9 * table + 0.1 * table.mean(axis=3, keepdims=True))


def test_shares_in_turn_leave_only_the_agent_at_a_boundary_to_draw():
    by_agent = mixing.in_turn(np.array([0.3, 0.7]), 4)

    assert by_agent == pytest.approx(np.array([[1, 0], [0.2, 0.8], [0, 1], [0, 1]]))
