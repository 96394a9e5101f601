"""Observations and states are known by their values, whichever library holds them."""

import dataclasses
from collections import deque

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.strangers import Coin


@dataclasses.dataclass
class Picture:
    cells: object


@dataclasses.dataclass(frozen=True)
class FrozenPicture:
    cells: object


def torch_tensor(cells):
    torch = pytest.importorskip("torch")
    return torch.tensor(cells, dtype=torch.bfloat16, requires_grad=True)


def jax_array(cells):
    return pytest.importorskip("jax.numpy").asarray(cells)


@pytest.mark.parametrize(
    "held",
    [
        torch_tensor,
        jax_array,
        lambda cells: {"image": FrozenPicture(torch_tensor(cells))},
        Picture,
        FrozenPicture,
        deque,
        lambda cells: np.where(cells, 1, np.nan),
    ],
)
def test_large_observations_that_differ_in_one_cell_are_told_apart(held):
    def picture(coin, blank):
        cells = np.zeros((40, 40))
        cells[20, 20] = coin
        return held(cells)

    env = Coin(picture)
    model = dp.DecPOMDP.from_env(env, lambda env: picture(env.coin, 0), budget=60, split=False)
    result = planners.solve(model, 1, planner="exact")

    assert list(map(len, model.observations)) == [2, 2]
    assert result.value == pytest.approx(1)
    assert planners.simulate(env, result.controller, episodes=4).mean == 1


@pytest.mark.parametrize("form", [lambda *_: object(), lambda *_: type("", (), {"__eq__": 0})()])
def test_an_observation_that_has_no_value_is_refused(form):
    with pytest.raises(dp.InputError, match="cannot be told from others"):
        dp.DecPOMDP.from_env(Coin(form), budget=20, split=False)
