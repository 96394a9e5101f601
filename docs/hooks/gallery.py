"""The benchmarks' pages, and which picture each has."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pictures

import decpomdp_envs as dp


class Page(NamedTuple):
    title: str
    group: str
    built_ins: tuple[str, ...]
    task: str
    caption: str
    picture: Callable[[Any, int, Path], None]
    horizon: int  # of the picture, and of a game's optimum
    params: dict[str, int] | None = None  # of the picture
    without_values: str = "The library holds no published value for it."


def draw(page: Page, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    page.picture(dp.load(page.built_ins[0], params=page.params), page.horizon, path)


PAGES = {
    "dectiger": Page(
        "Dec-Tiger",
        "classic",
        ("dectiger", "dectiger-skewed", "dectiger-n"),
        "Listen for a tiger, then open the other door.",
        "Two agents before the doors, of which one hides the tiger",
        pictures.frame,
        2,
    ),
    "recycling": Page(
        "Recycling robots",
        "classic",
        ("recycling",),
        "Collect cans without running flat.",
        "The best controller for four decisions",
        pictures.best_controller,
        4,
    ),
    "box-pushing": Page(
        "Box pushing",
        "classic",
        ("box-pushing",),
        "Push small boxes alone, or a large one together.",
        "Two agents, two small boxes and a large one",
        pictures.frame,
        2,
    ),
    "mars-rovers": Page(
        "Mars rovers",
        "classic",
        ("mars-rovers",),
        "Drill and sample at four sites.",
        "Two rovers on the four sites",
        pictures.rovers_with_key,
        2,
    ),
    "broadcast": Page(
        "Broadcast channel",
        "classic",
        ("broadcast", "broadcast-n"),
        "Share a channel without collisions.",
        "The best controller for three decisions",
        pictures.best_controller,
        3,
    ),
    "grid-small": Page(
        "Meeting in a 2x2 grid",
        "classic",
        ("grid-small",),
        "Meet anywhere, sensing only a column.",
        "Two agents on the grid",
        pictures.frame,
        2,
    ),
    "grid-3x3": Page(
        "Meeting in a 3x3 grid",
        "classic",
        ("grid-3x3",),
        "Meet in a corner.",
        "Two agents, and the two corners that pay",
        pictures.frame,
        2,
    ),
    "fire-fighting": Page(
        "Fire fighting",
        "classic",
        ("fire-fighting", "fire-fighting-n"),
        "Put out fires that spread.",
        "The best controller for three decisions",
        pictures.best_controller,
        3,
    ),
    "delayed-cue": Page(
        "Delayed cue",
        "classic",
        ("delayed-cue",),
        "Carry a private cue across a delay.",
        "The best controller for one round, which carries the cue in its memory",
        pictures.best_controller,
        4,
        without_values="The best value is known in [closed form](#rewards) for every memory size.",
    ),
    "cue-relay": Page(
        "Cue relay",
        "classic",
        ("cue-relay",),
        "Pass a cue to a teammate by acting.",
        "The best controller for five decisions",
        pictures.best_controller,
        5,
        without_values="The best value is known in [closed form](#rewards) for every memory size.",
    ),
    "matrix-games": Page(
        "Matrix games",
        "games",
        ("climbing", "penalty", "non-monotonic", "lever"),
        "Choose the best payoff together.",
        "The payoffs of the climbing game",
        pictures.payoffs,
        1,
    ),
    "two-step": Page(
        "Two-step game",
        "games",
        ("two-step",),
        "Choose a safe game or a better one.",
        "The best controller",
        pictures.best_controller,
        2,
    ),
    "tiny-hanabi": Page(
        "Tiny Hanabi",
        "games",
        ("tiny-hanabi",),
        "Show a card by acting.",
        "The best controller",
        pictures.best_controller,
        2,
    ),
    "switch-riddle": Page(
        "Switch riddle",
        "games",
        ("switch-riddle",),
        "Tell through one bulb that all have been in.",
        "A game that the best controller wins on the sixth day",
        pictures.riddle_episode,
        6,
    ),
    "trade-comm": Page(
        "Trade Comm",
        "games",
        ("trade-comm",),
        "Agree on words for private items.",
        "The best controller for two items",
        pictures.best_controller,
        3,
        {"items": 2},
    ),
    "switch": Page(
        "Switch",
        "games",
        ("switch",),
        "Pass each other through a corridor.",
        "The best controller for twelve decisions",
        pictures.best_controller,
        12,
    ),
    "fire-fighting-graph": Page(
        "Fire fighting on a graph",
        "teams",
        ("fire-fighting-graph",),
        "Put out fires along a row of houses.",
        "A row of burning houses, with the crews below them",
        pictures.frame,
        10,
        {"agents": 7},
    ),
    "aloha": Page(
        "Aloha",
        "teams",
        ("aloha",),
        "Send packets while the neighbouring islands are silent.",
        "A row of islands with their waiting packets",
        pictures.frame,
        10,
        {"agents": 8},
    ),
    "wireless-access": Page(
        "Wireless access",
        "teams",
        ("wireless-access",),
        "Share access points before packets expire.",
        "Twenty-four users, each with two slots for packets",
        pictures.frame,
        10,
    ),
    "sysadmin": Page(
        "SysAdmin",
        "teams",
        ("sysadmin",),
        "Reboot failing machines on a ring.",
        "A row of machines, coloured by their status",
        pictures.frame,
        10,
        {"agents": 8},
    ),
    "k-out-of-4": Page(
        "k-out-of-4 maintenance",
        "applications",
        ("k-out-of-4",),
        "Inspect and replace components whose failures are hidden.",
        "Four components, with their crews' actions below them",
        pictures.late_frame,
        2,
    ),
    "k-out-of-5": Page(
        "k-out-of-5 maintenance",
        "applications",
        ("k-out-of-5",),
        "Keep enough of five different components working.",
        "Five components, with their crews' actions below them",
        pictures.late_frame,
        8,
    ),
    "fatigue": Page(
        "Fatigue",
        "applications",
        ("fatigue",),
        "Find and repair cracks before a structure fails.",
        "Five plates with their cracks, their ages and their crews' actions",
        pictures.late_frame,
        25,
    ),
    "traffic-lights": Page(
        "Traffic lights",
        "applications",
        ("traffic-lights",),
        "Keep cars moving through four junctions.",
        "The roads of instance 3, with their cars and signals",
        pictures.late_frame,
        3,
        {"instance": 3},
    ),
}
