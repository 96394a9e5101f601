"""Cooperative box pushing (Seuken and Zilberstein, 2007)."""

import itertools
from typing import NamedTuple

from decpomdp_envs.benchmarks.chance import Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

GOALS = ("leftBoxAtGoal", "rightBoxAtGoal", "bothSmallAtGoal", "largeBoxAtGoal")
ACTIONS = ("turnLeft", "turnRight", "moveForward", "stay")
OBSERVATIONS = ("emptyField", "wall", "otherAgent", "smallBox", "largeBox")
HEADINGS = "NESW"
TURNS = {"turnLeft": -1, "turnRight": 1}
COLUMNS = range(1, 5)


class Agent(NamedTuple):
    """An agent's column, from 1 to 4, and the way it faces."""

    column: int
    heading: str

    @property
    def column_ahead(self) -> int:
        return self.column + {"E": 1, "W": -1}.get(self.heading, 0)


class Formation(NamedTuple):
    """A state in which no box has been delivered."""

    left: Agent
    right: Agent

    def __str__(self) -> str:
        return "s" + "".join(f"{agent.column}{agent.heading}" for agent in self)


START = Formation(Agent(1, "E"), Agent(4, "W"))


def box_pushing() -> DecPOMDP:
    """Two agents push small boxes alone, or a large one together."""
    agents = list(itertools.starmap(Agent, itertools.product(COLUMNS, HEADINGS)))
    formations = [
        Formation(left, right) for left in agents for right in agents if left.column < right.column
    ]
    return DecPOMDP.from_rules(
        {START: 1.0},
        _step,
        actions=[ACTIONS] * 2,
        states=[*GOALS, *formations],
        observations=[OBSERVATIONS] * 2,
    )


def _step(state: Formation | str, actions: tuple[str, ...]) -> Outcomes:
    if isinstance(state, str):
        yield 1.0, START, _observations(START), 0
        return
    pushed = [
        ahead
        for ahead, action in zip(_observations(state), actions, strict=True)
        if action == "moveForward"
    ]
    if pushed == ["largeBox"] * 2:
        yield 0.81, "largeBoxAtGoal", _observations("largeBoxAtGoal"), 99.8
        yield 0.19, state, _observations(state), 99.8
        return
    contested = pushed == ["emptyField"] * 2 and state.left.column_ahead == state.right.column_ahead
    bumps = 2 if contested else sum(ahead not in ("emptyField", "smallBox") for ahead in pushed)
    reward = 10 * pushed.count("smallBox") - 5 * bumps - 0.2
    for chance, done in together(either(0.9, action, "stay") for action in actions):
        after = state if contested and done == actions else _after(state, done)
        if contested and str(after) == "s3E4W":
            after = Formation(
                Agent(3, "E"), Agent(4, "S")
            )  # Quirk: the right agent also turns south.
        yield chance, after, _observations(after), reward


def _after(state: Formation, done: tuple[str, ...]) -> Formation | str:
    """The state after the actions that succeeded."""
    moved = []
    delivers = []
    for agent, ahead, action in zip(state, _observations(state), done, strict=True):
        heading = HEADINGS[(HEADINGS.index(agent.heading) + TURNS.get(action, 0)) % 4]
        walks = (action, ahead) == ("moveForward", "emptyField")
        moved.append(Agent(agent.column_ahead if walks else agent.column, heading))
        delivers.append((action, ahead) == ("moveForward", "smallBox"))
    if not any(delivers):
        return Formation(*moved)
    if all(delivers):
        return "bothSmallAtGoal"
    return "leftBoxAtGoal" if delivers[0] else "rightBoxAtGoal"


def _observations(state: Formation | str) -> tuple[str, str]:
    if isinstance(state, str):
        return "emptyField", "emptyField"
    return _ahead(state.left, state.right), _ahead(state.right, state.left)


def _ahead(agent: Agent, other: Agent) -> str:
    if agent.heading == "N":
        return "largeBox" if agent.column in (2, 3) else "smallBox"
    if agent.heading == "S" or agent.column_ahead not in COLUMNS:
        return "wall"
    return "otherAgent" if agent.column_ahead == other.column else "emptyField"
