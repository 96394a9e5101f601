"""One agent's best response over a finite horizon, by dynamic programming over its beliefs.

Histories with the same belief are handled once (Nair and others, 2003), so the response creates the
memory that it needs. Where the beliefs are too many, it keeps those near the agent's present
course, and becomes point-based value iteration (Pineau, Gordon and Thrun, 2003).
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.tabular.choices import Choices
from planners.tabular.merging import Layer
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished
from planners.tabular.responses.pomdp import Pomdp
from planners.tabular.responses.staged_kernel import solve

_MAX_ENTRIES = 20_000_000  # of all stages together
_NOISE = 1021  # random numbers, which the choice of beliefs goes round
_PATIENCE = 0.05  # seconds between looks at the clock


class Effort(NamedTuple):
    """How much a response may do. Without limits it is exact, or raises `Unfinished`."""

    budget: Budget
    stop: Ints | Callable[[], bool]  # a job's flag, or a function that says when it is late
    entries: float = math.inf  # that a stage's beliefs may pass through
    rng: np.random.Generator | None = None  # needed with a limit
    points: int = 2**62  # the most beliefs at one stage


class Response(NamedTuple):
    """A policy, what it earns, and whether no belief was left out, so that none earns more."""

    layers: list[Layer]
    value: float
    is_exact: bool


def best_response(
    world: Dynamics,
    team: Sequence[AgentRules],
    agent: int,
    effort: Effort,
    ties: Floats | None = None,
) -> tuple[list[Layer], float]:
    """The best policy for `agent` over the team's stages, and the team's value with it."""
    horizon, discount = team[agent].stages, 1.0 if world.risk else world.discount
    folder = Folder(world, team, agent, min(_MAX_ENTRIES / 4, 4 * effort.entries))
    stages, entries = [], 0
    with np.errstate(over="ignore", invalid="ignore"):  # a strong risk may overflow the weights
        for stage in folder.stages(range(horizon)):
            entries += stage.probability.size + stage.reward.size
            effort.budget.spent += 150 + (stage.probability.size + world.paid.size) / 100
            if entries > _MAX_ENTRIES or (
                effort.stop() if callable(effort.stop) else effort.stop[0]
            ):
                raise Unfinished
            stages.append(stage)
    pomdp = Pomdp.of(stages)
    del stages
    found = solved(pomdp, team[agent], np.arange(horizon), discount, effort, ties)
    return found.layers, world.value(found.value, horizon)


def solved(
    pomdp: Pomdp,
    rules: AgentRules,
    stage_of: Ints,
    discount: float,
    effort: Effort,
    ties: Floats | None = None,
) -> Response:
    """The best policy in a POMDP, for an agent whose `rules` now make its decisions.

    Args:
        pomdp: What the agent faces.
        rules: They show which beliefs matter most.
        stage_of: For each decision, the stage of `rules` that makes it.
        discount: From 0 to 1.
        effort: How much it may do.
        ties: `[step, belief, action]`, tiny amounts that decide between equal actions. Steps and
            beliefs go round the first two axes.
    """
    noise = np.ones(1) if effort.rng is None else effort.rng.lognormal(0, 1, _NOISE)
    ties = np.zeros((1, 1, rules.actions)) if ties is None else ties
    limits = (float(effort.entries), effort.points, _MAX_ENTRIES - pomdp.probability.size)
    arguments = (*pomdp, float(discount), Choices.of(rules).codes, stage_of, *limits, noise, ties)
    work, value, is_exact, counts, actions, types = _watched(solve, effort.stop, arguments)
    effort.budget.spent += work
    if not counts.size:
        raise Unfinished
    ends = np.append(0, counts.cumsum()).tolist()
    layers = [
        Layer(types[before:now], actions[now - 1 : after - 1])
        for before, now, after in zip(ends, ends[1:], ends[2:], strict=False)
    ]
    return Response(layers, value, is_exact)


def _watched(kernel: Any, stop: Ints | Callable[[], bool], arguments: tuple[Any, ...]) -> Any:
    """Without a flag, the kernel runs beside this thread, which heeds the clock and Ctrl-C."""
    if not callable(stop):
        return kernel(stop, *arguments)
    flag = np.zeros(1, np.int64)
    with ThreadPoolExecutor(1) as thread:
        try:
            running = thread.submit(kernel, flag, *arguments)
            while wait([running], _PATIENCE).not_done and not stop():
                pass
        finally:
            flag[0] = 1
    return running.result()
