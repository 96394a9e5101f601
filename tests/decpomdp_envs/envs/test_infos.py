"""Infos as other libraries read them."""

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers.vector import DictInfoToList

import decpomdp_envs as dp
from tests.tasks import courier

MODEL = courier()
METRICS = [f"metric_{name}" for name in MODEL.metrics]


def test_by_default_a_teams_masks_are_a_tuple():
    assert type(dp.gym_env(MODEL, 3).reset(seed=0)[1]["action_mask"]) is tuple


@pytest.mark.parametrize(("max_cycles", "is_cut"), [(1, True), (None, False)])
def test_a_scalar_info_holds_numbers_and_tells_a_truncation(max_cycles, is_cut):
    options = {"max_cycles": max_cycles, "scalar_info": True, "local_rewards": True}
    env = gymnasium.make("decpomdp/dectiger-v0", model=MODEL, horizon=2, **options)
    env.reset(seed=0)
    terminated = truncated = False

    while not (terminated or truncated):
        _, reward, terminated, truncated, info = env.step((2, 2))

    assert all(np.isscalar(0 + value) for value in info.values())
    assert info["episode_limit"] is truncated is is_cut
    assert info["local_reward_agent_1"] == reward
    assert set(METRICS) < info.keys()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_gymnasium_turns_scalar_infos_into_a_list(mode):
    batch = dp.batch_env(MODEL, 3, num_envs=3, max_cycles=1, autoreset_mode=mode, scalar_info=True)
    env = DictInfoToList(batch)
    env.reset(seed=0)

    *_, truncated, infos = env.step((np.zeros(3, int),) * 2)

    last = [copy_info.get("final_info", copy_info) for copy_info in infos]
    assert [copy_info["episode_limit"] for copy_info in last] == truncated.tolist()
    assert last[0].keys() == {"episode_limit", *METRICS}


def test_the_final_info_is_that_of_the_last_step():
    same, plain = (
        dp.batch_env(MODEL, 3, num_envs=50, autoreset_mode=mode, local_rewards=True)
        for mode in ("SameStep", "Disabled")
    )
    same.reset(seed=0), plain.reset(seed=0), plain.action_space.seed(0)
    over = np.zeros(50, bool)

    while not over.any():
        actions = plain.action_space.sample()
        info = same.step(actions)[-1]
        (*_, over, _, expected) = plain.step(actions)

    for key in ("action_mask", "local_rewards", *METRICS):
        np.testing.assert_equal(info["final_info"][key], expected[key])
        assert np.array_equal(info["final_info"][f"_{key}"], over)
    assert np.array_equal(info[METRICS[0]], expected[METRICS[0]])
