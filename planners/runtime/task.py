"""What a planner is asked to do: the checked arguments of `solve`."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.accessors import flattens_to, parts_of, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.errors import is_whole, suggestion, whole_number
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.names import is_list
from decpomdp_envs.model.protocols import Team
from planners.runtime.objective import Objective
from planners.runtime.unmasking import unmasked
from planners.runtime.value_scale import ValueScale

FLAT_ENTRIES = 2_500_000  # a factored model that flattens to more is planned from samples
FEW_ENTRIES = 50_000  # with more, the tabular search can afford only a few restarts


@dataclasses.dataclass(frozen=True)
class Task:
    """A planning problem."""

    given_model: Model
    horizon: int | float
    memory: tuple[int, ...] | None  # one size an agent; None leaves it to the planner
    seed: int
    jobs: int
    initial: Controller | None  # fits the model and the horizon; the monitor already has it
    options: Mapping[str, Any]
    executor: Any = None
    shared: tuple[tuple[int, ...], ...] = ()  # groups of two or more agents with one table each
    objective: Objective = dataclasses.field(default_factory=Objective)

    @cached_property
    def model(self) -> DecPOMDP:
        """The tables to plan on, which have no masks. A factored model is flattened, or refused."""
        return unmasked(as_tabular(self.given_model))

    @cached_property
    def scale(self) -> ValueScale:
        """The scale of the values of the model's tables."""
        return ValueScale.of(self.model, self.horizon)

    @cached_property
    def has_tables(self) -> bool:
        """Whether "auto" works on the tables of the whole model."""
        wanted = self.options.get("flatten")
        if isinstance(self.given_model, DecPOMDP):
            return True
        if wanted is not None:
            return bool(wanted)
        models = self.objective.models or [self.given_model]
        return all(map(is_small, models)) if self.has_parts else not is_large(self.given_model)

    @cached_property
    def has_parts(self) -> bool:
        """Whether "auto" works on independent parts, which gives exact values at any size."""
        objective = self.objective
        if objective.risk or objective.average or self.options.get("flatten") is not None:
            return False
        return all(parts_of(own) is not None for own in objective.models or [self.given_model])

    @property
    def period(self) -> int | None:
        """The number of stages, all of which repeat, if the option "period" fixes it."""
        period = self.options.get("period")
        return None if period is None else whole_number(period, "the period")

    @property
    def loops_to_a_horizon(self) -> bool:
        """Whether the controller is to loop, although the horizon is finite."""
        return self.period is not None and self.horizon < math.inf

    @property
    def is_deterministic(self) -> bool:
        """Whether the option "deterministic" rules out chance."""
        return bool(self.options.get("deterministic"))

    @cached_property
    def leaders(self) -> tuple[int, ...]:
        """For each agent, the first of its group, which is itself if it shares with none."""
        first = {agent: group[0] for group in self.shared for agent in group}
        return tuple(first.get(agent, agent) for agent in range(self.given_model.num_agents))

    def controller(
        self, rules: Mapping[int, AgentRules] | Sequence[AgentRules], loop_to: int | None
    ) -> Controller:
        """The controller in which each agent has its leader's rules, in the form asked for."""
        team = [rules[leader] for leader in self.leaders]
        if self.is_deterministic:
            team = mapped(AgentRules.likeliest, team)
        if self.memory is not None:
            pairs = list(zip(team, self.memory, strict=True))
            distinct = {(id(own), size): own for own, size in pairs}
            padded = {key: own.with_memory(key[1]) for key, own in distinct.items()}
            team = [padded[id(own), size] for own, size in pairs]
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
        if not self.shared:
            return controller
        team = [rules[leader] for leader in self.leaders]
        return Controller(team, controller.loop_to, self.given_model)

    def require_no_sharing(self, planner: str) -> None:
        """Refuse `shared`, for a planner that plans each agent's own rules."""
        if self.shared:
            raise InputError(f"the planner {planner!r} cannot plan shared controllers; use 'auto'")

    def require_plain_objective(self, planner: str) -> None:
        """Refuse any objective but the expected return."""
        if names := self.objective.names:
            raise InputError(f"the planner {planner!r} cannot plan for {names[0]}; use 'auto'")

    def require_options_among(self, planner: str, known: Sequence[str]) -> None:
        """Refuse an option that `planner` does not have."""
        for name in self.options:
            if name not in known:
                hint = suggestion(name, known) or f"; it has {', '.join(known) or 'none'}"
                raise InputError(f"the planner {planner!r} has no option {name!r}{hint}")

    def require_finite_horizon(self, planner: str) -> None:
        """Refuse an infinite horizon, for a planner that cannot plan one."""
        if not isinstance(self.horizon, int):
            raise InputError(
                f"the planner {planner!r} needs a finite horizon; use 'auto' for an infinite one"
            )


