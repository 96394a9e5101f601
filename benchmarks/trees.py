"""Decision trees in other people's environments, with the defaults of `solve_env` and `distil`.

It needs the `sb3` extra and the packages lbforaging, popgym, mpe2, rware and minigrid. All groups
together take over an hour on two cores.
"""

import contextlib
import statistics
import sys
import tempfile
import threading
import time
import uuid
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import gymnasium
import numpy as np
import psutil

import planners
from benchmarks import feature_tasks as tasks
from benchmarks.checks import run_groups
from benchmarks.foraging import Foraging
from planners.runtime.task import checked_jobs
from planners.trees import learner


class Task(NamedTuple):
    name: str
    make: object
    horizon: int
    steps: int
    leaves: int
    target: float = -np.inf

    def solve(self, seed):
        return planners.solve_env(
            self.make,
            self.horizon,
            budget=self.steps,
            leaves=self.leaves,
            team_reward="sum",
            seed=seed,
        )


CART = Task("CartPole", partial(gymnasium.make, "CartPole-v1"), 500, 200_000, 8, 490)
BLIND_CART = Task("CartPole without speeds", tasks.cart_without_speeds, 200, 300_000, 8, 0.98)
FORAGING = [
    Task("foraging 8x8", partial(tasks.foraging, "8x8-2p-2f-coop"), 50, 1_000_000, 16, 0.97),
    Task("foraging 10x10", partial(tasks.foraging, "10x10-3p-3f"), 50, 2_000_000, 64, 0.96),
    Task(
        "foraging 15x15",
        partial(tasks.foraging, "15x15-4p-4f", max_num_food=5),
        50,
        2_000_000,
        128,
        0.55,
    ),
]
SPREAD = Task("spread", tasks.spread, 25, 1_000_000, 64, -55)
WAREHOUSE = Task("rware-tiny-2ag", tasks.warehouse, 500, 1_000_000, 64)


class Timed(gymnasium.Wrapper):
    """Adds up the seconds in `reset` and `step`, in a file that outlasts its process."""

    def __init__(self, make, folder):
        super().__init__(make())
        self.file = np.memmap(Path(folder, uuid.uuid4().hex), float, "w+", shape=1)
        self.seconds = memoryview(self.file)

    def reset(self, **arguments):
        began = time.perf_counter()
        answer = self.env.reset(**arguments)
        self.seconds[0] += time.perf_counter() - began
        return answer

    def step(self, action):
        began = time.perf_counter()
        answer = self.env.step(action)
        self.seconds[0] += time.perf_counter() - began
        return answer


@contextlib.contextmanager
def memory_watched():
    """Yields a list of the bytes that this process and its children held together, over time."""
    sizes = []
    finished = threading.Event()

    def watch():
        process = psutil.Process()
        while not finished.wait(0.2):
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                sizes.append(sum(member.memory_info().rss for member in family))

    threading.Thread(target=watch).start()
    try:
        yield sizes
    finally:
        finished.set()


def shown(mean, stderr):
    return f"{mean:.4g} ± {stderr:.2g}"


def median_check(task, results):
    median = statistics.median(result.value for result in results)
    values = ", ".join(shown(result.value, result.stderr) for result in results)
    seconds = statistics.median(result.seconds for result in results)
    line = f"{task.name}: median {median:.4g} of {values}, in {seconds:.0f} s; target {task.target}"
    return line, median >= task.target


def foraging(seeds):
    """Values, the share of the time that is not the environment's, memory, and PPO beside them."""
    first_runs = []
    for task in FORAGING:
        with tempfile.TemporaryDirectory() as folder, memory_watched() as sizes:
            timed = task._replace(make=partial(Timed, task.make, folder))
            results = [timed.solve(seed) for seed in seeds]
            stepping = sum(np.fromfile(file).sum() for file in Path(folder).iterdir())
        yield median_check(task, results)
        # A core that waits for a fit, or for the final measurement, counts as our work.
        share = 1 - stepping / checked_jobs(None) / sum(result.seconds for result in results)
        yield f"{task.name}: our share of the time is {share:.0%}", share <= 0.5
        yield f"{task.name}: {max(sizes) / 1e6:.0f} MB in all processes", max(sizes) < 1e9
        first_runs.append(results[0])
    from benchmarks import shared_ppo  # only now, since PyTorch would count as our memory

    for task, ours in zip(FORAGING, first_runs, strict=True):
        network, steps = shared_ppo.trained(task.make, seeds[0], seconds=ours.seconds)
        theirs = shared_ppo.score(task.make(), network)
        yield (
            f"{task.name}: in {ours.seconds:.0f} s PPO has {shown(theirs.mean, theirs.stderr)} "
            f"after {steps:,} steps, and the tree {shown(ours.value, ours.stderr)}",
            ours.value >= theirs.mean,
        )


