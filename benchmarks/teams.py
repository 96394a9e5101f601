"""Large teams: `auto` and `bound` on factored models, against their targets.

    python -m benchmarks.teams values optima bounds irregular
    python -m benchmarks.teams learning

Run it from the repository's root. `learning` needs the extra `sb3`. Each value of a controller
comes from fresh episodes in `batch_env`, or is exact. The exit code is 1 if a target is missed.
"""

import argparse
import multiprocessing
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import decpomdp_envs as dp
import planners
from benchmarks import irregular
from planners.experiments.measuring import peak_memory, reset_peak_memory
from planners.published.figures import published_team_values
from planners.runtime.method import can_flatten
from tests.teams import one_sender, tiger_pairs

Line = tuple[str, bool]  # what to print, and whether the target was met
TIGER = 10.381625  # the optimum of one pair at horizon 6


def fire_fighting(agents: int) -> Any:
    return dp.load("fire-fighting-graph", 0.99, {"agents": agents})


def aloha(agents: int) -> Any:
    return dp.load("aloha", params={"agents": agents})


def wireless() -> Any:
    return dp.load("wireless-access", 0.7)


def confirmed(model: Any, controller: dp.Controller, horizon: int) -> planners.Estimate:
    env = dp.batch_env(model, horizon, num_envs=500, encoding="index", stage=None)
    episodes = 100_000 if model.num_agents <= 100 else 10_000
    return planners.simulate(env, controller, episodes=episodes, seed=1_000_003)


def shown(estimate: planners.Estimate) -> str:
    return f"{estimate.mean:.2f} ± {estimate.stderr:.2f}"


def values(seeds: list[int]) -> Iterator[Line]:
    pairs = tiger_pairs(50)
    coupled = tiger_pairs(50, coupling=0.02)
    apart = planners.solve(tiger_pairs(1), 6).controller.tables
    together = confirmed(coupled, dp.Controller(list(apart) * 50), 6).mean
    tasks = [
        ("fire fighting, 64 agents", fire_fighting(64), 10, 1, -71.24),
        ("fire fighting, 16 agents", fire_fighting(16), 10, 10, -19.5),
        ("fire fighting, 32 agents", fire_fighting(32), 10, 10, -34.5),
        ("fire fighting, 64 agents", fire_fighting(64), 10, 30, -64.4),
        ("fire fighting, 1,000 agents", fire_fighting(1000), 10, 60, -942),
        ("aloha, horizon 3", aloha(100), 3, 30, 1.005 * -144),
        ("aloha, horizon 9", aloha(100), 9, 30, 1.005 * -714.28),
        ("wireless access", wireless(), 10, 60, 0.31 * 24),
        ("50 Dec-Tiger pairs", pairs, 6, 10, 50 * TIGER),
        ("50 Dec-Tiger pairs, coupled", coupled, 6, 10, 0.99 * together),
    ]
    for name, model, horizon, limit, target in tasks:
        for seed in seeds:
            reset_peak_memory()
            result = planners.solve(model, horizon, seed=seed, time_limit=limit)
            megabytes = (peak_memory() or 0) / 1e6
            found = confirmed(model, result.controller, horizon)
            cost = f"{result.seconds:.1f} s of {limit}, {megabytes:.0f} MB"
            met = found.mean + 2 * found.stderr >= target and megabytes < 2000
            yield f"{name}, seed {seed}: {shown(found)} for {target:.2f}, in {cost}", met


def stop_near(model: Any, optimum: float) -> Callable[[planners.Result], None]:
    """Ends a run at the optimum, or a run from samples within 0.2% of it."""

    def check(result: planners.Result) -> None:
        slack = 1e-6 + 0.002 * abs(optimum) * result.estimated
        if planners.evaluate(model, result.controller) >= optimum - slack:
            raise StopIteration

    return check


