"""Faults that other environments have had. Those about frameworks are with the frameworks."""

import copy
import itertools
import math
import pickle
import random

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import decpomdp_envs as dp
from tests.support import random_controller, random_model

MODEL = random_model(1, discount=0.9, actions=(2, 3), observations=(3, 2))
NAMES = ["agent_0", "agent_1"]
BOTH = dict.fromkeys(NAMES, 1)
TEAMMATES = random_controller(MODEL, 1, loop_to=0)
VIEWS = {
    "parallel": (dp.parallel_env, BOTH, {}),
    "aec": (dp.aec_env, 1, {}),
    "gym": (dp.gym_env, (1, 1), {}),
    "agent": (dp.agent_env, 1, {"teammates": TEAMMATES}),
    "batch": (dp.batch_env, np.ones((2, 3), int), {"num_envs": 3}),
}
every_view = pytest.mark.parametrize("view", VIEWS)


def make(view, horizon=40, **options):
    return VIEWS[view][0](MODEL, horizon, **VIEWS[view][2], **options)


def steps(view, env, count=20):
    """What `count` decisions return."""
    results = []
    for _ in range(count):
        result = env.step(VIEWS[view][1])
        if view == "aec":
            env.step(1)
            result = env.last()
        results.append((*result, env.state()))
    return results


def episode(view, env, seed=None):
    env.reset(seed=seed)
    return steps(view, env)


def mutable_parts(value):
    if isinstance(value, np.ndarray | dict):
        yield value
    if isinstance(value, dict | tuple | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from mutable_parts(part)


@every_view
def test_a_seed_fixes_the_episode_and_reset_continues_the_stream(view):
    one, other = make(view), make(view)
    episode(view, other, seed=9)
    global_states = random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002

    first = episode(view, one, seed=3)
    second = episode(view, one)

    assert data_equivalence([first, second], [episode(view, other, seed=3), episode(view, other)])
    assert not data_equivalence(first, second)
    assert global_states == (random.getstate(), pickle.dumps(np.random.get_state()))  # noqa: NPY002


@every_view
def test_copies_of_a_new_environment_have_different_streams(view):
    pickled = pickle.dumps(make(view))

    assert not data_equivalence(*(episode(view, pickle.loads(pickled)) for _ in range(2)))


def test_each_agent_has_its_own_spaces_which_are_the_same_on_every_call():
    env = dp.parallel_env("dectiger", 2)
    for space, by_name in (
        (env.observation_space, env.observation_spaces),
        (env.action_space, env.action_spaces),
    ):
        assert space("agent_0") is space("agent_0") is by_name["agent_0"]
        assert space("agent_0") is not space("agent_1")
    team = dp.gym_env("dectiger", 2).action_space
    assert team[0] is not team[1]


@every_view
@pytest.mark.parametrize(
    ("horizon", "max_cycles", "flags"),
    [
        (3, None, (True, False)),
        (3, 3, (True, False)),
        (3, 7, (True, False)),
        (5, 3, (False, True)),
        (math.inf, 3, (False, True)),
        (math.inf, None, (False, False)),
    ],
)
def test_the_horizon_terminates_and_only_max_cycles_truncates(view, horizon, max_cycles, flags):
    env = make(view, horizon, max_cycles=max_cycles)
    env.reset(seed=0)

    seen = [
        tuple({*(f.values() if isinstance(f, dict) else np.ravel(f).tolist())} for f in step[2:4])
        for step in steps(view, env, 3)
    ]

    assert seen == [({False}, {False})] * 2 + [({flags[0]}, {flags[1]})]


def test_max_cycles_may_be_assigned():
    env = make("parallel")
    env.max_cycles = 1
    env.reset(options={"unknown": 1})

    assert env.step(BOTH)[3] == dict.fromkeys(NAMES, True)


def test_the_last_step_answers_for_every_agent_and_for_nothing_else():
    env = make("parallel", 1)
    env.reset()

    result = env.step(BOTH)

    assert [list(part) for part in result] == [NAMES] * 5
    assert result[2] is not result[3]
    assert env.agents == []


@pytest.mark.parametrize("view", ["parallel", "aec"])
def test_agents_can_be_read_before_reset_and_are_restored_as_a_copy(view):
    env = make(view, 1)
    assert env.agents == env.possible_agents == NAMES
    assert [env.action_space(name).n for name in NAMES] == [2, 3]
    env.reset()
    env.agents.clear()
    env.reset()

    assert env.agents == env.possible_agents == NAMES
    assert env.agents is not env.possible_agents


@every_view
@pytest.mark.parametrize("encoding", ["one-hot", "index"])
def test_no_array_or_dict_is_shared_between_steps_or_agents(view, encoding):
    env = make(view, encoding=encoding)
    parts = list(mutable_parts([env.reset(seed=0), steps(view, env, 3), env.reset()]))

    assert len(set(map(id, parts))) == len(parts)
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    assert not any(itertools.starmap(np.shares_memory, itertools.combinations(arrays, 2)))
    assert all(array.flags.writeable for array in arrays)


@every_view
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_episode_goes_on_alike(view, clone):
    env = make(view, last_action=True, render_mode="ansi")
    episode(view, env, seed=0)
    twin = clone(env)

    assert twin.render() == env.render()
    assert data_equivalence(steps(view, twin), steps(view, env), exact=True)


@pytest.mark.parametrize("view", ["parallel", "gym", "agent", "batch"])
@pytest.mark.parametrize(
    "options",
    [{}, {"encoding": "index"}, {"stage": "fraction", "pad": True}, {"last_action": True}],
)
def test_observations_and_states_match_their_spaces_from_first_to_last(view, options):
    env = make(view, 2, **options)
    moments = [(env.reset(seed=0)[0], env.state()), *steps(view, env, 2)]

    for seen, *_, state in moments:
        if view == "parallel":
            pairs = [(seen[name], env.observation_space(name)) for name in NAMES]
        elif view == "agent":
            pairs = [(seen, env.observation_space)]
        else:
            pairs = zip(seen, env.observation_space, strict=True)
        for value, space in [*pairs, (state, env.state_space)]:
            assert (value.dtype, value.shape) == (space.dtype, space.shape)
            assert space.contains(value)


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int64, np.array])
def test_actions_may_be_numpy_integers(kind):
    plain = dp.gym_env("mars-rovers", 2)
    other = dp.gym_env("mars-rovers", 2)
    plain.reset(seed=0)
    other.reset(seed=0)

    assert data_equivalence(other.step((kind(5), kind(5))), plain.step((5, 5)))


def test_each_agent_is_paid_the_teams_undiscounted_reward_and_told_nothing_else():
    env = dp.parallel_env("dectiger", 2, discount=0.5)
    listen = dict.fromkeys(NAMES, 0)

    assert env.reset()[1] == {"agent_0": {}, "agent_1": {}}
    for _ in range(2):
        _, rewards, _, _, infos = env.step(listen)
        assert rewards == dict.fromkeys(NAMES, -2)
        assert infos == {"agent_0": {}, "agent_1": {}}
