import math

import pytest

import planners
from planners.parts.bound import Summands, bounds
from planners.runtime.budget import Budget
from tests.support import random_model


@pytest.mark.parametrize("seed", range(4))
def test_ever_finer_grids_close_in_on_the_optimum_from_above(seed):
    model = random_model(seed, actions=(3,), observations=(2,), discount=0.9, zeros=0.3)
    optimum = planners.solve(model, 5, planner="exact").value

    found = bounds(
        Summands.of_tables(model, []), {}, 5, 0.9, Budget(None), lambda *_: (math.inf, False)
    )

    uppers = [upper for upper, _ in found]
    assert min(uppers) >= optimum
    assert uppers[-1] == pytest.approx(optimum, abs=0.01 * (uppers[0] - optimum))
