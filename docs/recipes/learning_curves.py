"""Measure PPO's exact value as it trains, and draw it against the planner's."""

import argparse
import csv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sb3_ppo import make_learner

import decpomdp_envs as dp
import planners
from planners.learning import sb3

MODELS = {"recycling": "Recycling", "dectiger": "Dec-Tiger"}
HORIZON = 10
CHECKPOINTS = [0, 800, 1600, 3200, 6400, 12_800, 25_600, 51_200, 102_400, 204_800]


def measure(name, seed, steps):
    env = dp.parallel_env(name, HORIZON)
    learner = make_learner(env, seed)
    agents = env.model.num_agents
    for checkpoint in (point for point in CHECKPOINTS if point <= steps):
        if checkpoint:
            learner.learn(checkpoint * agents - learner.num_timesteps, reset_num_timesteps=False)
        row = {"model": name, "seed": seed, "steps": learner.num_timesteps // agents}
        for kind in ("sampling", "greedy"):
            act = sb3.act_function(learner, env, greedy=kind == "greedy")
            row[kind] = round(planners.evaluate(name, planners.extract(env, act)), 4)
        yield row


def draw(axes, name, rows):
    steps = np.unique(rows["steps"])
    for kind, colour in (("sampling", "#0072b2"), ("greedy", "#d55e00")):
        values = rows[kind].reshape(-1, steps.size)
        axes.plot(steps, np.median(values, axis=0), ".-", color=colour, label=f"PPO, {kind}")
        axes.fill_between(steps, values.min(0), values.max(0), color=colour, alpha=0.2, lw=0)
        print(name, kind, "at the end:", np.sort(values[:, -1]))
    for memory, style, label in ((1, ":", "planner, no memory"), (None, "-", "planner")):
        planned = planners.solve(name, HORIZON, memory=memory).value
        axes.axhline(planned, color="black", linestyle=style, linewidth=1, label=label)
        print(name, label, round(planned, 4))
    axes.set_xscale("symlog", linthresh=1000, linscale=0.4)
    axes.set(title=f"{MODELS[name]}, horizon {HORIZON}", xlabel="decisions of the team in training")
    axes.set_xticks([0, 1e3, 1e4, 1e5])
    axes.set_xlim(0, 1.1 * steps[-1])
    bottom, top = axes.get_ylim()
    if top - bottom > 100:  # an untrained policy's value would flatten the gap
        axes.set_ylim(planned - 80, planned + 5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "assets")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=CHECKPOINTS[-1])
    parser.add_argument("--draw-only", action="store_true", help="reuse the measured values")
    args = parser.parse_args()

    table = args.out / "learning-curves.csv"
    if not args.draw_only:
        runs = [(name, seed) for name in MODELS for seed in range(args.seeds)]
        measured = [row for name, seed in runs for row in measure(name, seed, args.steps)]
        args.out.mkdir(parents=True, exist_ok=True)
        with table.open("w", newline="") as file:
            writer = csv.DictWriter(file, measured[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(measured)

    rows = np.genfromtxt(table, delimiter=",", names=True, dtype=None, encoding="utf-8")
    figure, panels = plt.subplots(1, len(MODELS), figsize=(9, 3.6), layout="constrained")
    for axes, name in zip(panels, MODELS, strict=True):
        draw(axes, name, rows[rows["model"] == name])
    panels[0].set_ylabel("exact value")
    panels[0].legend(loc="lower right")
    figure.savefig(table.with_suffix(".png"), dpi=130)
