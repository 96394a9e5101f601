import numpy as np
import pytest
import scipy.optimize

from planners.tradeoffs.prices import MixtureProgram


def test_the_best_mixture_spends_its_whole_allowance():
    mixture = MixtureProgram(np.array([[0.0, 0.0], [10.0, -4.0]]), np.array([-1.0])).best()

    assert mixture.shares == pytest.approx([0.75, 0.25])
    assert (mixture.value, *mixture.prices) == pytest.approx((2.5, 1, 2.5))


def test_floors_that_no_mixture_reaches_are_unreachable():
    assert (
        MixtureProgram(np.array([[0.0, 0.0], [10.0, -4.0]]), np.array([1e-6])).best().value
        == -np.inf
    )


@pytest.mark.parametrize("seed", range(6))
def test_floors_that_one_controller_meets_are_reached_whatever_the_penalties(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        levels = rng.normal(size=(20, 6))
        levels -= 10.0 ** rng.integers(5, 16, levels.shape) * (rng.random(levels.shape) < 0.2)
        program = MixtureProgram(levels, levels[0, 2:])

        assert program.best().value >= levels[0, :2].min() - 1e-6 * program.scales[0]


def test_a_failing_solver_leaves_the_best_controller_that_keeps_the_floors(monkeypatch):
    failure = scipy.optimize.OptimizeResult(success=False, fun=None)
    monkeypatch.setattr(scipy.optimize, "linprog", lambda *_, **__: failure)

    mixture = MixtureProgram(
        np.array([[0.0, 0.0], [1.0, -1.0], [10.0, -4.0]]), np.array([-1.0])
    ).best()

    assert (mixture.value, *mixture.shares) == pytest.approx((1, 0, 1, 0))
