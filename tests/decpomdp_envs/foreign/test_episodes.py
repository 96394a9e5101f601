"""The rewards, ends and seeds of other people's episodes."""

import math
from typing import ClassVar

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces
from pettingzoo.utils.conversions import turn_based_aec_to_parallel

import decpomdp_envs as dp
import planners
from tests.strangers import Coin

from_env = dp.DecPOMDP.from_env


class Workers(pettingzoo.ParallelEnv):
    """They earn 1 and 0.5 a step for 5 steps, and the second may quit."""

    def __init__(self):
        self.possible_agents = ["first", "second"]

    def action_space(self, agent):
        return spaces.Discrete(2)

    def state(self):
        return self.steps, self.agents

    def reset(self, seed=None, options=None):
        self.agents = ["first", "second"]
        self.steps = 0
        return dict.fromkeys(self.agents, 0), {}

    def step(self, actions):
        self.steps += 1
        paid = {name: 1.0 if name == "first" else 0.5 for name in self.agents}
        ended = {name: self.steps == 5 or (name, actions[name]) == ("second", 1) for name in paid}
        self.agents = [name for name in paid if not ended[name]]
        return dict.fromkeys(paid, 0), paid, ended, dict.fromkeys(paid, False), {}


class Fuse(gymnasium.Env):
    """Each step pays 1, and ends with probability 0.1. Step 3 sets the flags `at_limit`."""

    action_space = observation_space = spaces.Discrete(1)

    def __init__(self, at_limit=(True, True), flag=bool, seeded=lambda seed: seed):
        self.at_limit = at_limit
        self.flag = flag
        self.seeded = seeded

    def reset(self, *, seed=None, options=None):
        self.rng = np.random.default_rng(self.seeded(seed))
        self.steps = 0
        self.is_over = False
        return 0, {}

    def step(self, action):
        self.steps += 1
        terminated, truncated = self.at_limit if self.steps == 3 else (False, False)
        self.is_over = self.rng.random() < 0.1 or terminated
        return 0, 1.0, self.flag(self.is_over), self.flag(truncated), {}


class ZooFuse(pettingzoo.ParallelEnv):
    possible_agents: ClassVar = ["only"]

    def action_space(self, agent):
        return spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        self.fuse = Fuse()
        self.agents = ["only"]
        return tuple({"only": part} for part in self.fuse.reset(seed=seed))

    def step(self, actions):
        answer = self.fuse.step(0)
        self.agents = [] if self.fuse.is_over else ["only"]
        return tuple({"only": part} for part in answer)


class Turns(pettingzoo.AECEnv):
    """One agent moves twice and then the other once. Each is paid its action."""

    metadata: ClassVar = {"name": "turns"}
    possible_agents: ClassVar = ["a", "b"]
    render_mode = None

    def action_space(self, agent):
        return spaces.Discrete(2)

    def observe(self, agent):
        return 0

    def reset(self, seed=None, options=None):
        self.agents = ["a", "b"]
        self.agent_selection = "a"
        self.turn = 0
        self.rewards = {"a": 0, "b": 0}
        self._cumulative_rewards = {"a": 0, "b": 0}
        self.terminations = {"a": False, "b": False}
        self.truncations = {"a": False, "b": False}
        self.infos = {"a": {}, "b": {}}

    def step(self, action):
        if self.turn == 3:
            return self._was_dead_step(action)
        self.rewards = {name: action * (name == self.agent_selection) for name in self.agents}
        self.turn += 1
        self.agent_selection = "aaba"[self.turn]
        self.terminations = dict.fromkeys(self.agents, self.turn == 3)


def test_the_mean_reward_does_not_pay_an_agent_to_leave():
    result = planners.solve(from_env(Workers(), budget=500), 5, planner="exact")
    quits = planners.simulate(Workers(), lambda seen: dict.fromkeys(seen, 1), episodes=2)

    assert result.value == pytest.approx(3.75)
    assert planners.simulate(Workers(), result.controller, episodes=2).mean == 3.75
    assert quits.mean == 2.75


def test_a_gymnasium_team_may_give_rewards_and_flags_by_agent():
    class ByAgent(Coin):
        def step(self, action):
            return (0, 0), {"a": 1.0}, {"a": True, "b": False}, {"a": False, "b": False}, {}

    found = planners.simulate(
        ByAgent(lambda *parts: parts), lambda _: (0, 0), horizon=3, episodes=2
    )

    assert found.mean == 1.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("env", "state"),
    [
        (Fuse(), lambda env: 0),
        (Fuse(), lambda env: env.is_over),
        (Fuse(), lambda env: env.steps),
        (Fuse(flag=lambda flag: [flag]), lambda env: 0),
        (Fuse(at_limit=(True, False)), lambda env: 0),
        (Fuse(at_limit=(True, False)), lambda env: env.is_over),
        (Fuse(at_limit=(False, True)), lambda env: 0),
        (ZooFuse(), lambda env: 0),
    ],
)
def test_a_time_limit_does_not_raise_the_chance_of_ending(env, state):
    model = from_env(env, state, budget=4000)

    assert planners.solve_mdp(model, 3).value == pytest.approx(2.71, abs=0.05)


