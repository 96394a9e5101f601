"""Controllers of trees in `simulate` and `ControllerPolicy`."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import from_trees
from decpomdp_envs.trees.features import Feature, FeatureKind
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from tests.decpomdp_envs.foreign.test_steps import Walk
from tests.strangers import Coin, Relay


def does(*preferred):
    return Leaf(tuple((action, float(action == preferred[0])) for action in preferred))


def tree(root, entries, actions):
    return TreeRules(root, [f"x{k}" for k in range(entries)], list(map(str, range(actions))))


def split_at(place, threshold, low, high):
    return Branch(Feature(FeatureKind.VALUE, place), threshold, low, high)


CART = from_trees([tree(Branch(Feature(FeatureKind.SUM, 2, 3), 0.0, does(0), does(1)), 4, 2)])


def test_a_stored_tree_earns_what_its_rule_earns(tmp_path):
    def rule(observation):
        return int(float(observation[2]) + float(observation[3]) > 0)

    env = gymnasium.make("CartPole-v1", max_episode_steps=60)
    CART.save(tmp_path / "cart.json")

    found = planners.simulate(env, tmp_path / "cart.json", episodes=5)

    assert found == planners.simulate(env, rule, episodes=5)
    assert (found.mean, found.horizon, found.cut_short) == (60, 60, 5)


@pytest.mark.parametrize("env", [None, lambda: gymnasium.make("CartPole-v1")])
def test_the_policy_takes_a_vector(env):
    policy = dp.ControllerPolicy(CART, env=env)

    assert [policy(np.float32([0, 0, angle, 0.1])) for angle in (-0.2, 0.2)] == [0, 1]
    with pytest.raises(dp.InputError, match="nan"):
        policy(np.float32([0, 0, np.nan, 0]))
    with pytest.raises(dp.InputError, match="shape"):
        policy(np.zeros(3))


def test_a_tree_for_another_environment_is_refused():
    with pytest.raises(dp.InputError, match="reads 4 entries"):
        planners.simulate(gymnasium.make("Blackjack-v1"), CART)
    with pytest.raises(dp.InputError, match="actions"):
        planners.simulate(gymnasium.make("Acrobot-v1"), CART)
    with pytest.raises(dp.InputError, match="tables"):
        planners.simulate("dectiger", CART)


@pytest.mark.parametrize("mask_in", ["info", "method"])
def test_a_tree_obeys_masks(mask_in):
    greedy = from_trees([tree(does(2, 1), 1, 3)])

    for env in (Walk(mask_in), SyncVectorEnv([lambda: Walk(mask_in)] * 3)):
        found = planners.simulate(env, greedy, episodes=40)

        assert {found.quantile(share) for share in np.linspace(0, 1, 41)} == {1, 3, 4, 6}


def test_a_tree_is_not_run_without_the_infos_that_hold_its_masks():
    policy = dp.ControllerPolicy(from_trees([tree(does(2, 1), 1, 3)]), env=Walk())

    with pytest.raises(dp.InputError, match="with the infos"):
        policy(1)


def test_the_entries_tell_whether_agents_see_parts_or_the_whole():
    env = Coin(lambda *parts: parts, spaces.Tuple([spaces.Discrete(2)] * 2))
    echo = split_at(0, 0.5, does(0), does(1))
    apart, together = (from_trees([tree(echo, entries, 2)] * 2) for entries in (1, 2))

    assert planners.simulate(env, apart, episodes=10).mean == 0.5
    assert planners.simulate(env, together, episodes=10).mean == 1
    with pytest.raises(dp.InputError, match="reads 2 entries"):
        planners.simulate(env, together, episodes=10, split=True)


def test_an_agent_that_has_left_gets_no_action():
    class Declared(Relay):
        def observation_space(self, agent):
            view = spaces.Tuple([spaces.Discrete(4, start=-1)])
            return spaces.Dict({"view": view, "action_mask": spaces.MultiBinary(3)})

    scout = tree(split_at(0, 0.5, does(0), does(2)), 1, 3)
    runner = tree(split_at(0, 0.5, does(1), does(2)), 1, 3)

    found = planners.simulate(Declared, from_trees([scout, runner]), episodes=9, team_reward="sum")

    assert found.mean == 1


@pytest.mark.parametrize(
    "make",
    [dp.parallel_env, dp.gym_env, dp.batch_env, pytest.param(dp.jax_env, marks=pytest.mark.slow)],
)
def test_a_tree_runs_in_our_own_environments(make):
    """Both listen twice, and then open the door at which they last heard nothing."""
    if make is dp.jax_env:
        pytest.importorskip("jax")
    model = dp.load("dectiger", discount=0.9)
    listen, left, right = (model.actions[0].index(n) for n in ("listen", "open-left", "open-right"))
    rules = tree(split_at(3, 1.5, does(listen), split_at(0, 0.5, does(right), does(left))), 1, 3)

    def act(agent, stage, heard, memory):
        return "listen" if stage < 2 else "open-right" if heard == "hear-left" else "open-left"

    exact = planners.evaluate(model, dp.Controller.from_rule(model, act, period=3), horizon=3)
    copies = {"num_envs": 50} if make is dp.batch_env else {}
    env = make(model, 3, encoding="index", **copies)

    found = planners.simulate(env, from_trees([rules] * 2), episodes=300)
    early = planners.simulate(env, from_trees([rules] * 2), episodes=2, horizon=2)

    assert found.mean == pytest.approx(exact, abs=4 * found.stderr)
    assert (found.horizon, found.discount, found.cut_short) == (3, 0.9, 0)
    assert early.mean == pytest.approx(-3.8)
