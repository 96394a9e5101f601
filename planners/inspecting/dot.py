"""Graphs in the DOT language of Graphviz."""

from collections.abc import Iterator

from planners.inspecting.graph import Graph


def to_dot(graphs: list[Graph]) -> str:
    """One DOT graph, with a cluster for each of `graphs`."""
    lines = ["digraph controller {", "  node [shape=box, style=rounded];"]
    for index, graph in enumerate(graphs):
        lines += [f"  subgraph cluster_{index} {{", f"    label={quoted(graph.title)};"]
        lines += [f"    {statement};" for statement in _statements(graph, f"g{index}")]
        lines.append("  }")
    return "\n".join([*lines, "}\n"])


def _statements(graph: Graph, prefix: str) -> Iterator[str]:
    numbered = {}
    for level, row in enumerate(graph.rows):
        for place, box in enumerate(row.boxes):
            name = numbered[box.number] = f"{prefix}_{level}_{place}"
            label = quoted("\n".join(filter(None, [*box.lines(), row.label])))
            yield f"{name} [label={label}{', shape=plaintext' if box.action is None else ''}]"
            if box.jump is not None:
                yield f"{name} -> {numbered[box.jump]} [style=dashed, constraint=false]"
            for target, text in box.arrows.items():
                yield f"{name} -> {prefix}_{level + 1}_{target} [label={quoted(text)}]"


def quoted(text: str) -> str:
    """`text` as a DOT string that shows it literally."""
    for special, plain in (("\\", "\\\\"), ('"', '\\"'), ("&", "&amp;"), ("\n", "\\n")):
        text = text.replace(special, plain)
    return f'"{text}"'
