"""A controller as a table, by stage and observation."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from rich.cells import cell_len

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model
from decpomdp_envs.text import agents_title, percent, printable
from planners.inspecting.folding import repeats, stages_text
from planners.inspecting.joining import Joiner
from planners.inspecting.listing import Line, Listing, alike, listings


def records(listing: Listing) -> list[dict[str, Any]]:
    """The table's rows as plain data."""
    return [
        {
            "stages": list(stages),
            "memory": line.memory,
            "observation": listing.observations[line.observation],
            "action": listing.actions[line.action],
            "next_memory": line.next_memory,
            "probability": line.probability,
            "frequency": line.frequency if listing.has_frequencies else None,
        }
        for stages, lines in _folded(listing)
        for line in lines
    ]


def length(controller: Controller, model: Model) -> int:
    """The number of rows in the tables, in which observations that are tuples are not joined.

    Joining tuples takes too long for a search that asks this of every candidate.
    """
    rows = 0
    for _, listing in alike(listings(controller, model, 0)):
        joiner = Joiner(listing.observations)
        for _, lines in _folded(listing):
            rows += len(lines if joiner.has_fields else list(_joined(lines, joiner, False)))
    return rows


def to_text(listings: list[Listing], names: Sequence[str] = (), *, has_gaps: bool = False) -> str:
    """One table for each group of agents that act alike.

    A range may span observations that do not occur, unless the listing `has_gaps` where some do.
    """
    parts = [
        f"{agents_title(agents, names=names)}\n{_table(listing, has_gaps)}"
        for agents, listing in alike(listings)
    ]
    loop_to = listings[0].loop_to
    if loop_to is not None:
        parts.append(f"After stage {len(listings[0].stages) - 1} comes stage {loop_to} again.")
    return "\n\n".join(parts)


def _folded(listing: Listing) -> Iterator[tuple[range, list[Line]]]:
    """The stages that are listed together, and their lines with the frequency over them all."""
    count = len(listing.stages)
    rules = [frozenset(line.rule() for line in lines) for lines in listing.stages]
    if listing.has_frequencies:
        split = listing.loop_to or 0
        found = repeats(rules, 0, split) + repeats(rules, split, count)
    else:
        found = [range(stage, stage + 1) for stage in range(count)]
    for stages in found:
        frequencies = defaultdict[Hashable, float](float)
        for stage in stages:
            for line in listing.stages[stage]:
                frequencies[line.rule()] += line.frequency
        # In a loop a frequency is a share of all decisions, so the rounds add up.
        rounds = len(stages) if listing.loop_to is None else 1
        fullest = max((listing.stages[stage] for stage in stages), key=len)
        yield (
            stages,
            [line._replace(frequency=frequencies[line.rule()] / rounds) for line in fullest],
        )


def _joined(lines: list[Line], joiner: Joiner, has_gaps: bool) -> Iterator[tuple[str, Line]]:
    """One line for the observations that lead to the same choices, with a text for them."""
    for _, same_memory in itertools.groupby(lines, lambda line: line.memory):
        by_observation = defaultdict[int, list[Line]](list)
        for line in same_memory:
            by_observation[line.observation].append(line)
        groups = defaultdict[Hashable, list[int]](list)
        for observation, choices in by_observation.items():
            groups[tuple(line.rule()[2:] for line in choices)].append(observation)
        possible = set(range(len(joiner.names)) if has_gaps else by_observation)
        for text, covered in joiner.joined(list(groups.values()), possible):
            for copies in zip(*map(by_observation.__getitem__, covered), strict=True):
                yield text, copies[0]._replace(frequency=sum(line.frequency for line in copies))


def _table(listing: Listing, has_gaps: bool) -> str:
    joiner = Joiner(listing.observations)
    rows = [("stage", "memory", "observation", "action", "next memory", "probability", "frequency")]
    for stages, lines in _folded(listing):
        for place, (observations, line) in enumerate(_joined(lines, joiner, has_gaps)):
            row = (
                stages_text(stages) if place == 0 else "",
                str(line.memory),
                observations,
                printable(listing.actions[line.action]),
                str(line.next_memory),
                f"{line.probability:.6g}",
                percent(line.frequency),
            )
            rows.append(row)
    has_memory = any(row[1] != "0" or row[4] != "0" for row in rows[1:])
    is_stochastic = any(row[5] != "1" for row in rows[1:])
    wanted = (True, has_memory, True, True, has_memory, is_stochastic, listing.has_frequencies)
    return _in_columns([list(itertools.compress(row, wanted)) for row in rows])


def _in_columns(rows: list[list[str]]) -> str:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = zip(row, widths, strict=True)
        lines.append("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in cells))
    return "\n".join(line.rstrip() for line in lines)
