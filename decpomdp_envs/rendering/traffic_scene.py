"""The picture of the traffic lights: four roads, their cars, and a signal at each stop line."""

import itertools

from decpomdp_envs.benchmarks.traffic_lights import CELLS, PHASES, ROADS
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.rendering.canvas import BLUE, FLOOR, GREEN, RED, Canvas, Picture, Point
from decpomdp_envs.rendering.moment import Moment

_JUNCTIONS = tuple(itertools.product(range(2), repeat=2))
_CELL = 0.5


def fits(model: FactoredDecPOMDP) -> bool:
    """Whether `model` has the variables of some instance."""
    length = 3 * _stretch(len(model.variables))
    cells = [f"{heading}{road}-{index}" for heading, road in ROADS for index in range(length)]
    names = (*cells, *(f"light{row}{column}" for row, column in _JUNCTIONS))
    values = (CELLS,) * len(cells) + (PHASES,) * len(_JUNCTIONS)
    return (model.variables, model.values) == (names, values)


def junctions(moment: Moment) -> Picture:
    """Cars point the way that they drive. The bar at a stop line is green or red."""
    stretch = _stretch(len(moment.state))
    side = 3 * stretch + 2  # a junction takes the room of one cell
    canvas = Canvas(side * _CELL, side * _CELL)

    def place(heading: str, road: int, along: float) -> Point:
        across = (road + 1) * (stretch + 1) - 1
        x, y = (along, across) if heading == "east" else (across, along)
        return (x + 0.5) * _CELL, (y + 0.5) * _CELL

    for (heading, road), along in itertools.product(ROADS, range(side)):
        canvas.box(place(heading, road, along), 0.94 * _CELL, 0.94 * _CELL, FLOOR)
    cells = itertools.product(ROADS, range(3 * stretch))
    for ((heading, road), index), value in zip(cells, moment.state, strict=False):
        if CELLS[value] == "car":
            direction = (1, 0) if heading == "east" else (0, 1)
            centre = place(heading, road, index + index // stretch - 0.08)
            canvas.arrow(centre, direction, 0.36 * _CELL, BLUE)
    for (row, column), phase in zip(_JUNCTIONS, moment.state[-len(_JUNCTIONS) :], strict=True):
        for heading, road, crossed in (("east", row, column), ("south", column, row)):
            centre = place(heading, road, (crossed + 1) * (stretch + 1) - 1.5)
            size = (0.16 * _CELL, 0.8 * _CELL)
            width, height = size if heading == "east" else size[::-1]
            canvas.box(centre, width, height, GREEN if PHASES[phase] == heading else RED)
    return canvas.pixels


def _stretch(variables: int) -> int:
    """The cells between two junctions, in a model with that many variables."""
    return (variables - len(_JUNCTIONS)) // (3 * len(ROADS))
