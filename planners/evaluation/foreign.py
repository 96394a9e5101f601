"""Estimating a policy's return in an environment that is not a view of its model."""

import dataclasses
import math
from typing import Any

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy, InputError
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.errors import ControllerError, checked_discount, checked_horizon, whole_number
from decpomdp_envs.foreign.reading import read
from planners.evaluation.episodes import decisions_played, numbered
from planners.evaluation.estimate import Estimate, Tally


def simulate_foreign(
    env: Any,
    policy: Any,
    episodes: int,
    seed: int,
    horizon: object,
    discount: object,
    team_reward: str,
) -> Estimate:
    """The arguments are those of `simulate`. An episode ends at `horizon` at the latest."""
    foreign, factor = read(env, team_reward), checked_discount(discount)
    seed = whole_number(seed, "the seed", minimum=0)
    if isinstance(policy, Controller | ControllerPolicy):
        controller = policy if isinstance(policy, Controller) else policy.controller
        policy = ControllerPolicy(controller, seed, env=env)
        if horizon is None and controller.loop_to is None:
            horizon = controller.stages
    length = checked_horizon(math.inf if horizon is None else horizon, factor, ends=True)
    is_ours, present = isinstance(policy, ControllerPolicy), 0
    tally = Tally(stages=decisions_played(factor, length))
    if is_ours:
        stage_at(policy.controller, int(min(length, 2**62)) - 1)
    elif not callable(policy):
        raise InputError(
            f"the policy must be a function or a Controller; got a {type(policy).__name__}"
        )
    takes_infos = is_ours or getattr(policy, "takes_infos", False) is True
    with foreign.seeded(seed):
        for _ in range(episodes):
            answer, total, paid = foreign.reset(), 0.0, []
            if hasattr(policy, "reset"):
                policy.reset()
            for decision in numbered(decisions_played(factor, length)):
                present += len(foreign.present)
                answer = foreign.step(policy(*answer[: 1 + takes_infos]))
                total += factor**decision * answer.reward
                paid.append([answer.reward])
                if answer.terminated or answer.truncated:
                    break
            tally.add(np.array([[total]]), np.zeros(1))
            tally.add_stages(paid)
    unseen = policy.unseen_observations if is_ours else 0
    if is_ours and unseen >= present:
        raise ControllerError(
            "the controller knows none of this environment's observations; plan on "
            "DecPOMDP.from_env of it, with the same wrappers"
        )
    return dataclasses.replace(tally.estimate(), unseen_observations=unseen)
