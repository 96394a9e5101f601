import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller, random_model
from tests.tasks import random_task

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

UNEQUAL = random_model(0, actions=(2, 3), observations=(3, 2), reward_axes=2)


@pytest.fixture
def baselines():
    return pytest.importorskip("stable_baselines3")


@pytest.fixture
def sb3(baselines):
    return pytest.importorskip("planners.learning.sb3")


@pytest.mark.parametrize(
    ("model", "agent_ids", "greedy"), [("recycling", True, False), (UNEQUAL, False, True)]
)
def test_the_extracted_value_is_the_networks_own(baselines, sb3, model, agent_ids, greedy):
    env = dp.parallel_env(model, 4, pad=True, last_action=True)
    copies = baselines.common.vec_env.VecNormalize(sb3.vec_env(env, agent_ids=agent_ids))
    learner = baselines.PPO("MlpPolicy", copies, n_steps=32, gamma=1.0, seed=0)

    def exact():
        act = sb3.act_function(learner, env, greedy=greedy)
        return planners.evaluate(model, planners.extract(env, act))

    def network(observations):
        rows = np.hstack([list(observations.values()), np.eye(2, 2 * agent_ids)])
        actions, _ = learner.predict(copies.normalize_obs(rows), deterministic=greedy)
        return dict(zip(observations, actions, strict=True))

    before = exact()
    learner.learn(4000)
    estimate = planners.simulate(env, network, episodes=2000)

    assert estimate.mean == pytest.approx(exact(), abs=4 * estimate.stderr)
    assert exact() > before + 8 * estimate.stderr
    batch = dp.batch_env(model, 4, num_envs=4000, pad=True, last_action=True)
    passes = []
    learner.policy.action_net.register_forward_hook(lambda *_: passes.append(1))
    policy = sb3.ActPolicy(batch, sb3.act_function(learner, env, greedy=greedy))
    estimate = planners.simulate(batch, policy, episodes=4000)
    assert len(passes) == 4
    assert estimate.mean == pytest.approx(exact(), abs=4 * estimate.stderr)


@pytest.mark.parametrize("name", ["recycling", "sysadmin-12"])
def test_the_callback_logs_the_regret(baselines, sb3, name, tmp_path):
    task = next(task for task in planners.learning_suite() if task.name == name)
    env = dp.parallel_env(task.model, task.horizon)
    learner = baselines.PPO("MlpPolicy", sb3.vec_env(env, copies=4), n_steps=40, batch_size=80)
    learner.set_logger(baselines.common.logger.configure(str(tmp_path), ["csv"]))
    callback = sb3.RegretCallback(task, env, every=450 * task.model.num_agents)
    learner.learn(1000 * task.model.num_agents, callback=callback)

    first, *between, last = callback.records
    logged = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert first["score"] == pytest.approx(0, abs=0.05)
    assert len(between) == 2
    assert logged["regretregret"][-1] == pytest.approx(task.best - last["value"])
    assert (last["stderr"] > 0) == (task.stderr > 0)


def test_dqn_learns_among_teammates(baselines, sb3):
    env = dp.agent_env(UNEQUAL, 3, agent=1, teammates=random_controller(UNEQUAL, 3))
    learner = baselines.DQN("MlpPolicy", env, gamma=1.0, buffer_size=1000, seed=0).learn(500)

    estimate = planners.simulate(env, lambda seen: learner.predict(seen, deterministic=True)[0])

    exact = planners.evaluate(UNEQUAL, planners.extract(env, sb3.act_function(learner, env)))
    assert estimate.mean == pytest.approx(exact, abs=4 * estimate.stderr)


def test_copies_have_different_streams_that_a_seed_fixes(sb3):
    env = dp.parallel_env(UNEQUAL, 30, pad=True)
    env.reset(seed=0)

    def rewards(seed):
        copies = sb3.vec_env(env, copies=4)
        if seed is not None:
            copies.seed(seed)
        copies.reset()
        paid = np.array([copies.step(np.zeros(8, int))[1] for _ in range(30)])
        assert np.array_equal(paid[:, ::2], paid[:, 1::2])
        return set(map(tuple, paid.T))

    assert rewards(0) == rewards(0)
    assert len(rewards(0) | rewards(1) | rewards(None)) == 12


