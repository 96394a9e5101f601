"""Three teams whose agents meet only through a count, a price or not at all."""

import math

import numpy as np

import decpomdp_envs as dp
from decpomdp_envs.benchmarks import dectiger
from decpomdp_envs.benchmarks.k_out_of_n import add_component, three_state

CHARGERS_HORIZON = 48
BUDGET_HORIZON = 20
BUDGET_LIMIT = 8000  # on the spending of 200 components
FULL = 5  # the highest level of a battery


def chargers(robots: int = 12, chargers: int = 3) -> dp.FactoredDecPOMDP:
    """Robots work until they go to charge. If too many go, some come back as they went."""

    def next_level(action: str, level: int, going: int) -> int | dict[int, float]:
        if action == "work":
            return {level - 1: 0.7, level: 0.3} if level else 0
        if going <= chargers or level == FULL:
            return FULL
        return {FULL: chargers / going, level: 1 - chargers / going}

    builder = dp.FactoredBuilder()
    for index in range(robots):
        robot, battery = f"robot{index}", f"battery{index}"
        builder.state(battery, FULL + 1, start=dict.fromkeys((3, 4, 5), 1 / 3))
        builder.agent(robot, actions=["work", "charge"], observations=FULL + 1)
        builder.transition(battery, [robot, battery, "going"], next_level)
        builder.first_observation(robot, [battery], int)
        builder.observation(robot, [f"{battery}'"], int)
        builder.reward([robot, battery], lambda action, level: action == "work" if level else -3)
    builder.count("going", [f"robot{index}" for index in range(robots)], "charge")
    builder.metric("overload", ["going"], lambda going: going > chargers)
    return builder.build()


def rota(robots: int = 12, chargers: int = 3) -> dp.Controller:
    """The robots of `chargers` take turns, and one whose turn it is goes if below level 4."""
    period = math.ceil(robots / chargers)
    tables = np.zeros((robots, period, FULL + 2, 1, 2, 1))
    for robot, stage, level in np.ndindex(tables.shape[:3]):
        goes = stage == robot % period and level < 4
        tables[robot, stage, level, 0, int(goes), 0] = 1
    return dp.Controller(list(tables), loop_to=0)


def budget(components: int = 200) -> dp.FactoredDecPOMDP:
    """Unlike components that cost only while they are failed. Upkeep is the metric `spending`."""
    builder = dp.FactoredBuilder(discount=0.95)
    for index in range(components):
        accuracy = 0.75 + 0.05 * (index % 5)
        damage, failure = 0.02 + 0.01 * (index % 13), 0.05 + 0.02 * (index % 7)
        component = three_state(damage, failure, 1, accuracy, accuracy)
        crew, condition = add_component(builder, index, component)
        rewards = {"good": 0, "damaged": 0, "failed": -20 - 5 * (index % 11)}
        prices = {"wait": 0, "inspect": 2, "replace": 30 + 10 * (index % 3)}
        builder.reward([condition], rewards.__getitem__)
        builder.metric("spending", [crew], prices.__getitem__)
    return builder.build()


def tiger_pairs(pairs: int = 50) -> dp.FactoredDecPOMDP:
    """Pairs of agents that each play a Dec-Tiger of their own."""
    builder = dp.FactoredBuilder()
    for index in range(pairs):
        tiger, pair = f"tiger{index}", [f"first{index}", f"second{index}"]
        builder.state(tiger, dectiger.STATES, start=dict.fromkeys(dectiger.STATES, 0.5))
        builder.transition(tiger, [tiger, *pair], _next_tiger)
        builder.reward([tiger, *pair], _tiger_reward)
        for agent in pair:
            builder.agent(agent, actions=dectiger.ACTIONS, observations=dectiger.OBSERVATIONS)
            builder.observation(agent, [f"{tiger}'", *pair], _hearing)
    return builder.build()


def _next_tiger(tiger: str, *actions: str) -> str | dict[str, float]:
    return tiger if set(actions) == {"listen"} else dict.fromkeys(dectiger.STATES, 0.5)


def _hearing(tiger: str, *actions: str) -> dict[str, float]:
    right = 0.85 if set(actions) == {"listen"} else 0.5
    left = right if tiger == "tiger-left" else 1 - right
    return {"hear-left": left, "hear-right": 1 - left}


def _tiger_reward(tiger: str, *actions: str) -> float:
    listening, attacked = actions.count("listen"), actions.count(tiger.replace("tiger", "open"))
    return (-100 / attacked if attacked else 10 * (2 - listening)) - listening
