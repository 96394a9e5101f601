import random

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import from_trees, rules_of
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from planners.learning.teachers import as_teacher


class Dial(gymnasium.Env):
    """Shows a digit, and pays for naming it. If it `masks`, the digit after it is forbidden."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Box(0, 2, (1,))

    def __init__(self, masks=False):
        if masks:
            self.action_masks = lambda: np.arange(3) != (self.digit + 1) % 3

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._shown(), {}

    def step(self, action):
        reward = float(action == self.digit)
        self.steps += 1
        return self._shown(), reward, self.steps == 5, False, {}

    def _shown(self):
        self.digit = int(self.np_random.integers(3))
        return np.array([self.digit], np.float32)


def lessons(env, policy, episodes=2, steps=6):
    """Yield each step's number, answer and advice, and the actions of a student that is random."""
    foreign = read(env)
    teacher = as_teacher(foreign, policy, 0)
    rng = np.random.default_rng(0)
    for episode in range(episodes):
        answer = foreign.reset(episode)
        teacher.reset()
        for step in range(steps):
            team = teacher.advise(answer.observations, answer.infos)
            taken = [int(rng.integers(len(actions))) for actions in foreign.actions]
            yield step, answer, team, taken
            teacher.override(taken)
            answer = foreign.step(foreign.packed(taken))
            if answer.terminated or answer.truncated:
                break


class Repeating:
    """Repeats its last action."""

    def reset(self):
        self.last = 0

    def override(self, action):
        self.last = action

    def __call__(self, observation):
        return self.last


def repeating_tree():
    last_action = Feature(FeatureKind.VALUE, Inputs(1).last_action)
    leaves = [Leaf(((action, 1.0),)) for action in range(3)]
    root = Branch(last_action, 0.5, leaves[0], Branch(last_action, 1.5, *leaves[1:]))
    return from_trees([TreeRules(root, ("digit",), ("0", "1", "2"))])


@pytest.mark.parametrize("make_teacher", [Repeating, repeating_tree])
def test_a_teacher_that_reads_its_last_action_is_told_the_students(make_teacher):
    last = 0
    for step, _, (advice,), (taken,) in lessons(Dial(), make_teacher(), episodes=4):
        assert advice.action == (last if step else 0)
        last = taken


def test_a_table_moves_to_the_memory_state_of_the_students_action():
    model = dp.DecPOMDP.from_env(Dial(), lambda env: (env.digit, env.steps), budget=600)
    chances = np.eye(3) * 0.7 + 0.1  # it mostly repeats the action that its memory holds
    table = np.zeros((1, len(model.observations[0]) + 1, 3, 3, 3))
    table[..., range(3), range(3)] = chances
    teacher = dp.Controller([table], loop_to=0, model=model)

    last = 0
    for step, _, (advice,), (taken,) in lessons(Dial(), teacher, episodes=4):
        assert advice.probabilities == pytest.approx(chances[last if step else 0])
        last = taken


def test_an_act_runs_and_teaches_in_an_environment_of_ones_own():
    def act(agent, observation, hidden):
        assert agent == "agent_0"
        return np.eye(3)[int(observation[0])], None

    env = Dial()
    policy = planners.ActPolicy(env, act)

    assert planners.simulate(env, policy, episodes=5).mean == 5
    assert planners.distil(Dial, policy, 1, episodes=20).value.mean == 5
    with pytest.raises(dp.InputError, match="function that makes one"):
        planners.ActPolicy(Dial, act)


def test_a_function_teaches_for_all_copies_of_a_vector_environment():
    copies = gymnasium.vector.SyncVectorEnv([Dial] * 3)

    small = planners.distil(copies, lambda digits: digits[:, 0].astype(int), 1, episodes=20)

    assert (small.agreement, small.value.mean) == (1, 5)


def test_a_tree_is_distilled_into_a_table():
    digit = Feature(FeatureKind.VALUE, 0)
    leaves = [Leaf(((action, 1.0),)) for action in range(3)]
    root = Branch(digit, 0.5, leaves[0], Branch(digit, 1.5, *leaves[1:]))
    tree = from_trees([TreeRules(root, ("digit",), ("0", "1", "2"))])

    small = planners.distil(Dial(), tree, 1, episodes=20)

    assert (small.agreement, small.value.mean, small.controller.trees) == (1, 5, None)


