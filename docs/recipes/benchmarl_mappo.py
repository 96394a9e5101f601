"""Train MAPPO with BenchMARL, and print the exact value of what it learned."""

import argparse
import tempfile

from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import GruConfig, MlpConfig

import decpomdp_envs as dp
import planners
from planners.learning.benchmarl import DecPOMDPTask, act_function


def make_experiment(env, folder, steps, seed, gru=False):
    config = ExperimentConfig.get_from_yaml()
    config.gamma = env.model.discount  # BenchMARL's default is 0.99
    config.lr = 2e-3
    config.share_policy_params = False  # so that agents can take different roles
    config.max_n_frames = steps
    config.on_policy_n_envs_per_worker = 200
    config.on_policy_collected_frames_per_batch = 200 * env.horizon
    config.on_policy_minibatch_size = 100 * env.horizon
    config.on_policy_n_minibatch_iters = 5
    config.loggers = []
    config.create_json = False
    config.render = False
    config.evaluation = False
    config.save_folder = folder

    critic = MlpConfig.get_from_yaml()
    critic.num_cells = [64, 64]
    if gru:
        actor = GruConfig.get_from_yaml()
        actor.hidden_size = 32
        actor.mlp_num_cells = [32]
    else:
        actor = MlpConfig.get_from_yaml()
        actor.num_cells = [64, 64]
    return Experiment(DecPOMDPTask(env), MappoConfig.get_from_yaml(), actor, seed, config, critic)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="recycling")
    parser.add_argument("--horizon", type=int, default=6)
    parser.add_argument("--steps", type=int, default=36_000, help="decisions of the team")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gru", action="store_true", help="give the agents memory")
    args = parser.parse_args()

    env = dp.parallel_env(args.model, args.horizon)
    with tempfile.TemporaryDirectory() as folder:
        experiment = make_experiment(env, folder, args.steps, args.seed, args.gru)
        experiment.run()

    controller = planners.extract(env, act_function(experiment))
    value = planners.evaluate(env.model, controller)
    planned = planners.solve(env.model, args.horizon).value
    print(f"exact value {value:.4f}, planner {planned:.4f}, gap {planned - value:.4f}")
