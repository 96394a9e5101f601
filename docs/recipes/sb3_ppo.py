"""Train PPO with Stable-Baselines3, and print the exact value of what it learned."""

import argparse

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import decpomdp_envs as dp
import planners
from planners.learning import sb3


def make_learner(env, seed):
    copies = VecNormalize(sb3.vec_env(env, copies=16), norm_obs=False, gamma=env.model.discount)
    algorithm = PPO if env.model.allowed is None else MaskablePPO
    return algorithm(
        "MlpPolicy",
        copies,
        gamma=env.model.discount,
        n_steps=50,
        batch_size=400,
        n_epochs=5,
        learning_rate=1e-3,
        ent_coef=0.01,
        seed=seed,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="recycling")
    parser.add_argument("--horizon", type=int, default=10)
    parser.add_argument("--steps", type=int, default=50_000, help="decisions of the team")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    env = dp.parallel_env(args.model, args.horizon, pad=True)
    # SB3 counts each decision once for each agent.
    learner = make_learner(env, args.seed).learn(args.steps * env.model.num_agents)

    controller = planners.extract(env, sb3.act_function(learner, env))
    value = planners.evaluate(env.model, controller)
    planned = planners.solve(env.model, args.horizon).value
    print(f"exact value {value:.4f}, planner {planned:.4f}, gap {planned - value:.4f}")
