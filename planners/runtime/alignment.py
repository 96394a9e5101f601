"""Giving controllers the same stages, so that their rules can be mixed."""

import math
from collections.abc import Sequence

from decpomdp_envs import Controller, limits
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped


def unrolled(controller: Controller, stages: int) -> list[AgentRules]:
    """Each agent's rules for the first `stages` decisions, with a stage for each."""
    order = [stage_at(controller, decision) for decision in range(stages)]
    return mapped(lambda rules: rules.restaged(order), rules_of(controller))


def aligned(
    controllers: Sequence[Controller],
    horizon: int | float,
    *,
    least_prefix: int = 0,
    longest_lap: float = math.inf,
) -> tuple[list[list[AgentRules]], int | None]:
    """Each controller's rules over stages that suit them all, and the stage that those loop to.

    If a common lap would exceed `longest_lap`, the longest of theirs is used, which changes the
    behaviour of the others.
    """
    stages = int(min(horizon, 2**62))
    loop_to = None
    if horizon == math.inf:
        starts = [stage_at(controller, controller.stages) for controller in controllers]
        laps = [
            controller.stages - start for controller, start in zip(controllers, starts, strict=True)
        ]
        loop_to = max(*starts, least_prefix)
        stages = loop_to + (math.lcm(*laps) if math.lcm(*laps) <= longest_lap else max(laps))
    distinct = {id(rules): rules for controller in controllers for rules in rules_of(controller)}
    a_stage = sum(rules.action.size / rules.stages for rules in distinct.values())
    limits.require_memory(
        100 * stages * a_stage, f"a team with {stages:,} stages", "use a shorter horizon"
    )
    return [unrolled(controller, stages) for controller in controllers], loop_to
