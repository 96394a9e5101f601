"""What a planner is asked to do: the checked arguments of `solve`."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import suggestion, whole_number
from decpomdp_envs.loading import Model, as_tabular
from planners.runtime.alignment import aligned
from planners.runtime.method import Method, method_for
from planners.runtime.objective import MEAN_RETURN, Objective
from planners.runtime.shape import Shape
from planners.runtime.support import Need
from planners.runtime.unmasking import unmasked
from planners.runtime.value_scale import ValueScale


@dataclasses.dataclass(frozen=True)
class Task:
    """A planning problem, and the means to solve it."""

    given_model: Model
    horizon: int | float
    _: dataclasses.KW_ONLY
    objective: Objective = MEAN_RETURN
    shape: Shape = dataclasses.field(default_factory=Shape)
    initial: Controller | None = None  # fits the model and the horizon; the monitor already has it
    seed: int = 0
    effort: float = 1.0  # a multiple of the usual work, which is spent if there is no time limit
    flatten: bool | None = None  # as for `method_for`
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of the planner
    jobs: int = 1
    executor: Any = None

    @cached_property
    def model(self) -> DecPOMDP:
        """The tables to plan on, which have no masks. A factored model is flattened, or refused."""
        return unmasked(as_tabular(self.given_model))

    @property
    def models(self) -> tuple[Model, ...]:
        """The models in which the controller must serve, as they were given."""
        return self.objective.models or (self.given_model,)

    @cached_property
    def scale(self) -> ValueScale:
        """The scale of the values of the model's tables."""
        return ValueScale.of(self.model, self.horizon)

    @cached_property
    def method(self) -> Method:
        """Whether the task is planned on tables, on independent parts or from samples."""
        return method_for(self.given_model, self.objective, self.flatten)

    @property
    def needs(self) -> list[Need]:
        """What a method must support to take the task."""
        sharing = [Need.SHARING] if self.shape.shared else []
        return self.objective.needs_over(self.given_model, self.horizon) + sharing

    @property
    def loops_to_a_horizon(self) -> bool:
        """Whether the controller is to loop, although the horizon is finite."""
        return self.shape.period is not None and self.horizon < math.inf

    @cached_property
    def leaders(self) -> tuple[int, ...]:
        """For each agent, the first of its group, which is itself if it shares with none."""
        return self.shape.leaders(self.given_model.num_agents)

    @property
    def free_leaders(self) -> list[int]:
        """The leaders whose rules a search may change."""
        fixed = self.shape.fixed_team
        return sorted(set(self.leaders)) if fixed is None else [fixed.responder]

    def reshaped(self, **limits: Any) -> "Task":
        """The task with these fields of its shape changed."""
        return dataclasses.replace(self, shape=dataclasses.replace(self.shape, **limits))

    def controller(
        self, rules: Mapping[int, AgentRules] | Sequence[AgentRules], loop_to: int | None
    ) -> Controller:
        """The controller in which each agent has its leader's rules, in the form asked for."""
        if (fixed := self.shape.fixed_team) is not None:
            alone = Controller([rules[fixed.responder]], loop_to)
            ((response,), team), loop_to = aligned([alone, fixed.controller], self.horizon)
            team[fixed.responder] = response
        else:
            team = self.shape.imposed_on([rules[leader] for leader in self.leaders])
        return Controller(team, loop_to, self.given_model)

    def tied(self, controller: Controller, title: str) -> Controller:
        """`controller` with each group's table stored once, refusing one whose members differ."""
        rules = rules_of(controller)
        for agent, leader in enumerate(self.leaders):
            if rules[agent] is not rules[leader] and rules[agent] != rules[leader]:
                raise InputError(
                    f"agents {leader} and {agent} are to share a controller, and their rules "
                    f"differ in {title}; give them the same table, or do not share"
                )
        if not self.shape.shared:
            return controller
        team = [rules[leader] for leader in self.leaders]
        return Controller(team, controller.loop_to, self.given_model)

    def require_options_among(self, planner: str, known: Sequence[str]) -> None:
        """Refuse an option that `planner` does not have."""
        for name in self.options:
            if name not in known:
                hint = suggestion(name, known) or f"; it has {', '.join(known) or 'none'}"
                raise InputError(f"the planner {planner!r} has no option {name!r}{hint}")


def is_estimate(model: Model) -> bool:
    """Whether a model's numbers come from samples, so that values on it need a label."""
    return isinstance(model, DecPOMDP) and model.samples is not None


def checked_jobs(jobs: object) -> int:
    """A number of threads or processes. None means the cores that this process may use."""
    if jobs is not None:
        return whole_number(jobs, "jobs")
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
