"""A supply chain, and three teams whose agents meet through a count, a price or not at all."""

import math

import decpomdp_envs as dp
from decpomdp_envs.benchmarks import dectiger
from decpomdp_envs.benchmarks.k_out_of_n import add_component, three_state

CHARGERS_HORIZON = 48
BUDGET_HORIZON = 20
BUDGET_LIMIT = 8000  # on the spending of 200 components
SUPPLY_HORIZON = 24
DEMAND = {"low": {0: 0.45, 1: 0.4, 2: 0.15}, "high": {1: 0.2, 2: 0.4, 3: 0.4}}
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
        robot = f"robot{index}"
        battery = f"battery{index}"
        builder.state(battery, FULL + 1, start=dict.fromkeys((3, 4, 5), 1 / 3))
        builder.agent(robot, actions=["work", "charge"], observations=FULL + 1)
        builder.transition(battery, [robot, battery, "going"], next_level)
        builder.first_observation(robot, [battery], int)
        builder.observation(robot, [f"{battery}'"], int)
        builder.reward([robot, battery], lambda action, level: action == "work" if level else -3)
    builder.count("going", [f"robot{index}" for index in range(robots)], "charge")
    builder.metric("overload", ["going"], lambda going: going > chargers)
    return builder.build()


def rota(robots: int = 12, places: int = 3) -> dp.Controller:
    """The robots of `chargers` take turns, and one whose turn it is goes if below level 4."""
    period = math.ceil(robots / places)

    def act(robot: int, stage: int, level: int, memory: None) -> str:
        return "charge" if stage == robot % period and level < 4 else "work"

    return dp.Controller.from_rule(chargers(robots, places), act, period=period)


def budget(components: int = 200) -> dp.FactoredDecPOMDP:
    """Unlike components that cost only while they are failed. Upkeep is the metric `spending`."""
    builder = dp.FactoredBuilder(discount=0.95)
    for index in range(components):
        accuracy = 0.75 + 0.05 * (index % 5)
        damage = 0.02 + 0.01 * (index % 13)
        failure = 0.05 + 0.02 * (index % 7)
        component = three_state(damage, failure, 1, accuracy, accuracy)
        crew, condition = add_component(builder, index, component)
        rewards = {"good": 0, "damaged": 0, "failed": -20 - 5 * (index % 11)}
        prices = {"wait": 0, "inspect": 2, "replace": 30 + 10 * (index % 3)}
        builder.reward([condition], rewards.__getitem__)
        builder.metric("spending", [crew], prices.__getitem__)
    return builder.build()


def supply_chain() -> dp.DecPOMDP:
    """A shop and its supplier order 0 to 3 units. Each sees its stock and what it was asked for."""

    def step(state, orders):
        regime, shop, supplier = state
        for demand, chance in DEMAND[regime].items():
            sold = min(demand, shop)
            shipped = min(orders[0], supplier)
            cost = shop - sold + (supplier - shipped) / 2 + 9 * (demand - sold) + orders[1] / 10
            stocks = (min(shop - sold + shipped, 6), min(supplier - shipped + orders[1], 6))
            seen = ((stocks[0], demand), (stocks[1], orders[0]))
            for following in DEMAND:
                yield (
                    chance * (0.9 if following == regime else 0.1),
                    (following, *stocks),
                    seen,
                    -cost,
                )

    start = {(regime, 3, 3): 0.5 for regime in DEMAND}
    return dp.DecPOMDP.from_rules(start, step, actions=[4, 4])


def order_up_to(*levels: int) -> dp.Controller:
    """Each firm of the supply chain orders what its stock lacks of its level."""

    def act(firm, stage, observation, memory):
        stock = 3 if observation == "start" else observation[0]
        return min(max(levels[firm] - stock, 0), 3)

    return dp.Controller.from_rule(supply_chain(), act)


def tiger_pairs(pairs: int = 50) -> dp.FactoredDecPOMDP:
    """Pairs of agents that each play a Dec-Tiger of their own."""
    builder = dp.FactoredBuilder()
    for index in range(pairs):
        tiger = f"tiger{index}"
        pair = [f"first{index}", f"second{index}"]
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
    listening = actions.count("listen")
    attacked = actions.count(tiger.replace("tiger", "open"))
    return (-100 / attacked if attacked else 10 * (2 - listening)) - listening
