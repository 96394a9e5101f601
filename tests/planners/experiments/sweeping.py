"""What the tests of sweeps share."""

import contextlib
import csv
import subprocess
import sys
import time
from pathlib import Path
from subprocess import PIPE

SAMPLES = Path(__file__).parent / "samples"

# Dec-Tiger, when both agents always take action `seed % 3`: listening costs 2, and a door pays 20
# or -50 with equal chance.
STAGE_VALUE = (-2.0, -15.0, -15.0)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def gated_suite(folder, seeds):
    """A suite whose seed 2 waits for `folder / "gate"`, and which logs to `folder / "log"`."""
    return f"""
        models = "dectiger"
        horizons = 3
        seeds = {list(range(seeds))}
        [[planners]]
        planner = "sample_planners:by_seed"
        name = "gated"
        options = {{ log = '{folder / "log"}', gate = '{folder / "gate"}' }}
    """


def logged(folder):
    """`(horizon, seed, process, parent, threads)` for each call of the gated planner."""
    log = folder / "log"
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


@contextlib.contextmanager
def start_bench(*arguments):
    """A running sweep. It is killed on the way out, so that a failing test does not wait for it."""
    command = [sys.executable, "-m", "planners.cli", "bench", *map(str, arguments)]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as sweep:
        try:
            yield sweep
        finally:
            sweep.kill()


def wait_until(sweep, condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert sweep.poll() is None, sweep.stderr.read()
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
