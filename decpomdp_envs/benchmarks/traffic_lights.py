"""Four junctions, from the 2014 International Probabilistic Planning Competition (Sanner)."""

import itertools

from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP

ROADS = (("east", 0), ("east", 1), ("south", 0), ("south", 1))
CELLS = ("empty", "car")
PHASES = ("red-before-south", "south", "red-before-east", "east")  # green is named by its road
QUEUES = ("none", "south", "east", "both")  # which stop lines hold a car

# For each of the ROADS, the rate at which cars arrive, and the cells that hold one at first.
INSTANCES = {
    1: (
        (0.13438505, "X...X."),
        (0.100880116, "XX...."),
        (0.19248374, "..X..."),
        (0.18894082, "XX.XX."),
    ),
    2: (
        (0.105058745, "X.X..X"),
        (0.114142574, ".....X"),
        (0.22079825, "X..XX."),
        (0.1660459, ".X...."),
    ),
    3: (
        (0.1913521, ".X.X....X"),
        (0.14748725, "..X.XXX.X"),
        (0.11706926, "X.X.....X"),
        (0.122813754, "X..X..XXX"),
    ),
    4: (
        (0.15962164, "........X"),
        (0.15622777, "........X"),
        (0.1372685, ".XX.X..XX"),
        (0.10907765, ".X..X...."),
    ),
    5: (
        (0.15143825, "......X...X."),
        (0.10766804, "...X........"),
        (0.17165807, ".....X...XX."),
        (0.14547448, "...X...X...X"),
    ),
    6: (
        (0.24078137, "X....X.X.XXX"),
        (0.18158966, "..X.....X..X"),
        (0.24269047, "X.XXXXX....X"),
        (0.26604182, "X.X.X...XXX."),
    ),
    7: (
        (0.11830305, "X.....XX...X..."),
        (0.19583786, "X....X.X....X.."),
        (0.10209951, "X.XX.X..X...X.."),
        (0.12354758, ".X.X.X..X......"),
    ),
    8: (
        (0.285496, "XX....XX..X.X.."),
        (0.14650966, "..X..X...X.X.XX"),
        (0.18262997, "X.X.....X....X."),
        (0.13996756, ".X..XX........."),
    ),
    9: (
        (0.17717639, ".....XX....X...X.."),
        (0.15793398, "...X.X......X.X.X."),
        (0.110566266, "..X.X...XX.....X.."),
        (0.13501327, "XX...X....X...X..."),
    ),
    10: (
        (0.24871045, "X...X......XXX...."),
        (0.110957734, "..X..X....X..X...X"),
        (0.18340473, ".........X....X..."),
        (0.22813624, "...X.....X..X.X.X."),
    ),
}


def traffic_lights(instance: int) -> FactoredDecPOMDP:
    """Two roads east cross two roads south. Each car directly behind another costs 1."""
    builder = FactoredBuilder()
    stretch = len(INSTANCES[instance][0][1]) // 3
    for (heading, road), (rate, cars) in zip(ROADS, INSTANCES[instance], strict=True):
        _add_road(builder, heading, road, rate, cars)
    for row, column in itertools.product(range(2), repeat=2):
        junction = f"junction{row}{column}"
        light = f"light{row}{column}"
        east = f"east{row}-{(column + 1) * stretch - 1}'"
        south = f"south{column}-{(row + 1) * stretch - 1}'"
        builder.state(light, PHASES, start=PHASES[0])
        builder.agent(junction, actions=["hold", "advance"], observations=QUEUES)
        builder.transition(light, [junction, light], _next_phase)
        builder.observation(junction, [east, south], _queues)
    return builder.build()


def _add_road(builder: FactoredBuilder, heading: str, road: int, rate: float, cars: str) -> None:
    cells = [f"{heading}{road}-{index}" for index in range(len(cars))]
    lights = [f"light{road}{k}" if heading == "east" else f"light{k}{road}" for k in range(2)]
    light_before = {(k + 1) * len(cars) // 3: light for k, light in enumerate(lights)}

    def first(cell: str, ahead: str) -> str | dict[str, float]:
        return ahead if cell == "car" else chances(either(rate, "car", "empty"))

    def inner(behind: str, cell: str, ahead: str = "empty") -> str:
        """A car stays if the cell ahead holds one, and the last cell has nothing ahead."""
        return ahead if cell == "car" else behind

    def before_light(behind: str, cell: str, ahead: str, phase: str) -> str:
        return inner(behind, cell, ahead if phase == heading else "car")

    def after_light(behind: str, cell: str, ahead: str, phase: str) -> str:
        return inner(behind if phase == heading else "empty", cell, ahead)

    for index, cell in enumerate(cells):
        around = cells[max(index - 1, 0) : index + 2]
        builder.state(cell, CELLS, start="car" if cars[index] == "X" else "empty")
        if index == 0:
            builder.transition(cell, around, first)
        elif index + 1 in light_before:
            builder.transition(cell, [*around, light_before[index + 1]], before_light)
        elif index in light_before:
            builder.transition(cell, [*around, light_before[index]], after_light)
        else:
            builder.transition(cell, around, inner)
    for pair in itertools.pairwise(cells):
        builder.reward(pair, lambda cell, ahead: -(cell == ahead == "car"))


def _next_phase(action: str, phase: str) -> str:
    if action == "hold" and phase in ("south", "east"):
        return phase
    return PHASES[(PHASES.index(phase) + 1) % len(PHASES)]


def _queues(east: str, south: str) -> str:
    return QUEUES[2 * (east == "car") + (south == "car")]
