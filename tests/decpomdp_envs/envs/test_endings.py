"""Terminal states, action masks and metrics in every view."""

import math

import gymnasium.utils.env_checker
import numpy as np
import pettingzoo.test
import pytest

import decpomdp_envs as dp
import planners
from tests.tasks import courier, pumps

HURRY, GO, WAIT = range(3)
MODELS = pytest.mark.parametrize(
    "model", [courier(), pumps(3, ends=True)], ids=["tables", "factored"]
)


@MODELS
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_libraries_checkers_pass(model):
    pettingzoo.test.parallel_api_test(dp.parallel_env(model, 10), num_cycles=100)
    pettingzoo.test.parallel_seed_test(lambda: dp.parallel_env(model, 10))
    pettingzoo.test.api_test(env := dp.aec_env(model, 10), num_cycles=100)
    gymnasium.utils.env_checker.check_env(dp.gym_env(model, 10), skip_render_check=True)
    teammates = planners.solve(model, 10, planner="random").controller
    gymnasium.utils.env_checker.check_env(
        dp.agent_env(model, 10, teammates=teammates), skip_render_check=True
    )

    assert env.forbidden_actions == 0  # the checker has found the masks


def test_arriving_in_a_terminal_state_pays_and_terminates():
    env = dp.parallel_env(courier(), math.inf)
    env.reset(seed=0)

    steps = [env.step(dict.fromkeys(env.agents, GO)) for _ in range(3)]

    assert [(step[1]["agent_0"], step[2]["agent_1"], step[3]["agent_1"]) for step in steps] == [
        (-1, False, False),
        (-1, False, False),
        (9, True, False),
    ]
    assert (env.agents, steps[-1][4]["agent_0"]["metric_crash"]) == ([], 0)


def test_the_mask_follows_the_observation_and_a_forbidden_action_is_counted():
    model = courier()
    env = dp.gym_env(model, 50, encoding="index")
    fog = model.observations[0].index("fog")
    seen, info = env.reset(seed=0)
    while seen[0] != fog:
        assert info["action_mask"][0].tolist() == [1, 1, 1]
        seen, *_, info = env.step((WAIT, WAIT))

    assert env.action_masks().tolist() == [False, True, True] * 2
    assert env.step((HURRY, WAIT))[1] == -1
    assert env.forbidden_actions == 1


@MODELS
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_copy_of_a_batch_ends_by_itself(model, mode):
    controller = planners.solve(model, 12, planner="random").controller
    env = dp.batch_env(model, 12, num_envs=2000, autoreset_mode=mode)
    (name,) = model.metrics

    found = planners.simulate(env, controller, episodes=6000)

    assert found.mean == pytest.approx(planners.evaluate(model, controller), abs=4 * found.stderr)
    exact = planners.evaluate(model, controller, metric=name)
    assert found.metrics[name] == pytest.approx(exact, abs=4 * found.metric_stderr[name])
    assert env.forbidden_actions == 0


def test_a_copy_that_restarts_has_its_own_stage():
    env = dp.batch_env(courier(), 9, num_envs=2, autoreset_mode="SameStep", stage="fraction")
    env.reset(seed=0)

    steps = [env.step(([GO, WAIT], [GO, WAIT])) for _ in range(4)]

    assert [step[2].tolist() for step in steps][2:] == [[True, False], [False, False]]
    assert steps[-1][0][0][:, -1] == pytest.approx([1 / 9, 4 / 9])


def test_recorded_episodes_have_their_lengths():
    model = courier()
    controller = planners.solve(model, 20, planner="random").controller

    recorded = planners.rollouts(dp.parallel_env(model, 20), controller, episodes=200)

    assert np.array_equal(recorded.lengths, np.count_nonzero(recorded.rewards, axis=1))
    assert recorded.lengths.min() < recorded.lengths.max()
