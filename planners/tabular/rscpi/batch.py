"""A batch of RS-CPI runs that share a model, memory sizes and a number of stages."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from decpomdp_envs import limits
from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.rscpi import kernels, layout
from planners.tabular.rscpi.precision import LaneArray, Precision
from planners.tabular.rscpi.reduction import ReducedModel, reward_view

_NEVER = np.zeros(1, dtype=np.int64)


@dataclasses.dataclass(frozen=True, eq=False)
class SizedModel:
    """A reduced model with memory sizes. Its tables are built on first use."""

    reduced: ReducedModel
    memory: tuple[int, ...]
    leaders: tuple[int, ...] = ()  # if given, agents with the same leader share their rules

    @cached_property
    def cost(self) -> layout.Cost:
        """What one batch needs."""
        return layout.cost(self.reduced, self.memory)

    @cached_property
    def tables(self) -> layout.Layout:
        """The index tables of the lane kernels."""
        return layout.layout_of(self.reduced, self.memory, self.leaders)

    @cached_property
    def outcomes(self) -> layout.Outcomes:
        """What follows each state and joint action."""
        return layout.cell_outcomes(self.reduced, self.memory)

    @cached_property
    def first(self) -> Floats:
        """The occupancy of cells at the first decision."""
        first = np.zeros((self.reduced.first.size, math.prod(self.memory)))
        first[:, 0] = self.reduced.first
        return first.ravel()

    @property
    def rules(self) -> int:
        """The number of probabilities in one stage's rules."""
        return int(self.tables.agents[-1, layout.FIRST_RULE])

    def batch_bytes(self, stages: int) -> float:
        """The memory that a batch holds."""
        return 64 * (self.cost.held_besides + min(stages + 1, 1e200) * self.cost.held_a_stage)

    def require_room(self, needed: float, horizon: int | float) -> None:
        """Refuse to plan if that takes more than the machine has."""
        limits.require_memory(
            needed,
            f"planning for horizon {horizon} with memory sizes {self.memory}",
            "use a shorter horizon, less memory or fewer agents",
        )

    def by_agent(self, rules: NDArray[Any]) -> list[NDArray[Any]]:
        """Views of `[stage, rule, lane]`, each `[stage, situation, action, next memory, lane]`."""
        edges = self.tables.agents[:, layout.FIRST_RULE]
        return [
            rules[:, edges[agent] : edges[agent + 1]].reshape(
                len(rules), -1, self.reduced.actions[agent], size, rules.shape[2]
            )
            for agent, size in enumerate(self.memory)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {"reduced": self.reduced, "memory": self.memory, "leaders": self.leaders}


class LaneBatch:
    """The arrays of the runs. Write and read them through `precision`.

    Args:
        latest_start: The latest stage of the whole task at which a run's first stage lies.

    Attributes:
        policy: `[stage, rule]`.
        occupancy: `[stage, cell]`. The caller sets the first stage's.
        exit_values: `[cell]`, what is earned after the last stage; 0 unless the caller sets it.
        risks: `[lane]`, or one number. The caller may set it, to have the runs maximise the
            entropic value. The occupancy is then tilted by it, and temperatures count from it.
    """

    def __init__(
        self, problem: SizedModel, precision: Precision, stages: int, latest_start: int = 0
    ) -> None:
        self.problem = problem
        self.precision = precision
        self._outcomes = problem.outcomes
        tables = problem.tables
        outcomes = problem.outcomes
        cells = tables.prior.size
        rules = problem.rules
        sizes = np.ones(kernels.WEAKEST + 1, dtype=np.int64)
        sizes[kernels.POLICY] = stages * rules
        sizes[kernels.LOCAL] = rules
        sizes[kernels.OCCUPANCY] = (stages + 1) * cells
        sizes[[kernels.EXIT, kernels.UTILITY]] = cells
        sizes[kernels.ROWS] = outcomes.row_reward.size * outcomes.joint_memories
        sizes[kernels.PARTIAL] = tables.blocks[-1, layout.FIRST_PARTIAL]
        sizes[[kernels.SOURCE, kernels.TARGET, kernels.WEIGHTS]] = problem.cost.scratch
        sizes[[kernels.GROWTH, kernels.GAIN]] = outcomes.rewards.size
        self._parts = np.concatenate(([0], np.cumsum(sizes)))
        self._workspace = precision.zeros(int(self._parts[-1]))
        self._spans = _spans(problem.reduced, stages, latest_start)
        self.policy = self.part(kernels.POLICY).reshape(stages, rules, -1)
        self.occupancy = self.part(kernels.OCCUPANCY).reshape(stages + 1, cells, -1)
        self.exit_values = self.part(kernels.EXIT)
        self.risks: Floats | float = 0.0

    def part(self, name: int) -> LaneArray:
        """A part of the workspace, as `kernels` names them."""
        return self._workspace[self._parts[name] : self._parts[name + 1]]

    def cut_rewards(self, cut: float) -> float:
        """Have the updates see `reward_view(cut)`, and return its zoom."""
        rewards, zoom = reward_view(self.problem.reduced, cut)
        self._outcomes = self._outcomes._replace(rewards=rewards)
        return zoom

    def iterate(
        self,
        temperatures: ArrayLike,
        steps: ArrayLike,
        stop: Ints = _NEVER,
        passes: int = kernels.FORWARD | kernels.BACKWARD,
    ) -> None:
        """Run iterations. Both schedules are `[iteration, lane]`, for rewards whose range is 1."""
        precision = self.precision
        schedule = precision.zeros(np.shape(temperatures)[0], 3)
        tilts = temperatures
        if passes & kernels.BACKWARD and np.any(self.risks):
            tilts = self.risks
            passes |= kernels.TILTED
            temperatures = np.add(temperatures, self.risks)
        for column, numbers in enumerate((temperatures, steps, tilts)):
            precision.write(schedule[:, column], numbers)
        settings = kernels.PassSettings(
            passes, self.problem.reduced.discount, precision.tie, precision.log_negligible
        )
        kernels.iterate(
            self.problem.tables,
            self._outcomes,
            self._workspace,
            self._parts,
            self._spans,
            schedule,
            settings,
            stop,
        )

    def values(self, stop: Ints = _NEVER) -> Floats:
        """Run a forward pass, and return each lane's risk-neutral value without the exit values."""
        self.iterate([[0.0]], [[0.0]], stop, kernels.FORWARD)
        return self.precision.read(self.part(kernels.VALUE))[0].astype(float)


def tables_of(problem: SizedModel, rules: Floats) -> Sequence[Floats]:
    """One run's `[stage, rule]` as the tables of a controller, which are views."""
    return [
        table.reshape(len(rules), -1, table.shape[3], *table.shape[2:4])
        for table in problem.by_agent(rules[:, :, None])
    ]


def _spans(reduced: ReducedModel, stages: int, latest_start: int) -> Ints:
    """`[stage + 1, 3]`: the blocks and the rows that can occur, so the kernels skip the rest."""
    spans = np.empty((stages + 1, 3), dtype=np.int64)
    depths = np.minimum(np.arange(stages + 1) + latest_start, len(reduced.reach) - 1)
    spans[:, kernels.END_BLOCK :] = reduced.reach[depths]
    spans[:, kernels.FIRST_BLOCK] = reduced.first_blocks
    spans[0, kernels.FIRST_BLOCK] = 0
    if latest_start == 0:
        spans[0, kernels.END_BLOCK] = reduced.first_blocks
    return spans
