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
from planners.tabular.responses.staged_kernel import Course, Room, best_policy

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

    def must_stop(self) -> bool:
        """Whether the flag is set, or it is late."""
        return bool(self.stop() if callable(self.stop) else self.stop[0])


class Response(NamedTuple):
    """A policy, what it earns, and whether no belief was left out, so that none earns more."""

    layers: list[Layer]
    value: float
    is_exact: bool


def best_response(
    dynamics: Dynamics,
    team: Sequence[AgentRules],
    agent: int,
    effort: Effort,
    ties: Floats | None = None,
) -> tuple[list[Layer], float]:
    """The best policy for `agent` over the team's stages, and the team's value with it."""
    horizon = team[agent].stages
    discount = 1.0 if dynamics.risk else dynamics.discount  # utilities are discounted already
    pomdp = _folded(dynamics, team, agent, effort)
    response = solved(pomdp, team[agent], np.arange(horizon), discount, effort, ties)
    return response.layers, dynamics.value(response.value, horizon)


def _folded(dynamics: Dynamics, team: Sequence[AgentRules], agent: int, effort: Effort) -> Pomdp:
    folder = Folder(dynamics, team, agent, min(_MAX_ENTRIES / 4, 4 * effort.entries))
    stages = []
    entries = 0
    with np.errstate(over="ignore", invalid="ignore"):  # a strong risk may overflow the weights
        for stage in folder.stages(range(team[agent].stages)):
            entries += stage.probability.size + stage.reward.size
            effort.budget.spent += 150 + (stage.probability.size + dynamics.entry_reward.size) / 100
            if entries > _MAX_ENTRIES or effort.must_stop():
                raise Unfinished
            stages.append(stage)
    return Pomdp.of(stages)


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
    if ties is None:
        ties = np.zeros((1, 1, rules.actions))
    course = Course(Choices.of(rules).codes, stage_of, noise)
    room = Room(float(effort.entries), effort.points, _MAX_ENTRIES - pomdp.probability.size)
    arguments = (pomdp, float(discount), course, room, ties)
    work, value, is_exact, counts, actions, links = _watched(best_policy, effort.stop, arguments)
    effort.budget.spent += work
    if not counts.size:
        raise Unfinished
    # A layer has the links into a step's nodes, and their actions. The start has no action.
    first_node = np.append(0, counts.cumsum()).tolist()
    layers = [
        Layer(links[earlier:first], actions[first - 1 : end - 1])
        for earlier, first, end in zip(first_node, first_node[1:], first_node[2:], strict=False)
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
