"""Actions with several components, and masks."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete, Tuple

import decpomdp_envs as dp
import planners
from tests.strangers import Coin


class Dials(gymnasium.Env):
    """One step, which pays the sum of the action's components."""

    def __init__(self, space, mask=None, place="info"):
        self.action_space = space
        self.mask = mask
        self.place = place
        self.observation_space = Discrete(1)
        if place == "method":
            self.action_masks = lambda: mask

    def reset(self, *, seed=None, options=None):
        told = {"action_mask": self.mask}
        return told if self.place == "observation" else 0, told if self.place == "info" else {}

    def step(self, action):
        paid = sum(map(np.sum, action)) if isinstance(action, tuple) else np.sum(action)
        return self.reset()[0], float(paid), True, False, {}


def estimated(env):
    return dp.DecPOMDP.from_env(env, lambda env: 0, budget=90, split=False)


@pytest.mark.parametrize("place", ["info", "observation", "method"])
@pytest.mark.parametrize(
    ("space", "mask", "best"),
    [
        (MultiDiscrete([2, 3]), (np.int8([1, 0]), np.int8([1, 1, 0])), 1),
        (MultiDiscrete([2, 3]), np.bool_([1, 0, 1, 1, 0]), 1),
        (MultiDiscrete([2, 3]), np.int8([1, 0, 1, 0, 1, 0]), 2),
        (MultiDiscrete([2, 3]), (np.int8([0, 0]), np.int8([1, 1, 1])), 2),
        (MultiDiscrete([2, 2]), np.bool_([1, 0, 1, 1]), 1),
        (MultiDiscrete([2, 2], start=[5, 0]), (np.int8([1, 0]), np.int8([1, 1])), 6),
        (MultiDiscrete([[2, 3], [2, 1]]), (([1, 0], [1, 1, 0]), ([1, 1], [1])), 2),
        (MultiBinary(3), np.int8([0, 2, 1]), 2),
        (MultiBinary(1), np.int8([0]), 0),
        (MultiBinary([2, 2]), np.int8([[0, 2], [0, 0]]), 1),
        (MultiBinary(2), np.bool_([1, 0, 1, 1]), 1),
        (Tuple([Discrete(2), Discrete(3)]), np.bool_([1, 0, 1, 1, 0]), 1),
        (Tuple([Discrete(2), Discrete(3)]), {"agent_1": [1, 1, 0], "agent_0": [1, 0]}, 1),
        (Tuple([Discrete(3), MultiDiscrete([2, 2])]), (None, ([1, 0], [1, 1])), 3),
        (Tuple([Discrete(2), MultiBinary(2)]), np.bool_([1, 0, 1, 0, 1, 1]), 1),
    ],
)
def test_no_forbidden_action_is_planned(space, mask, best, place):
    env = Dials(space, mask, place)

    result = planners.solve(estimated(env), 1, planner="exact")

    assert result.value == pytest.approx(best)
    assert planners.simulate(env, result.controller, episodes=2).mean == best


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (MultiDiscrete([2, 3]), (np.int8([0, 1]), np.int8([1, 0, 1]))),
        (MultiBinary(3), np.int8([1, 2, 0])),
    ],
)
def test_the_allowed_actions_are_those_that_gymnasium_samples(space, mask):
    model = estimated(Dials(space, mask))
    space.seed(0)

    sampled = {str(tuple(space.sample(mask).tolist())) for _ in range(50)}

    assert set(np.array(model.actions[0])[model.allowed[0][-2]]) == sampled


def test_sb3_contribs_masker_is_read():
    wrappers = pytest.importorskip("sb3_contrib.common.wrappers")
    env = wrappers.ActionMasker(Dials(MultiDiscrete([3, 3])), lambda env: [1, 1, 0, 1, 0, 0])

    model = estimated(env)

    assert list(np.array(model.actions[0])[model.allowed[0][-2]]) == ["(0, 0)", "(1, 0)"]


