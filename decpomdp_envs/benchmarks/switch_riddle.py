"""The switch riddle (Foerster and others, 2016), with the rules of JaxMARL."""

from typing import NamedTuple

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

ACTIONS = ("wait", "toggle", "tell")
BULB = ("off", "on")


class Day(NamedTuple):
    """Who is in the room, the bulb, and who has been in, today included."""

    visitor: int
    bulb: int
    been: tuple[int, ...]

    def __str__(self) -> str:
        return f"in{self.visitor}_{BULB[self.bulb]}_{''.join(map(str, self.been))}"


def switch_riddle(agents: int) -> DecPOMDP:
    """Telling ends the game. It pays 1 if all have been in the room, and -1 if not."""
    limits.require_agents(agents)
    limits.require_entries(agents**2 * 6**agents // 2, at_least=True)
    team = range(agents)

    def days(bulb: int, been: tuple[int, ...]) -> list[Day]:
        return [Day(k, bulb, (*been[:k], 1, *been[k + 1 :])) for k in team]

    def observations(day: Day) -> tuple[str, ...]:
        return tuple(BULB[day.bulb] if agent == day.visitor else "outside" for agent in team)

    def step(state: Day | str, actions: tuple[str, ...]) -> Outcomes:
        if not isinstance(state, Day):
            yield 1, state, ("outside",) * agents, 0
        elif actions[state.visitor] == "tell":
            yield 1, "end", ("outside",) * agents, 1 if all(state.been) else -1
        else:
            for day in days(state.bulb ^ (actions[state.visitor] == "toggle"), state.been):
                yield 1 / agents, day, observations(day), 0

    return DecPOMDP.from_rules(
        dict.fromkeys(days(0, (0,) * agents), 1 / agents),
        step,
        actions=[ACTIONS] * agents,
        observations=[("outside", *BULB)] * agents,
        first_observations=lambda day: {observations(day): 1},
    )
