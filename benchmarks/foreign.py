"""Check `from_env` on other people's environments, and measure `jax_env`.

    python -m benchmarks.foreign [lake benchmarks foraging ppo jax]

`foraging` needs lbforaging, `ppo` that and the extra `sb3`, and `jax` JaxMARL. Each controller is
judged in the original environment.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

import decpomdp_envs as dp
import planners

FORAGING_HORIZON = 25
EPISODES = 4000


def judged(
    label: str, env: Any, horizon: int, episodes: int, state: Any = None, **reward: str
) -> None:
    began = time.perf_counter()
    model = dp.DecPOMDP.from_env(env, state, **reward)
    sampled = time.perf_counter()
    result = planners.solve(model, horizon)
    seconds = f"{sampled - began:.0f} s to sample and {time.perf_counter() - sampled:.0f} s to plan"
    found = planners.simulate(env, result.controller, episodes=episodes, seed=1, **reward)
    print(
        f"{label}: {len(model.states):,} states, {model.samples:,} samples, {seconds}; promised "
        f"{result.value:.4f}, earned {found.mean:.4f} +/- {found.stderr:.4f}, "
        f"{found.unseen_observations} unseen observations",
        flush=True,
    )


def lake() -> None:
    judged("FrozenLake", gymnasium.make("FrozenLake-v1"), 100, 30_000, lambda env: env.unwrapped.s)


def benchmarks() -> None:
    for name in ("dectiger", "recycling"):
        judged(
            f"{name} ({planners.solve(name, 6).value:.4f})", dp.parallel_env(name, 6), 6, 100_000
        )


def foraging_env(cooperative: bool) -> Any:
    """Two agents of level 1 or 2 on a 4 x 4 grid, with one food and sight 1."""
    from lbforaging.foraging import ForagingEnv

    return ForagingEnv(2, 1, 2, 1, None, (4, 4), 1, 1, FORAGING_HORIZON, cooperative)


def foraging() -> None:
    def state(env: Any) -> Any:
        return env.field, [(player.position, player.level) for player in env.players]

    for cooperative in (True, False):
        env = foraging_env(cooperative)
        label = f"foraging, cooperative={cooperative}"
        judged(label, env, FORAGING_HORIZON, EPISODES, state, team_reward="sum")


def ppo(steps: int) -> None:
    """One network for both agents, which also sees which agent it is."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv

    def seen(observations: Any) -> Any:
        return np.hstack((observations, np.eye(2)), dtype=np.float32)

    class Teams(VecEnv):
        def __init__(self, cooperative: bool) -> None:
            self.envs = [foraging_env(cooperative) for _ in range(16)]
            space = gymnasium.spaces.Box(-1, 6, seen(self.envs[0].reset()[0]).shape[1:])
            super().__init__(32, space, gymnasium.spaces.Discrete(6))

        def reset(self) -> Any:
            return np.vstack([seen(env.reset(seed=k)[0]) for k, env in enumerate(self.envs)])

        def step_async(self, actions: Any) -> None:
            self.actions = actions.reshape(-1, 2).tolist()

        def step_wait(self) -> Any:
            rows = []
            for env, actions in zip(self.envs, self.actions, strict=True):
                observations, rewards, done, *_ = env.step(actions)
                rows.append((seen(env.reset()[0] if done else observations), sum(rewards), done))
            observations, rewards, dones = zip(*rows, strict=True)
            return (
                np.vstack(observations),
                np.repeat(rewards, 2) * 1.0,
                np.repeat(dones, 2),
                [{}] * 32,
            )

        def get_attr(self, *_: Any, **__: Any) -> list[None]:
            return [None] * 32

        close = set_attr = env_method = env_is_wrapped = get_attr

    for cooperative in (True, False):
        settings = {"n_steps": 128, "batch_size": 1024, "n_epochs": 4, "learning_rate": 1e-3}
        learner = PPO("MlpPolicy", Teams(cooperative), ent_coef=0.01, seed=0, **settings).learn(
            2 * steps
        )
        found = planners.simulate(
            foraging_env(cooperative),
            lambda observations, learner=learner: learner.predict(seen(observations))[0].tolist(),
            episodes=EPISODES,
            team_reward="sum",
        )
        print(
            f"PPO, cooperative={cooperative}: {found.mean:.4f} +/- {found.stderr:.4f}", flush=True
        )


def jax() -> None:
    """Team steps a second in 4,096 copies, with random actions and every observation used."""
    import jax
    import jaxmarl

    copies = 4096
    steps = 200

    def rate(run: Callable[[], object]) -> str:
        times = []
        for _ in range(6):
            began = time.perf_counter()
            run()
            times.append(time.perf_counter() - began)
        return f"{copies * steps / min(times) / 1e6:.1f} million"

    def compiled(env: Any) -> Callable[[], object]:
        counts = np.array([env.action_space(name).n for name in env.agents])
        actions = jax.numpy.asarray(
            np.random.default_rng(0).integers(counts, size=(steps, copies, counts.size))
        )

        def step(carry: Any, given: Any) -> Any:
            keys = jax.random.split(given[0], copies)
            chosen = dict(zip(env.agents, given[1].T, strict=True))
            seen, state, rewards, *_ = jax.vmap(env.step)(keys, carry[1], chosen)
            return (seen, state), rewards["agent_0"].sum() + sum(
                observation.sum() for observation in seen.values()
            )

        @jax.jit
        def run(key: Any, actions: Any) -> Any:
            first = jax.vmap(env.reset)(jax.random.split(key, copies))
            return jax.lax.scan(step, first, (jax.random.split(key, steps), actions))[1]

        return lambda: run(jax.random.key(0), actions).block_until_ready()

    print("JaxMARL's switch riddle:", rate(compiled(jaxmarl.make("switch_riddle"))))
    for name, params in (("switch-riddle", None), ("dectiger", None), ("sysadmin", {"agents": 8})):
        options = {"params": params, "stage": "fraction"}
        batch = dp.batch_env(name, 6, num_envs=copies, **options)
        batch.reset(seed=0)
        actions = batch.action_space.sample()
        numpy = rate(
            lambda batch=batch, actions=actions: [batch.step(actions)[1] for _ in range(steps)]
        )
        print(
            f"{name}: jax_env {rate(compiled(dp.jax_env(name, 6, **options)))}, batch_env {numpy}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="+", choices=["lake", "benchmarks", "foraging", "ppo", "jax"]
    )
    parser.add_argument("--steps", type=int, default=1_000_000, help="of the team, for PPO")
    arguments = parser.parse_args()
    parts = {
        "lake": lake,
        "benchmarks": benchmarks,
        "foraging": foraging,
        "ppo": lambda: ppo(arguments.steps),
        "jax": jax,
    }
    for part in arguments.parts:
        parts[part]()