def test_a_forbidden_action_is_taught_as_the_best_allowed_one():
    def act(agent, observation, hidden):
        return np.roll([0.01, 0.99, 0], int(observation[0])), None

    env = Dial(masks=True)

    small = planners.distil(env, planners.ActPolicy(env, act), 1, episodes=30)

    assert (small.value.mean, small.value.forbidden_actions) == (5, 0)
    assert small.teacher.mean < 1


def test_a_robot_is_not_split_into_a_team_unasked():
    class Robot(gymnasium.Env):
        """The first motor must follow the second sensor."""

        action_space = observation_space = spaces.Tuple([spaces.Discrete(2)] * 2)

        def reset(self, seed=None, options=None):
            super().reset(seed=seed)
            self.sensors = tuple(self.np_random.integers(2, size=2).tolist())
            return self.sensors, {}

        def step(self, motors):
            return self.sensors, float(motors[0] == self.sensors[1]), True, False, {}

    def teacher(sensors):
        return sensors[1], 0

    assert planners.distil(Robot(), teacher, 1, episodes=40, split=False).value.mean == 1
    with pytest.raises(dp.InputError, match="split="):
        planners.distil(Robot(), teacher, 1, episodes=40)


def is_deterministic(controller):
    return all(rules.deterministic for rules in rules_of(controller))


class Serial(Dial):
    """No history comes twice, since each episode begins with a number of its own."""

    observation_space = spaces.Discrete(2**31)

    def __init__(self, obeys_seed, shown_for=4):
        self.obeys_seed = obeys_seed
        self.shown_for = shown_for
        self.number = 0

    def reset(self, seed=None, options=None):
        self.number = seed if self.obeys_seed else self.number + 1
        return super().reset(seed=seed)

    def _shown(self):
        self.digit = 0
        return self.number if self.steps < self.shown_for else 0


@pytest.mark.parametrize("obeys_seed", [True, False])
@pytest.mark.parametrize("luck", [random, random.Random(0)])
def test_a_random_teacher_is_stochastic_though_no_history_repeats(obeys_seed, luck):
    small = planners.distil(Serial(obeys_seed), lambda _: luck.randrange(3), 1, episodes=40)

    assert not is_deterministic(small.controller)
    assert small.agreement == pytest.approx(1 / 3, abs=0.05)


def test_observations_that_never_come_again_get_a_tree():
    small = planners.distil(Serial(obeys_seed=True, shown_for=5), lambda _: 0, 1, episodes=5)

    assert (small.controller.leaves, small.agreement) == ((1,), 1)


def test_a_teacher_that_repeats_itself_stays_deterministic_though_it_needs_memory():
    class Counting(Repeating):
        def __call__(self, observation):
            self.last += 1
            return (self.last + observation) % 3

        def override(self, action):
            pass

    small = planners.distil(Serial(obeys_seed=True), Counting(), 1, episodes=40)

    assert is_deterministic(small.controller)


def sharpened(learner):
    """Give the learner large random weights, so that every input matters to its actions."""
    import torch

    torch.manual_seed(0)
    for weights in learner.policy.parameters():
        weights.data.normal_(std=0.5 if weights.ndim > 1 else 0.1)
    return learner


def trained(algorithm, copies):
    """A small learner whose VecNormalize has seen some steps."""
    baselines = pytest.importorskip("stable_baselines3")
    kind = getattr(baselines, algorithm, None) or getattr(
        pytest.importorskip("sb3_contrib"), algorithm
    )
    copies = baselines.common.vec_env.VecNormalize(copies)
    is_dict = isinstance(copies.observation_space, spaces.Dict)
    name = "MultiInput" if is_dict else "MlpLstm" if algorithm == "RecurrentPPO" else "Mlp"
    options = (
        {"buffer_size": 99}
        if algorithm == "DQN"
        else {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
    )
    sizes = {"net_arch": [8]} | ({"lstm_hidden_size": 8} if algorithm == "RecurrentPPO" else {})
    return sharpened(
        kind(f"{name}Policy", copies, policy_kwargs=sizes, seed=0, **options).learn(16)
    )


def one_copy(make_env):
    return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([make_env])


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["PPO", "DQN", "RecurrentPPO", "MaskablePPO"])
def test_a_learner_advises_what_it_predicts_behind_its_normalisation(algorithm):
    def make_env():
        env = gymnasium.make("CartPole-v1")
        if algorithm == "MaskablePPO":
            env.action_masks = lambda: np.array([True, env.unwrapped.state[3] > 0])
        return env

    learner = trained(algorithm, one_copy(make_env))
    env = make_env()
    state = None
    best_actions = set()

    for step, answer, (advice,), _ in lessons(env, learner, episodes=8, steps=20):
        masks = {"action_masks": env.action_masks()} if algorithm == "MaskablePPO" else {}
        seen = learner.get_env().normalize_obs(answer.observations)
        best, state = learner.predict(seen, state if step else None, deterministic=True, **masks)
        best_actions.add(int(best))
        assert advice.scores.argmax() == advice.probabilities.argmax() == best
        assert advice.probabilities[advice.action] > 0
        inputs, _ = learner.policy.obs_to_tensor(seen)
        if algorithm == "DQN":
            assert advice.scores == pytest.approx(learner.q_net(inputs)[0].tolist())
        elif algorithm != "RecurrentPPO":
            chances = learner.policy.get_distribution(inputs, **masks).distribution.probs
            assert advice.probabilities == pytest.approx(chances[0].tolist(), abs=1e-5)
    assert best_actions == {0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["PPO", "DQN", "RecurrentPPO", "MaskablePPO"])
