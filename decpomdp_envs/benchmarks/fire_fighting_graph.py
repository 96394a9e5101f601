"""Fire fighting along a row of houses (Oliehoek, Spaan, Whiteson and Vlassis, 2008)."""

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.benchmarks.fire_fighting import FLAMES, next_level
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP


def fire_fighting_graph(agents: int) -> FactoredDecPOMDP:
    """Crew `i` stands between houses `i` and `i + 1`, and goes to one of them."""
    limits.require_factored_agents(agents)
    builder = FactoredBuilder()
    for house in range(agents + 1):
        fire = f"fire{house}"
        builder.state(fire, values=3, start=dict.fromkeys(range(3), 1 / 3))
        sides = {"right": house - 1, "left": house}  # what each crew does to come here
        crews = {side: f"crew{crew}" for side, crew in sides.items() if 0 <= crew < agents}
        next_door = [f"fire{other}" for other in (house - 1, house + 1) if 0 <= other <= agents]
        rule = _inner_house if len(crews) == 2 else _first_house if house == 0 else _last_house
        builder.transition(fire, [fire, *next_door, *crews.values()], rule)
        builder.reward([f"{fire}'"], lambda level: -level)
    for index in range(agents):
        crew = f"crew{index}"
        builder.agent(crew, actions=["left", "right"], observations=["flames", "calm"])
        builder.observation(crew, [crew, f"fire{index}'", f"fire{index + 1}'"], _observation)
    return builder.build()


def _inner_house(
    level: int, before: int, after: int, left_crew: str, right_crew: str
) -> dict[int, float]:
    return _burn(level, before or after, (left_crew == "right") + (right_crew == "left"))


def _first_house(level: int, after: int, crew: str) -> dict[int, float]:
    return _burn(level, after, crew == "left")


def _last_house(level: int, before: int, crew: str) -> dict[int, float]:
    return _burn(level, before, crew == "right")


def _burn(level: int, next_door: int, fighters: int) -> dict[int, float]:
    return chances(next_level(level, next_door > 0, fighters, levels=3))


def _observation(action: str, left: int, right: int) -> dict[str, float]:
    return chances(either(FLAMES[left if action == "left" else right], "flames", "calm"))
