"""An agent's listing as a graph in rows: a box is an action, and an arrow is what was observed."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from decpomdp_envs.text import agents_title, percent, printable
from planners.inspecting.folding import Fold, folds, stages_text
from planners.inspecting.listing import Line, Listing, alike


class GraphNode(NamedTuple):
    """A node of the graph: at this stage the agent takes this action and moves to this memory."""

    stage: int
    action: int
    next_memory: int


Arrows = dict[GraphNode, str]  # to each target, with its label


@dataclasses.dataclass
class GraphBox:
    """An action. Without one it is the start, or a jump to the box numbered `jump`."""

    text: str
    action: int | None = None
    number: int | None = None  # set where a jump leads here
    frequency: float | None = None
    jump: int | None = None
    arrows: dict[int, str] = dataclasses.field(default_factory=dict)  # by place in the next row

    def lines(self) -> list[str]:
        """The text to show."""
        name = self.text if self.number is None else f"({self.number}) {self.text}"
        return [name] if self.frequency is None else [name, percent(self.frequency)]


class Row(NamedTuple):
    """The boxes of one stage. `rounds` is above 1 in a run of rows that is repeated."""

    label: str
    boxes: list[GraphBox]
    rounds: int = 1


class Graph(NamedTuple):
    """The graph of one agent, or of several that behave alike."""

    title: str
    rows: list[Row]


def graphs(listings: list[Listing], names: Sequence[str] = ()) -> list[Graph]:
    """One graph for each distinct behaviour in the team."""
    groups: dict[Hashable, tuple[list[Row], list[int]]] = {}
    for agents, listing in alike(listings):
        nodes = _GraphNodes(listing)
        rows = _staged_rows(nodes) if listing.loop_to is None else _looping_rows(nodes)
        look = repr([(row.label, [(box.lines(), box.arrows) for box in row.boxes]) for row in rows])
        groups.setdefault(look, (rows, []))[1].extend(agents)
    return [Graph(agents_title(sorted(agents), 3, names), rows) for rows, agents in groups.values()]


class _GraphNodes:
    """The choices that an agent can make, with the arrows between them."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self._start = len(listing.observations) - 1  # the number of the observation `start`
        self.frequency: dict[GraphNode, float] = defaultdict(float)
        self._lines: dict[tuple[int, int], list[Line]] = defaultdict(list)
        for stage, lines in enumerate(listing.stages):
            for line in lines:
                self._lines[stage, line.memory].append(line)
                self.frequency[GraphNode(stage, line.action, line.next_memory)] += line.frequency

    def first(self, equal: dict[GraphNode, GraphNode]) -> Arrows:
        """The arrows from the start. Without a model, the agent first observes `start`."""
        lines = self._lines[0, 0]
        at_start = [line for line in lines if line.observation == self._start]
        return self._arrows(0, at_start or lines, equal)

    def after(self, node: GraphNode, equal: dict[GraphNode, GraphNode]) -> Arrows:
        """The arrows from a node, with each target replaced as `equal` says."""
        stage = self.listing.following(node.stage)
        if stage is None:
            return {}
        lines = [
            line for line in self._lines[stage, node.next_memory] if line.observation != self._start
        ]
        return self._arrows(stage, lines, equal)

    def box(self, node: GraphNode, frequency: float) -> GraphBox:
        """The box of a node, as yet without arrows."""
        name = printable(self.listing.actions[node.action])
        return GraphBox(
            name, node.action, frequency=frequency if self.listing.has_frequencies else None
        )

    def _arrows(self, stage: int, lines: list[Line], equal: dict[GraphNode, GraphNode]) -> Arrows:
        chances: dict[GraphNode, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for line in lines:
            node = GraphNode(stage, line.action, line.next_memory)
            chances[equal.get(node, node)][line.observation] += line.probability
        return {node: self._label(by_observation) for node, by_observation in chances.items()}

    def _label(self, chances: dict[int, float]) -> str:
        """The observations that lead along an arrow, with their probabilities if below 1."""
        odds = {
            observation: "" if chance > 1 - 1e-9 else f" (p={chance:.3g})"
            for observation, chance in chances.items()
        }
        if self._start in odds:
            return odds[self._start].strip()
        if len(odds) == self._start and len(set(odds.values())) == 1:
            return f"anything{odds[0]}"
        names = self.listing.observations
        return "\n".join(printable(names[observation]) + odds[observation] for observation in odds)


def _by_place(arrows: Arrows, places: dict[GraphNode, int]) -> dict[int, str]:
    """The arrows by their targets' places in the next row. A new target is added to `places`."""
    return {places.setdefault(target, len(places)): text for target, text in arrows.items()}


def _start_row(arrows: Arrows) -> Row:
    return Row("", [GraphBox("start", arrows=dict(enumerate(arrows.values())))])


def _staged_rows(nodes: _GraphNodes) -> list[Row]:
    """A row for each stage, with each repeated run shown once."""
    layers = [list(nodes.first({}))]  # for each stage, its nodes
    arrows = []  # for each stage, the arrows from each of its nodes
    looks = []  # for each stage, a text that is equal for stages that would be drawn alike
    for _ in nodes.listing.stages:
        places: dict[GraphNode, int] = {}
        arrows.append([_by_place(nodes.after(node, {}), places) for node in layers[-1]])
        looks.append(repr(([node.action for node in layers[-1]], arrows[-1])))
        layers.append(list(places))
    plain = [Fold(stage, 1, 1) for stage in range(len(looks))]
    rows = [_start_row(nodes.first({}))]
    numbered = 0
    for fold in folds(looks) if nodes.listing.has_frequencies else plain:
        for offset in range(fold.period):
            stages = fold.stages(offset)
            boxes = []
            for place, node in enumerate(layers[stages[0]]):
                total = sum(nodes.frequency[layers[stage][place]] for stage in stages)
                boxes.append(nodes.box(node, total / fold.rounds))
                boxes[-1].arrows = arrows[stages[0]][place]
            noun = "stage" if fold.rounds == 1 else "stages"
            rows.append(Row(f"{noun} {stages_text(stages)}", boxes, fold.rounds))
        if fold.rounds > 1:
            jumps = []
            for place, box in enumerate(rows[-fold.period].boxes):
                numbered += 1
                box.number = numbered
                leaving = {place: f"after round {fold.rounds}"}
                jumps.append(GraphBox(f"back to ({numbered})", jump=numbered, arrows=leaving))
            rows.append(Row(f"{fold.rounds} rounds", jumps, fold.rounds))
    return rows


def _looping_rows(nodes: _GraphNodes) -> list[Row]:
    """Rows by distance from the start. An arrow to an earlier box ends in a jump."""
    equal = _equal_nodes(nodes)
    frequency: dict[GraphNode, float] = defaultdict(float)
    for node, kept in equal.items():
        frequency[kept] += nodes.frequency[node]
    start = GraphBox("start")
    rows = [Row("", [start])]
    placed: dict[GraphNode, GraphBox] = {}
    numbered = 0
    frontier = [(start, nodes.first(equal))]
    while frontier:
        places: dict[GraphNode, int] = {}
        for box, arrows in frontier:
            box.arrows = _by_place(arrows, places)
        boxes = []
        frontier = []
        for node in places:
            if node in placed:
                if placed[node].number is None:
                    numbered += 1
                    placed[node].number = numbered
                boxes.append(GraphBox(f"back to ({placed[node].number})", jump=placed[node].number))
            else:
                placed[node] = nodes.box(node, frequency[node])
                boxes.append(placed[node])
                frontier.append((placed[node], nodes.after(node, equal)))
        rows.append(Row("", boxes))
    return rows


def _equal_nodes(nodes: _GraphNodes) -> dict[GraphNode, GraphNode]:
    """For each node, the first of any stage that has the same action and the same future.

    All nodes begin in one class. Classes are split by their actions and by the classes that their
    arrows lead to, until a pass splits none.
    """
    all_nodes = list(nodes.frequency)
    if not nodes.listing.has_frequencies:
        return {node: node for node in all_nodes}
    equal = dict.fromkeys(all_nodes, all_nodes[0])
    while True:
        firsts: dict[Hashable, GraphNode] = {}
        refined = {}
        for node in all_nodes:
            future = frozenset(nodes.after(node, equal).items())
            refined[node] = firsts.setdefault((equal[node], node.action, future), node)
        if refined == equal:
            return equal
        equal = refined
