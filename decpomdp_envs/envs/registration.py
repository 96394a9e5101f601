"""Versioned ids for the built-ins, in Gymnasium's registry and PettingZoo's two."""

import gymnasium
import pettingzoo

from decpomdp_envs.benchmarks.registry import BENCHMARKS

HORIZON = 20  # part of what "-v0" means, so it never changes


def register_builtins() -> None:
    """Register `decpomdp/NAME-v0` for every built-in, unless that has been done."""
    for name in BENCHMARKS:
        env_id = f"decpomdp/{name}-v0"
        task = {"model": name, "horizon": HORIZON}
        if env_id in gymnasium.registry:
            continue
        gymnasium.register(
            env_id,
            entry_point="decpomdp_envs:gym_env",
            vector_entry_point="decpomdp_envs:batch_env",
            kwargs=dict(task),
        )
        pettingzoo.register("parallel", env_id, "decpomdp_envs:parallel_env", kwargs=dict(task))
        pettingzoo.register("aec", env_id, "decpomdp_envs:aec_env", kwargs=dict(task))
