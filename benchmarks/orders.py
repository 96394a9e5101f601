"""Whether a looser limit, or more memory, scores no less.

    python -m benchmarks.orders [--group chargers mars] [--seeds 101 102]

Each run has 18 seconds, so the five seeds take 3 minutes for `chargers` and 4.5 for `mars`.
The exit code is 1 if an order is broken.
"""

import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from functools import partial

import planners
from benchmarks import application_models as models
from benchmarks.checks import Check, run_groups

SECONDS = 18
SEEDS = (101, 102, 103, 104, 105)
MARS_TIE = 0.05


def chargers(seeds: Sequence[int]) -> Iterator[Check]:
    solve = partial(planners.solve, models.chargers(), models.CHARGERS_HORIZON, time_limit=SECONDS)
    for seed in seeds:
        strict, loose = (solve(seed=seed, constraints={"overload": most}) for most in (0, 0.5))
        yield (
            f"chargers, seed {seed}, limits 0 and 0.5: {strict.value:.2f} ± {strict.stderr:.2f}, "
            f"{loose.value:.2f} ± {loose.stderr:.2f} with overload {loose.metrics['overload']:.2f}",
            loose.value >= strict.value - 2 * math.hypot(strict.stderr, loose.stderr),
        )


def mars(seeds: Sequence[int]) -> Iterator[Check]:
    solve = partial(planners.solve, "mars-rovers", 100, time_limit=SECONDS)
    for seed in seeds:
        results = [solve(seed=seed, memory=memory) for memory in (2, 3, None)]
        values = [result.value for result in results]
        loss = max(less - more for less, more in itertools.combinations(values, 2))
        listed = ", ".join(f"{value:.3f}" for value in values)
        yield f"Mars Rovers, seed {seed}, memory 2, 3 and free: {listed}", loss <= MARS_TIE
        used = max(results[-1].controller.memory)
        yield (
            f"  the free one has {used} states",
            used <= 20 or values[-1] >= 1.001 * max(values[:-1]),
        )


if __name__ == "__main__":
    sys.exit(run_groups(__doc__, chargers, mars, seeds=SEEDS))
