"""Decision trees as graphs and as pictures. Lengths are in points, downwards.

In a picture the answer yes leads right and the answer no leads down, so each leaf ends one row.
"""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len

from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules, sharers
from decpomdp_envs.trees.text import TreeWording, legend, tree_title
from planners.inspecting.graph import Graph, GraphBox, Row
from planners.inspecting.picture import FAINT, FILLS, INK, drawing

MAX_LEAVES = 512  # in one picture
_LETTER = 5.5  # the width of a letter
_LINE = 11.0  # the height of a line
_PADDING = 4.0
_MARGIN = 20.0
_ARROW_RIGHT = 30.0
_ARROW_DOWN = 13.0
_STEM_INSET = 12.0
_TITLE_HEIGHT = 30.0
_WRAP = 60  # letters


def tree_graphs(trees: Sequence[TreeRules], agents: Sequence[str]) -> list[Graph]:
    """A graph for each distinct tree, with a row for each depth."""
    graphs = []
    for tree, members in sharers(trees):
        wording = TreeWording(tree, agents)
        rows = []
        level = [tree.root]
        while level:
            boxes = []
            below: list[Branch | Leaf] = []
            for node in level:
                if isinstance(node, Leaf):
                    boxes.append(GraphBox(wording.leaf(node), node.actions[0][0]))
                    continue
                question = wording.question(node)
                boxes.append(
                    GraphBox(question.text, arrows={len(below): "yes", len(below) + 1: "no"})
                )
                below += [question.yes, question.no]
            rows.append(Row("", boxes))
            level = below
        graphs.append(Graph(tree_title(tree, members, agents), rows))
    return graphs


def tree_picture(trees: Sequence[TreeRules], agents: Sequence[str], kind: str) -> bytes:
    """The bytes of an "svg" or "png" file, with the distinct trees one below another."""
    groups = sharers(trees)
    leaves = sum(tree.leaves for tree, _ in groups)
    if leaves > MAX_LEAVES:
        raise TooLargeError(
            f"the trees have {leaves:,} leaves, and a picture holds up to {MAX_LEAVES}; write a "
            ".dot file instead"
        )
    layout = _Layout()
    titles = []
    bottom = 0.0
    for tree, members in groups:
        titles.append((bottom + _TITLE_HEIGHT - 8, tree_title(tree, members, agents)))
        bottom = layout.place(tree.root, TreeWording(tree, agents), _MARGIN, bottom + _TITLE_HEIGHT)
    notes = legend(trees)
    widths = [frame.right - _MARGIN for frame in layout.frames]
    widths += [7 * cell_len(title) for _, title in titles] + [5 * len(note) for note in notes]
    height = bottom + _LINE * len(notes) + _MARGIN / 2
    with drawing(max(widths) + 2 * _MARGIN, height, kind) as (axes, file):
        for y, title in titles:
            axes.text(_MARGIN, y, title, weight="bold", fontsize=11, color=INK)
        layout.draw(axes)
        axes.text(_MARGIN, bottom, "\n".join(notes), color=FAINT, fontsize=8, va="top")
    return file.getvalue()


class _Frame(NamedTuple):
    """A test or a leaf in its place."""

    text: str
    fill: str
    left: float
    top: float
    right: float
    bottom: float


class _Layout:
    """The frames of a picture, and the arrows between them."""

    def __init__(self) -> None:
        self.frames: list[_Frame] = []
        self._arrows: list[tuple[str, tuple[float, float], tuple[float, float]]] = []

    def place(self, node: Branch | Leaf, wording: TreeWording, left: float, top: float) -> float:
        """Lay out a node and all below it, and return the top of the next free row."""
        while isinstance(node, Branch):
            question = wording.question(node)
            test = self._add(question.text, "white", left, top)
            middle = top + _PADDING + _LINE / 2
            self._arrows.append(("yes", (test.right, middle), (test.right + _ARROW_RIGHT, middle)))
            below_yes = self.place(question.yes, wording, test.right + _ARROW_RIGHT, top)
            top = max(below_yes, test.bottom + _ARROW_DOWN)
            self._arrows.append(
                ("no", (left + _STEM_INSET, test.bottom), (left + _STEM_INSET, top))
            )
            node = question.no
        fill = FILLS[node.actions[0][0] % len(FILLS)]
        return self._add(wording.leaf(node), fill, left, top).bottom + _ARROW_DOWN

    def draw(self, axes: Any) -> None:
        """Draw everything that has been placed."""
        from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

        for text, fill, left, top, right, bottom in self.frames:
            style = "round,pad=0,rounding_size=3"
            size = (right - left, bottom - top)
            axes.add_artist(FancyBboxPatch((left, top), *size, style, fc=fill, ec=FAINT, lw=0.8))
            middle = (top + bottom) / 2
            axes.text(left + _PADDING, middle, text, va="center", family="monospace", color=INK)
        line: dict[str, Any] = {"shrinkA": 0, "shrinkB": 0, "mutation_scale": 7}
        for answer, (x, y), end in self._arrows:
            axes.add_artist(
                FancyArrowPatch((x, y), end, arrowstyle="-|>", color=FAINT, lw=0.8, **line)
            )
            axes.text(x + 5, y - 3 if answer == "yes" else y + 9, answer, fontsize=7, color=FAINT)

    def _add(self, text: str, fill: str, left: float, top: float) -> _Frame:
        lines = textwrap.wrap(text, _WRAP, max_lines=6, placeholder="...")
        width = _LETTER * max(map(cell_len, lines)) + 2 * _PADDING
        height = _LINE * len(lines) + 2 * _PADDING
        self.frames.append(_Frame("\n".join(lines), fill, left, top, left + width, top + height))
        return self.frames[-1]
