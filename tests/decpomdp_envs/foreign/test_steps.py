"""Each agent's raw observation, in one environment or in the copies of a vector environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import decpomdp_envs as dp
import planners
from decpomdp_envs.foreign.reading import read
from tests.strangers import Coin, Relay

BIT = spaces.Discrete(2)
ROWS = spaces.Box(0, 1, (2, 3))


class Walk(gymnasium.Env):
    """Counts down from a random place. A step pays its action, of which 2 needs an even place."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(5)

    def __init__(self, mask_in="info"):
        self.mask_in = mask_in
        if mask_in == "method":
            self.action_masks = self._mask

    def state(self):
        return self.place

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(1, 5))
        return self.place, self._info()

    def step(self, action):
        assert self._mask()[action]
        self.place -= 1
        return self.place, float(action), self.place == 0, False, self._info()

    def _mask(self):
        return np.int8([self.place % 2, 1, 1 - self.place % 2])

    def _info(self):
        return {"action_mask": self._mask()} if self.mask_in == "info" else {}


BEST = (1 + 3 + 4 + 6) / 4


def test_a_step_has_the_parts_without_masks_and_says_who_acts():
    foreign = read(Relay)

    first = foreign.begin()
    second = foreign.advance([2, 0])
    last = foreign.advance([0, 1 + foreign.env.colour])

    assert first.observations == [{"view": (foreign.env.colour,)}, {"view": (-1,)}]
    assert first.masks == [(True, False, True), (True, False, False)]
    assert second.observations == [None, {"view": (2,)}]
    assert (first.acting, second.acting) == ([True, True], [False, True])
    assert (second.terminated, second.masks[1]) == (False, None)
    assert (last.reward, last.terminated, last.truncated) == (0.5, True, False)
    assert not foreign.name_of


def test_an_agent_whose_flag_is_set_no_longer_acts():
    class Early(Coin):
        def step(self, action):
            return (0, 0), 0.0, [True, False], [False, False], {}

    foreign = read(Early(lambda *parts: parts))
    foreign.begin()

    step = foreign.advance([0, 0])

    assert (step.acting, step.terminated) == ([False, True], False)


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(
    "space",
    [
        ROWS,
        spaces.MultiDiscrete([2, 3]),
        spaces.MultiBinary([2, 3]),
        spaces.Tuple([BIT, ROWS]),
        spaces.Tuple([spaces.Dict({"view": ROWS, "action_mask": spaces.Box(1, 1, (2,))})] * 2),
        spaces.Dict({"a0": BIT, "a1": ROWS}),
        spaces.Dict({"a0": BIT, "a1": ROWS, "time": BIT}),
        spaces.Dict({"view": ROWS, "action_mask": spaces.Box(1, 1, (4,))}),
    ],
)
def test_each_part_lies_in_its_agents_space(space, split):
    foreign = read(Coin(lambda *_: space.sample(), space), split=split)

    declared = foreign.observation_spaces
    parts = foreign.begin().observations

    assert declared == foreign.observation_spaces
    assert all(part in part_space for part, part_space in zip(parts, declared, strict=True))
    assert "action_mask" not in str(declared)


def test_an_environment_without_a_space_is_told_so():
    with pytest.raises(dp.InputError, match="observation_space"):
        assert read(Coin(lambda *parts: parts)).observation_spaces


def test_a_function_that_makes_the_environment_serves_everywhere():
    model = dp.DecPOMDP.from_env(Relay, budget=500)
    controller = planners.solve(model, 2, planner="exact").controller
    policy = dp.ControllerPolicy(controller, env=Relay)
    env = Relay()

    assert model == dp.DecPOMDP.from_env(Relay(), budget=500)
    assert planners.simulate(Relay, controller, episodes=9, team_reward="sum").mean == 1
    assert list(policy(*env.reset(seed=0))) == env.possible_agents
    with pytest.raises(dp.InputError, match="without arguments"):
        planners.simulate(gymnasium.make, controller)


def test_a_policy_cannot_ask_another_copy_for_its_masks():
    controller = dp.Controller.from_rule(dp.DecPOMDP.from_env(Walk, budget=50), lambda *_: 1)

    with pytest.raises(dp.InputError, match="the very copy"):
        dp.ControllerPolicy(controller, env=lambda: Walk("method"))


@pytest.mark.parametrize("mask_in", ["info", "method"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_all_copies_play_what_single_environments_play(mode, mask_in):
    def played(step, advance):
        steps = [step]
        while not step.terminated:
            steps.append(step := advance(step))
        return [(step.observations, step.reward, step.terminated) for step in steps]

    def alone(seed):
        foreign = read(Walk(mask_in))
        return played(foreign.begin(seed), lambda step: foreign.advance([1]))

    copies = read(SyncVectorEnv([lambda: Walk(mask_in)] * 5, autoreset_mode=mode)).copies
    for seed in (0, 10):
        waves = [copies.begin(seed)]
        while any(chosen := [[1] if step and not step.terminated else None for step in waves[-1]]):
            waves.append(copies.advance(chosen))

        for copy, steps in enumerate(zip(*waves, strict=True)):
            rest = iter(steps[1:])
            assert played(steps[0], lambda _, rest=rest: next(rest)) == alone(seed + copy)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_environment_is_planned_for_and_simulated(mode):
    env = SyncVectorEnv([Walk] * 3, autoreset_mode=mode)

    model = dp.DecPOMDP.from_env(env, budget=300)
    found = planners.simulate(env, planners.solve(model, 4).controller, episodes=200)
    steady = planners.simulate(env, np.ones_like, episodes=200)

    single = dp.DecPOMDP.from_env(Walk(), budget=300)
    assert planners.solve_mdp(model, 4).value == pytest.approx(planners.solve_mdp(single, 4).value)
    assert (found.episodes, found.cut_short, found.forbidden_actions) == (200, 0, 0)
    assert found.mean == pytest.approx(BEST, abs=4 * found.stderr)
    assert steady.mean == pytest.approx(2.5, abs=4 * steady.stderr)


def test_the_state_after_a_truncation_is_never_taken_from_the_next_episode():
    def limited():
        return gymnasium.wrappers.TimeLimit(Walk(), 2)

    def estimated(mode):
        return dp.DecPOMDP.from_env(SyncVectorEnv([limited] * 2, autoreset_mode=mode), budget=200)

    assert estimated("Disabled") == dp.DecPOMDP.from_env(limited, budget=200)
    with pytest.raises(dp.InputError, match="another autoreset mode"):
        estimated("SameStep")


@pytest.mark.slow
def test_copies_may_run_in_other_processes():
    env = AsyncVectorEnv([Walk] * 2, context="spawn")
    try:
        assert dp.DecPOMDP.from_env(env, budget=100) == dp.DecPOMDP.from_env(Walk(), budget=100)
    finally:
        env.close()


def test_a_natively_batched_environment_is_simulated():
    def lean(observations):
        return (observations[..., 2] > 0).astype(int)

    batched = planners.simulate(gymnasium.make_vec("CartPole-v1", 20), lean, episodes=60)
    single = planners.simulate(gymnasium.make("CartPole-v1"), lean, episodes=60)

    assert batched.mean == pytest.approx(single.mean, abs=6 * single.stderr)
