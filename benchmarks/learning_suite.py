"""Make the controllers and the table of `planners.learning_suite` anew.

    python -m benchmarks.learning_suite [--seconds 10] [--tasks NAME ...]

A controller that is there already is the search's start, so no value gets worse. Sampled values
come from 200,000 fresh episodes.
"""

import argparse
import dataclasses
import json

import decpomdp_envs as dp
import planners
from decpomdp_envs.files import write_text
from planners.published.learning_suite import FOLDER, LearningTask
from planners.runtime.method import method_for

EPISODES = 200_000
TASKS = {  # by group and name: a built-in, its parameters and the horizon
    "coordination": {
        "climbing": ("climbing", {}, 1),
        "penalty": ("penalty", {}, 1),
        "two-step": ("two-step", {}, 2),
        "tiny-hanabi": ("tiny-hanabi", {}, 2),
        "recycling": ("recycling", {}, 10),
        "box-pushing": ("box-pushing", {}, 20),
        "mars-rovers": ("mars-rovers", {}, 10),
    },
    "memory": {
        "dectiger": ("dectiger", {}, 6),
        "dectiger-long": ("dectiger", {}, 20),
        "delayed-cue": ("delayed-cue", {}, 4),
        "delayed-cue-long": ("delayed-cue", {"cues": 4, "delay": 10}, 12),
        "cue-relay": ("cue-relay", {"cues": 4}, 5),
        "switch-riddle": ("switch-riddle", {}, 6),
        "trade-comm": ("trade-comm", {"items": 4}, 3),
    },
    "teams": {
        "fire-fighting-16": ("fire-fighting-graph", {"agents": 16}, 10),
        "aloha-16": ("aloha", {"agents": 16}, 9),
        "sysadmin-12": ("sysadmin", {"agents": 12}, 10),
        "wireless-access": ("wireless-access", {}, 10),
        "traffic-lights": ("traffic-lights", {}, 40),
        "k-out-of-4": ("k-out-of-4", {}, 20),
    },
}


def measured(model: dp.DecPOMDP, controller: dp.Controller) -> tuple[float, float]:
    if not method_for(model).is_sampled:
        return planners.evaluate(model, controller), 0.0
    estimate = planners.simulate(model, controller, episodes=EPISODES, seed=2**30)
    return estimate.mean, estimate.stderr


def planned(model, horizon: int, name: str, seconds: float, memory=None, initial=None):
    path = FOLDER / f"{name}.json"
    initial = path if path.exists() else initial
    result = planners.solve(model, horizon, memory=memory, initial=initial, time_limit=seconds)
    result.controller.save(path)
    return result.controller


def made(name: str, group: str, seconds: float) -> LearningTask:
    builtin, params, horizon = TASKS[group][name]
    model = dp.load(builtin, params=params)
    random = planners.solve(model, horizon, planner="random").controller
    memoryless = planned(model, horizon, f"{name}-memoryless", seconds / 2, memory=1)
    best = planned(model, horizon, name, seconds, initial=memoryless)
    if max(best.memory) == 1:
        (memoryless := best).save(FOLDER / f"{name}-memoryless.json")
    values, errors = zip(
        *(measured(model, team) for team in (random, memoryless, best)), strict=True
    )
    bound = planners.bound(model, horizon, time_limit=seconds / 2).upper
    return LearningTask(name, group, horizon, *values, bound, max(errors), builtin, params)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=10, help="of the search for the best")
    parser.add_argument("--tasks", nargs="+", help="make only these anew")
    arguments = parser.parse_args()
    kept = {task.name: task for task in planners.learning_suite()} if arguments.tasks else {}
    rows = [[field.name for field in dataclasses.fields(LearningTask)]]
    for group, names in TASKS.items():
        for name in names:
            if name not in kept or name in arguments.tasks:
                kept[name] = made(name, group, arguments.seconds)
                print(kept[name], flush=True)
            cells = dataclasses.astuple(kept[name])
            rows.append([cell if isinstance(cell, str) else json.dumps(cell) for cell in cells])
    write_text(FOLDER / "tasks.tsv", "".join("\t".join(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