def optima(seeds: list[int]) -> Iterator[Line]:
    for row in (figure for figure in published_team_values() if figure.kind == "optimal"):
        model: Any = dp.load(row.model, params=row.params)
        for seed in seeds:
            for options in [{}] if not can_flatten(model) else [{}, {"flatten": False}]:
                stop = None if not can_flatten(model) else stop_near(model, row.value)
                result = planners.solve(
                    model, row.horizon, seed=seed, options=options, callback=stop
                )
                if not can_flatten(model):
                    found = confirmed(model, result.controller, int(row.horizon))
                    value = found.mean
                    error = 3 * found.stderr
                else:
                    value = planners.evaluate(model, result.controller)
                    error = 1e-6
                slack = 0.01 * abs(row.value) * result.estimated
                how = "from samples" if result.estimated else "on tables"
                name = f"{row.model}, {model.num_agents} agents, horizon {row.horizon}, seed {seed}"
                met = row.value - slack - error <= value <= row.value + error
                yield f"{name}, {how}: {value:.6f} for {row}, in {result.seconds:.1f} s", met
    for seed in seeds:
        value = planners.solve(one_sender(3), 1, shared=True, seed=seed).value
        yield f"one of three sends, shared: {value:.9f}", abs(value - 4 / 9) < 1e-6


def bounds(seeds: list[int]) -> Iterator[Line]:
    for name, model, horizon, most in [
        ("aloha, 100 agents", aloha(100), 3, 0.1),
        ("aloha, 100 agents", aloha(100), 9, 1),
        ("fire fighting, 64 agents", fire_fighting(64), 10, 1),
        ("wireless access", wireless(), 10, 1),
        ("sysadmin, 100 agents", dp.load("sysadmin", params={"agents": 100}), 10, 1),
    ]:
        bound = planners.bound(model, horizon)
        found = confirmed(model, planners.solve(model, horizon, seed=seeds[0]).controller, horizon)
        gap = (bound.upper - found.mean) / abs(found.mean)
        figures = f"{shown(found)}, bound {bound.upper:.2f} in {bound.seconds:.1f} s, gap {gap:.1%}"
        yield f"{name}, horizon {horizon}: {figures}", 0 < gap < most


def irregular_graphs(seeds: list[int]) -> Iterator[Line]:
    for name, build in irregular.TASKS.items():
        model, horizon, plans = build()
        by_hand = {title: confirmed(model, plan, horizon) for title, plan in plans.items()}
        title, best = max(by_hand.items(), key=lambda item: item[1].mean)
        for seed in seeds:
            result = planners.solve(model, horizon, seed=seed, time_limit=30)
            found = confirmed(model, result.controller, horizon)
            line = f"{name}, seed {seed}: {shown(found)}, and by hand {shown(best)} ({title})"
            yield line, found.mean >= best.mean


def learning(seeds: list[int]) -> Iterator[Line]:
    """PPO runs on one core, so its two kinds of reward train side by side."""
    for name, model in [("fire fighting, 64 agents", fire_fighting(64)), ("wireless", wireless())]:
        ours = confirmed(
            model, planners.solve(model, 10, seed=seeds[0], time_limit=30).controller, 10
        )
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            jobs = [pool.submit(trained, model, local, 300, seeds[0]) for local in (False, True)]
        for reward, job in zip(("the team's reward", "local rewards"), jobs, strict=True):
            theirs, steps = job.result()
            figures = f"{shown(ours)}; PPO on {reward} {shown(theirs)}, after {steps:,} decisions"
            yield f"{name}: {figures}", ours.mean > theirs.mean


def trained(model: Any, local_rewards: bool, seconds: float, seed: int) -> tuple[Any, int]:
    """The better of PPO's sampled and greedy policies, and the team's decisions in training."""
    import torch

    from planners.learning import sb3

    torch.set_num_threads(1)
    env = dp.parallel_env(model, 10, pad=True, local_rewards=local_rewards)
    learner = runpy.run_path("docs/recipes/sb3_ppo.py")["make_learner"](env, seed)
    end = time.monotonic() + seconds
    learner.learn(10**12, callback=lambda *_: time.monotonic() < end)
    acts = (sb3.act_function(learner, env, greedy=greedy) for greedy in (False, True))
    estimates = [confirmed(model, planners.extract(env, act), 10) for act in acts]
    return max(
        estimates, key=lambda estimate: estimate.mean
    ), learner.num_timesteps // model.num_agents


PARTS = {
    "values": values,
    "optima": optima,
    "bounds": bounds,
    "irregular": irregular_graphs,
    "learning": learning,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    missed = 0
    for part in arguments.parts:
        for line, met in PARTS[part](arguments.seeds):
            print(line if met else f"{line}  MISSED", flush=True)
            missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
