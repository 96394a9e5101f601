import math

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.model.estimation.counts import SampledOutcomes
from decpomdp_envs.model.estimation.pooling import pooled
from tests.decpomdp_envs.model.test_step_limit import Bonus, Coin, Mine

BRIEF = {"effort": 0.03}  # for the search of each round


class Counted(gymnasium.Wrapper):
    calls = 0

    def reset(self, **given):
        self.calls += 1
        return super().reset(**given)

    def step(self, action):
        self.calls += 1
        return super().step(action)


class Lottery(gymnasium.Env):
    """Action 0 pays 0.6 for sure. Each of the 40 others pays 1 half of the time."""

    action_space = gymnasium.spaces.Discrete(41)
    observation_space = gymnasium.spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.np_random.random() < 0.5) if action else 0.6, True, False, {}

    def state(self):
        return 0


@pytest.mark.slow
def test_lucky_samples_fool_a_plain_solve_which_says_so(caplog, tmp_path):
    dp.save(dp.DecPOMDP.from_env(Lottery(), budget=1500), tmp_path / "lottery.npz")

    assert planners.solve(tmp_path / "lottery.npz", 1).value > 0.6
    assert "rests on few samples" in caplog.text
    caplog.clear()
    planners.solve(dp.DecPOMDP.from_env(dp.parallel_env("dectiger", 1), budget=16_000), 1)
    assert "few samples" not in caplog.text


@pytest.mark.slow
def test_rounds_see_through_the_luck_within_the_budget(caplog):
    env = Counted(Lottery())
    result = planners.solve_env(env, 1, budget=1500, episodes=50)

    assert (result.value, result.estimated, result.optimal) == (pytest.approx(0.6), True, False)
    assert env.calls - 2 * 50 == result.settings["samples"] <= 1500
    assert "few samples" not in caplog.text


@pytest.mark.slow
def test_the_value_is_what_the_plan_earns_in_the_environment():
    env = dp.parallel_env("recycling", 3, encoding="index")
    result = planners.solve_env(env, 3, budget=3000, memory=1, episodes=1500, options=BRIEF)
    again = planners.simulate(env, result.controller, episodes=1500, seed=5)

    assert abs(result.value - again.mean) < 6 * result.stderr
    assert result.value > planners.solve("recycling", 3).value - 0.7
    assert result.controller.memory == (1, 1)
    with pytest.raises(dp.InputError, match="with_metrics"):
        planners.solve_env(env, 3, constraints={"cost": 1})


def test_jaxmarl_is_taken_as_it_is():
    env = pytest.importorskip("jaxmarl").make("switch_riddle")

    def key(state):
        return state.bulb_state, state.agent_in_room, state.has_been

    result = planners.solve_env(env, 3, key, budget=12_000, episodes=600, options=BRIEF)
    model = dp.DecPOMDP.from_env(env, budget=300)

    assert model.agents == result.controller.agents == tuple(env.agents)
    # Only three different visitors win, and the bulb can tell the third of them so.
    assert result.value == pytest.approx(planners.solve("switch-riddle", 3).value, abs=0.08)


def test_only_actions_without_an_effect_share_their_samples():
    """The first agent's action decides the next state, and the second's does nothing."""
    pair = np.array([0, 0, 1, 1, 2, 2])
    following = np.array([0, 1, 0, 1, 0, 1])
    times = np.array([18, 2, 17, 3, 1, 19])
    nothing = np.zeros(6, int)
    found = SampledOutcomes(pair, following, nothing, nothing, times, 1.0 * following)

    result = pooled(found, np.ones((1, 4), bool), [2, 2])

    assert result.times.reshape(4, 2).tolist() == [[35, 5], [35, 5], [1, 19], [1, 19]]
    assert result.reward.tolist() == result.next_state.tolist() == [0, 1] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "horizon", "best"),
    [(gymnasium.wrappers.TimeLimit(Mine(), 13), 50, 13), (Bonus(3, (True, False)), 3, 102)],
)
def test_the_time_limit_is_planned_for(env, horizon, best):
    result = planners.solve_env(env, horizon, budget=4000, episodes=2, planner="exact")

    assert result.value == result.settings["on_model"] == best


class Impatient(Coin):
    """Ctrl-C comes in the middle of one step."""

    def __init__(self, at_step):
        super().__init__(limit=2)
        self.steps_left = at_step

    def move(self, action):
        self.steps_left -= 1
        if self.steps_left == 0:
            raise KeyboardInterrupt
        return action


@pytest.mark.parametrize("at_step", [400, 900], ids=["in a round", "in the measurement"])
def test_ctrl_c_while_sampling_gives_the_plan_so_far(at_step):
    with pytest.raises(planners.Interrupted) as caught:
        planners.solve_env(Impatient(at_step), 2, budget=1000, episodes=400, planner="exact")

    assert (caught.value.result.value, caught.value.result.stopped) == (2, "interrupted")


def test_ctrl_c_while_planning_gives_a_plan_with_what_it_earns():
    def interrupt(result):
        raise KeyboardInterrupt

    with pytest.raises(planners.Interrupted) as caught:
        planners.solve_env(Coin(), 1, budget=1000, episodes=50, planner="exact", callback=interrupt)

    result = caught.value.result
    assert 0 < result.settings["episodes"] <= 50
    assert result.value * result.settings["episodes"] == pytest.approx(
        round(result.value * result.settings["episodes"])
    )
    assert result.stderr >= 0


def test_ctrl_c_before_any_plan_is_passed_on():
    with pytest.raises(KeyboardInterrupt) as caught:
        planners.solve_env(Impatient(50), 2, budget=1000)

    assert not isinstance(caught.value, planners.Interrupted)


class Rare(Coin):
    """It pays for action 1, and its observation is new once it has been reset often enough."""

    observation_space = gymnasium.spaces.Discrete(2)

    def __init__(self, after):
        super().__init__(limit=1)
        self.resets_left = after
        self.actions_at_new = []

    def reset(self, **given):
        super().reset(**given)
        self.resets_left -= 1
        return int(self.resets_left < 0), {}

    def move(self, action):
        if self.resets_left < 0:
            self.actions_at_new.append(action)
        return action


@pytest.mark.filterwarnings("ignore:.*not Markov")
def test_a_round_acts_at_random_at_an_unknown_observation_as_the_deployed_policy_does():
    env = Rare(after=math.inf)

    def change_the_observation(result):
        env.resets_left = min(env.resets_left, 0)

    planners.solve_env(
        env, 1, budget=2000, episodes=2, planner="exact", callback=change_the_observation
    )

    assert 0.25 < np.mean(env.actions_at_new[:40]) < 0.75


@pytest.mark.filterwarnings("ignore:.*not Markov")
@pytest.mark.slow
def test_a_deterministic_plan_stays_so_when_new_observations_come():
    options = {"deterministic": True}
    result = planners.solve_env(Rare(after=300), 1, budget=1000, episodes=5, options=options)

    assert result.value == 1
    assert np.isin(result.controller.tables[0], (0, 1)).all()
