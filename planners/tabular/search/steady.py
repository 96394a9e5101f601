"""Local search among automata that are the same at every stage, and often for alike agents.

A convention such as "switch the light on your first visit" pays only if every agent keeps it at
every stage. In this small space it is a few changes away. An automaton is judged with the best
choices at the last stage, where what it has gathered is often cashed in.
"""

import math

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.tabular.choices import Choices
from planners.tabular.responses.automata import random_team
from planners.tabular.search import passes
from planners.tabular.search.plans import Space, TracedPlan

_TRIES = 200  # automata in one job
_MOST_STAGES = 24  # over which they are judged


def operations(space: Space, horizon: int | float) -> float:
    """The operations of one job."""
    reduced = space.reduced
    a_cell = 20 + 3 * reduced.entry_pair.size / reduced.row_start.size
    last = 6 * int(np.dot(reduced.actions, space.memory)) + 6 * a_cell
    a_try = space.cost.cells * (min(horizon, _MOST_STAGES) * a_cell + last) + 2e5
    return _TRIES * a_try + space.cost.cells * 3 * last * (horizon if horizon < math.inf else 0)


def climb(stop: Ints, space: Space, horizon: int | float, seed: int) -> tuple[list[Choices], float]:
    """The best team that random automata and changes to them give, and its value in `space`.

    Over an infinite horizon it has one stage, and its value is that of the first few decisions.
    """
    rng = np.random.default_rng(seed)
    stages = int(min(horizon, _MOST_STAGES))
    best = _random_team(space, rng)
    value = _judged(stop, space, best, stages)
    for attempt in range(_TRIES):
        if stop[0]:
            break
        team = _random_team(space, rng) if attempt < 0.7 * _TRIES else _changed(space, best, rng)
        team_value = _judged(stop, space, team, stages)
        if team_value >= value:
            best, value = team, team_value
    choices = _repeated(best, 1)
    if horizon < math.inf and not stop[0]:
        plan = TracedPlan(space, _repeated(best, int(horizon))).polish(stop)
        choices, value = plan.choices, plan.value
    return list(map(Choices, space.split(choices), space.reduced.actions)), value


def _repeated(team: list[Choices], stages: int) -> Ints:
    return np.tile(np.concatenate([choices.codes.ravel() for choices in team]), (stages, 1))


def _judged(stop: Ints, space: Space, team: list[Choices], stages: int) -> float:
    """The value of automata, with a polished last stage."""
    choices = _repeated(team, stages)
    # All stages but the last are one window, after which nothing is earned.
    work = np.empty((2, space.first.size))
    earned = np.empty(1)
    nothing = np.zeros((stages, space.first.size))
    passes.window_values(
        space.plan_index,
        choices[None, :-1],
        np.zeros(1, np.int64),
        space.first[None],
        nothing,
        work,
        earned,
        space.risk_at(),
    )
    occupancy = work[stages % 2]  # where the window has left it
    last = TracedPlan(space, choices[-1:], occupancy, start=stages - 1).polish(stop, 1)
    return earned[0] + space.reduced.discount ** (stages - 1) * last.value


def _random_team(space: Space, rng: np.random.Generator) -> list[Choices]:
    return random_team(space.reduced.actions, space.reduced.observations, space.memory, 1, rng)


def _changed(space: Space, team: list[Choices], rng: np.random.Generator) -> list[Choices]:
    """The team with a few rows changed. Agents that have the same automaton change together."""
    agent = rng.integers(len(team))
    old = team[agent]
    actions = space.reduced.actions[agent]
    size = space.memory[agent]
    new = old.codes[0].copy()
    for _ in range(rng.geometric(0.6)):
        observation, memory = rng.integers(new.shape)
        # A change often applies to several observations alike.
        rows = rng.random(len(new)) < 0.5 if rng.random() < 0.4 else observation
        action, following = np.divmod(new[rows, memory], size)
        if size > 1 and rng.random() < 0.5:
            new[rows, memory] = action * size + rng.integers(size)
        else:
            new[rows, memory] = rng.integers(actions) * size + following
    changed = Choices(new[None], actions)
    return [changed if choices is old else choices for choices in team]
