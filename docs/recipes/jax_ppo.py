"""Train independent PPO in one jitted function, and print the exact value of what it learned."""

import argparse

import jax
import jax.numpy as jnp

import decpomdp_envs as dp
import planners


def logits(weights, observations):
    return jax.nn.log_softmax(jnp.tanh(observations @ weights[0]) @ weights[1])


def play(env, team, key):
    """Play one episode. Return the observations, actions, returns to go, and which steps count."""

    def step(carry, key):
        observations, state, is_over = carry
        key, *agent_keys = jax.random.split(key, 1 + env.num_agents)
        allowed = env.get_avail_actions(state)
        actions = {}
        for name, agent_key in zip(env.agents, agent_keys, strict=True):
            masked = jnp.where(allowed[name], logits(team[name], observations[name]), -1e9)
            actions[name] = jax.random.categorical(agent_key, masked)
        next_observations, state, rewards, dones, _ = env.step(key, state, actions)
        reward = jnp.where(is_over, 0.0, rewards["agent_0"])
        carry = (next_observations, state, is_over | dones["__all__"])
        return carry, (observations, actions, reward, ~is_over)

    reset_key, steps_key = jax.random.split(key)
    start = (*env.reset(reset_key), False)
    step_keys = jax.random.split(steps_key, env.horizon)
    _, (observations, actions, rewards, is_live) = jax.lax.scan(step, start, step_keys)
    discounted = rewards * env.model.discount ** jnp.arange(env.horizon)
    return observations, actions, jnp.cumsum(discounted[::-1])[::-1], is_live


def train(env, key, updates, episodes=256):
    def update(team, key):
        play_batch = jax.vmap(lambda episode_key: play(env, team, episode_key))
        observations, actions, returns, is_live = play_batch(jax.random.split(key, episodes))
        advantages = (returns - returns.mean(axis=0)) / (returns.std() + 1e-6) * is_live

        def loss(new):
            total = 0.0
            for name in env.agents:
                inputs = observations[name]
                change = logits(new[name], inputs) - logits(team[name], inputs)
                ratio = jnp.exp(jnp.take_along_axis(change, actions[name][..., None], -1)[..., 0])
                total -= jnp.minimum(ratio * advantages, ratio.clip(0.8, 1.2) * advantages).mean()
            return total

        def descend(_, new):
            return jax.tree.map(lambda old, slope: old - 0.3 * slope, new, jax.grad(loss)(new))

        return jax.lax.fori_loop(0, 4, descend, team), None

    key, *agent_keys = jax.random.split(key, 1 + env.num_agents)
    team = {}
    for name, agent_key in zip(env.agents, agent_keys, strict=True):
        hidden_layer = jax.random.normal(agent_key, (*env.observation_space(name).shape, 32))
        output_layer = jnp.zeros((32, env.action_space(name).n))
        team[name] = (hidden_layer, output_layer)
    return jax.lax.scan(update, team, jax.random.split(key, updates))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="two-step")
    parser.add_argument("--horizon", type=int, default=2)
    parser.add_argument("--updates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    env = dp.jax_env(args.model, args.horizon)
    team = jax.jit(lambda key: train(env, key, args.updates))(jax.random.key(args.seed))

    def act(agent, observation, hidden):
        return jnp.exp(logits(team[agent], observation)), None

    controller = planners.extract(dp.parallel_env(env.model, args.horizon), act)
    value = planners.evaluate(env.model, controller)
    planned = planners.solve(env.model, args.horizon).value
    print(f"exact value {value:.4f}, planner {planned:.4f}, gap {planned - value:.4f}")
