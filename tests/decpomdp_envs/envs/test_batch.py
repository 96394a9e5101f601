import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import decpomdp_envs as dp

LISTEN = (np.zeros(3, int),) * 2


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("max_cycles", [None, 2])
def test_autoreset_behaves_as_in_gymnasiums_own_vector(mode, max_cycles):
    counter = dp.DecPOMDP.from_rules(
        {0: 1}, lambda n, a: [(1, (n + 1) % 5, (n, a[0]), 1 + n)], actions=[2, 2]
    )
    ours = dp.batch_env(counter, 3, num_envs=3, autoreset_mode=mode, max_cycles=max_cycles)
    theirs = SyncVectorEnv(
        [lambda: dp.gym_env(counter, 3, max_cycles=max_cycles)] * 3, autoreset_mode=mode
    )
    assert ours.metadata["autoreset_mode"] is mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space

    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
    for _ in range(9):
        actions = (np.array([0, 1, 1]), np.array([1, 0, 1]))
        (*got, info) = ours.step(actions)
        (*expected, their_info) = theirs.step(actions)
        np.testing.assert_equal(got, expected)
        assert info.keys() == their_info.keys()
        np.testing.assert_equal(*(list(i.get("final_obs", [])) for i in (info, their_info)))


def test_a_reset_is_never_counted_as_a_decision():
    env = RecordEpisodeStatistics(dp.batch_env("dectiger", 4, num_envs=3))
    env.reset(seed=0)
    for _ in range(15):
        env.step(LISTEN)

    assert list(env.length_queue) == [4] * 9
    assert list(env.return_queue) == [-8] * 9


def test_writing_into_results_or_actions_does_not_reach_the_environment():
    env = dp.batch_env("dectiger", 4, num_envs=3, encoding="index", render_mode="ansi")
    env.reset(seed=0)
    actions = np.zeros((2, 3), np.int64)
    seen, rewards, *_ = env.step(actions)
    frames = env.render()

    actions[:] = 1
    seen[0][:] = 2
    rewards[:] = 7

    assert env.render() == frames
    assert len(frames) == 3


def test_without_autoreset_a_step_is_refused_while_any_copy_has_ended():
    env = dp.batch_env("dectiger", 1, num_envs=3, autoreset_mode="Disabled")
    env.reset()
    env.step(LISTEN)

    with pytest.raises(dp.InputError, match="has ended"):
        env.step(LISTEN)
    env.reset(options={"reset_mask": np.array([True, False, True])})
    with pytest.raises(dp.InputError, match="copy 1 has ended"):
        env.step(LISTEN)
