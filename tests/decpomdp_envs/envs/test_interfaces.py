"""What Gymnasium's and PettingZoo's own tools expect of an environment."""

import warnings

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import random_controller

ID = "decpomdp/dectiger-v0"


@pytest.mark.parametrize(("mode", "kind"), [("ansi_list", str), ("rgb_array_list", np.ndarray)])
def test_make_collects_frames(mode, kind):
    env = gymnasium.make(ID, render_mode=mode)
    env.reset(seed=0)
    env.step((0, 0))

    assert list(map(type, env.render())) == [kind, kind]


def test_make_shows_a_window(monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")

    with pytest.warns(UserWarning, match="HumanRendering"):
        env = gymnasium.make(ID, render_mode="human")
    env.reset(seed=0)
    env.close()

    assert env.render_mode == "human"


def test_make_vec_takes_a_limit_on_steps():
    env = gymnasium.make_vec(ID, 3, max_episode_steps=2)
    env.reset(seed=0)

    assert [env.step(env.action_space.sample())[3].all() for _ in range(2)] == [False, True]


def episode(env, action, **seed):
    env.reset(**seed)
    return repr([env.step(action)[:2] for _ in range(20)])


def test_a_list_of_seeds_fixes_a_batch():
    env = dp.batch_env("dectiger", 20, num_envs=3, encoding="index")
    listen = ([0] * 3,) * 2

    first, again, other = (episode(env, listen, seed=[1, 2, last]) for last in (3, 3, 4))

    assert first == again != other
    with pytest.raises(dp.InputError, match="2 seeds for 3 copies"):
        env.reset(seed=[1, 2])
    with pytest.warns(UserWarning, match="equal seeds"):
        env.reset(seed=[1, 1, 1])


@pytest.mark.parametrize("view", ["gym", "agent", "batch"])
def test_an_unseeded_episode_can_be_replayed(view):
    model = dp.load("dectiger")
    env, action = {
        "gym": (dp.gym_env(model, 20), (0, 0)),
        "agent": (dp.agent_env(model, 20, teammates=random_controller(model, 20)), 0),
        "batch": (dp.batch_env(model, 20, num_envs=1), ([0], [0])),
    }[view]

    assert episode(env, action) == episode(env, action, seed=env.np_random_seed)


@pytest.mark.parametrize("make", [dp.parallel_env, dp.aec_env])
def test_wrappers_can_draw_from_a_seeded_generator(make):
    one, other = make("dectiger", 2), make("dectiger", 2)
    one.reset(seed=1), other.reset(seed=1)

    assert one.np_random.random() == other.np_random.random()


def test_a_bare_array_of_actions_must_plainly_have_a_row_for_each_agent():
    square, wide = (dp.batch_env("dectiger", 5, num_envs=count) for count in (2, 3))
    square.reset(seed=0), wide.reset(seed=0)

    with pytest.raises(dp.InputError, match=r"square.*tuple\(actions.T\)"):
        square.step(np.array([[0, 1], [0, 1]]))
    with warnings.catch_warnings(action="error"):
        square.step(tuple(np.zeros((2, 2), int)))
        wide.step(np.zeros((2, 3), int))
    with pytest.raises(dp.InputError, match=r"tuple\(actions.T\)"):
        wide.step(np.zeros((3, 2), int))
