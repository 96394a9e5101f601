"""`distil`, batched networks and `solve_env` against their targets, and MAPPO on the suite.

    python -m benchmarks.learners [--group NAME ...] [--seeds 0 1 2]

`networks` and `mappo` need the extra `benchmarl`, `popgym` needs POPGym, and `refusals` needs
`lbforaging` and `rware`. The exit code is 1 if a target is missed.
"""

import itertools
import logging
import math
import runpy
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import gymnasium
import loky

import decpomdp_envs as dp
import planners
from benchmarks.checks import Check, run_groups
from tests.teachers import hidden_behind_its_history

RECIPE = Path(__file__).parents[1] / "docs" / "recipes" / "benchmarl_mappo.py"
TABLE = ("recycling", "box-pushing", "dectiger", "delayed-cue", "switch-riddle", "fire-fighting-16")
TABLE_UPDATES = 30  # each of 200 episodes
TEACHER_UPDATES = 60


def task_named(name: str):
    return next(task for task in planners.learning_suite() if task.name == name)


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def recovery(seeds: Sequence[int]) -> Iterator[Check]:
    tasks = {
        "Dec-Tiger 10": (dp.load("dectiger"), 10),
        "Box Pushing 20": (dp.load("box-pushing"), 20),
        "delayed cue": (dp.load("delayed-cue", params={"cues": 4, "delay": 20}), 22),
        "64 fire fighters": (dp.load("fire-fighting-graph", 0.99, {"agents": 64}), 10),
    }
    for name, (model, horizon) in tasks.items():
        plan = planners.solve(model, horizon, time_limit=3, options={"deterministic": True})
        env = dp.parallel_env(model, horizon, encoding="index")
        memory = max(plan.controller.memory)
        teacher = planners.ActPolicy(env, hidden_behind_its_history(plan.controller))
        for seed in seeds:
            small, seconds = timed(planners.distil, env, teacher, memory, seed=seed)
            error = math.hypot(small.value.stderr, plan.stderr)
            is_near = abs(small.value.mean - plan.value) <= 4 * error + 1e-9
            yield (
                f"{name}, memory {memory}, seed {seed}: agreement {small.agreement:.4f}, value "
                f"{small.value.mean:.2f} ± {error:.2f} of {plan.value:.2f}, in {seconds:.1f} s",
                small.agreement >= 0.99 and is_near and seconds < 30,
            )


def trained(name: str, seed: int, is_recurrent: bool, updates: int):
    """The task, its environment, and the greedy `act` of the recipe's MAPPO."""
    import torch

    from planners.learning.benchmarl import act_function

    torch.set_num_threads(1)
    task = task_named(name)
    env = dp.parallel_env(task.model, task.horizon)
    make = runpy.run_path(RECIPE)["make_experiment"]
    with tempfile.TemporaryDirectory() as folder:
        experiment = make(env, folder, 200 * task.horizon * updates, seed, is_recurrent)
        experiment.run()
    return task, env, act_function(experiment, greedy=True)


def in_a_batch(task, act, episodes: int = 5000) -> planners.Estimate:
    batch = dp.batch_env(task.model, task.horizon, num_envs=episodes)
    return planners.simulate(batch, planners.ActPolicy(batch, act), episodes=episodes)


def network_checks(name: str, seed: int) -> list[Check]:
    task, env, act = trained(name, seed, True, TEACHER_UPDATES)
    checks = []
    for memory in (1, 2, 4, 8):
        small, seconds = timed(planners.distil, env, planners.ActPolicy(env, act), memory)
        student, teacher = (task.score(estimate.mean) for estimate in (small.value, small.teacher))
        error = math.hypot(small.value.stderr, small.teacher.stderr) / (task.best - task.random)
        text = (
            f"agreement {small.agreement:.4f}, score {student:.3f} for {teacher:.3f} ± {error:.3f}"
        )
        is_met = memory < 8 or (small.agreement >= 0.9 and abs(student - teacher) <= 0.05)
        checks.append((f"{name}, seed {seed}, memory {memory}: {text}, {seconds:.0f} s", is_met))
    if task.group == "teams":  # one by one, the time of each episode is the same
        single = timed(planners.simulate, env, planners.ActPolicy(env, act), episodes=10)[1] * 500
        ratio = single / timed(in_a_batch, task, act)[1]
        checks.append((f"5,000 episodes run {ratio:.0f} times as fast in a batch", ratio >= 50))
    else:
        began = time.perf_counter()
        try:
            text = f"extract gives memory {planners.extract(env, act).memory}"
        except dp.TooLargeError:
            text = "extract refuses"
        checks.append((f"{text} in {(seconds := time.perf_counter() - began):.0f} s", seconds < 10))
    return checks


def networks(seeds: Sequence[int]) -> Iterator[Check]:
    runs = itertools.product(("fire-fighting-16", "box-pushing", "delayed-cue"), seeds[:1])
    for checks in loky.get_reusable_executor(2).map(network_checks, *zip(*runs, strict=True)):
        yield from checks


