"""Annealing: restarts over a stretch of stages, and windows within one.

A window frees a few consecutive stages between the fixed occupancy before them and the fixed
values after them. A restart must get every stage right at once, and a window need not. The runs
are in float32, and what they propose is judged exactly.

Why annealing leaves a local optimum: at a high temperature a choice is valued by what it earns when
the teammates happen to go along, so all agents can move to a better convention together. Cooling
to 0 then restores the true objective. Each lane has its own temperature, noise and window.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.rscpi.batch import LaneBatch
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.rscpi.schedule import TEMPERATURES, sample_temperatures
from planners.tabular.search.memory import situation_mass
from planners.tabular.search.perturbation import Base, perturb, split
from planners.tabular.search.plans import Space, TracedPlan

LANES = SINGLE.lanes
_SETTING_UP = 5e6  # operations, in the time that Python takes for a round


class Round(NamedTuple):
    """One batch of runs."""

    stages: int
    iterations: int  # of annealing; with none, the round splits memory states instead


class Stretch(NamedTuple):
    """Consecutive stages to work on. Without `choices`, the first round is a restart."""

    start: int
    stages: int
    choices: Ints | None = None
    entry: Floats | None = None
    exit_values: Floats | None = None
    is_resized: bool = False  # the choices were made for another memory size


class Annealed(NamedTuple):
    """What a job found."""

    choices: Ints
    temperatures: list[float]  # at which the best runs of its restart began


def anneal_stretch(
    stop: Ints,
    space: Space,
    stretch: Stretch,
    rounds: list[Round],
    good_temperatures: tuple[float, ...],
    seed: int,
) -> Annealed:
    """The best choices that the rounds find for the stretch."""
    rng = np.random.default_rng(seed)
    restart = stretch.choices is None
    best_temperatures = []
    blank = np.zeros((stretch.stages, space.situations), dtype=np.int64)
    choices = blank if stretch.choices is None else stretch.choices
    plan = TracedPlan(space, choices, stretch.entry, stretch.exit_values, stretch.start)
    if stretch.is_resized:
        plan.polish(stop)
    for round_ in rounds:
        if stop[0]:
            break
        schedule = schedules(round_.iterations, good_temperatures, 0.0 if restart else 0.2, rng)
        windows, starts = _proposals(stop, plan, stretch.start, round_, schedule, restart, rng)
        if stop[0]:  # there is time to judge only one
            windows, starts = windows[:1], starts[:1]
        gains = plan.gains(windows, starts)
        if restart:
            temperatures, _ = schedule
            best_lanes = np.argsort(-gains, kind="stable")[:2]
            best_temperatures = temperatures[0, best_lanes].tolist()
        _keep_gains(stop, plan, windows, starts, gains)
        if gains.max() > 0 and not stop[0]:
            plan.polish(stop)
        restart = False
    return Annealed(plan.choices, best_temperatures)


def _proposals(
    stop: Ints,
    plan: TracedPlan,
    offset: int,
    round_: Round,
    schedule: tuple[Floats, Floats],
    restart: bool,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """Anneal a window in each lane. Returns `[lane, stage, situation]` and where each starts."""
    space = plan.space
    stages = round_.stages
    latest = len(plan) - stages
    starts = rng.integers(-1, latest + 2, LANES).clip(0, latest)
    batch = LaneBatch(space, SINGLE, stages, offset + int(starts.max()))
    zoom = space.draw_view(batch, rng, offset + starts)
    exit_values = plan.values[starts + stages].T
    batch.occupancy[0] = plan.occupancy[starts].T
    # If risk is avoided, a very low exit value would dwarf all else.
    lowest = 60 / np.minimum(batch.risks, -0.06)
    batch.exit_values[:] = np.maximum(zoom * (exit_values - exit_values.max(axis=0)), lowest)
    # A few lanes begin from the rules of nearby stages, which moves an event earlier or later.
    shifted_share = 0.12 if round_.iterations else 0.0
    shifts = rng.integers(-3, 4, LANES)
    shifts[rng.random(LANES) >= shifted_share] = 0
    copied = (np.arange(stages)[:, None] + starts + shifts).clip(0, len(plan) - 1)
    if restart:
        perturb(space, batch.policy, None, rng)
    else:
        begin = perturb if round_.iterations else split
        begin(space, batch.policy, Base(plan.choices[copied], situation_mass(plan)[copied]), rng)
    batch.iterate(*schedule, stop)
    return space.likeliest(batch.policy), starts


def operations(space: Space, round_: Round) -> float:
    """The counted work of a round."""
    iterations = round_.iterations + _settling(round_.iterations) + 3  # 3 for the exact passes
    return round_.stages * iterations * space.cost.operations_a_stage + _SETTING_UP


def typical_operations(space: Space, horizon: int) -> float:
    """The counted work of an average round."""
    return operations(space, Round(min(horizon, 10), 30))


def schedules(
    iterations: int, good_temperatures: tuple[float, ...], cold: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Temperatures and step sizes, `[iteration, lane]`. A share `cold` of lanes seek no risk."""
    if iterations == 0:
        return np.zeros((_settling(0), LANES)), np.ones((_settling(0), LANES))
    cooling = np.maximum(1 - np.arange(iterations + _settling(iterations)) / iterations, 0)
    first = sample_temperatures(rng, LANES)
    if good_temperatures:
        near = rng.choice(good_temperatures, LANES) * rng.lognormal(0, 0.4, LANES)
        first = np.where(rng.random(LANES) < 0.5, near.clip(*TEMPERATURES), first)
    first[rng.random(LANES) < cold] = 0
    # A shorter run takes larger steps. The last two are full, and leave deterministic rules.
    steps = np.tile(rng.uniform(0.13, 0.3, LANES) * (50 / iterations) ** 0.5, (cooling.size, 1))
    steps[-2:] = 1
    return cooling[:, None] * first, steps.clip(max=1)


def cooling_schedules(iterations: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """`schedules` without its last, greedy iterations, for runs that are to stay stochastic."""
    temperatures, steps = schedules(iterations, (), 0.3, rng)
    return temperatures[:iterations], steps[:iterations]


def _settling(iterations: int) -> int:
    return 3 + iterations // 6


def _keep_gains(stop: Ints, plan: TracedPlan, windows: Ints, starts: Ints, gains: Floats) -> None:
    """Put in each window that gains, best first, or else one that ties."""
    order = np.argsort(-gains, kind="stable")
    if gains[order[0]] >= 0:
        plan.replace(windows[order[0]], starts[order[0]])
    # The gains were found for the old plan, so each further window is judged again.
    for lane in order[1 : np.count_nonzero(gains > 0)]:
        if not stop[0] and plan.gain(windows[lane], starts[lane]) > 0:
            plan.replace(windows[lane], starts[lane])
