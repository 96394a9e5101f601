import math
import runpy

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.learning.hidden import snapshot, value_key
from tests.support import ROOT, random_model
from tests.tasks import random_task

pytestmark = pytest.mark.slow

UNEQUAL = random_model(0, actions=(2, 3), observations=(3, 2), reward_axes=2)


@pytest.fixture
def glue():
    pytest.importorskip("benchmarl")
    return pytest.importorskip("planners.learning.benchmarl")


@pytest.fixture
def make_experiment(glue):
    return runpy.run_path(ROOT / "docs/recipes/benchmarl_mappo.py")["make_experiment"]


def networks_own_return(experiment, env, greedy, episodes=10_000):
    """The mean and standard error of the return, with TorchRL running the network."""
    import torch
    from benchmarl.utils import _add_rnn_transforms
    from torchrl.envs import ExplorationType, set_exploration_type

    make = experiment.task.get_env_fun(episodes, False, 1, "cpu")
    if experiment.model_config.is_rnn:
        make = _add_rnn_transforms(make, experiment.group_map, experiment.model_config)
    manner = ExplorationType.DETERMINISTIC if greedy else ExplorationType.RANDOM
    with torch.no_grad(), set_exploration_type(manner):
        played = make().rollout(env.horizon, experiment.policy)
    returns = played["next", next(iter(experiment.group_map)), "reward"][:, :, 0, 0].sum(1)
    return returns.mean().item(), returns.std().item() / math.sqrt(episodes)


@pytest.mark.parametrize(
    ("model", "options", "gru"),
    [
        ("recycling", {}, False),
        ("delayed-cue", {"params": {"delay": 1}}, True),
        (UNEQUAL, {"last_action": True}, True),
        (UNEQUAL, {"pad": True}, False),
    ],
)
def test_the_extracted_value_is_the_networks_own(
    glue, make_experiment, tmp_path, model, options, gru
):
    env = dp.parallel_env(model, 3, **options)
    experiment = make_experiment(env, tmp_path, steps=7200, seed=0, gru=gru)

    def extracted(greedy=False):
        return planners.extract(env, glue.act_function(experiment, greedy=greedy))

    before = planners.evaluate(env.model, extracted())
    experiment.run()

    for greedy in (True, False):
        mean, stderr = networks_own_return(experiment, env, greedy)
        exact = planners.evaluate(env.model, extracted(greedy))
        assert mean == pytest.approx(exact, abs=4 * stderr + 1e-5)
        batch = dp.batch_env(model, 3, num_envs=5000, **options)
        policy = glue.ActPolicy(batch, glue.act_function(experiment, greedy=greedy))
        found = planners.simulate(batch, policy, episodes=10_000)
        assert found.mean == pytest.approx(exact, abs=4 * found.stderr + 1e-5)
    assert exact > before + 8 * stderr
    assert (max(extracted().memory) > 1) == gru
    if model == "delayed-cue":
        assert exact > 0.5  # without memory the most is 0.25


def test_qmix_with_an_lstm_is_extracted_as_greedy(glue, make_experiment, tmp_path):
    from benchmarl.algorithms import QmixConfig
    from benchmarl.experiment import Experiment
    from benchmarl.models import LstmConfig

    env = dp.parallel_env("recycling", 3)
    config = make_experiment(env, tmp_path, steps=600, seed=0).config
    config.off_policy_collected_frames_per_batch = 300
    config.off_policy_n_optimizer_steps = 5
    config.off_policy_memory_size = 1000
    config.share_policy_params = True
    config.evaluation = True
    config.evaluation_interval = 300
    config.create_json = True
    algorithm = QmixConfig.get_from_yaml()
    network = LstmConfig.get_from_yaml()
    experiment = Experiment(glue.DecPOMDPTask(env), algorithm, network, 0, config)
    experiment.run()

    mean, stderr = networks_own_return(experiment, env, greedy=True, episodes=2000)

    exact = planners.evaluate(env.model, planners.extract(env, glue.act_function(experiment)))
    assert mean == pytest.approx(exact, abs=4 * stderr + 1e-5)


