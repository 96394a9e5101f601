import math

import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import random_controller

TEAMMATES = random_controller(dp.load("dectiger"), 2)
VIEWS = {
    "parallel": (lambda: dp.parallel_env("dectiger", 1), lambda a: {"agent_0": a, "agent_1": 0}),
    "aec": (lambda: dp.aec_env("dectiger", 1), lambda a: a),
    "gym": (lambda: dp.gym_env("dectiger", 1), lambda a: (a, 0)),
    "agent": (lambda: dp.agent_env("dectiger", 1, teammates=TEAMMATES), lambda a: a),
    "batch": (
        lambda: dp.batch_env("dectiger", 1, num_envs=2, autoreset_mode="Disabled"),
        lambda a: ([a, a], [0, 0]),
    ),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("action", [-1, 3, 2**70, 1.0, True, "listen", None, [0, 1], [[0], 1]])
def test_a_bad_action_is_refused_and_the_episode_goes_on(view, action):
    make, team = VIEWS[view]
    env = make()
    env.reset(seed=0)
    state = env.state()

    with pytest.raises(dp.InputError, match=r"agent_0's actions? must be"):
        env.step(team(action))

    assert np.array_equal(env.state(), state)
    env.step(team(0))


@pytest.mark.parametrize("view", VIEWS)
def test_a_step_before_reset_or_after_the_end_is_refused(view):
    make, team = VIEWS[view]
    env = make()
    for early in (lambda: env.step(team(0)), env.state, env.render):
        with pytest.raises(dp.InputError, match=r"call reset\(\) first"):
            early()
    env.reset()
    for _ in range(2 if view == "aec" else 1):
        env.step(team(0))

    with pytest.raises(dp.InputError, match="the episode has ended"):
        env.step(team(0))


@pytest.mark.parametrize(
    ("view", "actions", "message"),
    [
        ("parallel", {"agent_0": 0}, "the action of agent_1 is missing"),
        ("parallel", {"agent_0": 0, "agent_1": 0, "bob": 0}, "there is no agent 'bob'"),
        ("parallel", [0, 0], "the actions are a list"),
        ("gym", (0,), "each of the 2 agents"),
        ("gym", 0, "each of the 2 agents"),
        ("batch", ([0, 0],), "each of the 2 agents"),
        ("batch", ([0, 0], [0]), "agent_1's actions must be 2 whole numbers"),
        ("batch", ([0, 0], [2, -1]), "agent_1's action must be .* got -1"),
    ],
)
def test_a_missing_or_unknown_agent_is_named(view, actions, message):
    env = VIEWS[view][0]()
    env.reset()

    with pytest.raises(dp.InputError, match=message):
        env.step(actions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": math.inf}, "discount below 1"),
        ({"horizon": 10**13}, 'use stage="fraction"'),
        ({"encoding": "onehot"}, "encoding must be 'one-hot' or 'index'"),
        ({"stage": True}, "stage must be"),
        ({"pad": "yes"}, "pad must be"),
        ({"encoding": "index", "last_action": True}, "no room for the last action"),
        ({"max_cycles": 0}, "max_cycles"),
        ({"render_mode": "human"}, "render_mode must be"),
        ({"num_envs": 0}, "num_envs"),
        ({"num_envs": 10**13}, "of memory"),
        ({"autoreset_mode": "never"}, "autoreset_mode must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.batch_env("dectiger", **{"horizon": 2, **options})


def test_teammates_must_fit_and_last():
    with pytest.raises(dp.InputError, match="agent must be a number from 0 to 1"):
        dp.agent_env("dectiger", 2, agent=2, teammates=TEAMMATES)
    with pytest.raises(dp.InputError, match="cannot run for horizon 3"):
        dp.agent_env("dectiger", 3, teammates=TEAMMATES)
    with pytest.raises(dp.InputError, match="made for"):
        dp.agent_env("broadcast", 2, teammates=TEAMMATES)
