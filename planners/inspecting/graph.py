"""An agent's listing as a graph in rows: a box is an action, and an arrow is what was observed."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from decpomdp_envs.text import agents_title, percent, printable
from planners.inspecting.folding import Fold, folds
from planners.inspecting.listing import Line, Listing, alike

Node = tuple[int, int, int]  # stage, action and next memory
Arrows = dict[Node, str]  # to each target, with its label


@dataclasses.dataclass
class Box:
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
    boxes: list[Box]
    rounds: int = 1


class Graph(NamedTuple):
    """The graph of one agent, or of several that behave alike."""

    title: str
    rows: list[Row]


def graphs(listings: list[Listing], names: Sequence[str] = ()) -> list[Graph]:
    """One graph for each distinct behaviour in the team."""
    groups: dict[Hashable, tuple[list[Row], list[int]]] = {}
    for agents, listing in alike(listings):
        nodes = _Nodes(listing)
        rows = _staged_rows(nodes) if listing.loop_to is None else _looping_rows(nodes)
        look = repr([(row.label, [(box.lines(), box.arrows) for box in row.boxes]) for row in rows])
        groups.setdefault(look, (rows, []))[1].extend(agents)
    return [Graph(agents_title(sorted(own), 3, names), rows) for rows, own in groups.values()]


class _Nodes:
    """The choices that an agent can make, with the arrows between them."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.frequency: dict[Node, float] = defaultdict(float)
        self._lines: dict[tuple[int, int], list[Line]] = defaultdict(list)
        for stage, lines in enumerate(listing.stages):
            for line in lines:
                self._lines[stage, line.memory].append(line)
                self.frequency[stage, line.action, line.next_memory] += line.frequency

    def first(self, equal: dict[Node, Node]) -> Arrows:
        """The arrows from the start. Without a model, the agent first observes `start`."""
        lines, start = self._lines[0, 0], len(self.listing.observations) - 1
        unseen = [line for line in lines if line.observation == start]
        return self._arrows(0, unseen or lines, equal)

    def after(self, node: Node, equal: dict[Node, Node]) -> Arrows:
        """The arrows from a node, with each target replaced as `equal` says."""
        stage, start = self.listing.following(node[0]), len(self.listing.observations) - 1
        if stage is None:
            return {}
        lines = [line for line in self._lines[stage, node[2]] if line.observation != start]
        return self._arrows(stage, lines, equal)

    def box(self, node: Node, frequency: float) -> Box:
        """The box of a node, as yet without arrows."""
        name = printable(self.listing.actions[node[1]])
        return Box(name, node[1], frequency=frequency if self.listing.has_frequencies else None)

    def _arrows(self, stage: int, lines: list[Line], equal: dict[Node, Node]) -> Arrows:
        chances: dict[Node, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for line in lines:
            node = (stage, line.action, line.next_memory)
            chances[equal.get(node, node)][line.observation] += line.probability
        return {node: self._label(own) for node, own in chances.items()}

    def _label(self, chances: dict[int, float]) -> str:
        names = self.listing.observations
        odds = {y: "" if p > 1 - 1e-9 else f" (p={p:.3g})" for y, p in chances.items()}
        if len(names) - 1 in odds:
            return odds[len(names) - 1].strip()
        if len(odds) == len(names) - 1 and len(set(odds.values())) == 1:
            return f"anything{odds[0]}"
        return "\n".join(printable(names[y]) + odd for y, odd in odds.items())


def _start_row(arrows: Arrows) -> Row:
    return Row("", [Box("start", arrows=dict(enumerate(arrows.values())))])


def _staged_rows(nodes: _Nodes) -> list[Row]:
    """A row for each stage, with each repeated run shown once."""
    layers, arrows = [list(nodes.first({}))], []
    for _ in nodes.listing.stages:
        places: dict[Node, int] = {}
        arrows.append(
            [
                {
                    places.setdefault(to, len(places)): text
                    for to, text in nodes.after(node, {}).items()
                }
                for node in layers[-1]
            ]
        )
        layers.append(list(places))
    looks = [
        repr(([node[1] for node in own], out)) for own, out in zip(layers, arrows, strict=False)
    ]
    plain = [Fold(stage, 1, 1) for stage in range(len(looks))]
    rows, numbered = [_start_row(nodes.first({}))], 0
    for fold in folds(looks) if nodes.listing.has_frequencies else plain:
        for offset in range(fold.period):
            stages, boxes = fold.stages(offset), []
            for place, node in enumerate(layers[stages[0]]):
                total = sum(nodes.frequency[layers[stage][place]] for stage in stages)
                boxes.append(nodes.box(node, total / fold.rounds))
                boxes[-1].arrows = arrows[stages[0]][place]
            noun = "stage" if fold.rounds == 1 else "stages"
            rows.append(Row(f"{noun} {fold.label(offset)}", boxes, fold.rounds))
        if fold.rounds > 1:
            jumps = []
            for place, box in enumerate(rows[-fold.period].boxes):
                box.number = numbered = numbered + 1
                leaving = {place: f"after round {fold.rounds}"}
                jumps.append(Box(f"back to ({numbered})", jump=numbered, arrows=leaving))
            rows.append(Row(f"{fold.rounds} rounds", jumps, fold.rounds))
    return rows


def _looping_rows(nodes: _Nodes) -> list[Row]:
    """Rows by distance from the start. An arrow to an earlier box ends in a jump."""
    equal = _equal_nodes(nodes)
    frequency: dict[Node, float] = defaultdict(float)
    for node, kept in equal.items():
        frequency[kept] += nodes.frequency[node]
    start = Box("start")
    rows, placed, numbered = [Row("", [start])], dict[Node, Box](), 0
    frontier = [(start, nodes.first(equal))]
    while frontier:
        places: dict[Node, int] = {}
        for box, arrows in frontier:
            box.arrows = {places.setdefault(to, len(places)): text for to, text in arrows.items()}
        boxes, frontier = [], []
        for node in places:
            if node in placed:
                if placed[node].number is None:
                    placed[node].number = numbered = numbered + 1
                boxes.append(Box(f"back to ({placed[node].number})", jump=placed[node].number))
            else:
                placed[node] = nodes.box(node, frequency[node])
                boxes.append(placed[node])
                frontier.append((placed[node], nodes.after(node, equal)))
        rows.append(Row("", boxes))
    return rows


def _equal_nodes(nodes: _Nodes) -> dict[Node, Node]:
    """For each node, the first of any stage that has the same action and the same future."""
    every = list(nodes.frequency)
    equal, count = dict.fromkeys(every, every[0]), 0
    if not nodes.listing.has_frequencies:
        return {node: node for node in every}
    while count < (count := len(set(equal.values()))):
        firsts: dict[Hashable, Node] = {}
        equal = {
            node: firsts.setdefault(
                (equal[node], node[1], frozenset(nodes.after(node, equal).items())), node
            )
            for node in every
        }
    return equal
