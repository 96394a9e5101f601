"""The benchmarks' pages, and how the picture of each is drawn."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import decpomdp_envs as dp
import planners
from planners.inspecting.graph import graphs
from planners.inspecting.listing import listings
from planners.inspecting.picture import to_picture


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


def draw_overview(path: Path) -> None:
    """The picture of the README and the home page."""
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure((7.5, 3.6), layout="constrained")
    panels = figure.subplot_mosaic("ab;cb", width_ratios=(1, 1.1), height_ratios=(1.6, 1))
    for key, title, picture, model in (
        ("a", "Two agents ...", _frame, dp.load("box-pushing")),
        ("c", "... or a thousand", _frame, dp.load("fire-fighting-graph", params={"agents": 7})),
        ("b", "A planned finite-state controller", _plan, dp.load("dectiger")),
    ):
        picture(model, 3, path)
        panels[key].imshow(imread(path))
        panels[key].set_title(title)
        panels[key].set_axis_off()
    figure.savefig(path, dpi=150)


def _frame(model: Any, horizon: int, path: Path) -> None:
    """The environment's own picture, after two random steps."""
    from matplotlib.image import imsave

    env = dp.gym_env(model, horizon, render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(2):
        env.step(env.action_space.sample())
    imsave(path, env.render())


def _plan(model: Any, horizon: int, path: Path) -> None:
    controller = planners.solve(model, horizon).controller
    path.write_bytes(to_picture(graphs(listings(controller, model)), "png")[0])


def _payoffs(model: Any, horizon: int, path: Path) -> None:
    from matplotlib.figure import Figure

    payoffs, figure = model.expected_reward.reshape(3, 3), Figure((3, 3), layout="constrained")
    axes = figure.add_subplot(
        xlabel="action of agent 1", ylabel="action of agent 0", xticks=range(3), yticks=range(3)
    )
    axes.imshow(payoffs, cmap="RdBu", vmin=-45, vmax=45)
    for (row, column), payoff in np.ndenumerate(payoffs):
        axes.text(column, row, f"{payoff:g}", ha="center", va="center", size=14)
    figure.savefig(path, dpi=110)


PAGES = {
    "dectiger": Page(
        "Dec-Tiger",
        "classic",
        ("dectiger", "dectiger-skewed", "dectiger-n"),
        "Listen for a tiger, then open the other door.",
        "Two agents before the doors, of which one hides the tiger",
        _frame,
        2,
    ),
    "recycling": Page(
        "Recycling robots",
        "classic",
        ("recycling",),
        "Collect cans without running flat.",
        "The best controller for four decisions",
        _plan,
        4,
    ),
    "box-pushing": Page(
        "Box pushing",
        "classic",
        ("box-pushing",),
        "Push small boxes alone, or a large one together.",
        "Two agents, two small boxes and a large one",
        _frame,
        2,
    ),
    "mars-rovers": Page(
        "Mars rovers",
        "classic",
        ("mars-rovers",),
        "Drill and sample at four sites.",
        "Two rovers on the four sites",
        _frame,
        2,
    ),
    "broadcast": Page(
        "Broadcast channel",
        "classic",
        ("broadcast", "broadcast-n"),
        "Share a channel without collisions.",
        "The best controller for three decisions",
        _plan,
        3,
    ),
    "grid-small": Page(
        "Meeting in a 2x2 grid",
        "classic",
        ("grid-small",),
        "Meet anywhere, sensing only a column.",
        "Two agents on the grid",
        _frame,
        2,
    ),
    "grid-3x3": Page(
        "Meeting in a 3x3 grid",
        "classic",
        ("grid-3x3",),
        "Meet in a corner.",
        "Two agents, and the two corners that pay",
        _frame,
        2,
    ),
    "fire-fighting": Page(
        "Fire fighting",
        "classic",
        ("fire-fighting", "fire-fighting-n"),
        "Put out fires that spread.",
        "The best controller for three decisions",
        _plan,
        3,
    ),
    "delayed-cue": Page(
        "Delayed cue",
        "classic",
        ("delayed-cue",),
        "Carry a private cue across a delay.",
        "The best controller for one round, which carries the cue in its memory",
        _plan,
        4,
        without_values="The best value is known in [closed form](#rewards) for every memory size.",
    ),
    "cue-relay": Page(
        "Cue relay",
        "classic",
        ("cue-relay",),
        "Pass a cue to a teammate by acting.",
        "The best controller for five decisions",
        _plan,
        5,
        without_values="The best value is known in [closed form](#rewards) for every memory size.",
    ),
    "matrix-games": Page(
        "Matrix games",
        "games",
        ("climbing", "penalty", "non-monotonic", "lever"),
        "Choose the best payoff together.",
        "The payoffs of the climbing game",
        _payoffs,
        1,
    ),
    "two-step": Page(
        "Two-step game",
        "games",
        ("two-step",),
        "Choose a safe game or a better one.",
        "The best controller",
        _plan,
        2,
    ),
    "tiny-hanabi": Page(
        "Tiny Hanabi",
        "games",
        ("tiny-hanabi",),
        "Show a card by acting.",
        "The best controller",
        _plan,
        2,
    ),
    "switch-riddle": Page(
        "Switch riddle",
        "games",
        ("switch-riddle",),
        "Tell through one bulb that all have been in.",
        "The best controller for six days",
        _plan,
        6,
    ),
    "trade-comm": Page(
        "Trade Comm",
        "games",
        ("trade-comm",),
        "Agree on words for private items.",
        "The best controller for two items",
        _plan,
        3,
        {"items": 2},
    ),
    "switch": Page(
        "Switch",
        "games",
        ("switch",),
        "Pass each other through a corridor.",
        "The best controller for twelve decisions",
        _plan,
        12,
    ),
    "fire-fighting-graph": Page(
        "Fire fighting on a graph",
        "teams",
        ("fire-fighting-graph",),
        "Put out fires along a row of houses.",
        "A row of burning houses, with the crews below them",
        _frame,
        10,
        {"agents": 7},
    ),
    "aloha": Page(
        "Aloha",
        "teams",
        ("aloha",),
        "Send packets while the neighbouring islands are silent.",
        "A row of islands with their waiting packets",
        _frame,
        10,
        {"agents": 8},
    ),
    "wireless-access": Page(
        "Wireless access",
        "teams",
        ("wireless-access",),
        "Share access points before packets expire.",
        "Twenty-four users, each with two slots for packets",
        _frame,
        10,
    ),
    "sysadmin": Page(
        "SysAdmin",
        "teams",
        ("sysadmin",),
        "Reboot failing machines on a ring.",
        "A row of machines, coloured by their status",
        _frame,
        10,
        {"agents": 8},
    ),
}
