"""Deterministic plans, with the occupancies and values that make a change cheap to judge."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.alignment import unrolled
from planners.tabular.choices import Choices
from planners.tabular.rscpi import layout
from planners.tabular.rscpi.batch import LaneBatch, SizedModel
from planners.tabular.search import passes, tilting

_MOST_PASSES = 2
_LOG_STRONGEST = (math.log(3), math.log(40))  # the span from which a lane draws its strongest risk


@dataclasses.dataclass(frozen=True, eq=False)
class Space(SizedModel):
    """A model with memory sizes, and what it takes to handle deterministic plans for it."""

    @cached_property
    def plan_index(self) -> passes.PlanIndex:
        """The index tables of the exact passes."""
        reduced = self.reduced
        memory = self.memory
        agents = layout.agent_table(reduced, memory)
        block, situations = layout.cell_situations(reduced, memory)
        action, held = np.divmod(np.arange(agents[:, layout.CHOICES].max()), np.c_[list(memory)])
        return passes.PlanIndex(
            agents=agents,
            state=reduced.blocks.state[block],
            situation=situations + agents[:-1, layout.FIRST_SITUATION],
            action_part=action * _strides(reduced.actions),
            memory_part=held * _strides(memory),
            prior=np.repeat(reduced.prior, math.prod(memory)),
            outcomes=self.outcomes,
            discount=reduced.discount,
            rewards=reduced.rewards,
        )

    def risk_at(self, stage: int = 0) -> float | None:
        """The risk in units of that stage, or None for the mean, as `passes` takes it."""
        return self.reduced.risk * self.reduced.discount**stage if self.reduced.risk else None

    def draw_view(
        self, batch: LaneBatch, rng: np.random.Generator, starts: Ints | int = 0
    ) -> float:
        """Choose how annealing from stages `starts` sees rewards and risk. Returns the zoom.

        Where a few rewards dwarf the rest, such as a huge penalty for a forbidden move, no
        temperature on their scale tells the rest apart. So they may be cut off. A strong risk is
        softened, since float32 cannot hold its utilities.
        """
        cuts = [math.inf, *self.reduced.reward_cuts]
        zoom = batch.cut_rewards(cuts[rng.integers(len(cuts))])
        if self.reduced.risk:
            most = np.exp(rng.uniform(*_LOG_STRONGEST, size=batch.precision.lanes))
            batch.risks = np.clip(
                self.reduced.risk * self.reduced.discount**starts / zoom, -most, most
            )
        return zoom

    @property
    def situations(self) -> int:
        """The number of choices in one stage of a plan."""
        return int(np.dot(self.reduced.observations, self.memory))

    def plan_bytes(self, stages: int) -> float:
        """The memory that a plan holds."""
        return 8 * min(stages + 1, 1e200) * (2 * self.cost.cells + self.cost.situations)

    def split(self, choices: NDArray[Any]) -> list[NDArray[Any]]:
        """Views of `[stage, situation]`, each `[stage, observation, memory]` for one agent."""
        edges = np.cumsum([0, *np.multiply(self.reduced.observations, self.memory)])
        return [
            choices[:, edges[agent] : edges[agent + 1]].reshape(len(choices), -1, size)
            for agent, size in enumerate(self.memory)
        ]

    def likeliest(self, policy: Floats) -> Ints:
        """`[lane, stage, situation]`, the likeliest choices of a policy `[stage, rule, lane]`."""
        flat = (
            table.reshape(*table.shape[:2], -1, policy.shape[2]) for table in self.by_agent(policy)
        )
        choices = np.concatenate([table.argmax(axis=2) for table in flat], axis=1)
        return np.ascontiguousarray(choices.transpose(2, 0, 1))

    def controller(self, choices: Ints, model: DecPOMDP, loop_to: int | None = None) -> Controller:
        """The controller that makes these choices."""
        team = map(Choices, self.split(choices), self.reduced.actions)
        rules = [agent_choices.rules() for agent_choices in team]
        return Controller(rules, loop_to=loop_to, model=model)


class TracedPlan:
    """Choices for consecutive stages, between a fixed occupancy and fixed values.

    Args:
        entry: The occupancy before the first stage. None means the start of the task.
        exit_values: What is earned after the last stage. None means nothing.
        start: The stage of the whole task at which it begins.

    Attributes:
        choices: `[stage, situation]`.
        occupancy: `[stage, cell]`, with one stage more. Under a risk it is tilted.
        values: `[stage, cell]`, with one stage more, for rewards whose range is 1.
        value: The value from the first stage on.
        magnitude: The size of the values that the plan meets, which is the scale of their rounding.
    """

    def __init__(
        self,
        space: Space,
        choices: Ints,
        entry: Floats | None = None,
        exit_values: Floats | None = None,
        start: int = 0,
    ) -> None:
        self._risk = space.risk_at(start)
        self.space = space
        self.choices = np.array(choices, dtype=np.int64, order="C")
        self.occupancy, self.values = np.zeros((2, len(choices) + 1, space.first.size))
        self._sizes = np.zeros(len(choices) + 1)  # the mean absolute value at each stage
        self.occupancy[0] = space.first if entry is None else entry
        if exit_values is not None:
            self.values[-1] = exit_values
        self._trace(0, len(choices))

    def __len__(self) -> int:
        return len(self.choices)

    def gains(self, windows: Ints, starts: Ints) -> Floats:
        """What each of `windows[k]`, put in at `starts[k]`, would gain in units of that stage.

        A gain or loss that may be rounding is 0.
        """
        before = self._means(starts)
        after = np.empty(starts.size)
        work = np.empty((2, self.values.shape[1]))
        passes.window_values(
            self.space.plan_index,
            windows,
            starts,
            self.occupancy,
            self.values,
            work,
            after,
            self._risk,
        )
        later = self.space.reduced.discount ** windows.shape[1]
        noise = passes.ROUNDING * (
            self._sizes[starts] + later * self._sizes[starts + windows.shape[1]]
        )
        return np.where(np.abs(after - before) > noise, after - before, 0.0)

    def gain(self, window: Ints, start: int) -> float:
        """The gain of one window."""
        return float(self.gains(window[None], np.array([start]))[0])

    def replace(self, window: Ints, start: int) -> None:
        """Put `window` in place of the stages from `start` on."""
        self.choices[start : start + len(window)] = window
        self._trace(start, start + len(window))

    def polish(self, stop: Ints, most_passes: int = _MOST_PASSES) -> TracedPlan:
        """Take the best response of each agent at each stage, also where it is never reached."""
        arrays = (self.choices, self.occupancy, self.values)
        for _ in range(most_passes):
            changed = passes.improve(self.space.plan_index, *arrays, stop, self._risk)
            # A whole pass leaves the values up to date, and only the occupancy must be traced.
            self._trace(0, len(self) if stop[0] else 0)
            if stop[0] or not changed:
                break
        return self

    def _means(self, stages: Ints) -> Floats:
        weights = np.power(self.space.reduced.discount, stages, dtype=float)
        return means(self.occupancy[stages], self.values[stages], self._risk, weights)

    def _trace(self, first: int, end: int) -> None:
        arrays = (self.choices, self.occupancy, self.values, self._sizes)
        passes.trace(self.space.plan_index, *arrays, first, end, self._risk)
        self.value = float(self._means(np.zeros(1, np.int64))[0])
        weights = self.space.reduced.discount ** np.arange(self._sizes.size)
        self.magnitude = float((self._sizes * weights).max())


def means(occupancies: Floats, values: Floats, risk: float | None, weights: Floats) -> Floats:
    """The mean of each row of `values`, or its entropic value at `risk` times its weight."""
    if risk is None:
        return (occupancies * values).sum(axis=1)
    return tilting.entropic_rows(occupancies, values, risk * weights)


def choices_of(controller: Controller, stages: int) -> Ints:
    """The likeliest choices of a controller, laid out for its own memory sizes."""
    team = map(Choices.of, unrolled(controller, stages))
    return np.concatenate([choices.codes.reshape(stages, -1) for choices in team], axis=1)


def _strides(sizes: tuple[int, ...]) -> Ints:
    return np.c_[[math.prod(sizes[agent + 1 :]) for agent in range(len(sizes))]]
