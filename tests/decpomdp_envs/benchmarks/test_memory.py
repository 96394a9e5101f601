"""The memory families against their closed forms."""

import itertools

import numpy as np
import pytest

import decpomdp_envs as dp
import planners

# The name, the parameters, the decisions in a round, and the agents who must each recall a cue.
SMALL = [
    ("delayed-cue", {"agents": 2, "cues": 2, "delay": 2}, 4, 2),
    ("delayed-cue", {"agents": 2, "cues": 3, "delay": 1}, 3, 2),
    ("delayed-cue", {"agents": 1, "cues": 2, "delay": 6}, 8, 1),
    ("cue-relay", {"cues": 2}, 4, 1),
    ("cue-relay", {"cues": 4}, 5, 1),
]


@pytest.mark.parametrize(("name", "params", "decisions", "recallers"), SMALL)
@pytest.mark.slow
def test_solve_reaches_the_closed_form_at_each_memory_size(name, params, decisions, recallers):
    model = dp.load(name, params=params)
    cues = params["cues"]

    for memory in range(1, cues + 1):
        result = planners.solve(model, decisions, memory=memory, jobs=1)

        assert result.value == pytest.approx((memory / cues) ** recallers)


@pytest.mark.parametrize("name", ["delayed-cue", "cue-relay"])
@pytest.mark.slow
def test_each_whole_round_is_worth_1(name):
    assert planners.solve(name, 11, memory=2, jobs=1).value == pytest.approx(2)


@pytest.mark.parametrize(("name", "params", "decisions", "recallers"), SMALL)
def test_a_reactive_team_gets_at_most_half(name, params, decisions, recallers):
    """Only the last decision pays, and no observation before it can tell the cues apart."""
    model = dp.load(name, params=params)
    joint_actions = range(model.expected_reward.shape[0])
    reached = {(0, None)}
    for _ in range(decisions - 1):
        assert not model.expected_reward[:, [state for state, _ in reached]].any()
        reached = {
            outcome[1:3]
            for (state, _), action in itertools.product(reached, joint_actions)
            for outcome in model.outcomes(state, action)
        }

    assert len({seen for _, seen in reached}) == 1
    best_guess = np.mean([model.expected_reward[:, state] for state, _ in reached], axis=0).max()
    assert best_guess == pytest.approx(params["cues"] ** -recallers)
    assert best_guess <= 0.5