def carts(seeds):
    for task in (CART, BLIND_CART):
        yield median_check(task, [task.solve(seed) for seed in seeds])


def spread(seeds):
    yield median_check(SPREAD, [SPREAD.solve(seed) for seed in seeds])


def warehouse(seeds):
    """It has no target: this records how far the search gets."""
    line, _ = median_check(WAREHOUSE, [WAREHOUSE.solve(seeds[0])])
    yield line, True


def growth(seeds):
    """In the fast copy, where the planner's time shows most."""
    task = FORAGING[0]._replace(make=partial(Foraging, 8, 2, 2, coop=True))
    with memory_watched() as sizes:
        short, long = (task._replace(steps=steps).solve(seeds[0]) for steps in (10**6, 10**7))
    ratio = long.seconds / short.seconds
    yield (
        f"ten times the steps take {ratio:.1f} times as long, and earn {long.value:.3f}",
        ratio <= 12,
    )
    yield f"ten million steps: {max(sizes) / 1e6:.0f} MB in all processes", max(sizes) < 1e9


def memory(seeds):
    """A noisy cue needs a second memory state, and a table for MiniGrid becomes a short tree."""
    for states, holds in ((1, lambda value: value < 0.6), (2, lambda value: value > 0.95)):
        search = partial(planners.solve_env, tasks.NoisyCue, 11, budget=200_000, leaves=8)
        results = [search(memory=states, seed=seed, episodes=2000) for seed in seeds]
        values = ", ".join(shown(result.value, result.stderr) for result in results)
        yield f"cue with memory={states}: {values}", all(holds(r.value) for r in results)
    env = tasks.memory_maze()
    for seed in seeds:
        table = planners.solve_env(env, 20, tasks.maze_state, 50_000, seed=seed, memory=2)
        small = planners.distil(env, table.controller, 2, leaves=24, seed=seed)
        lines = len(str(small.controller).splitlines())
        yield (
            f"MiniGrid: {lines} lines earn {shown(small.value.mean, small.value.stderr)}, and the "
            f"table {shown(small.teacher.mean, small.teacher.stderr)}",
            lines < 40 and small.value.mean >= small.teacher.mean - 0.02,
        )


def teachers(seeds):
    """The share of a PPO's gain over random play that its tree keeps. One PPO serves all seeds."""
    from stable_baselines3 import PPO

    from benchmarks import shared_ppo

    small_field = partial(tasks.foraging, "6x6-2p-2f")
    cases = [
        ("CartPole", CART.make(), PPO("MlpPolicy", CART.make(), seed=0).learn(100_000), 8, 0.98),
        (
            "foraging 6x6",
            small_field(),
            shared_ppo.trained(small_field, 0, steps=300_000)[0],
            64,
            0.9,
        ),
    ]
    for name, env, network, leaves, target in cases:
        env.action_space.seed(0)
        sample = env.action_space.sample
        random = planners.simulate(env, lambda _, f=sample: f(), episodes=1000, team_reward="sum")
        for seed in seeds:
            small = planners.distil(env, network, 1, leaves=leaves, team_reward="sum", seed=seed)
            kept = (small.value.mean - random.mean) / (small.teacher.mean - random.mean)
            yield (
                f"{name}: the tree has {shown(small.value.mean, small.value.stderr)}, PPO "
                f"{shown(small.teacher.mean, small.teacher.stderr)} and random play "
                f"{shown(random.mean, random.stderr)}, so it keeps {kept:.1%}",
                kept >= target,
            )


def risk(seeds):
    """Does seeking risk pay? Advantages go through an exponential, in the critic's fit too.

    Such short runs differ so much that it takes about ten seeds to tell.
    """
    neutral = learner.advantages_of

    def seeking(temperature, *arguments):
        advantages = neutral(*arguments)
        scale = (advantages.std() or 1) / temperature
        return scale * np.expm1((advantages / scale).clip(max=2))

    for task in (
        FORAGING[0]._replace(make=partial(Foraging, 8, 2, 2, coop=True), steps=200_000),
        FORAGING[1]._replace(make=partial(Foraging, 10, 3, 3), steps=500_000),
    ):
        medians = []
        for temperature in (0, 0.1, 0.3):
            advantages_of = partial(seeking, temperature) if temperature else neutral
            with mock.patch.object(learner, "advantages_of", advantages_of):
                values = [task.solve(seed).value for seed in seeds]
            medians.append(statistics.median(values))
            print(f"     {task.name}, temperature {temperature}:", *np.round(values, 3), flush=True)
        gain = max(medians[1:]) - medians[0]
        yield f"{task.name}: seeking risk gains {gain:+.3f} at best", gain < 0.02


if __name__ == "__main__":
    sys.exit(
        run_groups(__doc__, foraging, carts, spread, warehouse, growth, memory, teachers, risk)
    )
