"""Infinite horizons at discount 0.9: `auto` against its targets, and beside PAYNT if it is given.

    python benchmarks/infinite.py

PAYNT (https://pypi.org/project/paynt/) is large, so give it an environment of its own:

    python3 -m venv paynt && paynt/bin/pip install paynt==0.5.0
    python benchmarks/infinite.py --paynt paynt/bin/paynt

Both planners get the same model and the same time. The exit code is 1 if a target is missed.
"""

import argparse
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import decpomdp_envs as dp
import planners

DISCOUNT = 0.9
TARGETS = {
    "dectiger": 13.44,
    "recycling": 31.928,
    "broadcast": 9.27,
    "box-pushing": 224.69,
    "mars-rovers": 26.9,
}
UNROLLED_STAGES = 400  # the discount leaves 5e-19 of the weight after these
GRACE_SECONDS = 30  # PAYNT looks at its clock only between steps


def paynt_value(command: str, model: dp.DecPOMDP, seconds: int) -> float | None:
    """The best value that PAYNT reports, by its own model checker."""
    with tempfile.TemporaryDirectory() as folder:
        dp.save(model, Path(folder) / "model.dpomdp")
        arguments = ["--sketch", "model.dpomdp", "--fsc-synthesis", "--timeout", str(seconds)]
        try:
            log = subprocess.run(
                [command, folder, *arguments],
                capture_output=True,
                timeout=seconds + GRACE_SECONDS,
                check=False,
            ).stdout
        except subprocess.TimeoutExpired as overrun:
            log = overrun.stdout or b""
    return max(map(float, re.findall(rb"^optimum: (\S+)", log, re.MULTILINE)), default=None)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--paynt", metavar="COMMAND", help="the path of PAYNT's command")
    parser.add_argument("--time-limit", type=int, default=30, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    misses = 0
    for name, target in TARGETS.items():
        model = dp.load(name, discount=DISCOUNT)
        result = planners.solve(
            model, math.inf, seed=arguments.seed, time_limit=arguments.time_limit
        )
        unrolled = planners.evaluate(model, result.controller, horizon=UNROLLED_STAGES)
        reached = min(
            (record.seconds for record in result.history if record.value >= target), default=None
        )
        missed = reached is None or not math.isclose(unrolled, result.value, rel_tol=1e-9)
        misses += missed
        line = (
            f"{name:<12} {result.value:.6f} (unrolled {unrolled:.6f}), "
            f"memory {result.controller.memory}, {result.controller.stages} stages; "
            + (f"MISS of {target}" if missed else f"{target} after {reached:.2f} s")
        )
        if arguments.paynt:
            theirs = paynt_value(arguments.paynt, model, arguments.time_limit)
            line += f"; PAYNT {'no answer' if theirs is None else format(theirs, '.4f')}"
        print(line, flush=True)
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