@pytest.mark.parametrize(("horizon", "bootstraps"), [(1, False), (math.inf, True)])
def test_only_a_truncation_tells_the_learner_to_bootstrap(sb3, horizon, bootstraps):
    copies = sb3.vec_env(dp.parallel_env("dectiger", horizon, discount=0.9, max_cycles=1), copies=1)
    copies.reset()

    _, _, ended, infos = copies.step(np.zeros(2, int))

    assert ended.all()
    assert [info["TimeLimit.truncated"] for info in infos] == [bootstraps] * 2
    assert all(info["terminal_observation"] in copies.observation_space for info in infos)


def test_an_environment_that_does_not_suit_is_refused(baselines, sb3):
    with pytest.raises(dp.InputError, match="pad=True"):
        sb3.vec_env(dp.parallel_env(UNEQUAL, 2))
    with pytest.raises(dp.InputError, match="one-hot"):
        sb3.vec_env(dp.parallel_env("dectiger", 2, encoding="index"))
    learner = baselines.PPO("MlpPolicy", sb3.vec_env(dp.parallel_env("dectiger", 2)))
    with pytest.raises(dp.InputError, match="trained in"):
        sb3.act_function(learner, dp.parallel_env("dectiger", 9))


def test_the_copies_answer_as_a_vec_env_must(sb3):
    copies = sb3.vec_env(dp.parallel_env("dectiger", 3, render_mode="rgb_array"), copies=2)
    copies.reset()

    copies.set_attr("max_cycles", 2, indices=[3])

    assert (copies.has_attr("horizon"), copies.has_attr("nonsense")) == (True, False)
    assert copies.get_attr("max_cycles") == [None, None, 2, 2]
    assert [state.shape for state in copies.env_method("state", indices=[0, 2])] == [(6,), (6,)]
    assert [image.ndim for image in copies.get_images()] == [3] * 4
    assert copies.render().ndim == 3
    assert copies.env_is_wrapped(object) == [False] * 4


def test_supersuits_wrappers_are_stepped_through_or_refused():
    supersuit = pytest.importorskip("supersuit")
    env = dp.parallel_env("dectiger", 4)
    controller = random_controller(dp.load("dectiger"), 4)
    skipping = supersuit.frame_skip_v0(env, 2)
    skipping.reset(seed=0)

    assert skipping.step(dict.fromkeys(env.possible_agents, 0))[1]["agent_0"] == -4
    for wrapped in (supersuit.sticky_actions_v0(env, 0.5), supersuit.clip_reward_v0(env)):
        with pytest.raises(dp.InputError, match="wrapper"):
            planners.rollouts(wrapped, controller)


def sharpened(learner):
    """Give the learner large random weights, so that every input matters to its actions."""
    import torch

    torch.manual_seed(0)
    for weights in learner.policy.parameters():
        weights.data.normal_(std=1.0 if weights.ndim > 1 else 0.1)
    return learner


def decisions_in_training(learner, raw_copies, copies, episodes, horizon):
    """Yield for each episode the raw observations, and the actions that SB3 itself takes."""
    raw = []
    for method in ("reset", "step_wait"):

        def watched(original=getattr(raw_copies, method)):  # noqa: B008
            answer = original()
            raw.append((answer[0] if isinstance(answer, tuple) else answer).copy())
            return answer

        setattr(raw_copies, method, watched)
    seen = copies.reset()
    for _ in range(episodes):
        state = None
        steps = []
        for _ in range(horizon):
            actions, state = learner.predict(seen, state, deterministic=True)
            steps.append((raw[-1], actions.tolist()))
            seen = copies.step(actions)[0]
        yield steps


@pytest.mark.parametrize("memory", ["frames", "frames with ids", "lstm"])
def test_stacked_frames_and_an_lstm_are_the_agents_memory(baselines, sb3, memory):
    """With three agents, two frames are as wide as one with the agents' numbers."""
    env = dp.parallel_env("dectiger-n", 4, params={"agents": 3}, stage=None)
    raw_copies = sb3.vec_env(env, copies=1, agent_ids=memory != "frames")
    if memory == "lstm":
        copies = raw_copies
        sizes = {"lstm_hidden_size": 8, "n_lstm_layers": 2}
        recurrent = pytest.importorskip("sb3_contrib").RecurrentPPO
        learner = sharpened(recurrent("MlpLstmPolicy", copies, policy_kwargs=sizes, seed=0))
    else:
        copies = baselines.common.vec_env.VecFrameStack(raw_copies, 2)
        learner = sharpened(baselines.PPO("MlpPolicy", copies, seed=0))
    act = sb3.act_function(learner, env, greedy=True)
    controller = planners.extract(env, act)
    batch = dp.batch_env(env.model, 4, num_envs=1, stage=None)

    for steps in decisions_in_training(learner, raw_copies, copies, episodes=10, horizon=4):
        extracted = dp.ControllerPolicy(controller)
        batched = planners.ActPolicy(batch, act)
        for raw, actions in steps:
            assert list(extracted(tuple(raw[:, :3]))) == actions
            assert np.ravel(batched(tuple(raw[:, None, :3]))).tolist() == actions
    assert max(controller.memory) > 1


