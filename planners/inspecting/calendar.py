"""A team's calendar: for each group of agents and each stage, how likely each action is."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs.sparse import Floats
from decpomdp_envs.text import agents_title, printable
from planners.inspecting.listing import Listing, alike
from planners.inspecting.picture import page

_MOST_PANELS = 12
_LABELS_PER_PAGE = 54
_LONGEST_LABEL = 36  # letters
_WIDTH = 595.0  # of an A4 page, in points
_MOST_HEIGHT = 842.0


def chances(listed: list[Listing]) -> tuple[list[list[int]], dict[str, Floats]]:
    """The groups of agents that act alike, and each action's probabilities `[group, stage]`.

    The probabilities are given that the episode goes on.
    """
    groups = alike(listed)
    found = defaultdict[str, Floats](lambda: np.zeros((len(groups), len(listed[0].stages))))
    for row, (_, listing) in enumerate(groups):
        for stage, lines in enumerate(listing.stages):
            total = sum(line.frequency for line in lines) or 1.0
            for line in lines:
                found[listing.actions[line.action]][row, stage] += line.frequency / total
    order = dict.fromkeys(name for _, listing in groups for name in listing.actions)
    return [agents for agents, _ in groups], {name: found[name] for name in order if name in found}


def to_calendar(listed: list[Listing], names: Sequence[str], kind: str, estimated: bool) -> bytes:
    """The bytes of an "svg" or "png" file of one page, with a panel for each action in use."""
    groups, by_action = chances(listed)
    panels = _fewer([(printable(name)[:60], shares) for name, shares in by_action.items()])
    columns = 1 if len(panels) <= 4 else 2
    rows = math.ceil(len(panels) / columns)
    labelled = range(0, len(groups), math.ceil(len(groups) / (_LABELS_PER_PAGE // rows - 1)))
    labels = [_label(groups[row], names) for row in labelled]
    height = min(90 + rows * (34 + 14 * len(groups)), _MOST_HEIGHT)
    with page(_WIDTH, height, kind) as (figure, file):
        from matplotlib.colors import PowerNorm
        from matplotlib.ticker import MaxNLocator

        figure.set_layout_engine("constrained")
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        style: dict[str, Any] = {"cmap": "Blues", "norm": PowerNorm(0.5, 0, 1), "aspect": "auto"}
        for axes, (title, shares) in zip(grid.flat, panels, strict=False):
            image = axes.imshow(shares, interpolation="none" if kind == "svg" else "auto", **style)
            axes.set_title(title, loc="left", fontsize=10, weight="bold", pad=3)
            axes.set_yticks(labelled, labels, fontsize=7)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        for axes in grid.flat[len(panels) :]:
            axes.set_visible(False)
        loop_to = listed[0].loop_to
        figure.supxlabel("stage" if loop_to is None else f"stage (after the last comes {loop_to})")
        ticks = [0, 0.01, 0.1, 0.25, 0.5, 1]
        label = "probability (an estimate)" if estimated else "probability"
        figure.colorbar(image, ax=grid, location="top", aspect=50, ticks=ticks, label=label)
    return file.getvalue()


def _fewer(panels: list[tuple[str, Floats]]) -> list[tuple[str, Floats]]:
    """The rarest actions share the last panel, if there are too many."""
    if len(panels) <= _MOST_PANELS:
        return panels
    panels = sorted(panels, key=lambda panel: -panel[1].sum())
    rest = [shares for _, shares in panels[_MOST_PANELS - 1 :]]
    return [*panels[: _MOST_PANELS - 1], (f"{len(rest)} other actions", np.sum(rest, axis=0))]


def _label(agents: list[int], names: Sequence[str]) -> str:
    title = agents_title(agents, names=names)
    if len(title) <= _LONGEST_LABEL:
        return title
    others = f" and {len(agents) - 1} more" if len(agents) > 1 else ""
    return printable(names[agents[0]])[: _LONGEST_LABEL - len(others)] + others
