"""How the pictures of the benchmarks' pages and of the home page are drawn."""

from pathlib import Path
from typing import Any

import numpy as np

import decpomdp_envs as dp
import planners
from planners.inspecting.graph import graphs
from planners.inspecting.listing import listings
from planners.inspecting.picture import to_picture


def draw_overview(path: Path) -> None:
    """The picture of the README and the home page."""
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure((7.5, 3.6), layout="constrained")
    panels = figure.subplot_mosaic("ab;cb", width_ratios=(1, 1.1), height_ratios=(1.6, 1))
    for key, title, picture, model in (
        ("a", "Two agents ...", frame, dp.load("box-pushing")),
        ("c", "... or a thousand", frame, dp.load("fire-fighting-graph", params={"agents": 7})),
        ("b", "A planned finite-state controller", best_controller, dp.load("dectiger")),
    ):
        picture(model, 3, path)
        panels[key].imshow(imread(path))
        panels[key].set_title(title)
        panels[key].set_axis_off()
    figure.savefig(path, dpi=150)


def frame(model: Any, horizon: int, path: Path) -> None:
    """The environment's own picture, after two random steps."""
    from matplotlib.image import imsave

    env = dp.gym_env(model, horizon, render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(2):
        env.step(env.action_space.sample())
    imsave(path, env.render())


def best_controller(model: Any, horizon: int, path: Path) -> None:
    controller = planners.solve(model, horizon).controller
    path.write_bytes(to_picture(graphs(listings(controller, model)), "png")[0])


def payoffs(model: Any, horizon: int, path: Path) -> None:
    from matplotlib.figure import Figure

    payoffs = model.expected_reward.reshape(3, 3)
    figure = Figure((3, 3), layout="constrained")
    axes = figure.add_subplot(
        xlabel="action of agent 1", ylabel="action of agent 0", xticks=range(3), yticks=range(3)
    )
    axes.imshow(payoffs, cmap="RdBu", vmin=-45, vmax=45)
    for (row, column), payoff in np.ndenumerate(payoffs):
        axes.text(column, row, f"{payoff:g}", ha="center", va="center", size=14)
    figure.savefig(path, dpi=110)


def late_frame(model: Any, horizon: int, path: Path) -> None:
    """The environment's own picture after `horizon` steps, of which only the last is random."""
    from matplotlib.image import imsave

    env = dp.gym_env(model, horizon, render_mode="rgb_array")
    env.reset(seed=3)
    env.action_space.seed(3)
    for _ in range(horizon - 1):
        env.step([0] * model.num_agents)
    env.step(env.action_space.sample())
    imsave(path, env.render())


def rovers_with_key(model: Any, horizon: int, path: Path) -> None:
    """The environment's own picture, above a key to its colours and shapes."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    env = dp.gym_env(model, horizon, render_mode="rgb_array")
    env.reset(seed=1)
    for actions in ((4, 4), (1, 3)):
        env.step(actions)
    key = {
        "rover 0": ("s", "#0072b2"),
        "site to drill": ("v", "#2d2d32"),
        "site not done": ("s", "#e8be9c"),
        "rover 1": ("s", "#cc5189"),
        "site to sample": ("p", "#7a5430"),
        "site done": ("s", "#bce0be"),
    }
    marks = [
        Line2D([], [], marker=marker, color=colour, markersize=14, linestyle="", label=label)
        for label, (marker, colour) in key.items()
    ]
    figure = Figure((4, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.imshow(env.render())
    axes.set_axis_off()
    figure.legend(handles=marks, loc="outside lower center", ncols=2, frameon=False, fontsize=12)
    figure.savefig(path, dpi=110)


def riddle_episode(model: Any, horizon: int, path: Path) -> None:
    """Day by day, who is in the room and what they do, in a long game that the best plan wins."""
    from matplotlib.figure import Figure

    controller = planners.solve(model, horizon).controller
    played = planners.rollouts(dp.parallel_env(model, horizon), controller, episodes=200)
    episode = int(np.argmax(played.rewards[:, -1]))
    figure = Figure((4.4, 4), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.5, model.num_agents + 0.5), ylim=(horizon - 0.5, -0.5))
    for day in range(horizon):
        visitor, bulb, _ = model.states[played.states[episode, day]].split("_")
        prisoner = int(visitor.removeprefix("in"))
        action = model.actions[prisoner][played.actions[f"agent_{prisoner}"][episode, day]]
        fill = {"wait": "#dbe9f6", "toggle": "#fde3c8", "tell": "#d9f0d3"}[action]
        box = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": "#616e7c"}
        axes.text(prisoner + 1, day, action, ha="center", va="center", size=13, bbox=box)
        axes.scatter(0, day, 900, "#f0c83c" if bulb == "on" else "#e5e3dc")
        axes.text(0, day, bulb, ha="center", va="center", size=13)
    columns = ["bulb\nfound", *(f"prisoner\n{agent}" for agent in range(model.num_agents))]
    axes.set_xticks(range(len(columns)), columns)
    axes.set_yticks(range(horizon), [f"day {day + 1}" for day in range(horizon)])
    axes.tick_params(length=0, labelsize=13, labeltop=True, labelbottom=False)
    axes.set_frame_on(False)
    figure.savefig(path, dpi=110)
