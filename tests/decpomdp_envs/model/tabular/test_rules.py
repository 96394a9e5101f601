import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import first_situations


def walk(place, actions):
    """A walker on 0, 1, 2 moves on half the time if both agents push."""
    if actions == ("push", 1) and place < 2:
        yield 0.5, place + 1, ("moved", place + 1), 1
        yield 0.5, place, ("stuck", place), 0
    else:
        yield 1, place, ("stuck", place), 0


def build(start=None, step=walk, **settings):
    settings.setdefault("actions", [["wait", "push"], 2])
    return dp.DecPOMDP.from_rules({1: 1.0} if start is None else start, step, **settings)


def test_only_what_can_be_reached_is_kept_in_the_order_met():
    model = build({0: 0, 1: 1})

    assert model.states == ("1", "2")
    assert model.observations == (("stuck", "moved"), ("1", "2"))
    assert model.outcomes(0, (1, 1)) == [(0.5, 0, (0, 0), 0.0), (0.5, 1, (1, 1), 1.0)]


def test_lists_fix_the_order_and_keep_what_cannot_be_reached():
    model = build(states=[2, 1, 0], observations=[["moved", "stuck", "lost"], 3])

    assert model.start.tolist() == [0, 1, 0]
    assert model.observations[0] == ("moved", "stuck", "lost")
    assert model.outcomes(2, 3) == [(0.5, 1, (0, 1), 1.0), (0.5, 2, (1, 0), 0.0)]


def test_equal_outcomes_merge_and_different_rewards_do_not():
    def step(state, _):
        return [(0.25, state, [0], 1), (0.5, state, (0,), 3), (0.25, state, np.array([0]), 1)]

    model = build(step=step, actions=[1])

    assert model.outcomes(0, 0) == [(0.5, 0, (0,), 1.0), (0.5, 0, (0,), 3.0)]
    assert model.expected_reward.tolist() == [[2]]


def test_states_that_print_alike_stay_apart():
    model = build({1: 0.5, "1": 0.5}, lambda state, _: [(1, state, (None,), 0)], actions=[1])

    assert model.states == ("1", "'1'")


@pytest.mark.parametrize("as_function", [False, True])
def test_first_observations_come_from_a_mapping_or_a_function(as_function):
    seen = {1: {("stuck", 1): 1}, 2: {("stuck", 2): 0.5, ("new", 2): 0.5}}

    model = build({1: 0.5, 2: 0.5}, first_observations=seen.get if as_function else seen)

    assert model.observations[0] == ("stuck", "new", "moved")
    assert first_situations(model) == [(0.5, 0, (0, 0)), (0.25, 1, (0, 1)), (0.25, 1, (1, 1))]


def giving(*outcomes):
    return {"step": lambda state, actions: outcomes}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": [1.0]}, "start must map states"),
        ({"start": {}}, "start sums to 0"),
        ({"start": {1: "1"}}, r"start\[1\]"),
        ({"step": 3}, "step must be a function"),
        ({"step": lambda state, actions: None}, "returned None"),
        (giving(), r"step\(1, \('wait', 0\)\) gave no outcome"),
        (giving((0.5, 1, (0, 0), 0)), "action 'wait 0' in state '1' sums to 0.5"),
        (giving((1.5, 1, (0, 0), 0), (-0.5, 1, (0, 0), 0)), "from 0 to 1"),
        (giving((1, 1, (0, 0))), "must yield"),
        (giving((1, [1], (0, 0), 0)), "hashable"),
        (giving((1, 1, (0,), 0)), "one for each of the 2 agents"),
        (giving((1, 1, "ab", 0)), "one for each of the 2 agents"),
        (giving((1, 1, (0, 0), float("inf"))), "finite"),
        ({"states": [1]}, "2 is not among the listed states"),
        ({"states": [1, 1.0, 2]}, "equal"),
        ({"observations": [["stuck"], 3]}, "'moved' is not among"),
        ({"observations": [2]}, "each of the 2 agents"),
        ({"first_observations": {}}, "first_observations for state 1"),
    ],
)
def test_bad_rules_are_refused(settings, message):
    with pytest.raises(dp.InputError, match=message):
        build(**settings)


def test_an_error_in_the_users_own_code_is_not_disguised():
    def step(state, actions):
        yield 1, state, (0, 0), 1 / 0

    with pytest.raises(ZeroDivisionError):
        build(step=step)