@pytest.mark.parametrize(
    ("space", "mask", "cause"),
    [
        (MultiDiscrete([2, 3]), ([1, 1, 0], [1, 0]), r"has 3 \+ 2 entries"),
        (MultiBinary(3), np.bool_([1, 0, 1]), "2 to leave it free"),
        (Discrete(2), [0, -np.inf], "a 0 or 1 for each of its 2 actions"),
        (Tuple([Discrete(2)] * 2), [1, 1, 1], "agent 0 has 3 entries"),
    ],
)
def test_a_mask_of_another_form_is_refused(space, mask, cause):
    with pytest.raises(dp.InputError, match=cause):
        estimated(Dials(space, mask))


@pytest.mark.parametrize("place", ["info", "observation", "method"])
@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (Discrete(2), np.zeros(2, bool)),
        (MultiDiscrete([2, 3]), np.zeros(5)),
        (Tuple([Discrete(2)] * 2), [[0, 0], [0, 0]]),
    ],
)
def test_a_mask_that_lets_nobody_act_is_refused(space, mask, place):
    with pytest.raises(dp.InputError, match="allows no action"):
        estimated(Dials(space, mask, place))


def test_an_agent_that_may_do_nothing_while_another_acts_takes_its_first_action():
    model = estimated(Dials(Tuple([Discrete(10), Discrete(2)]), [[0] * 10, [1, 1]]))

    assert planners.solve(model, 1, planner="exact").value == pytest.approx(1)


def test_a_mask_may_allow_nothing_once_the_episode_is_over():
    class Closing(Dials):
        def step(self, action):
            return *super().step(action)[:4], {"action_mask": np.zeros(3, bool)}

    model = estimated(Closing(Discrete(3), np.bool_([1, 1, 0])))

    assert planners.solve(model, 1, planner="exact").value == pytest.approx(1)


def test_the_masks_in_each_agents_part_hold_without_a_split():
    def form(coin, blank):
        return {"coin": coin, "action_mask": [1, 1]}, {"action_mask": [1, 0]}

    model = dp.DecPOMDP.from_env(Coin(form), budget=200, split=False)

    assert not model.allowed[1][:-1, 1].any()


def test_an_environment_may_change_its_action_in_place():
    class Scribbler(Dials):
        def step(self, action):
            answer = super().step(action)
            action[:] = 0
            return answer

    env = Scribbler(MultiDiscrete([2, 2]))
    model = estimated(env)
    result = planners.solve(model, 1, planner="exact")

    assert model.actions[0] == ("(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)")
    assert result.value == planners.simulate(env, result.controller, episodes=5).mean == 2


def test_continuous_actions_are_refused_with_the_reason():
    with pytest.raises(dp.InputError, match="which is continuous"):
        estimated(gymnasium.make("Pendulum-v1"))


def test_a_policy_does_not_guess_at_a_mask_that_it_was_not_given():
    class Steady(Dials):
        def step(self, action):
            return *super().step(action)[:4], self.reset()[1]

    env = Steady(Discrete(3), np.bool_([0, 1, 0]))
    policy = dp.ControllerPolicy(planners.solve(estimated(env), 9).controller, env=env)

    with pytest.raises(dp.InputError, match=r"policy\(observations, infos\)"):
        policy("new")
    assert [policy("new", env.reset()[1]) for _ in range(5)] == [1] * 5


def test_a_policy_needs_no_infos_where_they_hold_no_mask():
    env = Dials(Discrete(3))
    policy = dp.ControllerPolicy(planners.solve(estimated(env), 40).controller, env=env)

    assert {policy("new") for _ in range(40)} == {0, 1, 2}


def test_simulate_says_when_it_replaces_a_forbidden_action(caplog):
    controller = planners.solve(estimated(Dials(Discrete(3))), 1, planner="exact").controller

    found = planners.simulate(Dials(Discrete(3), [0, 1, 0]), controller, episodes=4)

    assert (found.mean, found.forbidden_actions, found.unseen_observations) == (1, 4, 0)
    assert "forbidden_actions=4" in str(found)
    assert "a forbidden action" in caplog.text