def test_both_flags_at_every_end_are_termination(caplog):
    class Sloppy(Fuse):
        def step(self, action):
            seen, paid, is_over, _, info = super().step(action)
            return seen, paid, is_over, is_over, info

    model = from_env(Sloppy(at_limit=(False, False)), lambda env: 0, budget=4000)

    assert planners.solve_mdp(model, 3).value == pytest.approx(2.71, abs=0.05)
    assert "terminates after" not in caplog.text


def test_a_seed_fixes_an_environment_that_makes_a_generator_at_each_reset(caplog):
    one, same, other = (
        from_env(Fuse(), lambda env: 0, seed=seed, budget=900) for seed in (0, 0, 1)
    )
    first, second = (planners.simulate(Fuse(), lambda _: 0, episodes=300) for _ in range(2))

    assert one == same != other
    assert first == second
    assert "does not repeat" not in caplog.text


def test_an_environment_that_ignores_its_seed_is_noted(caplog):
    seeds = iter(range(10**6))

    from_env(Fuse(seeded=lambda seed: next(seeds)), lambda env: env.is_over, budget=5000)

    assert "does not repeat its episodes" in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda env: delattr(env, "possible_agents"), "no `possible_agents`"),
        (lambda env: env.possible_agents.pop(), "'second' is not among"),
        (lambda env: setattr(env, "action_space", {}.__getitem__), r"action_space\(agent\)"),
        (lambda env: setattr(env, "step", lambda _: ({}, {}, {}, {})), "step must return"),
    ],
)
def test_an_incomplete_environment_is_refused(change, cause):
    change(env := Workers())

    with pytest.raises(dp.InputError, match=cause):
        from_env(env, budget=50)


def test_the_advice_for_a_turn_based_environment_works():
    with pytest.raises(dp.InputError, match="turn_based_aec_to_parallel"):
        from_env(Turns())

    env = turn_based_aec_to_parallel(Turns())
    model = from_env(env, lambda env: env.unwrapped.turn, "sum", budget=200)
    controller = planners.solve(model, 3, planner="exact").controller

    assert planners.simulate(env, controller, episodes=2, team_reward="sum").mean == 3


class Counter(gymnasium.Env):
    """Pays `reward` a step, and ends as `flags(steps)` says."""

    action_space = observation_space = spaces.Discrete(1)

    def __init__(self, flags=lambda steps: (False, False), reward=1.0):
        self.flags = flags
        self.reward = reward

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, self.reward, *self.flags(self.steps), {}


@pytest.mark.parametrize(
    ("flags", "cut_short"),
    [
        (lambda steps: ({"__all__": steps == 3}, {"__all__": False}), 0),
        (lambda steps: ({"a": False, "__all__": steps == 3}, {}), 0),
        (lambda steps: ({"a": True, "__all__": steps == 3}, False), 0),
        (lambda steps: ({"__all__": False}, {"a": False, "__all__": steps == 3}), 2),
        (lambda steps: ({"a": True} if steps == 3 else {}, {}), 0),
    ],
)
def test_a_flag_for_all_agents_ends_the_episode(flags, cut_short):
    found = planners.simulate(Counter(flags), lambda _: 0, episodes=2, horizon=9)

    assert (found.mean, found.cut_short) == (3, cut_short)


def test_a_flag_for_all_agents_ends_a_pettingzoo_episode():
    class Stopped(Workers):
        def step(self, actions):
            seen, paid, ended, cut, infos = super().step(actions)
            return seen, paid, ended | {"__all__": self.steps == 2}, cut, infos

    found = planners.simulate(Stopped(), lambda seen: dict.fromkeys(seen, 0), episodes=2)

    assert found.mean == 1.5


@pytest.mark.parametrize("reward", [np.array([10.0, -4.0]), [10, -4], {"gold": 10, "fuel": -4}])
def test_one_agents_reward_vector_is_refused(reward):
    with pytest.raises(dp.InputError, match="TransformReward"):
        planners.simulate(Counter(reward=reward), lambda _: 0, episodes=2, horizon=1)


def test_one_reward_may_come_in_an_array():
    assert planners.simulate(Counter(reward=np.array([7])), lambda _: 0, horizon=1).mean == 7


def test_an_estimate_names_the_time_limit_that_it_covers():
    declared = gymnasium.wrappers.TimeLimit(Counter(), 100)
    undeclared = Counter(lambda steps: (False, steps == 100))

    for env in (declared, undeclared):
        found = planners.simulate(env, lambda _: 0, episodes=3, discount=0.99)

        assert found.mean == pytest.approx((1 - 0.99**100) / 0.01)
        assert (found.horizon, found.cut_short) == (100, 3)
        assert "horizon=100, discount=0.99, cut_short=3" in str(found)


def test_an_estimate_counts_the_episodes_that_outlast_the_controller():
    env = Counter(lambda steps: (steps == 415, False))
    controller = planners.solve(from_env(Counter(), lambda env: 0, budget=50), 51).controller

    found = planners.simulate(env, controller, episodes=3)
    whole = planners.simulate(env, lambda _: 0, episodes=3)

    assert (found.mean, found.horizon, found.cut_short) == (51, 51, 3)
    assert (whole.mean, whole.horizon, whole.cut_short) == (415, math.inf, 0)


def test_an_infinite_episode_with_next_to_no_weight_left_is_not_cut_short():
    found = planners.simulate(Counter(), lambda _: 0, episodes=2, discount=0.5)

    assert (found.mean, found.horizon, found.cut_short) == (pytest.approx(2), math.inf, 0)
