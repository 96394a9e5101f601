"""`auto` on published applications, against its targets and the best published learners.

    python -m benchmarks.applications [--group NAME] [--seeds 0 1 2]

No run has a setting but its time limit. The exit code is 1 if a target is missed.
"""

import argparse
import resource
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence

import decpomdp_envs as dp
import planners
from benchmarks import application_models as models
from benchmarks import fatigue_score
from benchmarks.checks import Check, report
from benchmarks.fatigue_score import Score
from planners.published.applications import published_application_values

# In the order of the published figures. The first two are values over 50 steps.
TARGETS = {
    "k-out-of-4": (-52.93, -144.69, -312.78, -756.47),
    "k-out-of-5": (-283.58, -786.97, -1568.81, -3366.13, -12157.85),
    "fatigue": (-9.81, -20.39, -50.37, -194.5, -180.9, -15.26, -27.79, -56.57, -148.9, -133.8),
    "traffic-lights": (-13.3, -7.6, -23.03, -10.6, -9.01, -71.01, -19.22, -36.66, -23.2, -25.56),
}
SCORED_COMPONENTS = 400_000  # times episodes, in one score of a fatigue plan
TRAFFIC_EPISODES = 20_000


def _rows(name: str) -> Iterator[tuple[planners.Reference, float, dp.FactoredDecPOMDP]]:
    figures = [figure for figure in published_application_values() if figure.model == name]
    for figure, target in zip(figures, TARGETS[name], strict=True):
        yield figure, target, dp.load(name, figure.discount, params=figure.params)


def _first_past(
    found: Sequence[planners.Result], figure: float, score: Callable[[dp.Controller], float]
) -> str:
    """When the search first had a plan whose score is above `figure`, by bisection."""
    early = -1
    late = len(found)
    while late - early > 1:
        middle = (early + late) // 2
        early, late = (
            (early, middle) if score(found[middle].controller) > figure else (middle, late)
        )
    return "never passed" if late == len(found) else f"passed in {found[late].seconds:.2f} s"


def k_out_of_n(seeds: Sequence[int]) -> Iterator[Check]:
    for figure, target, model in (*_rows("k-out-of-4"), *_rows("k-out-of-5")):

        def score(controller, model=model, horizon=figure.horizon):
            return planners.evaluate(model, controller, horizon=horizon)

        for seed in seeds:
            found: list[planners.Result] = []
            result = planners.solve(model, 50, seed=seed, time_limit=10, callback=found.append)
            yield (
                f"{figure.model} {figure.params} seed {seed}: {result.value:.2f} "
                f"(target {target}), score {score(result.controller):.2f} against {figure}, "
                f"{_first_past(found, figure.value, score)}, "
                f"memory {max(result.controller.memory)}",
                result.value >= 1.003 * target and not result.estimated,
            )


def fatigue(seeds: Sequence[int]) -> Iterator[Check]:
    for figure, target, model in _rows("fatigue"):

        def score(controller, seed=1, share=8, params=figure.params) -> Score:
            episodes = SCORED_COMPONENTS // share // params["components"]
            return fatigue_score.score(params, controller, max(episodes, 10_000 // share), seed)

        for seed in seeds:
            found: list[planners.Result] = []
            result = planners.solve(model, 30, seed=seed, time_limit=30, callback=found.append)
            mean, stderr = score(result.controller, 100 + seed, 1)
            passed = "not timed"  # for other seeds, since that takes many scores
            if seed == 0:
                passed = _first_past(
                    found, figure.value, lambda controller, score=score: score(controller).mean
                )
            yield (
                f"fatigue {figure.params} seed {seed}: exact {result.value:.2f}, score {mean:.2f} "
                f"± {stderr:.2f} (target {target}) against {figure}, {passed}, "
                f"memory {max(result.controller.memory)}",
                mean + 2 * stderr >= 1.01 * target and not result.estimated,
            )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    yield f"peak memory {megabytes:.0f} MB", megabytes < 1000


def traffic(
    seeds: Sequence[int], memory: int | None = None, instances: Sequence[int] = range(1, 11)
) -> Iterator[Check]:
    for figure, target, model in _rows("traffic-lights"):
        if figure.params["instance"] not in instances:
            continue
        plans = [
            planners.solve(model, 40, seed=seed, time_limit=20, memory=memory) for seed in seeds
        ]
        scores = [
            planners.simulate(model, plan.controller, episodes=TRAFFIC_EPISODES, seed=100 + seed)
            for seed, plan in zip(seeds, plans, strict=True)
        ]
        mean = statistics.fmean(score.mean for score in scores)
        by_seed = ", ".join(f"{score.mean:.2f} ± {score.stderr:.2f}" for score in scores)
        used = [max(plan.controller.memory) for plan in plans]
        yield (
            f"traffic {figure.params}: {mean:.2f} (target {target}) from {by_seed}, "
            f"against {figure}, memory {used}",
            mean >= 1.02 * target,
        )


def chargers(seeds: Sequence[int]) -> Iterator[Check]:
    model = models.chargers()
    for limits, target in (({"overload": 0}, 455), ({"overload": 0.5}, 455), (None, 487)):
        for seed in seeds:
            result = planners.solve(
                model, models.CHARGERS_HORIZON, seed=seed, time_limit=30, constraints=limits
            )
            yield (
                f"chargers {limits} seed {seed}: {result.value:.2f} ± {result.stderr:.2f} (target "
                f"{target}), overload {result.metrics['overload']:.3g}",
                result.value >= target,
            )


def budget(seeds: Sequence[int]) -> Iterator[Check]:
    model = models.budget()
    horizon = models.BUDGET_HORIZON
    asked = {"constraints": {"spending": models.BUDGET_LIMIT}, "time_limit": 30}
    bound = planners.bound(model, horizon, **asked)
    for seed in seeds:
        result = planners.solve(model, horizon, seed=seed, **asked)
        spent = planners.evaluate(model, result.controller, metric="spending")
        gap = (bound.upper - result.value) / abs(result.value)
        yield (
            f"budget seed {seed}: {result.value:.2f} (target -3445.7), spending {spent:.9f}, bound "
            f"{bound.upper:.2f} in {bound.seconds:.0f} s, gap {gap:.2%}",
            result.value >= -1.005 * 3445.7 and spent <= models.BUDGET_LIMIT and 0 <= gap < 0.02,
        )
    for seed in seeds:
        result = planners.solve(models.tiger_pairs(), 6, seed=seed, time_limit=30)
        yield (
            f"50 Dec-Tiger pairs seed {seed}: {result.value:.4f} in {result.seconds:.1f} s",
            result.optimal and not result.estimated,
        )


GROUPS = {group.__name__: group for group in (k_out_of_n, fatigue, traffic, chargers, budget)}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--group", choices=GROUPS, action="append")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--instances", type=int, nargs="+", help="run only these of traffic")
    parser.add_argument("--memory", type=int, help="of the agents on those instances")
    arguments = parser.parse_args()
    runs = [GROUPS[name](arguments.seeds) for name in arguments.group or GROUPS]
    if arguments.instances:
        runs = [traffic(arguments.seeds, arguments.memory, arguments.instances)]
    return report(check for run in runs for check in run)


if __name__ == "__main__":
    sys.exit(main())