def mappo_score(name: str, is_recurrent: bool, seed: int) -> float:
    task, _, act = trained(name, seed, is_recurrent, TABLE_UPDATES)
    return task.score(in_a_batch(task, act, 10_000).mean)


def mappo(seeds: Sequence[int]) -> Iterator[Check]:
    runs = list(itertools.product(TABLE, (False, True), seeds))
    scores = loky.get_reusable_executor(2).map(mappo_score, *zip(*runs, strict=True))
    for name in TABLE:
        cells = [", ".join(f"{next(scores):.2f}" for _ in seeds) for _ in range(2)]
        task = task_named(name)
        yield f"| `{name}` | {task.score(task.memoryless):.2f} | {' | '.join(cells)} |", True


class FirstSuit:
    """Names the first card of POPGym's RepeatFirst, at every step."""

    def reset(self) -> None:
        self.history = []

    def __call__(self, card):
        self.history.append(card)
        return self.history[0]


def popgym(seeds: Sequence[int]) -> Iterator[Check]:
    from popgym.envs.repeat_first import RepeatFirstEasy

    for memory in (1, 4, 8):
        small, seconds = timed(
            planners.distil, RepeatFirstEasy(), FirstSuit(), memory, episodes=500
        )
        text = f"agreement {small.agreement:.4f}, value {small.value.mean:.3f}"
        text += f" for {small.teacher.mean:.3f}, {small.controller}, {seconds:.0f} s"
        yield f"RepeatFirstEasy, memory {memory}: {text}", memory == 1 or small.agreement >= 0.99


def blackjack_state(env):
    game = env.unwrapped
    return game._get_obs(), game.dealer[0]


ENVIRONMENTS = {  # how to make it, the horizon, the state's key and the budget
    "switch riddle": (lambda: dp.parallel_env("switch-riddle", 6), 6, None, 150_000),
    "Blackjack": (lambda: gymnasium.make("Blackjack-v1"), 10, blackjack_state, 50_000),
    "FrozenLake": (
        lambda: gymnasium.make("FrozenLake-v1"),
        100,
        lambda env: env.unwrapped.s,
        50_000,
    ),
}


def rounds(seeds: Sequence[int]) -> Iterator[Check]:
    make, *given = ENVIRONMENTS["switch riddle"]
    for seed in seeds:
        result = planners.solve_env(make(), *given, seed=seed)
        text = f"{result.value:.3f} ± {result.stderr:.3f} in {result.seconds:.0f} s"
        yield f"switch riddle, 150,000 calls, seed {seed}: {text}", result.value >= 0.70


def error_of_a_run(name: str, seed: int) -> float:
    """The reported value less that of four times as many other episodes, in standard errors."""
    logging.disable(logging.WARNING)
    make, horizon, state, budget = ENVIRONMENTS[name]
    run = {"seed": seed, "episodes": 200, "time_limit": 0.4, "jobs": 1}
    result = planners.solve_env(make(), horizon, state, budget // 15, **run)
    other = planners.simulate(make(), result.controller, episodes=800, seed=seed + 1)
    return (result.value - other.mean) / (math.hypot(result.stderr, other.stderr) or 1)


def coverage(seeds: Sequence[int], runs: int = 40) -> Iterator[Check]:
    for name in ENVIRONMENTS:
        errors = list(loky.get_reusable_executor(2).map(error_of_a_run, [name] * runs, range(runs)))
        covered = sum(abs(error) <= 1.96 for error in errors)
        text = (
            f"{covered} of {runs} intervals of 95% cover, mean error {statistics.fmean(errors):.2f}"
        )
        yield f"{name}: {text}", covered >= 0.85 * runs


def refusals(seeds: Sequence[int]) -> Iterator[Check]:
    def foraging(env):
        game = env.unwrapped
        return game.field, [(player.position, player.level) for player in game.players]

    def warehouse(env):
        game = env.unwrapped
        robots = [
            (robot.dir.value, bool(robot.carrying_shelf), robot.has_delivered)
            for robot in game.agents
        ]
        return game.grid, robots, sorted(shelf.id for shelf in game.request_queue)

    tasks = {"lbforaging:Foraging-8x8-2p-2f-v3": foraging, "rware:rware-tiny-2ag-v2": warehouse}
    for name, state in tasks.items():
        began = time.perf_counter()
        text = "not refused"
        try:
            dp.DecPOMDP.from_env(gymnasium.make(name, disable_env_checker=True), state)
        except dp.TooLargeError as error:
            text = str(error)
        yield f"{name}, {(seconds := time.perf_counter() - began):.1f} s: {text}", seconds < 10


if __name__ == "__main__":
    sys.exit(run_groups(__doc__, recovery, networks, popgym, mappo, rounds, coverage, refusals))
