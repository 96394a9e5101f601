import math

import pytest

import decpomdp_envs as dp
from planners.objectives.expected_return import SampledReturn
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task


@pytest.mark.parametrize(("discount", "is_cut"), [(0.5, False), (0.99999, True)])
def test_a_value_from_episodes_that_were_cut_short_is_marked(discount, is_cut):
    builder = dp.FactoredBuilder(discount)
    builder.state("lamp", 2, 0)
    builder.agent("keeper", 2, 1)
    builder.observation("keeper", [], lambda: 0)
    builder.transition("lamp", ["keeper"], lambda action: action)
    builder.reward(["keeper"], lambda action: 1.0)
    model = builder.build()
    task = Task(model, math.inf)
    monitor = Monitor(SampledReturn(task, time_limit=0.1))
    monitor.offer(dp.Controller.from_rule(model, lambda *_: 0))

    result = monitor.result("finished")

    assert result.value == pytest.approx(1 / (1 - discount), rel=1e-3)
    assert result.extrapolated == ("extrapolated=True" in repr(result)) == is_cut
