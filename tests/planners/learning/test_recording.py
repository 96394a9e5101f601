import math
import tracemalloc

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller, random_model

MODEL = random_model(0, actions=(2, 3), observations=(3, 2), discount=0.9)
CONTROLLER = random_controller(MODEL, 3, zeros=0.6, loop_to=0)


def test_every_recorded_step_is_one_that_controller_and_model_allow():
    data = planners.rollouts(dp.parallel_env(MODEL, 3, encoding="index"), CONTROLLER, episodes=50)
    names = list(data.actions)

    assert data.terminated
    for episode, stage in np.ndindex(50, 3):
        now, after = (episode, stage), (episode, stage + 1)
        for name, table in zip(names, CONTROLLER.tables, strict=True):
            rule = table[stage, data.observations[name][now], data.memory[name][now]]
            assert rule[data.actions[name][now], data.memory[name][after]] > 0
            assert data.probabilities[name][now] == pytest.approx(rule.sum(axis=1))
        outcomes = MODEL.outcomes(data.states[now], [data.actions[name][now] for name in names])
        seen = tuple(data.observations[name][after] for name in names)
        assert (data.states[after], seen, data.rewards[now]) in [
            outcome[1:] for outcome in outcomes
        ]


def test_the_recorded_returns_have_the_exact_mean():
    data = planners.rollouts(dp.gym_env(MODEL, 3), CONTROLLER, episodes=20_000)
    returns = data.rewards @ 0.9 ** np.arange(3)

    exact = planners.evaluate(MODEL, CONTROLLER, horizon=3)
    assert returns.mean() == pytest.approx(exact, abs=4 * returns.std() / math.sqrt(20_000))


def test_observations_are_those_that_the_environment_gives_for_the_same_seed():
    env = dp.parallel_env(MODEL, math.inf, max_cycles=5, pad=True, last_action=True)
    data = planners.rollouts(env, CONTROLLER, episodes=1, seed=7)

    policy = dp.ControllerPolicy(CONTROLLER, seed=7)
    seen = [env.reset(seed=7)[0]]
    while env.agents:
        seen.append(env.step(policy(seen[-1]))[0])

    assert not data.terminated
    for name in env.possible_agents:
        assert np.array_equal(
            data.observations[name][0], [observations[name] for observations in seen]
        )
        assert data.probabilities[name].shape == (1, 5, 3)


def arrays_of(data):
    by_agent = [array for field in data[:4] for array in field.values()]
    return [*by_agent, data.rewards, data.states]


def test_recording_takes_little_more_memory_than_its_result():
    env = dp.parallel_env(MODEL, 20)
    tracemalloc.start()
    data = planners.rollouts(env, CONTROLLER, episodes=2000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < 1.2 * sum(array.nbytes for array in arrays_of(data))
    kinds = [array.dtype for array in arrays_of(data)]
    assert kinds[:8:2] + kinds[8:] == ["f4", "i8", "f8", "i8", "f8", "i8"]


@pytest.mark.parametrize("options", [{}, {"stage": "fraction"}, {"encoding": "index"}])
def test_compact_arrays_hold_the_same_values(options):
    env = dp.parallel_env(MODEL, 20, **options)

    full, compact = (
        arrays_of(planners.rollouts(env, CONTROLLER, episodes=30, compact=compact))
        for compact in (False, True)
    )

    assert sum(array.nbytes for array in compact) < 0.6 * sum(array.nbytes for array in full)
    for ours, theirs in zip(compact, full, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_what_cannot_be_recorded_is_refused():
    with pytest.raises(dp.InputError, match="max_cycles"):
        planners.rollouts(dp.parallel_env(MODEL, math.inf), CONTROLLER)
    with pytest.raises(dp.InputError, match="of memory"):
        planners.rollouts(dp.parallel_env(MODEL, 3), CONTROLLER, episodes=10**12)
