"""What an estimate remembers of its environment: a limit on the steps, and a key's fault."""

import json
import math
import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

import decpomdp_envs as dp
import planners
from decpomdp_envs.model.estimation.environment import TablesDoNotFit

from_env = dp.DecPOMDP.from_env
SAMPLE = Path(__file__).parents[1] / "formats" / "samples" / "mine-v3.npz"


class Small(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Discrete(1)

    def __init__(self, limit=math.inf, flags=(False, True)):
        self.limit = limit
        self.flags = flags  # terminated and truncated, at the limit

    def state(self):
        return self.place

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        reward = float(self.move(int(action)))
        return 0, reward, *(self.flags if self.steps >= self.limit else (False, False)), {}


class Mine(Small):
    """Take 1 a step, or dig for 12 steps and then take 10 a step."""

    def move(self, dig):
        reward = 10 if self.place == 12 else 1 - dig
        self.place = min(self.place + dig, 12)
        return reward


class Bonus(Small):
    """Investing forgoes 1 a step from then on, and pays 100 at the last step."""

    def move(self, invest):
        self.place = max(self.place, invest)
        return 1 - self.place + 100 * (self.steps == self.limit) * self.place


class Coin(Small):
    def move(self, action):
        return self.np_random.random() < 0.3 + 0.4 * action


ENDINGS = [(False, True), (True, False), (True, True)]


@pytest.mark.parametrize("env", [TimeLimit(Mine(), 13), *(Mine(13, flags) for flags in ENDINGS)])
def test_a_longer_horizon_is_planned_as_the_limit(env):
    model = from_env(env, budget=3000)
    result = planners.solve(model, 50, planner="exact")

    assert model.step_limit == result.controller.stages == result.settings["step_limit"] == 13
    assert result.value == planners.simulate(env, result.controller, episodes=2).mean == 13


def test_the_limit_holds_wherever_the_model_is_given_a_horizon():
    model = from_env(Mine(13), budget=3000)
    digging = dp.Controller.from_rule(model, lambda *_: "1")

    assert planners.evaluate(model, digging) == planners.evaluate(model, digging, horizon=50) == 10
    assert planners.evaluate(model, digging, horizon=12) == 0
    assert planners.simulate(model, digging, horizon=50, episodes=2).mean == 10
    assert planners.bound(model, 50, max_reward=10).upper == pytest.approx(13)
    assert dp.centralised(model).step_limit == dp.load(model, discount=0.9).step_limit == 13
    with pytest.raises(dp.InputError, match="average"):
        planners.solve(model, math.inf, average=True)


def test_a_declared_limit_is_kept_though_no_episode_reached_it():
    assert from_env(TimeLimit(Coin(), 10**6), budget=300).step_limit == 10**6


def test_truncation_by_chance_is_no_limit():
    class Flaky(Coin):
        def step(self, action):
            return *super().step(action)[:3], self.np_random.random() < 0.2, {}

    for seed in range(5):
        assert from_env(Flaky(), budget=1000, seed=seed).step_limit is None
    assert from_env(Coin(), budget=1000).step_limit is None


@pytest.mark.parametrize("flags", ENDINGS)
@pytest.mark.parametrize("limit", [3, 10])
def test_what_the_last_step_pays_is_kept(limit, flags):
    model = from_env(Bonus(limit, flags), budget=2000)

    assert model.markov
    assert planners.solve(model, limit, planner="exact").value == limit - 1 + 100
    assert planners.solve(model, 2, planner="exact").value == 2


@pytest.mark.parametrize("flags", ENDINGS[:2])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_payment_is_found_at_the_end_of_long_and_noisy_episodes(flags, noise):
    class Noisy(Bonus):
        def move(self, invest):
            return super().move(invest) + noise * self.np_random.normal()

    model = from_env(Noisy(90, flags), budget=6000)
    investing = dp.Controller.from_rule(model, lambda *_: "1")

    assert model.markov
    assert planners.evaluate(model, investing) == pytest.approx(100, abs=10 * noise)


@pytest.mark.parametrize("flags", ENDINGS)
def test_a_last_step_like_the_others_adds_no_states(flags):
    model = from_env(Coin(4, flags), budget=2000)

    assert (len(model.states), model.step_limit, model.markov) == (1, 4, True)


def test_a_file_keeps_the_limit_or_is_refused(tmp_path):
    model = from_env(Mine(13), budget=1000)
    dp.save(model, tmp_path / "mine.npz")

    assert dp.load(tmp_path / "mine.npz") == model
    assert dp.load(tmp_path / "mine.npz").step_limit == dp.load(SAMPLE).step_limit == 13
    with pytest.raises(dp.InputError, match=r"save it as \.npz"):
        dp.save(model, tmp_path / "mine.dpomdp")


@pytest.mark.parametrize(
    ("field", "value"), [("step_limit", 0), ("step_limit", "13"), ("markov", "yes")]
)
def test_a_damaged_header_is_refused(field, value, tmp_path):
    members = dict(np.load(SAMPLE))
    header = json.loads(members["header"].tobytes()) | {field: value}
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "damaged.npz", **members)

    with pytest.raises(dp.InputError, match=r"step limit|markov"):
        dp.load(tmp_path / "damaged.npz")


class Toggle(Small):
    """It pays at every other step, which the key does not tell."""

    def move(self, action):
        return self.steps % 2


def test_no_value_or_bound_hides_that_the_key_is_not_markov(tmp_path):
    with pytest.warns(UserWarning, match="not Markov"):
        dp.save(from_env(Toggle(), budget=1000), path := tmp_path / "toggle.npz")
    with pytest.warns(UserWarning, match="not Markov"):
        result = planners.solve(path, 2, planner="exact")
    with pytest.warns(UserWarning, match="not Markov"):
        bound = planners.bound(path, 2)
    with pytest.warns(UserWarning, match="not Markov") as caught:
        planners.evaluate(path, result.controller)

    assert caught[0].filename == __file__
    assert not result.markov
    assert not bound.markov
    assert "markov=False" in repr(result)
    assert "markov=False" in repr(bound)


def test_a_hidden_part_of_the_state_shows_through_noisy_rewards():
    class Noisy(Toggle):
        def move(self, action):
            return super().move(action) + 0.3 * self.np_random.normal()

    with pytest.warns(UserWarning, match="not Markov"):
        assert not from_env(Noisy(20), budget=3000).markov


def test_the_error_of_a_value_on_an_estimate_is_unknown():
    model = from_env(Coin(), budget=500).with_metrics(steps=lambda *_: 1)
    result = planners.solve(model, 2, planner="exact")

    assert math.isnan(result.stderr)
    assert math.isnan(result.metric_stderr["steps"])
    assert "stderr=unknown" in repr(result)


@pytest.mark.slow
def test_an_unknown_error_lets_no_broken_limit_pass():
    model = from_env(Coin(), budget=500).with_metrics(steps=lambda *_: 1)

    with pytest.raises(planners.Infeasible):
        planners.solve(model, 2, constraints={"steps": 1})


@pytest.mark.parametrize("growing", ["state", "observation"])
def test_a_refusal_for_size_tells_the_samples_that_it_took(growing):
    class Endless(Coin):
        calls = 0

        def reset(self, **given):
            self.calls += 1
            return super().reset(**given)

        def step(self, action):
            self.calls += 1
            self.place = self.calls * (growing == "state")
            return self.calls * (growing == "observation"), *super().step(action)[1:]

    with pytest.raises(TablesDoNotFit, match="seem to have no end") as caught:
        from_env(env := Endless())

    assert pickle.loads(pickle.dumps(caught.value)).samples == env.calls
