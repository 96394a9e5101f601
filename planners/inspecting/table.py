"""A controller as a table, by stage and observation."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from rich.cells import cell_len

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model
from decpomdp_envs.text import agents_title, percent, printable
from planners.inspecting.folding import Fold, folds
from planners.inspecting.joining import Joiner
from planners.inspecting.listing import Line, Listing, alike, listings


def records(listing: Listing) -> list[dict[str, Any]]:
    """The table's rows as plain data."""
    return [
        {
            "stages": list(fold.stages(offset)),
            "memory": line.memory,
            "observation": listing.observations[line.observation],
            "action": listing.actions[line.action],
            "next_memory": line.next_memory,
            "probability": line.probability,
            "frequency": line.frequency if listing.has_frequencies else None,
        }
        for fold, offset, lines in _folded(listing)
        for line in lines
    ]


def length(controller: Controller, model: Model) -> int:
    """The number of `records`, in which agents that act alike count once."""
    return sum(len(records(listing)) for _, listing in alike(listings(controller, model, 0)))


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


def _folded(listing: Listing) -> Iterator[tuple[Fold, int, list[Line]]]:
    """The lines of each stage of each fold, with their mean frequency over the rounds."""
    rules = [tuple(line.rule() for line in lines) for lines in listing.stages]
    if listing.has_frequencies:
        split = listing.loop_to or 0
        found = folds(rules, end=split) + folds(rules, split)
    else:
        found = [Fold(stage, 1, 1) for stage in range(len(rules))]
    for fold in found:
        # In a loop a frequency is a share of all decisions, so the rounds add up.
        rounds = fold.rounds if listing.loop_to is None else 1
        for offset in range(fold.period):
            repeats = zip(*(listing.stages[stage] for stage in fold.stages(offset)), strict=True)
            lines = []
            for copies in repeats:
                frequency = sum(line.frequency for line in copies) / rounds
                lines.append(copies[0]._replace(frequency=frequency))
            yield fold, offset, lines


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
    for fold, offset, lines in _folded(listing):
        for place, (observations, line) in enumerate(_joined(lines, joiner, has_gaps)):
            row = (
                fold.label(offset) if place == 0 else "",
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
