"""The one controller type, which every planner returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from decpomdp_envs.controllers import json_format, matching, written_rules
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.json_format import Contents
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
from decpomdp_envs.trees.rules import TreeRules
from decpomdp_envs.trees.text import team_text


class Controller:
    """A finite-state controller (FSC) for each agent of a team. It is immutable.

    It holds either tables or decision trees. Trees come from `solve_env`, `distil` or a file, and
    `print` shows their rules.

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
        team = tuple(_agent_rules(table, agent) for agent, table in enumerate(tables))
        self._held = Contents(
            team,
            _checked_loop(team, loop_to),
            actions=tuple(Positions(numerals(rules.actions)) for rules in team),
            observations=tuple(Positions(numerals(rules.observations)) for rules in team),
        )
        if model is not None:
            model = as_model(model)
            self._require_fit(model)
            self._held = self._held._replace(
                actions=model.actions,
                observations=model.observations,
                names=declared_agents(model.agents),
            )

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
        return self._held.names or tuple(agent_names(self.num_agents))

    @property
    def num_agents(self) -> int:
        """The number of agents."""
        return len(self._actions)

    @property
    def stages(self) -> int:
        """The number of stages that have rules of their own, in a controller of tables."""
        return self._rules[0].stages

    @property
    def memory(self) -> tuple[int, ...]:
        """The number of memory states of each agent."""
        return tuple(rules.memory for rules in self._team)

    @property
    def loop_to(self) -> int | None:
        """The stage that follows the last one, or None if the controller ends or has trees."""
        return self._held.loop_to

    @property
    def trees(self) -> tuple[TreeRules, ...] | None:
        """Each agent's decision tree, or None for tables. Agents that are alike share one."""
        return self._held.trees

    @property
    def leaves(self) -> tuple[int, ...] | None:
        """The number of leaves in each agent's tree, or None for tables."""
        return None if self.trees is None else tuple(tree.leaves for tree in self.trees)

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
        owners = self._held.owners()
        tables = {agent: self._rules[agent].table() for agent in set(owners)}
        return tuple(tables[owner] for owner in owners)

    @property
    def _team(self) -> tuple[AgentRules, ...] | tuple[TreeRules, ...]:
        return self._held.trees or self._held.rules

    @property
    def _actions(self) -> tuple[Names, ...]:
        return self._held.actions

    @cached_property
    def _rules(self) -> tuple[AgentRules, ...]:
        return self._table_contents().rules

    @property
    def _observations(self) -> tuple[Names, ...]:
        return self._table_contents().observations

    def _contents(self) -> Contents:
        return self._held

    def _table_contents(self) -> Contents:
        """Whatever needs tables comes through here, so this is the one place that refuses trees."""
        if self._held.trees is not None:
            raise ControllerError(
                "this needs a controller of tables, and this controller has decision trees, which "
                "test features and not a model's observations; run it in its environment, with "
                "`simulate` or `ControllerPolicy`, or print it with `decpomdp show FILE`"
            )
        return self._held

    @classmethod
    def _from_contents(cls, contents: Contents) -> Controller:
        if contents.trees is None:
            contents = contents._replace(
                rules=tuple(contents.rules), loop_to=_checked_loop(contents.rules, contents.loop_to)
            )
        controller = cls.__new__(cls)
        controller._held = contents
        return controller

    @classmethod
    def _from_trees(
        cls, trees: Sequence[TreeRules], names: Sequence[object] | None = None
    ) -> Controller:
        if len(trees) == 0 or (names is not None and len(names) != len(trees)):
            raise ControllerError(f"got {len(trees)} trees; give one for each agent")
        declared = None if names is None else declared_agents(names)
        return cls._from_contents(Contents.of_trees(trees)._replace(names=declared))

    def _stage_at(self, decision: int) -> int:
        """The stage whose rules make decision number `decision`."""
        stages = self.stages
        loop_to = self.loop_to
        if decision < stages:
            return decision
        if loop_to is None:
            raise ControllerError(
                f"the controller has {self.stages} stages and does not loop, so it cannot make "
                f"decision {decision + 1}; reset it between episodes, or use a shorter horizon"
            )
        return loop_to + (decision - loop_to) % (stages - loop_to)

    def _horizon_on(self, model: Team, horizon: object) -> int | float:
        """Check that the controller fits `model` and lasts for `horizon`; None means its length."""
        self._require_fit(model)
        if horizon is None:
            horizon = self.stages if self.loop_to is None else math.inf
        checked = horizon_for(model, horizon)
        if self.loop_to is None and checked > self.stages:
            raise ControllerError(
                f"the controller has {self.stages} stages and does not loop, so it cannot run for "
                f"horizon {checked}; use a horizon up to {self.stages}, or plan a longer one"
            )
        return checked

    def _require_fit(self, model: Team) -> None:
        matching.require_fit(self._table_contents(), model)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Controller)
            and self._held[:4] == other._held[:4]
            and self.trees == other.trees
        )

    def __hash__(self) -> int:
        return hash((self.leaves or self.stages, self.memory, self.loop_to, self._actions))

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": self._held}

    def __repr__(self) -> str:
        def by_agent(counts: tuple[int, ...]) -> str:
            return str(counts) if len(counts) <= 8 else f"up to {max(counts)}"

        size = f"leaves={by_agent(self.leaves)}" if self.leaves else f"stages={self.stages}"
        loop = "" if self.loop_to is None else f", loop_to={self.loop_to}"
        kind = "deterministic" if all(rules.deterministic for rules in self._team) else "stochastic"
        sizes = f"agents={self.num_agents}, {size}, memory={by_agent(self.memory)}"
        return f"Controller({sizes}{loop}, {kind})"

    def __str__(self) -> str:
        return repr(self) if self.trees is None else team_text(self.trees, self.agents)


def as_controller(controller: Controller | PathLike, model: Team | None = None) -> Controller:
    """Return a controller, or read it from a path.

    With a model, its agents, actions and observations are matched to the model's by name, and come
    in the model's order. A controller that does not fit is refused.
    """
    if isinstance(controller, str) or hasattr(controller, "__fspath__"):
        controller = Controller.load(controller)
    if not isinstance(controller, Controller):
        hint = " (pass its `.controller`)" if hasattr(controller, "controller") else ""
        raise ControllerError(
            f"expected a Controller or the path of one; got a {type(controller).__name__}{hint}"
        )
    if model is None:
        return controller
    given = controller._table_contents()
    contents = matching.matched(given, model)
    matching.require_fit(contents, model)
    return controller if contents == given else Controller._from_contents(contents)


def _checked_loop(team: Sequence[AgentRules], loop_to: Any) -> int | None:
    lengths = [rules.stages for rules in team]
    if len(set(lengths)) > 1:
        raise ControllerError(f"the agents' tables have {lengths} stages; make them equal")
    if loop_to is not None and not (is_whole(loop_to) and 0 <= loop_to < lengths[0]):
        raise ControllerError(
            f"loop_to must be a stage from 0 to {lengths[0] - 1}, or none; got {loop_to!r}"
        )
    return None if loop_to is None else int(loop_to)


def _agent_rules(table: ArrayLike | AgentRules, agent: int) -> AgentRules:
    try:
        return table if isinstance(table, AgentRules) else AgentRules.from_table(table)
    except ControllerError as error:
        raise ControllerError(f"agent {agent}: {error}") from None