@pytest.mark.parametrize("steps", [0, 24])
def test_a_loaded_learners_frames_are_not_taken_for_ids(baselines, sb3, tmp_path, steps):
    env = dp.parallel_env("dectiger-n", 3, params={"agents": 3}, stage=None)
    copies = baselines.common.vec_env.VecFrameStack(sb3.vec_env(env, agent_ids=False), 2)
    learner = baselines.A2C("MlpPolicy", copies, seed=0)
    (learner.learn(steps) if steps else learner).save(tmp_path / "a2c")

    with pytest.raises(dp.InputError, match="VecFrameStack"):
        sb3.act_function(baselines.A2C.load(tmp_path / "a2c"), env)


def test_the_ids_are_not_taken_for_other_blocks_of_their_width(baselines, sb3):
    learner = baselines.A2C("MlpPolicy", sb3.vec_env(dp.parallel_env("dectiger", 2)))

    with pytest.raises(dp.InputError, match="trained in"):
        sb3.act_function(learner, dp.parallel_env("dectiger", 4))


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
@pytest.mark.parametrize("normalised", ["observations", "rewards", None])
def test_a_loaded_learner_acts_as_before_or_is_refused(
    baselines, sb3, tmp_path, algorithm, normalised
):
    env = dp.parallel_env("recycling", 3, stage="fraction")
    kind = getattr(baselines, algorithm)
    normalize = baselines.common.vec_env.VecNormalize
    copies = sb3.vec_env(env, copies=2)
    if normalised:
        copies = normalize(copies, norm_obs=normalised == "observations")
    options = {"buffer_size": 100} if algorithm == "DQN" else {}
    learner = sharpened(kind("MlpPolicy", copies, seed=0, **options).learn(40))
    learner.save(path := tmp_path / "learner")

    def value(learner):
        return planners.evaluate(env.model, planners.extract(env, sb3.act_function(learner, env)))

    if normalised != "observations":
        assert value(kind.load(path)) == value(learner)
        return
    lossy = [None, normalize(sb3.vec_env(env))] + [sb3.vec_env(env)] * (algorithm == "A2C")
    for given in lossy:
        with pytest.raises(dp.InputError, match=r"VecNormalize\.load"):
            value(kind.load(path, env=given))
    copies.save(tmp_path / "statistics")
    restored = normalize.load(tmp_path / "statistics", sb3.vec_env(env))
    assert value(kind.load(path, env=restored)) == value(learner)


def test_a_wrapper_that_cannot_be_followed_is_refused(baselines, sb3):
    class Doubling(baselines.common.vec_env.VecEnvWrapper):
        def reset(self):
            return 2 * self.venv.reset()

        def step_wait(self):
            seen, *rest = self.venv.step_wait()
            return 2 * seen, *rest

    env = dp.parallel_env("dectiger", 2)
    learner = baselines.A2C("MlpPolicy", Doubling(sb3.vec_env(env)))

    with pytest.raises(dp.InputError, match="Doubling"):
        sb3.act_function(learner, env)


def test_the_last_step_reports_its_metrics_and_the_next_mask(sb3):
    model = random_task(2, masks=True)
    copies = sb3.vec_env(dp.parallel_env(model, 1), copies=1)
    copies.reset()
    masks = copies.env_method("action_masks")
    actions = np.argmax(masks, axis=1)

    steps = [copies.step(actions) for _ in range(400)]

    costs = [infos[0]["metric_cost"] for *_, infos in steps]
    controller = dp.Controller.from_rule(model, lambda agent, *_: int(actions[agent]), horizon=1)
    assert min(costs) > 0
    assert np.mean(costs) == pytest.approx(
        planners.evaluate(model, controller, horizon=1, metric="cost"), abs=0.05
    )
    assert np.array_equal([info["action_mask"] for info in steps[-1][3]], masks)
