"""`distil` with decision trees."""

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks import feature_tasks
from planners.learning.advice import Advice
from planners.learning.labelling import _stakes
from tests.planners.trees.tasks import Larger, Unlike


def larger(observation):
    return int(observation.argmax())


def test_observations_that_never_repeat_get_a_tree_unasked():
    small = planners.distil(Larger(), larger, episodes=600)

    assert small.controller.leaves is not None
    assert small.agreement > 0.97
    assert (small.teacher.mean, small.value.episodes) == (4, 600)
    assert small.value.mean == pytest.approx(4 * small.agreement, abs=0.05)


def test_the_teacher_sees_an_entry_that_is_hidden_from_the_tree():
    small = planners.distil(Larger(), larger, 1, episodes=400, leaves=2, features=["a", None])

    assert small.teacher.mean == 4
    assert small.agreement == pytest.approx(0.75, abs=4 * small.agreement_stderr)


def test_a_stochastic_teacher_gives_stochastic_leaves():
    env = Larger(pay=0.0)
    teacher = planners.ActPolicy(env, lambda agent, observation, _: (np.array([0.3, 0.7]), None))

    small = planners.distil(env, teacher, episodes=200, leaves=4)

    assert small.controller.trees[0].root.actions == ((1, 0.7), (0, 0.3))


def test_a_team_with_masks_is_imitated():
    class Teacher:
        takes_infos = True

        def __call__(self, observations, infos):
            return {
                agent: int(((1 + seen["level"]) * infos[agent]["action_mask"]).argmax())
                for agent, seen in observations.items()
            }

    small = planners.distil(Unlike(), Teacher(), 1, episodes=400, leaves=8, team_reward="sum")

    assert small.teacher.mean == 8
    assert small.value.mean > 7.5


def test_a_table_with_memory_becomes_a_tree_that_acts_the_same():
    table = planners.solve("dectiger", 3, memory=2).controller
    env = dp.parallel_env("dectiger", horizon=3)

    small = planners.distil(env, table, 2, episodes=500, leaves=16)

    assert (small.agreement, small.controller.memory) == (1, (2, 2))
    assert small.value.mean == pytest.approx(5.19, abs=4 * small.value.stderr)


def test_a_decision_weighs_what_a_random_allowed_choice_would_lose():
    advice = Advice(0, scores=np.array([5.0, 1.0, -90.0]))

    assert _stakes(advice, (True, True, False)) == 2
    assert _stakes(advice._replace(scores=np.zeros(3)), None) == 0


@pytest.mark.slow
def test_a_teacher_whose_episodes_never_end_is_refused():
    class Endless(Larger):
        def step(self, action):
            return self.numbers, 0.0, False, False, {}

    with pytest.raises(dp.InputError, match="give a `horizon`"):
        planners.distil(Endless(), larger, leaves=2)


@pytest.mark.slow
def test_a_memory_that_the_teacher_does_not_show_is_learned():
    class Recalling:
        def reset(self):
            self.cue = None

        def __call__(self, observation):
            self.cue = int(observation[0] > 0) if self.cue is None else self.cue
            return self.cue

    small = planners.distil(feature_tasks.NoisyCue(), Recalling(), 2, episodes=1000, leaves=8)

    assert small.controller.memory == (2,)
    assert small.value.mean > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PPO", "DQN", "RecurrentPPO", "MaskablePPO"])
def test_a_learner_of_stable_baselines_is_taken_with_its_normalisation(name):
    sb3 = pytest.importorskip("stable_baselines3")
    contrib = pytest.importorskip("sb3_contrib")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    class Shifted(gymnasium.ObservationWrapper):
        observation_space = gymnasium.spaces.Box(100, 101, (2,))

        def observation(self, observation):
            return observation + 100

        def action_masks(self):
            return np.ones(2, bool)

    venv = VecNormalize(DummyVecEnv([lambda: Shifted(Larger())]))
    kind = getattr(sb3, name, None) or getattr(contrib, name)
    settings = {"learning_rate": 3e-3, "gamma": 0.1, "seed": 0}
    settings |= {} if name == "DQN" else {"n_steps": 128}
    if name == "RecurrentPPO":
        settings["policy_kwargs"] = {"lstm_hidden_size": 8}
    learner = kind("MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy", venv, **settings)

    small = planners.distil(Shifted(Larger()), learner.learn(1500), 1, episodes=300, leaves=8)

    assert small.teacher.mean > 3.3
    assert small.value.mean > small.teacher.mean - 0.25