@pytest.mark.parametrize(("horizon", "flag"), [(20, "terminated"), (math.inf, "truncated")])
def test_the_task_meets_its_specs_with_truthful_flags_and_distinct_copies(glue, horizon, flag):
    from torchrl.envs.utils import check_env_specs

    task = glue.DecPOMDPTask(dp.parallel_env(UNEQUAL, horizon, discount=0.9, max_cycles=20))
    env = task.get_env_fun(4, False, 0, "cpu")()
    check_env_specs(env)
    idle = env.full_action_spec.zero()

    played = env.rollout(99, lambda tensordict: tensordict.update(idle))["next"]

    for name in ("terminated", "truncated"):
        assert played[name][0, :, 0].tolist() == [False] * 19 + [name == flag]
    assert len(played["agent_0", "reward"].unique(dim=0)) == 4


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")
def test_torchrls_own_wrapper_takes_the_parallel_environment(glue):
    from torchrl.envs import PettingZooWrapper
    from torchrl.envs.utils import check_env_specs

    env = dp.parallel_env(UNEQUAL, 3, pad=True)
    wrapped = PettingZooWrapper(env, return_state=True, categorical_actions=True)
    check_env_specs(wrapped)

    assert wrapped.rollout(9)["next", "agent", "reward"].shape == (3, 2, 1)


def test_tensors_that_need_gradients_are_copied_and_compared_by_value(glue):
    import torch

    hidden = (torch.ones(2, requires_grad=True) * 2, np.zeros(1))

    assert value_key(snapshot(hidden)) == value_key(hidden) != value_key((hidden[0] + 1, hidden[1]))


@pytest.mark.parametrize("masks", [False, True])
def test_padded_actions_are_masked_only_if_they_were_in_training(
    glue, make_experiment, tmp_path, masks
):
    import torch
    from torchrl.envs import ExplorationType, set_exploration_type

    model = random_task(1, actions=(2, 3), masks=masks, metrics=())
    env = dp.parallel_env(model, 1, pad=True)
    experiment = make_experiment(env, tmp_path, steps=200, seed=0)
    for weights in experiment.policy.parameters():
        is_output_bias = weights.shape == (2, 3)  # [agent, action]
        weights.data[:] = torch.tensor([0.0, 1.0, 5.0]) if is_output_bias else 0

    controller = planners.extract(env, glue.act_function(experiment))

    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        played = experiment.task.get_env_fun(4000, False, 0, "cpu")().rollout(1, experiment.policy)
    acts_as_first = (played["agent", "action"][:, 0, 0] != 1).double().mean().item()
    chance = controller.tables[0][0, -1, 0, 0, 0]
    assert chance == pytest.approx(acts_as_first, abs=0.03)
    weight = 1 if masks else 1 + math.exp(5)  # a padded action acts as the first
    assert chance == pytest.approx(weight / (weight + math.e))


def with_actor(make_experiment, folder, actor):
    """An experiment on Recycling with this model as its policy."""
    from benchmarl.experiment import Experiment

    usual = make_experiment(dp.parallel_env("recycling", 2), folder, steps=400, seed=0)
    return Experiment(
        usual.task, usual.algorithm_config, actor, 0, usual.config, usual.critic_model_config
    )


def test_agents_that_read_each_other_are_refused_however_the_model_is_nested(
    glue, make_experiment, tmp_path
):
    from benchmarl import models

    inner = models.MlpConfig.get_from_yaml()
    experiment = with_actor(make_experiment, tmp_path, models.EnsembleModelConfig({"agent": inner}))
    for layer in experiment.policy.modules():
        if isinstance(layer, models.Mlp):
            layer.mlp.forward = lambda seen, alone=layer.mlp.forward: alone(seen.flip(-2))

    with pytest.raises(dp.InputError, match="read each other's observations"):
        glue.act_function(experiment)


def test_a_recurrent_network_inside_an_ensemble_is_read(glue, make_experiment, tmp_path):
    from benchmarl import models

    layers = [models.MlpConfig.get_from_yaml(), models.GruConfig.get_from_yaml()]
    actor = models.EnsembleModelConfig({"agent": models.SequenceModelConfig(layers, [8])})
    experiment = with_actor(make_experiment, tmp_path, actor)
    env = dp.parallel_env("recycling", 2)

    mean, stderr = networks_own_return(experiment, env, greedy=False, episodes=4000)

    exact = planners.evaluate(env.model, planners.extract(env, glue.act_function(experiment)))
    assert mean == pytest.approx(exact, abs=4 * stderr)
