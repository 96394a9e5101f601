"""The recycling robots (Amato, Bernstein and Zilberstein, 2007)."""

from decpomdp_envs.benchmarks.chance import Draw, Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

# Quirk: the published file swaps the first and last names, and controllers depend on them.
ACTIONS = RECHARGE, SMALL_CAN, BIG_CAN = ("searchbig", "searchlittle", "waitandrecharge")
STATES = ("high-high", "high-low", "low-high", "low-low")
DRAINS = {SMALL_CAN: 0.3, BIG_CAN: 0.5}
RUNS_FLAT = {SMALL_CAN: 0.2, BIG_CAN: 0.3}


def recycling() -> DecPOMDP:
    """Two robots collect cans on batteries that may run flat."""
    return DecPOMDP.from_rules(
        {"high-high": 1.0}, _step, actions=[ACTIONS] * 2, states=STATES, observations=[2, 2]
    )


def _step(state: str, actions: tuple[str, ...]) -> Outcomes:
    results = list(together(map(_battery, state.split("-"), actions)))
    earned = 5 if actions == (BIG_CAN, BIG_CAN) else 2 * actions.count(SMALL_CAN)
    # Quirk: the mean is paid, whatever happens.
    mean = sum(
        chance * (-10 * batteries.count("flat") if "flat" in batteries else earned)
        for chance, batteries in results
    )
    for chance, batteries in results:
        low = tuple(int(battery == "low") for battery in batteries)  # a flat one is recharged
        yield chance, STATES[2 * low[0] + low[1]], low, round(mean, 12)


def _battery(level: str, action: str) -> Draw[str]:
    if action == RECHARGE:
        return [(1.0, "high")]
    if level == "high":
        return either(DRAINS[action], "low", "high")
    return either(RUNS_FLAT[action], "flat", "low")
