"""What the tests of the sampled search's kernels share."""

import numpy as np

from decpomdp_envs.accessors import network_of
from planners.factored.problem import SampledProblem
from planners.factored.timing import Timing

NEVER = np.zeros(1, np.int64)  # a `stop` flag


def problem_of(model, horizon):
    return SampledProblem(network_of(model), Timing(horizon, None, horizon, model.discount))


def agent_values(problem, batch, agent, t):
    """Each episode's observation, memory, action and next memory at decision `t`."""
    values = batch.values.reshape(-1, problem.width, batch.values.shape[1])
    agents = problem.network.num_agents
    observation, memory, action = problem.network.num_states + agent + agents * np.arange(3)
    return values[t, observation], values[t, memory], values[t, action], values[t + 1, memory]
