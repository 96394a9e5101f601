"""Each agent of a Gymnasium team sees only its own observation."""

from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

import decpomdp_envs as dp
import planners
from tests.strangers import Coin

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


@pytest.mark.parametrize(
    ("form", "space", "assumed"),
    [
        (rows, spaces.Box(0, 1, (2, 3)), "row k"),
        (lambda *own: np.array(own), spaces.MultiDiscrete([2, 2]), "row k"),
        (lambda *own: list(own), [BIT, BIT], None),
        (lambda *own: list(own), BIT, "row k"),
        (lambda coin, blank: {"agent_10": blank, "agent_9": coin}, None, None),
        (lambda coin, blank: {1: blank, 0: coin}, None, None),
        (lambda coin, blank: {"seer": coin, "guesser": blank}, None, "agent 0 sees 'seer'"),
        (lambda coin, blank: {"a0": coin, "a1": blank, "time": 0}, None, "all see 'time'"),
        (lambda coin, blank: {"x0": coin, "x1": blank, "y0": coin, "y1": 0}, None, None),
        (lambda *own: {"view": rows(*own), "fuel": np.array(own)}, None, "'view' and 'fuel'"),
        (lambda *own: {"view": rows(*own), "action_mask": np.ones((2, 2))}, None, "of 'view'"),
        (lambda coin, _: {"view": 0, "action_mask": [1, coin, 1, 1]}, None, "whole observation"),
    ],
)
def test_an_agent_cannot_name_a_coin_that_only_its_teammate_sees(form, space, assumed, caplog):
    env = Coin(form, space)

    assert planned(env) == 0.5
    assert (assumed in caplog.text) if assumed else ("assumed" not in caplog.text)


@pytest.mark.parametrize("form", [rows, lambda *own: list(own), lambda a, b: {"a0": a, "a1": b}])
def test_without_a_split_every_agent_sees_everything(form, caplog):
    assert planned(Coin(form), split=False) == 1
    assert planned(Coin(form), split=True) == 0.5
    assert "assumed" not in caplog.text


def test_a_tuple_is_always_split():
    assert planned(Coin(lambda *own: own, spaces.Tuple([BIT, BIT])), split=False) == 0.5


def test_the_environments_names_give_the_order_of_a_dict(caplog):
    env = Coin(lambda coin, blank: {"guesser": blank, "seer": coin})
    env.possible_agents, env.action_space = ["seer", "guesser"], [BIT, BIT]

    assert planned(env) == 0.5
    assert "assumed" not in caplog.text


def test_an_observation_without_parts_is_shared_and_a_note_says_so(caplog):
    env = Coin(lambda coin, blank: coin)

    assert planned(env) == 1
    assert "every agent sees the whole observation" in caplog.text
    with pytest.raises(dp.InputError, match="cannot be split among 2"):
        planned(env, split=True)
    with pytest.raises(dp.InputError, match="split must be"):
        planned(env, split="rows")


def test_a_stored_controller_for_whole_observations_still_runs():
    found = planners.simulate(Coin(rows), SAMPLES / "coin-rows.json", episodes=10)

    assert (found.mean, found.unseen_observations) == (1, 0)


def test_a_stored_controller_that_names_tensors_as_they_print_still_runs():
    torch = pytest.importorskip("torch")
    env = Coin(lambda *own: torch.tensor(own))

    found = planners.simulate(env, SAMPLES / "coin-tensors.json", episodes=10)

    assert (found.mean, found.unseen_observations) == (1, 0)
