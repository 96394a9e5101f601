import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import random_controller, random_model

MODEL = random_model(0, actions=(2, 3), observations=(3, 2))


def play(env, policy, episodes=20):
    taken = []
    for episode in range(episodes):
        observations, _ = env.reset(seed=episode)
        policy.reset()
        while env.agents:
            taken.append(policy(observations))
            observations, *_ = env.step(taken[-1])
    return taken


@pytest.mark.parametrize(
    "options", [{}, {"stage": "fraction"}, {"stage": None}, {"pad": True, "last_action": True}]
)
def test_every_encoding_gives_the_actions_of_the_bare_index(options):
    controller = random_controller(MODEL, 4)

    bare = play(dp.parallel_env(MODEL, 4, encoding="index"), dp.ControllerPolicy(controller))

    assert play(dp.parallel_env(MODEL, 4, **options), dp.ControllerPolicy(controller)) == bare


def test_a_looping_controller_follows_its_tables():
    controller = random_controller(MODEL, 3, memory=3, zeros=1, loop_to=1)
    policy = dp.ControllerPolicy(controller)
    memory = 0
    for stage, seen in zip([0, 1, 2, 1, 2, 1], [3, 0, 2, 1, 1, 0], strict=True):
        action, memory = np.argwhere(controller.tables[0][stage, seen, memory])[0]

        assert policy({"agent_0": seen}) == {"agent_0": action}
        assert policy.memory["agent_0"] == memory


def test_an_agents_actions_do_not_depend_on_what_another_observes():
    controller = random_controller(MODEL, 50)

    def first_agents_actions(other):
        policy = dp.ControllerPolicy(controller, seed=1)
        return [policy({"agent_0": 1, "agent_1": other})["agent_0"] for _ in range(50)]

    assert first_agents_actions(0) == first_agents_actions(1)


def test_agents_and_environment_draw_different_streams_from_one_seed():
    coin = dp.DecPOMDP.from_rules(
        {0: 0.5, 1: 0.5}, lambda state, _: [(1, state, (0, 0), 0)], actions=[2, 2]
    )
    policy = dp.ControllerPolicy(dp.Controller([np.full((1, 2, 1, 2, 1), 0.5)] * 2), seed=0)
    env = dp.parallel_env(coin, 1)
    draws = set()
    for episode in range(100):
        observations, _ = env.reset(seed=None if episode else 0)
        policy.reset()
        draws.add((env.state().argmax(), *policy(observations).values()))

    assert len(draws) == 8


@pytest.mark.parametrize("seen", [-1, 4, 1.0, True, "a", None, [0, 1], [0, 0, 0, 0], [1, 1, 0, 0]])
def test_an_observation_that_does_not_fit_is_refused(seen):
    with pytest.raises(dp.InputError, match="agent_0's observation must be"):
        dp.ControllerPolicy(random_controller(MODEL, 2))({"agent_0": seen, "agent_1": 0})


def test_an_unknown_agent_and_a_forgotten_reset_are_refused():
    policy = dp.ControllerPolicy(random_controller(MODEL, 1))
    with pytest.raises(dp.InputError, match="keys among"):
        policy({"agent_2": 0})
    policy((3, 2))
    with pytest.raises(dp.InputError, match="reset it between episodes"):
        policy((3, 2))
