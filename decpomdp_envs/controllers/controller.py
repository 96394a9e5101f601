"""The one controller type, which every planner returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from decpomdp_envs.controllers import json_format, matching, written_rules
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.requirements import Requirements
from decpomdp_envs.errors import ControllerError, is_whole
from decpomdp_envs.files import PathLike, write_text
from decpomdp_envs.loading import ModelLike, as_model
from decpomdp_envs.model.names import (
    Names,
    Positions,
    agent_names,
    declared_agents,
    is_list,
    numerals,
)
from decpomdp_envs.model.protocols import Team, horizon_for
from decpomdp_envs.sparse import Floats


class Controller:
    """A finite-memory policy for each agent of a team. It is immutable.

    Args:
        tables: One array for each agent. `tables[i][t, y, z, a, z_next]` is the probability that
            agent `i`, at stage `t` with observation `y` and memory `z`, takes action `a` and moves
            to memory `z_next`. The last `y` is `start`, and memory starts at 0.
        loop_to: The stage that follows the last one, if the controller is to run for ever.
        model: A model that the controller fits. It supplies the names of the agents, their actions
            and their observations, by which it is matched to other models. Without it, the tables
            follow the order of whichever model they meet.
    """

    def __init__(
        self,
        tables: Sequence[ArrayLike | AgentRules],
        loop_to: int | None = None,
        model: ModelLike | None = None,
    ) -> None:
        if not is_list(tables) or len(tables) == 0:
            raise ControllerError("tables must be a list with one array for each agent")
        self._rules = tuple(_agent_rules(table, agent) for agent, table in enumerate(tables))
        lengths = [rules.stages for rules in self._rules]
        if len(set(lengths)) > 1:
            raise ControllerError(f"the agents' tables have {lengths} stages; make them equal")
        if loop_to is not None and not (is_whole(loop_to) and 0 <= loop_to < lengths[0]):
            raise ControllerError(
                f"loop_to must be a stage from 0 to {lengths[0] - 1}, or none; got {loop_to!r}"
            )
        self._loop_to = None if loop_to is None else int(loop_to)
        self._actions: tuple[Names, ...] = tuple(
            Positions(numerals(rules.actions)) for rules in self._rules
        )
        self._observations: tuple[Names, ...] = tuple(
            Positions(numerals(rules.observations)) for rules in self._rules
        )
        self._names: Names | None = None
        self._source_memory: int | None = None
        self._objective = Requirements()
        if model is not None:
            model = as_model(model)
            self._require_fit(model)
            self._actions, self._observations = model.actions, model.observations
            self._names = declared_agents(model.agents)

    @classmethod
    def from_rule(
        cls,
        model: ModelLike,
        act: written_rules.Act,
        remember: written_rules.Remember | None = None,
        *,
        period: int | None = None,
        horizon: int | None = None,
    ) -> Controller:
        """Build the controller that follows a rule. Its memory states are found by trying it.

        The rule gets the agent's number, and names as the model declares them. One that spells a
        number, a bool, None or a tuple comes as that value. The first observation is `"start"`,
        unless the model gives one. Agents that act alike are stored once.

        Args:
            model: A model, a built-in's name or a file's path.
            act: `act(agent, stage, observation, memory)` returns an action, or a dict from actions
                to probabilities.
            remember: `remember(agent, stage, observation, memory, action)` returns the next
                memory, which is any hashable value. Memory starts as None, and stays so without it.
            period: The controller loops, and `stage` counts from 0 to `period - 1`. The default
                is 1.
            horizon: In place of a period, the controller has this many stages and then ends.
        """
        model = as_model(model)
        team, loop_to = written_rules.written_rules(model, act, remember, period, horizon)
        return cls(team, loop_to, model)

    @property
    def agents(self) -> Names:
        """The agents' declared names. If there are none, they are `agent_0` and so on."""
        return self._names or tuple(agent_names(self.num_agents))

    @property
    def num_agents(self) -> int:
        """The number of agents."""
        return len(self._rules)

    @property
    def stages(self) -> int:
        """The number of stages that have rules of their own."""
        return self._rules[0].stages

    @property
    def memory(self) -> tuple[int, ...]:
        """The number of memory states of each agent."""
        return tuple(rules.memory for rules in self._rules)

    @property
    def loop_to(self) -> int | None:
        """The stage that follows the last one, or None if the controller ends there."""
        return self._loop_to

    @property
    def tables(self) -> tuple[Floats, ...]:
        """The dense, read-only tables, one for each agent, built on first use."""
        return self._dense_tables

    def save(self, path: PathLike) -> None:
        """Write the controller as versioned JSON, atomically."""
        write_text(path, json_format.to_text(self._contents()))

    @classmethod
    def load(cls, path: PathLike) -> Controller:
        """Read a controller that `save` wrote."""
        contents = json_format.read(path)
        try:
            return cls._from_contents(contents)
        except ControllerError as error:
            raise ControllerError(f"{path}: {error}") from None

    @cached_property
    def _dense_tables(self) -> tuple[Floats, ...]:
        tables = {agent: self._rules[agent].table() for agent in set(self._contents().owners())}
        return tuple(tables[owner] for owner in self._contents().owners())

    def _contents(self) -> json_format.Contents:
        names = (self._actions, self._observations, self._names)
        return json_format.Contents(
            self._rules, self._loop_to, *names, self._source_memory, self._objective
        )

    @classmethod
    def _from_contents(cls, contents: json_format.Contents) -> Controller:
        controller = cls(contents.rules, contents.loop_to)
        controller._actions, controller._observations = contents.actions, contents.observations
        controller._names, controller._source_memory = contents.names, contents.source_memory
        controller._objective = contents.objective
        return controller

    def _stage_at(self, decision: int) -> int:
        """The stage whose rules make decision number `decision`."""
        if decision < self.stages:
            return decision
        if self._loop_to is None:
            raise ControllerError(
                f"the controller has {self.stages} stages and does not loop, so it cannot make "
                f"decision {decision + 1}; reset it between episodes, or use a shorter horizon"
            )
        return self._loop_to + (decision - self._loop_to) % (self.stages - self._loop_to)

    def _horizon_on(self, model: Team, horizon: object) -> int | float:
        """Check that the controller fits `model` and lasts for `horizon`; None means its own."""
        self._require_fit(model)
        if horizon is None:
            horizon = self.stages if self._loop_to is None else math.inf
        checked = horizon_for(model, horizon)
        if self._loop_to is None and checked > self.stages:
            raise ControllerError(
                f"the controller has {self.stages} stages and does not loop, so it cannot run for "
                f"horizon {checked}; use a horizon up to {self.stages}, or plan a longer one"
            )
        return checked

    def _require_fit(self, model: Team) -> None:
        matching.require_fit(self._contents(), model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Controller) and self._contents()[:4] == other._contents()[:4]

    def __hash__(self) -> int:
        return hash((self.stages, self.memory, self._loop_to, self._actions))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dense_tables"}

    def __repr__(self) -> str:
        loop = "" if self._loop_to is None else f", loop_to={self._loop_to}"
        kind = "deterministic" if all(r.deterministic for r in self._rules) else "stochastic"
        memory = self.memory if self.num_agents <= 8 else f"up to {max(self.memory)}"
        sizes = f"agents={self.num_agents}, stages={self.stages}, memory={memory}"
        return f"Controller({sizes}{loop}, {kind})"


def as_controller(controller: Controller | PathLike, model: Team | None = None) -> Controller:
    """Return a controller, or read it from a path.

    With a model, its agents, actions and observations are matched to the model's by name, and come
    in the model's order. A controller that does not fit is refused.
    """
    if isinstance(controller, str) or hasattr(controller, "__fspath__"):
        controller = Controller.load(controller)  # type: ignore[arg-type]
    if not isinstance(controller, Controller):
        hint = " (pass its `.controller`)" if hasattr(controller, "controller") else ""
        raise ControllerError(
            f"expected a Controller or the path of one; got a {type(controller).__name__}{hint}"
        )
    if model is None:
        return controller
    given = controller._contents()
    contents = matching.matched(given, model)
    matching.require_fit(contents, model)
    return controller if contents == given else Controller._from_contents(contents)


def _agent_rules(table: ArrayLike | AgentRules, agent: int) -> AgentRules:
    try:
        return table if isinstance(table, AgentRules) else AgentRules.from_table(table)
    except ControllerError as error:
        raise ControllerError(f"agent {agent}: {error}") from None
