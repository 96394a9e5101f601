"""The table's games against a dense sawtooth interpolation."""

import numpy as np
import pytest

from planners.runtime.budget import Budget
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.occupancy import Occupancy
from tests.support import random_distributions, random_model

STATES = 4


@pytest.mark.parametrize("rare", [0.0, 0.25])
def test_a_game_pays_the_sawtooth_bound_at_each_joint_type(rare):
    rng = np.random.default_rng(0)
    table = BoundTable(random_model(0, STATES), 2, Budget(None))
    points = np.array([[0.5, 0.5, 0, 0], [0.2, 0, 0.8, 0], [0, 0.1, 0.3, 0.6], [0.25] * 4])
    for point in points:
        table.point(np.flatnonzero(point), point[point > 0])
    bounds = table.read(1)
    savings = rng.random(bounds[STATES:].shape)
    bounds[STATES:] -= savings
    table.write(1, bounds)
    beliefs = random_distributions(rng, (6, STATES), 0.2)
    masses = np.outer([0.5, 0.3, 0.2], [0.6, 0.4]).reshape(6, 1) * beliefs
    occupancy = Occupancy(np.flatnonzero(masses), masses[masses > 0], np.array([3, 2]))

    game = table.game(occupancy, 1, rare)

    ratios = np.divide(masses[:, None], points, out=np.full((6, 4, 4), np.inf), where=points > 0)
    shares = ratios.min(axis=2)  # [joint type, point]
    payoff = masses @ bounds[:STATES] - (shares[..., None] * savings).max(axis=1)
    assert game.payoff == pytest.approx(payoff)
    assert game.members.tolist() == list(map(list, np.ndindex(3, 2)))
    assert game.playing.tolist() == ([2, 2] if rare else [3, 2])
    assert game.plays.tolist() == ([1, 1, 1, 1, 0, 0] if rare else [1] * 6)
    assert game.revealed == pytest.approx(payoff[4:].max(axis=1).sum() if rare else 0)
