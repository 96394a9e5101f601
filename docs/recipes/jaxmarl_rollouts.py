"""JaxMARL's rollout manager, with the model's action masks and the team's reward counted once."""

import jax
import jax.numpy as jnp
from jaxmarl.wrappers.baselines import CTRolloutManager


def rollout_manager(env, batch_size):
    manager = CTRolloutManager(env, batch_size)

    def valid_actions(states):
        masks = jax.vmap(env.get_avail_actions)(states)
        widest = manager.max_action_space
        return {
            name: jnp.pad(mask, ((0, 0), (0, widest - mask.shape[1]))).astype(jnp.float32)
            for name, mask in masks.items()
        }

    manager.get_valid_actions = valid_actions
    manager.global_reward = lambda rewards: rewards["agent_0"]
    return manager
