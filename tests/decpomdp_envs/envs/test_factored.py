import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller
from tests.teams import one_sender, random_factored

ROW = dp.load("fire-fighting-graph", params={"agents": 12})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("batched", [False, True])
def test_episodes_agree_with_the_flattened_model(seed, batched):
    model = random_factored(seed, discount=0.9)
    controller = random_controller(model, 3, seed=seed, zeros=0.5)

    check = planners.validate(
        model, controller, episodes=40_000 if batched else 500, batched=batched
    )

    assert check.consistent


@pytest.mark.parametrize("encoding", ["one-hot", "index"])
@pytest.mark.parametrize("make", [dp.parallel_env, dp.gym_env, dp.batch_env])
def test_simulate_gives_the_teams_value_in_any_view(make, encoding):
    model = random_factored(1, agents=3)
    controller = random_controller(model, 2, zeros=1)

    estimate = planners.simulate(
        make(model, 2, encoding=encoding, local_rewards=True), controller, episodes=400
    )

    assert abs(estimate.mean - planners.evaluate(model, controller)) < 4 * estimate.stderr


def test_the_state_is_a_block_for_each_variable_and_then_the_stage():
    env = dp.parallel_env(ROW, 2, render_mode="ansi")
    env.reset(seed=0)
    _, rewards, *_ = env.step(dict.fromkeys(env.agents, 0))
    levels = env.state()[:39].reshape(13, 3).argmax(axis=1)

    assert env.state() in env.state_space
    assert (env.state().sum(), env.state()[39:].tolist()) == (14, [0, 1, 0])
    assert set(rewards.values()) == {-levels.sum()}
    assert f"fire0={levels[0]} fire1={levels[1]}" in env.render()


def test_a_large_team_of_unequal_agents_is_encoded_as_each_would_be_alone():
    env = dp.parallel_env("wireless-access", 3, last_action=True)
    env.reset(seed=0)
    actions = {name: env.action_space(name).n - 1 for name in env.agents}
    seen, *_ = env.step(actions)
    queues = env.state()[:96].reshape(24, 4)

    for queue, (name, action) in zip(queues, actions.items(), strict=True):
        assert seen[name].tolist() == [*queue, 0, 0, 1, 0, 0, *np.eye(action + 1)[action]]


def test_each_crew_is_paid_for_its_own_two_houses():
    def paid(state):
        levels = state[..., :39].reshape(*state.shape[:-1], 13, 3).argmax(axis=-1)
        return -(levels[..., :-1] + levels[..., 1:])

    teammates = random_controller(ROW, 2)
    views = [make(ROW, 2, local_rewards=True) for make in (dp.parallel_env, dp.aec_env, dp.gym_env)]
    batch = dp.batch_env(ROW, 2, num_envs=5, local_rewards=True)
    alone = dp.agent_env(ROW, 2, agent=3, teammates=teammates, local_rewards=True)
    for env in (*views, batch, alone):
        env.reset(seed=1)
    parallel, aec, gym = views

    _, rewards, _, _, infos = parallel.step(dict.fromkeys(parallel.agents, 1))
    for _ in range(12):
        aec.step(1)
    _, team_reward, _, _, info = gym.step([1] * 12)

    assert (
        list(rewards.values()) == paid(parallel.state()).tolist() == info["local_rewards"].tolist()
    )
    assert (aec.rewards, aec.infos) == (rewards, infos)
    assert infos["agent_0"]["team_reward"] == team_reward
    assert np.array_equal(
        batch.step(np.ones((12, 5), int))[4]["local_rewards"], paid(batch.state())
    )
    assert alone.step(0)[1] == paid(alone.state())[3]


@pytest.mark.parametrize("model", [dp.load("dectiger"), one_sender(2)])
def test_a_term_that_all_agents_touch_is_paid_to_all(model):
    env = dp.parallel_env(model, 1, local_rewards=True)
    env.reset(seed=0)

    _, rewards, _, _, infos = env.step({"agent_0": 0, "agent_1": 1})

    assert rewards["agent_0"] == rewards["agent_1"] == infos["agent_1"]["team_reward"] != 0


def test_rollouts_record_each_variable():
    recorded = planners.rollouts(dp.parallel_env(ROW, 3), random_controller(ROW, 3), episodes=7)

    assert recorded.states.shape == (7, 4, 13)
    assert np.array_equal(recorded.rewards, -recorded.states[:, 1:].sum(axis=2))


@pytest.mark.parametrize("name", ["fire-fighting-graph", "aloha", "wireless-access", "sysadmin"])
def test_a_picture_follows_the_episode(name):
    env = dp.gym_env(name, 3, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step([0] + [1] * (env.n_agents - 1))

    assert before.shape == env.render().shape
    assert (before != env.render()).any()