def test_a_learner_is_distilled_as_it_is(algorithm):
    env = Dial(masks=algorithm == "MaskablePPO")
    learner = trained(algorithm, one_copy(lambda: Dial(masks=algorithm == "MaskablePPO")))

    small = planners.distil(env, learner, 1, episodes=100)

    stderr = np.hypot(small.value.stderr, small.teacher.stderr)
    assert small.value.mean == pytest.approx(small.teacher.mean, abs=4 * stderr)
    assert is_deterministic(small.controller) == (algorithm == "DQN")


@pytest.mark.slow
def test_a_network_keeps_the_mask_among_its_inputs():
    def make_env():
        space = spaces.Dict(digit=Dial.observation_space, action_mask=spaces.Box(0, 1, (3,)))
        env = Dial(masks=True)
        return gymnasium.wrappers.TransformObservation(
            env, lambda seen: {"digit": seen, "action_mask": env.action_masks() * 1.0}, space
        )

    learner = trained("PPO", one_copy(make_env))

    for _, answer, (advice,), _ in lessons(make_env(), learner):
        seen = learner.get_env().normalize_obs(answer.observations)
        assert advice.scores.argmax() == learner.predict(seen, deterministic=True)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The `render_mode`")
@pytest.mark.parametrize("library", ["lbforaging", "mpe2"])
def test_a_team_shares_the_network_and_each_agent_has_its_own_state(library):
    if library == "lbforaging":
        pytest.importorskip("lbforaging")
        env = gymnasium.make("Foraging-5x5-2p-1f-v3", disable_env_checker=True)
        names = [0, 1]
        single = Dial()  # it only lends the learner an agent's spaces
        single.observation_space = env.observation_space[0]
        single.action_space = env.action_space[0]
        single._shown = single.observation_space.sample
        single.digit = 0
        copies = one_copy(lambda: single)
    else:
        supersuit = pytest.importorskip("supersuit")
        env = pytest.importorskip("mpe2.simple_spread_v4").parallel_env()
        names = env.possible_agents
        team = supersuit.pettingzoo_env_to_vec_env_v1(env)
        copies = supersuit.concat_vec_envs_v1(team, 1, base_class="stable_baselines3")
        copies.seed = lambda seed: None  # SuperSuit has none
    learner = trained("RecurrentPPO", copies)
    state = None

    for step, answer, team, _ in lessons(env, learner):
        seen = learner.get_env().normalize_obs(np.array([answer.observations[k] for k in names]))
        best, state = learner.predict(seen, state if step else None, deterministic=True)
        assert [advice.scores.argmax() for advice in team] == best.tolist()


@pytest.mark.slow
def test_a_learner_teaches_in_our_environments_too():
    env = dp.parallel_env("recycling", 3)
    sb3 = pytest.importorskip("planners.learning.sb3")
    learner = trained("DQN", sb3.vec_env(env, copies=1))

    small = planners.distil(env, learner, 1, episodes=200)

    exact = planners.evaluate(env.model, planners.extract(env, sb3.act_function(learner, env)))
    assert planners.evaluate(env.model, small.controller) == pytest.approx(exact)


@pytest.mark.slow
def test_a_learner_of_another_environment_is_refused():
    learner = trained("PPO", one_copy(Dial))
    rescaled = gymnasium.wrappers.RescaleObservation(Dial(), np.float32(-1), np.float32(1))

    for env in (gymnasium.make("CartPole-v1"), rescaled):
        with pytest.raises(dp.InputError, match="that it was trained in"):
            planners.distil(env, learner)
    with pytest.raises(dp.InputError, match="one plain copy"):
        planners.distil(learner.get_env(), learner)
