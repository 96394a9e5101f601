"""`jax_env` against exact values, the other views and the real JaxMARL."""

import math
import pickle
import runpy
import sys

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import ROOT, random_controller, random_model
from tests.tasks import courier, pumps


def test_only_the_call_needs_jax(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.delitem(sys.modules, "decpomdp_envs.envs.jax.env", raising=False)

    with pytest.raises(ModuleNotFoundError, match=r"decpomdp-envs\[jax\]"):
        dp.jax_env("dectiger", 2)


@pytest.mark.parametrize(
    "model",
    [
        random_model(0, first_observations=True),
        courier(),
        pumps(3, ends=True),
        dp.load("sysadmin", params={"agents": 3}),
    ],
)
def test_episodes_agree_with_the_exact_value(model):
    jax = pytest.importorskip("jax")
    env = dp.jax_env(model, 5, encoding="index")
    horizon = 5
    count = 40_000
    if model.allowed is None:
        controller = random_controller(model, horizon, memory=1)
    else:
        controller = planners.solve(model, horizon, planner="random").controller
    keys = jax.random.split(jax.random.key(0), (1 + 2 * horizon, count))
    seen, state = jax.vmap(env.reset)(keys[0])
    totals = np.zeros((1 + len(model.metrics), count))
    goes_on = np.ones(count, bool)
    for stage in range(horizon):
        chances = (
            table[stage, seen[name], 0, :, 0]
            for table, name in zip(controller.tables, env.agents, strict=True)
        )
        actions = {
            name: jax.random.categorical(key, jax.numpy.log(probabilities))
            for name, key, probabilities in zip(
                env.agents, keys[1 + horizon + stage], chances, strict=False
            )
        }
        allowed = jax.vmap(env.get_avail_actions)(state)
        assert all(allowed[name][np.arange(count), taken].all() for name, taken in actions.items())
        seen, state, rewards, dones, infos = jax.vmap(env.step)(keys[1 + stage], state, actions)
        paid = [rewards["agent_1"], *(infos[f"metric_{name}"][:, 0] for name in model.metrics)]
        totals += model.discount**stage * np.array(paid) * goes_on
        goes_on &= ~np.array(dones["__all__"])

    assert not goes_on.any()
    for metric, sampled in zip((None, *model.metrics), totals, strict=True):
        exact = planners.evaluate(model, controller, metric=metric)
        assert sampled.mean() == pytest.approx(exact, abs=4 * sampled.std() / count**0.5)


@pytest.mark.parametrize("stage", ["one-hot", "fraction", None])
def test_observations_are_encoded_as_in_the_other_views(stage):
    jax = pytest.importorskip("jax")
    model = dp.DecPOMDP.from_rules(
        {0: 1.0}, lambda _, actions: [(1, 0, actions, 0)], actions=[2, 3]
    )
    options = {"stage": stage, "last_action": True, "pad": True}
    ours = dp.jax_env(model, 2, **options)
    theirs = dp.parallel_env(model, 2, **options)
    key = jax.random.key(0)
    actions = {"agent_0": 2, "agent_1": 2}
    (first, state) = ours.reset(key)
    expected = [theirs.reset()[0], theirs.step(actions)[0]]

    second, state, *_ = ours.step(key, state, actions)
    again = ours.step(key, state, actions)[0]

    np.testing.assert_equal(
        jax.tree.map(np.array, [first, second, again]), [*expected, expected[0]]
    )
    assert ours.observation_space("agent_0").shape == first["agent_0"].shape


@pytest.mark.parametrize("model", [courier(), pumps(2, ends=True)])
def test_a_pickled_copy_plays_the_same_step(model):
    jax = pytest.importorskip("jax")
    env = dp.jax_env(model, 3)
    key = jax.random.key(0)

    one, other = (
        copy.step(key, copy.reset(key)[1], dict.fromkeys(copy.agents, 0))
        for copy in (env, pickle.loads(pickle.dumps(env)))
    )

    np.testing.assert_equal(jax.tree.map(np.array, one), jax.tree.map(np.array, other))


@pytest.mark.parametrize(
    ("horizon", "action", "is_cut"), [(math.inf, 0, True), (1, 0, False), (5, 1, False)]
)
def test_only_max_cycles_truncates(horizon, action, is_cut):
    jax = pytest.importorskip("jax")
    model = dp.DecPOMDP.from_rules(
        {0: 1.0}, lambda _, actions: [(1, actions[0], (0,), 0)], actions=[2], terminal=bool
    )
    env = dp.jax_env(model, horizon, max_cycles=1)
    key = jax.random.key(0)

    *_, dones, infos = env.step(key, env.reset(key)[1], {"agent_0": action})

    assert (bool(dones["__all__"]), infos["truncated"].tolist()) == (True, [is_cut])


def test_jaxmarls_rollout_manager_gets_the_masks_and_the_teams_reward():
    pytest.importorskip("jaxmarl")
    jax = pytest.importorskip("jax")
    env = dp.jax_env(courier(), 3)
    recipe = runpy.run_path(str(ROOT / "docs/recipes/jaxmarl_rollouts.py"))
    manager = recipe["rollout_manager"](env, 64)
    key = jax.random.key(0)
    actions = {name: manager.batch_sample(key, name) for name in env.agents}

    _, states, rewards, *_ = manager.batch_step(key, manager.batch_reset(key)[1], actions)

    assert np.array_equal(rewards["__all__"], rewards["agent_0"])
    assert rewards["__all__"].any()
    for agent, offered in enumerate(map(manager.get_valid_actions(states).get, env.agents)):
        allowed = env.model.allowed[agent][states.seen[:, agent]]
        assert np.array_equal(offered[:, : allowed.shape[1]], allowed)
        assert offered.sum() == allowed.sum()


def test_jaxmarls_logging_wrapper_takes_it():
    wrappers = pytest.importorskip("jaxmarl.wrappers.baselines")
    jax = pytest.importorskip("jax")
    env = wrappers.LogWrapper(dp.jax_env("dectiger", 3))
    key = jax.random.key(0)
    _, state = env.reset(key)

    for _ in range(4):
        _, state, _, _, info = env.step(key, state, dict.fromkeys(env.agents, 0))

    assert info["returned_episode_returns"].tolist() == [-6, -6]
    assert wrappers.get_space_dim(env.action_space("agent_0")) == 3


def test_the_jitted_ppo_recipe_learns_two_step(monkeypatch, capsys):
    pytest.importorskip("jax")
    monkeypatch.setattr(sys, "argv", ["jax_ppo.py"])

    runpy.run_path(str(ROOT / "docs/recipes/jax_ppo.py"), run_name="__main__")

    assert float(capsys.readouterr().out.split()[2].rstrip(",")) >= 6.9
