import numpy as np
import pytest

import decpomdp_envs as dp
from planners.experiments.speed.dense_baseline import DenseBaseline
from tests.planners.tabular.rscpi.oracle import Oracle
from tests.support import random_controller, random_model


def test_the_yardstick_does_the_whole_algorithm():
    model = random_model(3, reward_axes=2)
    tables = [np.array(table) for table in random_controller(model, 4).tables]
    oracle = Oracle(model, tables)

    DenseBaseline(model).iterate(tables, 0.7, 0.4)

    oracle.iterate(0.7, 0.4)
    assert Oracle(model, tables).value() == pytest.approx(oracle.value())


def test_it_is_for_two_agents():
    with pytest.raises(dp.InputError, match="this model has 3"):
        DenseBaseline(dp.load("dectiger-n"))
