"""A controller meets a model whose names stand in another order."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import decpomdp_envs as dp
import planners


class Echo(gymnasium.Env):
    """Repeating the digit that is shown pays 1."""

    action_space = spaces.Discrete(4)

    def __init__(self, is_one_hot):
        self.is_one_hot = is_one_hot
        self.observation_space = spaces.MultiBinary(4) if is_one_hot else spaces.Discrete(4)

    def state(self):
        return self.digit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.next_digit(), {}

    def step(self, action):
        reward = float(action == self.digit)
        return self.next_digit(), reward, False, False, {}

    def next_digit(self):
        self.digit = int(self.np_random.integers(4))
        return np.eye(4, dtype=np.int8)[self.digit] if self.is_one_hot else self.digit


def echo(observations, actions=(0, 1, 2)):
    """The same task as a model, with the names in the given order."""

    def step(digit, taken):
        reward = float(taken[0] == digit)
        return [(1 / len(observations), shown, (shown,), reward) for shown in observations]

    return dp.DecPOMDP.from_rules(
        dict.fromkeys(observations, 1 / len(observations)),
        step,
        actions=[list(actions)],
        observations=[list(observations)],
        first_observations=lambda digit: {(digit,): 1},
    )


def repeating(model):
    return dp.Controller.from_rule(model, lambda agent, stage, digit, memory: digit, horizon=5)


@pytest.mark.parametrize("is_one_hot", [False, True])
def test_a_distilled_controller_earns_its_value_on_the_estimated_model(is_one_hot):
    teacher = (lambda shown: int(np.argmax(shown))) if is_one_hot else (lambda digit: digit)
    copied = planners.distil(Echo(is_one_hot), teacher, 1, episodes=50, horizon=5).controller

    model = dp.DecPOMDP.from_env(Echo(is_one_hot), budget=2000)

    assert planners.evaluate(model, copied) == pytest.approx(5)


USES = {
    "evaluate": planners.evaluate,
    "simulate": lambda model, plan: planners.simulate(model, plan, episodes=20).mean,
    "validate": lambda model, plan: planners.validate(model, plan, episodes=20).mean,
    "cross_play": lambda model, plan: planners.cross_play(model, [plan])[0, 0],
    "initial": lambda model, plan: planners.solve(model, 5, planner="random", initial=plan).value,
    "planner": lambda model, plan: planners.solve(model, 5, planner=lambda *_, **__: plan).value,
    "rollouts": lambda model, plan: (
        5 * planners.rollouts(dp.parallel_env(model, 5), plan, episodes=5).rewards.mean()
    ),
}


@pytest.mark.parametrize("use", USES)
def test_numerals_are_matched_by_name(use):
    plan = repeating(echo([0, 1, 2]))

    assert USES[use](echo([2, 0, 1], actions=[1, 0, 2]), plan) == pytest.approx(5)


def test_a_model_may_lack_observations_but_not_have_more():
    assert planners.evaluate(echo([2, 1]), repeating(echo([0, 1, 2]))) == pytest.approx(5)
    with pytest.raises(dp.InputError, match=r"observations differ: .* '0' in the model"):
        planners.evaluate(echo([0, 1]), repeating(echo([1, 2])))


def test_bare_tables_follow_the_order_of_the_model():
    model = echo([2, 0, 1])

    assert planners.evaluate(model, dp.Controller(repeating(model).tables)) == pytest.approx(5)


def test_an_estimates_observation_that_the_controller_never_met_gets_a_random_action():
    model = dp.DecPOMDP.from_env(Echo(False), budget=2000)
    plan = repeating(echo([2, 1, 0], actions=range(4)))

    # Three digits of four are repeated, and the last is guessed.
    assert planners.evaluate(model, plan) == pytest.approx(5 * (3 / 4 + 1 / 16), abs=0.15)


def test_agents_are_matched_by_their_declared_names():
    def team(names):
        builder = dp.FactoredBuilder()
        builder.state("still", 1, 0)
        builder.transition("still", [], lambda: 0)
        for name in names:
            builder.agent(name, 2, 1)
            builder.observation(name, [], lambda: 0)
        builder.reward(["north", "south"], lambda north, south: north - south)
        return builder.build()

    plan = dp.Controller.from_rule(team(["north", "south"]), lambda agent, *_: 1 - agent)

    assert planners.evaluate(team(["south", "north"]), plan, horizon=1) == 1