def is_large(model: Model) -> bool:
    """Whether a model is factored, and too large to be flattened unless the user asks."""
    return not isinstance(model, DecPOMDP) and not flattens_to(model, FLAT_ENTRIES)


def is_small(model: Model) -> bool:
    """Whether a model has tables, or flattens to ones that cost little."""
    return isinstance(model, DecPOMDP) or flattens_to(model, FEW_ENTRIES)


def is_sampled(model: Model) -> bool:
    """Whether a model has no exact values: it is large, and has no independent parts."""
    return parts_of(model) is None and is_large(model)


def is_estimate(model: Model) -> bool:
    """Whether a model's numbers come from samples, so that values on it need a label."""
    return isinstance(model, DecPOMDP) and model.samples is not None


def checked_memory(memory: Any, agents: int) -> tuple[int, ...] | None:
    """One memory size for each agent, from one size or a list of them."""
    if memory is None:
        return None
    sizes = list(memory) if is_list(memory) else [memory] * agents
    if len(sizes) != agents:
        raise InputError(
            f"memory has {len(sizes)} sizes for {agents} agents; give one size, or one for each"
        )
    return tuple(whole_number(size, "the memory size") for size in sizes)


def checked_groups(
    shared: Any, team: Team, memory: tuple[int, ...] | None
) -> tuple[tuple[int, ...], ...]:
    """The groups that `shared` stands for, sorted, and without those of one agent."""
    agents = len(team.actions)
    if isinstance(shared, bool | np.bool_):
        shared = [range(agents)] if shared else []
    if not is_list(shared) or not all(map(is_list, shared)):
        raise InputError(
            "shared must be true, false or a list of groups of agents' numbers, such as "
            f"[[0, 2], [1, 3]]; got {shared!r:.80}"
        )
    taken: set[int] = set()
    for group in shared:
        for agent in group:
            if not is_whole(agent) or not 0 <= agent < agents:
                raise InputError(
                    f"shared names agent {agent!r}; they are numbered 0 to {agents - 1}"
                )
            if agent in taken:
                raise InputError(f"shared names agent {agent} twice; put it in one group")
            taken.add(agent)
            _require_alike(group[0], agent, team, memory)
    return tuple(sorted(tuple(sorted(map(int, group))) for group in shared if len(group) > 1))


def _require_alike(one: int, other: int, team: Team, memory: tuple[int, ...] | None) -> None:
    for what, names in (("actions", team.actions), ("observations", team.observations)):
        if len(names[one]) != len(names[other]):
            raise InputError(
                f"agents {one} and {other} cannot share a controller: they have {len(names[one])} "
                f"and {len(names[other])} {what}; list groups of like agents, as "
                "shared=[[0, 2], [1, 3]]"
            )
    if team.allowed is not None and not np.array_equal(team.allowed[one], team.allowed[other]):
        raise InputError(
            f"agents {one} and {other} cannot share a controller, since their action masks differ; "
            "list groups of like agents, as shared=[[0, 2], [1, 3]]"
        )
    if memory is not None and memory[one] != memory[other]:
        raise InputError(f"agents {one} and {other} share a controller; give them the same memory")


def checked_jobs(jobs: object) -> int:
    """A number of threads or processes. None means the cores that this process may use."""
    if jobs is not None:
        return whole_number(jobs, "jobs")
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
