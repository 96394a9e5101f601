import math
from collections import Counter

import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import enumerate_returns, random_controller, random_model

UNEQUAL = random_model(2, actions=(2, 3), observations=(3, 1), discount=0.9)


def parallel_rewards(model, controller, policy):
    env = dp.parallel_env(model, 2)
    seen, _ = env.reset(seed=0)
    while True:
        seen, rewards, *_ = env.step(policy(seen))
        yield rewards["agent_0"]
        if not env.agents:
            seen, _ = env.reset()
            policy.reset()


def aec_rewards(model, controller, policy):
    env = dp.aec_env(model, 2)
    env.reset(seed=0)
    while True:
        for turn, name in enumerate(env.agent_iter()):
            seen, reward, ended, _, _ = env.last()
            if turn >= model.num_agents and name == env.possible_agents[-1]:
                yield reward
            env.step(None if ended else policy({name: seen})[name])
        env.reset()
        policy.reset()


def gymnasium_rewards(env, policy, act):
    seen, _ = env.reset(seed=0)
    while True:
        seen, reward, ended, _, _ = env.step(act(seen))
        yield reward
        if ended:
            seen, _ = env.reset()
            policy.reset()


def gym_rewards(model, controller, policy):
    return gymnasium_rewards(dp.gym_env(model, 2), policy, policy)


def agent_rewards(model, controller, policy):
    env = dp.agent_env(model, 2, agent=0, teammates=controller)
    return gymnasium_rewards(env, policy, lambda seen: policy({"agent_0": seen})["agent_0"])


def batch_rewards(model, controller, policy):
    env = dp.batch_env(model, 2, num_envs=500)
    team = [dp.ControllerPolicy(controller, seed) for seed in range(500)]
    seen, _ = env.reset(seed=0)
    while True:
        rewards = []
        for _ in range(2):
            actions = [
                member(row) for member, row in zip(team, zip(*seen, strict=True), strict=True)
            ]
            seen, reward, *_ = env.step(np.transpose(actions))
            rewards.append(reward)
        yield from np.transpose(rewards).ravel()
        seen, *_ = env.step(env.action_space.sample())
        for member in team:
            member.reset()


@pytest.mark.parametrize(
    "view", [parallel_rewards, aec_rewards, gym_rewards, agent_rewards, batch_rewards]
)
@pytest.mark.parametrize(
    "model",
    [
        UNEQUAL,
        random_model(3, actions=(3,), observations=(2,), reward_axes=2),
        random_model(4, 2, (2, 1, 2), (2, 2, 1), reward_axes=2, first_observations=True),
    ],
)
def test_the_mean_return_of_a_stochastic_controller_is_its_enumerated_value(view, model):
    controller = random_controller(model, 2, zeros=0.7)
    episodes = 3000
    chances, returns = enumerate_returns(model, controller, 2)
    exact = chances @ returns

    stream = view(model, controller, dp.ControllerPolicy(controller, seed=0))
    rewards = np.fromiter(stream, float, 2 * episodes).reshape(episodes, 2)

    stderr = math.sqrt(chances @ (returns - exact) ** 2 / episodes)
    assert (rewards @ [1, model.discount]).mean() == pytest.approx(exact, abs=4 * stderr)


def test_states_observations_and_rewards_occur_together_as_the_model_says():
    model = random_model(5, actions=(2, 3), observations=(3, 2))
    count = 50_000
    env = dp.batch_env(model, 1, num_envs=count, encoding="index", stage=None)
    env.reset(seed=0)
    before = env.state().argmax(1)
    seen, rewards, *_ = env.step((np.full(count, 1), np.full(count, 2)))
    counts = Counter(zip(before, env.state().argmax(1), *seen, rewards, strict=True))

    for state, first in enumerate(model.start):
        for chance, after, observed, reward in model.outcomes(state, (1, 2)):
            expected = count * first * chance
            found = counts.pop((state, after, *observed, reward), 0)
            assert abs(found - expected) <= 4.5 * math.sqrt(expected)
    assert not counts


def test_one_seed_gives_one_episode_in_every_view():
    parallel = dp.parallel_env(UNEQUAL, 30)
    team = dp.gym_env(UNEQUAL, 30)
    batch = dp.batch_env(UNEQUAL, 30, num_envs=1)
    for env in (parallel, team, batch):
        env.reset(seed=4)

    for _ in range(30):
        reward = parallel.step({"agent_0": 1, "agent_1": 2})[1]["agent_0"]
        assert reward == team.step((1, 2))[1] == batch.step(([1], [2]))[1][0]


@pytest.mark.parametrize(
    ("horizon", "options", "first", "second"),
    [
        (2, {}, [0, 1, 1, 0, 0], [1, 0, 0, 1, 0]),
        (4, {"stage": "fraction"}, [0, 1, 0], [1, 0, 0.25]),
        (2, {"stage": None}, [0, 1], [1, 0]),
        (math.inf, {"last_action": True}, [0, 1, 0, 0, 0], [1, 0, 0, 0, 1]),
        (1, {"pad": True}, [0, 1, 0, 0, 1, 0], [1, 0, 0, 0, 0, 1]),
        (2, {"encoding": "index", "pad": True}, 1, 0),
    ],
)
def test_an_observation_is_its_blocks_in_order(horizon, options, first, second):
    single = dp.gym_env(UNEQUAL, horizon, **options)
    batch = dp.batch_env(UNEQUAL, horizon, num_envs=2, **options)

    assert single.reset()[0][1].tolist() == first
    assert single.step((0, 2))[0][1].tolist() == second
    assert batch.reset()[0][1].tolist() == [first] * 2
    assert batch.step(([0, 0], [2, 2]))[0][1].tolist() == [second] * 2


def test_the_state_is_one_hot_and_then_the_stage():
    env = dp.gym_env("dectiger", 2, encoding="index")
    env.reset(seed=0)
    reward = env.step((0, 0))[1]
    state = env.state().tolist()

    assert (reward, state[2:]) == (-2, [0, 1, 0])
    assert env.step((1, 1))[1] == {(1, 0): -50, (0, 1): 20}[tuple(state[:2])]


def test_padding_makes_spaces_equal_and_a_spare_action_acts_as_action_0():
    options = {"pad": True, "last_action": True}
    spare, zero = (dp.gym_env(UNEQUAL, 9, **options) for _ in range(2))
    batch = dp.batch_env(UNEQUAL, 9, num_envs=1, **options)
    for env in (spare, zero, batch):
        env.reset(seed=0)

    assert spare.observation_space[0] == spare.observation_space[1]
    assert spare.action_space[0] == spare.action_space[1]
    for _ in range(9):
        seen, reward, *_ = zero.step((0, 2))
        for other in (spare.step((2, 2)), batch.step(([2], [2]))):
            assert np.ravel(other[0]).tolist() == np.ravel(seen).tolist()
            assert other[1] == reward


def test_the_turn_based_view_hides_earlier_choices_and_pays_each_agent_once():
    env = dp.aec_env("dectiger", 3, last_action=True)
    paid = Counter()
    seen_before = None
    env.reset(seed=0)
    for name in env.agent_iter():
        seen, reward, ended, _, _ = env.last()
        paid[name] += reward
        if name == "agent_1":
            assert seen.tolist() == seen_before.tolist()
        seen_before = env.observe("agent_1")
        env.step(None if ended else 0)

    assert paid == {"agent_0": -6, "agent_1": -6}
