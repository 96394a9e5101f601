"""Check `planners.bound` and the planner "exact" against their targets and the published values.

    python benchmarks/bounds.py                    # every group: about a quarter of an hour
    python benchmarks/bounds.py --group tight

Times leave out compilation. The exit code is 1 if anything is missed.

Groups:
    tight      the bounds at horizon 100, in 60 seconds each
    default    with no time limit, each bound comes within a minute and meets its target
    exact      the published optima that "exact" must prove, in 60 seconds each
    valid      no bound is below a published value, in a second for each model and horizon
"""

import argparse
import sys
from collections.abc import Iterator

import decpomdp_envs as dp
import planners
from planners.published.figures import Reference, published_values

MINUTE = 60.0
DEC_TIGER = {MINUTE: 187.44, None: 190.90}  # by time limit, rounded as in docs/bounds.md
HIGHEST_BOUNDS = {"box-pushing": 2453.4, "mars-rovers": 275.0}
PROOFS = {"dectiger": 5, "box-pushing": 3, "mars-rovers": 4, "recycling": 20, "broadcast": 25}

Checks = Iterator[tuple[bool, str]]


def tight(time_limit: float | None = MINUTE) -> Checks:
    for name, target in ({"dectiger": DEC_TIGER[time_limit]} | HIGHEST_BOUNDS).items():
        found = planners.bound(name, 100, time_limit=time_limit)
        yield (
            round(found.upper, 2) <= target and found.seconds <= MINUTE + 1,
            f"{name} 100: {found.upper:.2f} (at most {target}) in {found.seconds:.1f} s",
        )


def default() -> Checks:
    return tight(None)


def exact() -> Checks:
    for name, horizon in PROOFS.items():
        optimum = best_figures()[name, horizon, 1.0]
        result = planners.solve(name, horizon, planner="exact", time_limit=MINUTE)
        equal = optimum.is_reached_by(result.value) and not optimum.is_exceeded_by(result.value)
        yield (
            result.settings["optimal"] and equal,
            f"{name} {horizon}: {result.value:.6f} (published {optimum}) in {result.seconds:.2f} s",
        )


def valid() -> Checks:
    for (name, horizon, discount), figure in best_figures().items():
        found = planners.bound(dp.load(name, discount=discount), horizon, time_limit=1)
        too_high = found.optimal and figure.kind == "optimal" and figure.is_exceeded_by(found.upper)
        yield (
            figure.is_reached_by(found.upper) and not too_high,
            f"{name} {horizon}, discount {discount:g}: {found.upper:.6f} by {found.method} "
            f"(published {figure}, {figure.kind}) in {found.seconds:.1f} s",
        )


def best_figures() -> dict[tuple[str, int | float, float], Reference]:
    """For each model, horizon and discount: the optimum, or else the highest value reached."""
    reached = [figure for figure in published_values() if figure.kind != "upper"]
    reached.sort(
        key=lambda figure: (figure.model, figure.horizon, figure.kind == "optimal", figure.value)
    )
    return {(figure.model, figure.horizon, figure.discount): figure for figure in reached}


def main() -> int:
    groups = {group.__name__: group for group in (tight, default, exact, valid)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--group", nargs="+", action="extend", choices=list(groups))
    missed = 0
    for name in parser.parse_args().group or groups:
        for met, text in groups[name]():
            print(f"{'met   ' if met else 'MISSED'}  {name:<7}  {text}", flush=True)
            missed += not met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
