"""Each agent of a Gymnasium team sees only its own observation."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import decpomdp_envs as dp
import planners
from decpomdp_envs.foreign.reading import read
from tests.strangers import Coin, Relay

SAMPLES = Path(__file__).with_name("samples")
BIT = spaces.Discrete(2)


def rows(coin, blank):
    return np.float32([[coin, 1, 1], [blank, 1, 1]])


def planned(env, **settings):
    result = planners.solve(dp.DecPOMDP.from_env(env, budget=400, **settings), 1, planner="exact")
    earned = planners.simulate(env, result.controller, episodes=20)
    assert earned.unseen_observations == 0
    assert earned.mean == pytest.approx(result.value, abs=0.05)
    return earned.mean


class Robot(Coin):
    """Nothing says that its two motors are two agents."""

    n_agents = None


@pytest.mark.parametrize(
    ("form", "space"),
    [
        (rows, spaces.Box(0, 1, (2, 3))),
        (lambda *parts: parts, spaces.Tuple([BIT, BIT])),
        (lambda *parts: list(parts), [BIT, BIT]),
        (lambda *parts: list(parts), BIT),
        (lambda coin, blank: {"agent_10": blank, "agent_9": coin}, None),
        (lambda coin, blank: {"sensor1": coin, "sensor2": blank}, None),
        (lambda coin, blank: {1: blank, 0: coin}, None),
        (lambda coin, blank: {"x0": coin, "x1": blank, "y0": coin, "y1": 0}, None),
        (lambda *parts: {"view": rows(*parts), "action_mask": np.ones((2, 2))}, None),
    ],
)
def test_only_a_team_is_split_unasked_and_split_is_always_obeyed(form, space):
    assert planned(Coin(form, space)) == 0.5
    assert planned(Coin(form, space), split=False) == 1
    assert planned(Robot(form, space), split=True) == 0.5
    assert planned(Robot(form, space), split=False) == 1
    with pytest.raises(dp.InputError, match="nothing says that it is a team"):
        planned(Robot(form, space))


@pytest.mark.parametrize(
    ("form", "meaning"),
    [
        (lambda *parts: np.array(parts), "row k"),
        (lambda coin, blank: {"seer": coin, "guesser": blank}, "agent 0 sees 'seer'"),
        (lambda coin, blank: {"a0": coin, "a1": blank, "time": 0}, "all see 'time'"),
        (lambda *parts: {"view": rows(*parts), "fuel": np.array(parts)}, "'view' and 'fuel'"),
    ],
)
def test_a_split_that_would_be_a_guess_must_be_confirmed(form, meaning):
    with pytest.raises(dp.InputError, match=f"does not say who sees what.*{meaning}"):
        planned(Coin(form))
    assert planned(Coin(form), split=True) == 0.5


def test_a_reward_for_each_agent_shows_a_team():
    class Paid(Robot):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            return seen, [reward, reward], *rest

    assert planned(Paid(rows)) == 0.5


@pytest.mark.parametrize(
    "name", ["lbforaging:Foraging-8x8-2p-2f-coop-v3", "rware:rware-tiny-2ag-v2"]
)
def test_foraging_and_the_warehouse_are_teams(name):
    pytest.importorskip(name.partition(":")[0])
    env = gymnasium.make(name, disable_env_checker=True)
    foreign = read(env)

    foreign.begin()
    step = foreign.advance([0, 1])

    assert foreign.observation_spaces == list(env.observation_space)
    assert [part.shape for part in step.observations] == [s.shape for s in env.observation_space]


def test_a_team_with_one_joint_action_is_not_centralised_unasked():
    env = Coin(rows)
    env.action_space = spaces.MultiDiscrete([2, 2])

    for split in (None, True):
        with pytest.raises(dp.InputError, match="joins the actions of a team"):
            planned(env, split=split)
    assert planned(env, split=False) == 1


def test_pettingzoos_agents_see_everything_without_a_split():
    class Mute(Relay):
        def step(self, actions):
            return super().step(actions | {"the scout": 0} if self.stage == 0 else actions)

        def _seen(self):
            seen = super()._seen()
            if "the runner" in seen and self.stage:
                seen["the runner"]["view"] = (-1,)
            return seen

    def value(split):
        model = dp.DecPOMDP.from_env(Mute(), budget=600, split=split)
        controller = planners.solve(model, 2, planner="exact").controller
        return planners.simulate(Mute(), controller, episodes=200, team_reward="sum").mean

    assert value(None) == pytest.approx(0.5, abs=0.12)
    assert value(False) == 1


def test_simulate_and_the_policy_obey_split():
    env = Robot(rows)
    whole = planners.solve(dp.DecPOMDP.from_env(env, budget=400, split=False), 1).controller
    policy = dp.ControllerPolicy(whole, env=env, split=True)

    policy(*env.reset())

    assert policy.unseen_observations == 2
    assert planners.simulate(env, whole, episodes=4, split=False).mean == 1
    with pytest.raises(dp.InputError, match="the same `split`"):
        planners.simulate(env, whole, episodes=4, split=True)
    with pytest.raises(dp.InputError, match="centralised"):
        planners.simulate("dectiger", whole, split=False)


def test_the_environments_names_give_the_order_of_a_dict():
    env = Coin(lambda coin, blank: {"guesser": blank, "seer": coin})
    env.possible_agents = ["seer", "guesser"]
    env.action_space = [BIT, BIT]

    assert planned(env) == 0.5


def test_a_team_whose_observation_has_no_parts_is_not_centralised_unasked():
    env = Coin(lambda coin, blank: coin)

    assert planned(env, split=False) == 1
    for split in (None, True):
        with pytest.raises(dp.InputError, match="cannot be split among 2"):
            planned(env, split=split)
    with pytest.raises(dp.InputError, match="split must be"):
        planned(env, split="rows")


def test_a_stored_controller_for_whole_observations_still_runs():
    found = planners.simulate(Coin(rows), SAMPLES / "coin-rows.json", episodes=10)

    assert (found.mean, found.unseen_observations) == (1, 0)


def test_a_stored_controller_that_names_tensors_as_they_print_still_runs():
    torch = pytest.importorskip("torch")
    env = Coin(lambda *parts: torch.tensor(parts))

    found = planners.simulate(env, SAMPLES / "coin-tensors.json", episodes=10)

    assert (found.mean, found.unseen_observations) == (1, 0)


def test_distil_obeys_split():
    def distilled(**split):
        return planners.distil(
            Robot(rows), lambda seen: (0, int(seen[0, 0])), 1, episodes=40, **split
        )

    for split, earned in ((False, 1), (True, 0.5)):
        controller = distilled(split=split).controller

        found = planners.simulate(Robot(rows), controller, episodes=400)
        assert found.mean == pytest.approx(earned, abs=4 * found.stderr)
    with pytest.raises(dp.InputError, match="nothing says that it is a team"):
        distilled()


@pytest.mark.slow
def test_solve_env_obeys_split():
    def earned(**split):
        return planners.solve_env(Robot(rows), 1, budget=600, episodes=20, **split).value

    assert (earned(split=False), earned(split=True)) == (1, 0.5)
    with pytest.raises(dp.InputError, match="nothing says that it is a team"):
        earned()
