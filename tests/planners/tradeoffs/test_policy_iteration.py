"""Policy iteration without a discount, against trying every policy in rational arithmetic."""

import numpy as np
import pytest

import decpomdp_envs as dp
from planners.tradeoffs.policy_iteration import UnderlyingMdp
from tests import rational


@pytest.mark.parametrize("seed", range(10))
def test_the_gain_is_the_highest_of_any_policy(seed):
    moves, rewards = rational.tiny_mdp(seed, ends=False)
    gains = {policy: rational.gain(moves, rewards, policy) for policy in rational.policies(rewards)}
    highest = pytest.approx(float(max(gains.values())), rel=1e-8, abs=1e-12)

    best = UnderlyingMdp(rational.as_model(moves, rewards, False), must_end=False).solve()

    assert best.gain.values[0] == highest
    assert float(gains[tuple(best.policy)]) == highest


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])  # those in which no loop pays
def test_the_bias_is_the_highest_total_of_any_policy_that_finishes(seed):
    moves, rewards = rational.tiny_mdp(seed, ends=True)
    totals = [rational.total(moves, rewards, policy) for policy in rational.policies(rewards)]
    highest = float(max(total for total in totals if total is not None))

    best = UnderlyingMdp(rational.as_model(moves, rewards, True), must_end=True).solve()

    assert best.bias.values[0] == pytest.approx(highest, rel=1e-8, abs=1e-12)
    assert float(rational.total(moves, rewards, best.policy)) == pytest.approx(highest, rel=1e-8)


def test_an_action_is_unsafe_however_unlikely_and_far_off_its_dead_end_is():
    places = ["start", "ledge", "pit", "goal"]

    def step(place, actions):
        if place == "start":
            yield (1.0, "ledge", (0,), 0) if actions == (0,) else (1.0, "goal", (0,), -5)
        elif place == "ledge":
            yield 1 - 1e-9, "goal", (0,), 0
            yield 1e-9, "pit", (0,), 0
        else:
            yield 1.0, place, (0,), 0

    model = dp.DecPOMDP.from_rules(
        {"start": 1.0}, step, actions=[2], states=places, terminal=lambda place: place == "goal"
    )

    mdp = UnderlyingMdp(model, must_end=True)

    assert np.array_equal(mdp.safe, [[False, False, False, True], [True, False, False, True]])
    assert (mdp.first_policy[0], mdp.solve().bias.values[0]) == (1, -5)
