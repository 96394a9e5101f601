"""Train independent PPO in one jitted function, and print the exact value of what it learned."""

import argparse

import jax
import jax.numpy as jnp

import decpomdp_envs as dp
import planners


def logits(weights, observations):
    return jax.nn.log_softmax(jnp.tanh(observations @ weights[0]) @ weights[1])


def play(env, team, key):
    """One episode: each agent's observations and actions, and the rewards still to come."""

    def step(carry, key):
        observations, state, is_over = carry
        key, *keys = jax.random.split(key, 1 + env.num_agents)
        allowed = env.get_avail_actions(state)
        actions = {
            name: jax.random.categorical(
                own, logits(team[name], observations[name]) - 1e9 * ~allowed[name]
            )
            for name, own in zip(env.agents, keys, strict=True)
        }
        seen, state, rewards, dones, _ = env.step(key, state, actions)
        paid = rewards["agent_0"] * ~is_over
        return (seen, state, is_over | dones["__all__"]), (observations, actions, paid, ~is_over)

    first, later = jax.random.split(key)
    start = (*env.reset(first), False)
    _, (seen, actions, paid, counts) = jax.lax.scan(
        step, start, jax.random.split(later, env.horizon)
    )
    weighted = paid * env.model.discount ** jnp.arange(env.horizon)
    return seen, actions, jnp.cumsum(weighted[::-1])[::-1], counts


def train(env, key, updates, episodes=256):
    def update(team, key):
        seen, actions, returns, counts = jax.vmap(lambda own: play(env, team, own))(
            jax.random.split(key, episodes)
        )
        advantages = (returns - returns.mean(axis=0)) / (returns.std() + 1e-6) * counts

        def loss(new):
            total = 0.0
            for name in env.agents:
                change = logits(new[name], seen[name]) - logits(team[name], seen[name])
                ratio = jnp.exp(jnp.take_along_axis(change, actions[name][..., None], -1)[..., 0])
                total -= jnp.minimum(ratio * advantages, ratio.clip(0.8, 1.2) * advantages).mean()
            return total

        def descend(_, new):
            return jax.tree.map(lambda old, slope: old - 0.3 * slope, new, jax.grad(loss)(new))

        return jax.lax.fori_loop(0, 4, descend, team), None

    key, *keys = jax.random.split(key, 1 + env.num_agents)
    team = {
        name: (
            jax.random.normal(own, (*env.observation_space(name).shape, 32)),
            jnp.zeros((32, env.action_space(name).n)),
        )
        for name, own in zip(env.agents, keys, strict=True)
    }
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

    value = planners.evaluate(
        env.model, planners.extract(dp.parallel_env(env.model, args.horizon), act)
    )
    planned = planners.solve(env.model, args.horizon).value
    print(f"exact value {value:.4f}, planner {planned:.4f}, gap {planned - value:.4f}")
