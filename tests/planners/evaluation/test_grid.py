import numpy as np
import pytest

import planners
from planners.evaluation import grid
from tests.support import enumerate_returns, random_controller, random_model


@pytest.mark.parametrize("memory", [(4,), (3, 2), (2, 1, 2)])
@pytest.mark.parametrize("zeros", [0.7, 1])
def test_the_grid_gives_the_mean_that_enumeration_gives(memory, zeros, monkeypatch):
    sizes = (2,) * len(memory)
    model = random_model(4, 2, sizes, sizes, discount=0.7, zeros=0.5)
    controller = random_controller(model, 3, memory, zeros=zeros)
    answers = iter([False, True])
    monkeypatch.setattr(grid, "suits", lambda *_: next(answers))

    value = planners.evaluate(model, controller)

    assert value == pytest.approx(np.dot(*enumerate_returns(model, controller, 3)))
    assert next(answers, "used up") == "used up"


@pytest.mark.slow
def test_large_memories_that_occur_together_take_the_grid(monkeypatch):
    model = random_model(0, actions=(2, 2))
    controller = random_controller(model, 4, 50)
    listed = planners.evaluate(model, controller, risk=1e-300)
    mean_return = grid.mean_return
    calls = []
    monkeypatch.setattr(grid, "mean_return", lambda *given: calls.append(1) or mean_return(*given))

    assert planners.evaluate(model, controller) == pytest.approx(listed)
    assert calls == [1]
