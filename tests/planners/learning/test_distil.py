import math

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.masking import within_masks
from tests.decpomdp_envs.controllers.test_from_rule import counted, listening
from tests.support import random_controller
from tests.tasks import random_task
from tests.teachers import hidden_behind_its_history

COUNTING = dp.Controller.from_rule("dectiger", listening, counted)


def recovered(model, controller, **given):
    env = dp.parallel_env(model, controller.stages, encoding="index")
    teacher = planners.ActPolicy(env, hidden_behind_its_history(controller))
    return planners.distil(env, teacher, **given)


def test_a_hidden_controller_is_recovered_and_less_memory_falls_short():
    model = dp.load("delayed-cue", params={"cues": 3, "delay": 4})
    best = planners.solve(model, 6).controller
    whole, reactive = (recovered(model, best, memory=memory, episodes=300) for memory in (4, 1))

    assert (whole.agreement, planners.evaluate(model, whole.controller)) == (1, pytest.approx(1))
    assert whole.value.mean == whole.teacher.mean == 1
    assert reactive.agreement < 0.95
    assert planners.evaluate(model, reactive.controller) == pytest.approx(1 / 9)


def test_the_agreement_is_that_of_the_returned_controller():
    """Without memory the student listens, and so errs just where the teacher opens a door."""
    small = planners.distil("dectiger", COUNTING, memory=1, horizon=3, episodes=4000)
    student = small.controller.tables[0][:, :, 0, :, 0].argmax(axis=2)
    env = dp.parallel_env("dectiger", 3, encoding="index")
    shown = planners.rollouts(env, COUNTING, episodes=20_000)
    chosen = student[np.arange(3), shown.observations["agent_0"][:, :3]]

    assert small.agreement == pytest.approx((chosen == shown.actions["agent_0"]).mean(), abs=0.01)
    assert 0 < small.agreement_stderr < 0.004
    assert abs(small.value.mean - planners.evaluate("dectiger", small.controller)) < (
        4 * small.value.stderr
    )


@pytest.mark.parametrize("view", [dp.parallel_env, dp.gym_env])
@pytest.mark.slow
def test_a_plain_function_is_watched_one_episode_at_a_time(view):
    class Plain:
        def __init__(self):
            self.inner = dp.ControllerPolicy(COUNTING)
            self.reset = self.inner.reset

        def __call__(self, observations):
            return self.inner(observations)

    small = planners.distil(view("dectiger", 4), Plain(), episodes=200)

    exact = [
        planners.evaluate("dectiger", team, horizon=4) for team in (small.controller, COUNTING)
    ]
    assert (small.agreement, exact[0]) == (1, pytest.approx(exact[1]))
    assert rules_of(small.controller)[0] is rules_of(small.controller)[1]


@pytest.mark.slow
def test_an_infinite_horizon_gives_a_loop_and_a_learner_joins_its_teammates():
    model = dp.load("dectiger", discount=0.6)
    env = dp.agent_env(model, math.inf, agent=1, teammates=COUNTING, encoding="index")

    def act(agent, observation, lead):
        given = (1, 0, ["hear-left", "hear-right", "start"][observation], lead)
        action = listening(*given)
        return np.array(model.actions[1]) == action, counted(*given, action)

    small = planners.distil(env, planners.ActPolicy(env, act), episodes=60)

    assert small.controller.stages == 1
    assert planners.evaluate(model, small.controller) == pytest.approx(
        planners.evaluate(model, COUNTING)
    )


@pytest.mark.slow
def test_a_stochastic_teacher_with_masks_and_early_ends_keeps_its_probabilities():
    model = random_task(2, actions=(3, 3), ends=True, masks=True)
    teacher = within_masks(random_controller(model, 3, memory=1), model)

    small = planners.distil(model, teacher, memory=1, episodes=20_000)

    values = [planners.evaluate(model, team) for team in (small.controller, teacher)]
    assert values[0] == pytest.approx(values[1], abs=0.03)
    assert small.controller.tables[0][0, -1] == pytest.approx(teacher.tables[0][0, -1], abs=0.03)


@pytest.mark.slow
def test_a_large_team_is_pooled_into_its_two_roles():
    model = dp.load("fire-fighting-graph", params={"agents": 30})

    def act(agent, stage, observation, memory):
        return model.actions[0][(observation == memory) == agent % 2]

    teacher = dp.Controller.from_rule(model, act, lambda *given: given[2])
    small = planners.distil(model, teacher, memory=3, horizon=5, episodes=200)

    assert small.agreement == 1
    assert len(set(map(id, rules_of(small.controller)))) == 2


class Recall(gymnasium.Env):
    """Pays for naming the first card, at every step."""

    action_space = gymnasium.spaces.Discrete(3, start=5)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.card = int(self.np_random.integers(3))
        self.steps = 0
        return np.array([self.card, 1]), {}

    def step(self, action):
        self.steps += 1
        seen = np.array([self.np_random.integers(3), 0])
        return seen, float(action == 5 + self.card), self.steps == 12, False, {}


class Recalling:
    def __call__(self, observation):
        self.card = observation[0] if observation[1] else self.card
        return 5 + self.card


@pytest.mark.slow
def test_an_environment_of_ones_own_needs_no_model_and_no_state(tmp_path):
    small = planners.distil(Recall(), Recalling(), memory=3, episodes=100)
    small.controller.save(tmp_path / "c.json")

    assert (small.agreement, small.value.mean, small.controller.stages) == (1, 12, 1)
    assert planners.simulate(Recall(), tmp_path / "c.json", episodes=20, seed=9).mean == 12


def test_extract_foresees_its_refusal_and_still_takes_a_long_window():
    env = dp.parallel_env("box-pushing", 20, encoding="index")
    calls = []

    def act(agent, observation, history, window=20):
        calls.append(agent)
        return np.eye(4)[0], (*(history or ()), int(observation))[-window:]

    with pytest.raises(dp.TooLargeError, match="distil"):
        planners.extract(env, act)
    assert len(calls) < 4000  # expanding takes over 20,000
    short = dp.parallel_env("box-pushing", 8, encoding="index")
    assert planners.extract(short, lambda *given: act(*given, 3), max_memory=125).memory == (1, 1)


def test_an_act_runs_in_a_batch_also_across_the_ends_of_episodes():
    model = random_task(0, ends=True)
    controller = random_controller(model, 4, memory=3, zeros=1)
    env = dp.batch_env(model, 4, num_envs=50, encoding="index", autoreset_mode="SameStep")
    policy = planners.ActPolicy(env, hidden_behind_its_history(controller))
    singles = [dp.ControllerPolicy(controller) for _ in range(50)]

    seen, _ = env.reset(seed=0)
    for _ in range(12):
        actions = policy(seen)
        expected = [
            single(observations)
            for single, observations in zip(singles, zip(*seen, strict=True), strict=True)
        ]
        assert list(zip(*actions, strict=True)) == expected
        seen, _, ended, _, _ = env.step(actions)
        for copy in np.flatnonzero(ended):
            singles[copy].reset()
