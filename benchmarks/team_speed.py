"""The speed of factored models on fire fighting, as ratios within one run.

    python benchmarks/team_speed.py --cognac cognac/bin/python

COGNAC (https://pypi.org/project/cognac/) needs Python 3.12, so give it an environment of its own:

    python3.12 -m venv cognac && cognac/bin/pip install cognac==0.1.8

Its row of fire fighters has other rules, so only speed is compared. Without `--cognac` those ratios
are left out. The exit code is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import network_of, rules_of
from planners.experiments.speed.report import speed_table
from planners.experiments.speed.timing import Measurement, best_seconds, peak_bytes
from planners.factored import annealing, comparison
from planners.factored.problem import SampledProblem
from planners.factored.settings import Tuner
from planners.factored.structure import Structure
from planners.factored.timing import Timing
from planners.solving.random_planner import uniform_controller

AGENTS = 100
HORIZON = 10
STEPS = 100
COPIES = 1024
NEVER = np.zeros(1, np.int64)

# It plays STEPS steps for each line that it reads.
PEER = f"""
import sys
import numpy as np
from cognac.env import RowFireFightingGraphEnvironment

env = RowFireFightingGraphEnvironment(n={AGENTS}, max_steps={STEPS})
rows = np.random.default_rng(0).integers(2, size=({STEPS}, {AGENTS})).tolist()
actions = [dict(enumerate(row)) for row in rows]
for _ in sys.stdin:
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    print(flush=True)
"""


def team(agents: int) -> Any:
    return dp.load("fire-fighting-graph", 0.99, {"agents": agents})


def sampled(agents: int) -> tuple[SampledProblem, Any]:
    problem = SampledProblem(network_of(team(agents)), Timing(HORIZON, None, HORIZON, 0.99))
    return problem, rules_of(uniform_controller(team(agents), HORIZON))


def stepping(env: Any, actions: list[Any]) -> Callable[[], None]:
    def run() -> None:
        for step, action in enumerate(actions):
            if step % HORIZON == 0:
                env.reset()
            env.step(action)

    return run


def beside_cognac(python: str) -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    (problem, rules) = sampled(AGENTS)
    single = dp.parallel_env(team(AGENTS), HORIZON)
    batch = dp.batch_env(team(AGENTS), HORIZON)
    rows = rng.integers(2, size=(STEPS, AGENTS)).tolist()
    dicts = [dict(zip(single.possible_agents, row, strict=True)) for row in rows]
    arrays = list(map(tuple, rng.integers(2, size=(HORIZON, AGENTS, COPIES))))
    ours = {
        "parallel_env": (stepping(single, dicts), STEPS, 5),
        "batch_env": (stepping(batch, arrays), HORIZON * COPIES, 100),
        "the planner's sampler": (
            lambda: comparison.returns(NEVER, problem, rules, 8192, 0),
            HORIZON * 8192,
            500,
        ),
    }
    with subprocess.Popen(
        [python, "-c", PEER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as peer:

        def theirs() -> None:
            assert peer.stdin and peer.stdout  # noqa: PT018
            peer.stdin.write(b"\n")
            if not peer.stdout.readline():
                sys.exit("COGNAC did not run")

        for name, (job, steps, target) in ours.items():
            seconds, peers = best_seconds(job, theirs)
            rates = (AGENTS * steps / seconds / 1e6, AGENTS * STEPS / peers / 1e6)
            yield Measurement(f"{name} / COGNAC", *rates, "million agent-steps a second", target)


def iterations(agents: int) -> Callable[[], object]:
    """Ten iterations of 128 episodes, with all that the planner sets up for them."""
    model = team(agents)
    rng = np.random.default_rng(0)
    settings = (
        Tuner(Timing(HORIZON, None, HORIZON, 0.99), rng).draw()._replace(reach=0, is_blind=False)
    )
    run = annealing.AnnealingRun(settings, 10, 128, np.arange(HORIZON), range(HORIZON), 1.0)
    learners = [annealing.LearningGroup([agent], 1, None) for agent in range(agents)]
    rules = rules_of(uniform_controller(model, HORIZON))

    def anneal() -> object:
        problem = SampledProblem(network_of(model), Timing(HORIZON, None, HORIZON, 0.99))
        credit = Structure(problem.network).credit(0)
        return annealing.anneal(NEVER, problem, rules, learners, credit, run, rng)

    return anneal


def scaling() -> Iterator[Measurement]:
    jobs = iterations(10 * AGENTS), iterations(AGENTS)
    yield Measurement("time, 1,000 agents / 100", *best_seconds(*jobs), "s", None, 12)
    sizes = [peak_bytes(job) / 1e6 for job in jobs]
    yield Measurement("memory, 1,000 agents / 100", *sizes, "MB", None, 12)
    model = team(AGENTS)
    searches = [lambda jobs=jobs: planners.solve(model, HORIZON, jobs=jobs) for jobs in (1, 2)]
    yield Measurement("solve on one core / two", *best_seconds(*searches, rounds=2), "s", 1.7)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cognac", metavar="PYTHON", help="an interpreter that has COGNAC")
    python = parser.parse_args().cognac
    measured = [*(beside_cognac(python) if python else ()), *scaling()]
    print(speed_table([("teams", figure) for figure in measured]).plain())
    return int(not all(figure.met for figure in measured))


if __name__ == "__main__":
    sys.exit(main())
