"""The discounted models and the controllers that stand in for a task without a discount."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import outcomes_of
from planners.tradeoffs import shaping
from planners.tradeoffs.policy_iteration import UnderlyingMdp
from tests import rational
from tests.support import random_model

SEED = 4  # of a tiny MDP in which no loop pays


def test_advantages_change_the_total_of_every_policy_by_the_same_amount():
    moves, rewards = rational.tiny_mdp(SEED, ends=True)
    model = rational.as_model(moves, rewards, True)
    best = UnderlyingMdp(model, must_end=True).solve()
    policies = rational.policies(rewards)
    totals = {policy: rational.total(moves, rewards, policy) for policy in policies}
    finishing = {policy: float(total) for policy, total in totals.items() if total is not None}

    shaped = shaping.shaped(model, best.advantages, best.losses > 0)

    assert len(set(finishing.values())) > 1
    for policy, total in finishing.items():
        value = planners.evaluate(shaped, rational.as_controller(policy), horizon=math.inf)
        assert value == pytest.approx(total - max(finishing.values()), rel=1e-10, abs=1e-9)


def test_a_ruinous_pair_costs_far_more_than_any_other_reward():
    model = random_model(0)
    rewards = np.random.default_rng(0).normal(size=model.expected_reward.shape)
    is_ruinous = rewards > 1

    paid = shaping.shaped(model, rewards, is_ruinous).expected_reward

    assert paid[~is_ruinous] == pytest.approx(rewards[~is_ruinous])
    assert paid[is_ruinous].max() < -1000 * np.abs(rewards).max()


def test_rare_outcomes_become_likely_and_keep_their_order():
    chances = [1e-9, 1e-6, 0.25, 0.75 - 1e-6 - 1e-9]

    def step(state, actions):
        for following, chance in enumerate(chances):
            yield chance, following, (0,), 0

    model = dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[1], states=[0, 1, 2, 3])

    amplified = shaping.amplified(model)

    rarest, rare, common, commonest = outcomes_of(amplified).probability[:4]
    assert shaping.has_rare_outcomes(model)
    assert not shaping.has_rare_outcomes(amplified)
    assert 1e-3 < rarest < rare < 0.02
    assert commonest / common == pytest.approx(chances[3] / chances[2])


def test_agents_that_see_the_state_imitate_the_policy_exactly():
    def step(state, actions):
        for following in range(3):
            yield 1 / 3, following, (following, following), 0

    model = dp.DecPOMDP.from_rules(
        {0: 1.0}, step, actions=[2, 3], states=[0, 1, 2], observations=[3, 3]
    )
    policy = np.array([5, 1, 3])  # the joint actions (1, 2), (0, 1) and (1, 0)
    indifferent = np.zeros((6, 3))

    team = shaping.imitating(model, policy, indifferent, indifferent)

    # The last observation is the start, in state 0.
    assert [rules.action.tolist() for rules in team] == [[1, 0, 1, 1], [2, 1, 0, 2]]


def test_a_blind_agent_avoids_losses_before_it_seeks_advantages():
    model = random_model(0, states=2, actions=(3,), observations=(1,), zeros=0)
    losses = np.array([[0.0, 1.0], [0.0, 0.0], [0.0, 0.0]])
    advantages = np.array([[0.0, 0.0], [-2.0, -2.0], [-1.0, -1.0]])

    (rules,) = shaping.imitating(model, np.array([0, 1]), losses, advantages)

    assert rules.action.tolist() == [2, 2]
