"""Run as a program, it compiles the kernels of the planner that its argument names.

The first tabular search starts it for the planners whose kernels its later moves use, and
meanwhile compiles those of annealing.
"""

import sys

import numpy as np

from decpomdp_envs import DecPOMDP
from planners.solving.solve import solve


def main(planner: str) -> None:
    """Plan a tiny model."""
    rng = np.random.default_rng(0)
    transitions, observations = (rng.dirichlet(np.ones(size), (4, 2)) for size in (2, 4))
    model = DecPOMDP.from_arrays(
        transitions,
        observations,
        rng.random((4, 2)),
        [0.5, 0.5],
        actions=[2, 2],
        observations=[2, 2],
    )
    solve(model, 3, planner=planner, jobs=1)


if __name__ == "__main__":
    main(sys.argv[1])
