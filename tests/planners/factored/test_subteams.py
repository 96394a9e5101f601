"""A sub-team's search may be too large, and any other error in it is a fault."""

import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.accessors import network_of
from planners.factored import subteams
from planners.factored.problem import SampledProblem
from planners.factored.timing import Timing
from tests.tasks import racers


def test_only_a_search_that_is_too_large_is_passed_over(monkeypatch):
    def plan_with(error):
        def fail(*_):
            raise error("from the search")

        monkeypatch.setattr(subteams, "_annealed_on_tables", fail)
        team = subteams.SubTeam([network_of(racers(2))], [1, 1])
        rng = np.random.default_rng(0)
        problem = SampledProblem(team.networks[0], Timing(2, None, 2, 1.0))
        return subteams.plan_subteam(np.zeros(1, int), team, problem, 1e9, rng)

    assert plan_with(dp.TooLargeError) is None
    with pytest.raises(dp.InputError, match="from the search"):
        plan_with(dp.InputError)
