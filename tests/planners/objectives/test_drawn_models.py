"""A model that draws one of several at the start earns the mean of their values."""

import numpy as np
import pytest

import planners
from decpomdp_envs.accessors import has_first_observations, network_of
from decpomdp_envs.model.factored.network import require_structure, validated
from planners.objectives.drawn_models import drawn_at_first
from tests.independent import random_parts
from tests.support import random_controller


@pytest.mark.parametrize("as_tables", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_value_is_the_mean_over_models_of_any_structure(seed, as_tables):
    drawable = (random_parts(100 * seed + k, teams=(1, 1), masks=False) for k in range(100))
    first = next(drawable)
    observes_at_first = has_first_observations(first)
    models = [first, next(m for m in drawable if has_first_observations(m) == observes_at_first)]
    controller = random_controller(models[0], 3, seed=seed)
    chances = np.array([0.3, 0.7])

    drawn = drawn_at_first(models, chances, as_tables)

    expected = chances @ [planners.evaluate(model, controller) for model in models]
    if as_tables:
        assert planners.evaluate(drawn, controller) == pytest.approx(expected)
    else:
        require_structure(network_of(drawn))
        validated(network_of(drawn))
        found = planners.simulate(drawn, controller, episodes=40_000)
        assert found.mean == pytest.approx(expected, abs=4 * found.stderr)
