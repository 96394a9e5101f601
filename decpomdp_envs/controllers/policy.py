"""Running a controller: each agent acts on its own observation and memory alone."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs.controllers.controller import Controller, as_controller
from decpomdp_envs.controllers.foreign_policy import (
    ForeignRunner,
    TableRunner,
    TreePolicy,
    TreeRunner,
    reader_for,
    reads_raw_observations,
)
from decpomdp_envs.envs.wrappers import model_behind
from decpomdp_envs.errors import InputError, is_whole, listed, suggestion
from decpomdp_envs.files import PathLike
from decpomdp_envs.foreign.reading import made
from decpomdp_envs.model.names import NameIndex, Names, agent_names, start_name
from decpomdp_envs.sampling import RowSampler
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Ints


class ControllerPolicy:
    """A controller as a function from an environment's observations to its actions.

    It reads either encoding. Call it once for each decision, and `reset` it between episodes.
    Without `env`, a controller of trees takes a flat vector for each agent, and knows no masks.

    Args:
        controller: A controller, or its path.
        seed: Each agent draws its own stream from it, distinct from an environment's with the same
            seed. None seeds from the system.
        env: The environment that the controller was planned or distilled for, or a function that
            makes one. The policy then takes its raw observations, and gives actions under its
            agents' names. For a vector environment it acts in one copy. At an observation that a
            table does not know, an agent keeps its memory and takes a random allowed action.
        names: Take observations and give actions by name, under the agents' declared names. The
            first observation is `"start"`, unless the model gives one.
        split: As for `DecPOMDP.from_env`. None means as the controller was planned.
    """

    def __init__(
        self,
        controller: Controller | PathLike,
        seed: int | None = 0,
        *,
        env: Any = None,
        names: bool = False,
        split: bool | None = None,
    ) -> None:
        if names and env is not None:
            raise InputError("an environment gives no names; use either `env` or names=True")
        self.controller = as_controller(controller)
        controller = self.controller
        has_trees = controller.trees is not None
        if names and has_trees:
            raise InputError(
                "a tree tests numbers and not names; give `env` in place of names=True"
            )
        self._runner: ForeignRunner | None = None
        instance = made(env)
        if env is not None and reads_raw_observations(controller, instance):
            foreign = reader_for(instance, split, is_copy=instance is not env)
            self._runner = (
                TreeRunner(controller, foreign)
                if has_trees
                else TableRunner(controller, foreign, seed)
            )
        elif env is not None:
            self.controller = controller = as_controller(controller, model_behind(instance))
        if split is not None and self._runner is None and (env is None or not split):
            raise InputError(
                "`split` says how to read the raw observations of `env`, and this controller is "
                "for a model whose agents each have their own; leave it out"
            )
        keys: Any = controller.agents if names else agent_names(controller.num_agents)
        if self._runner is not None:
            declared = getattr(self._runner.foreign.env, "possible_agents", ())
            keys = declared if len(declared) == len(keys) else keys
        kind: Any = _NamingPolicy if names else AgentPolicy
        if has_trees:
            kind = TreePolicy
        self._agents = {key: kind(controller, index, seed) for index, key in enumerate(keys)}

    @property
    def memory(self) -> dict[str, int]:
        """Each agent's memory, as it will be at its next decision."""
        return {name: agent.memory for name, agent in self._agents.items()}

    @property
    def unseen_observations(self) -> int:
        """How often an agent of `env` has had an observation that the controller does not know."""
        return 0 if self._runner is None else self._runner.unseen

    @property
    def forbidden_actions(self) -> int:
        """How often `env` has forbidden a table's action, and a random allowed one was taken."""
        return 0 if self._runner is None else self._runner.forbidden

    def reset(self) -> None:
        """Begin an episode: the first stage, and memory 0. The random streams go on."""
        for agent in self._agents.values():
            agent.reset()

    def __call__(self, observations: Any, infos: Any = None) -> Any:
        """Return an action for each observation.

        A dict by agent gives a dict, and only the agents in it advance, which serves `aec_env`.
        A tuple, as from `gym_env`, gives a tuple. Give the `infos` too with an `env`, since
        they may hold its action masks.
        """
        agents = self._agents
        if self._runner is not None:
            return self._runner.actions(list(agents.values()), observations, infos)
        if isinstance(observations, dict | Mapping) and observations.keys() <= agents.keys():
            # All are read first, so that a refusal leaves no agent a step ahead.
            decoded = {name: agents[name].read(given) for name, given in observations.items()}
            return {name: agents[name].answer(decoded[name]) for name in decoded}
        if self.controller.trees is not None and len(agents) == 1 and np.ndim(observations) < 2:
            return self(dict.fromkeys(agents, observations)).popitem()[1]
        if isinstance(observations, tuple | list) and len(observations) == len(agents):
            return tuple(self(dict(zip(agents, observations, strict=True))).values())
        raise InputError(
            f"the policy needs a dict of observations with keys among {list(agents)}, or a tuple "
            f"with one for each; got {observations!r:.200}"
        )


class AgentPolicy:
    """One agent's part of a controller, in one episode."""

    def __init__(self, controller: Controller, agent: int, seed: int | None) -> None:
        self._controller = controller
        self._agent = agent
        self.row: int | None = None  # of the rules, at the last decision
        self._rules = controller._rules[agent]
        self._sampler = RowSampler(self._rules.row_start, self._rules.probability)
        self._deterministic = self._rules.deterministic
        self._rng = generator(seed, Stream.POLICY, agent)
        self.decisions = self.memory = 0

    def reset(self) -> None:
        """Go back to the first stage and memory 0."""
        self.decisions = self.memory = 0

    def read(self, observation: Any) -> int:
        """The index that an observation stands for, in either encoding."""
        start = self._rules.observations
        if type(observation) is not np.int64 and not is_whole(observation):
            array = np.asarray(observation)
            block = array[: start + 1].tolist() if array.ndim == 1 else []
            if block.count(0) == start and block.count(1) == 1:
                return int(block.index(1))
            if array.ndim == 0 and array.dtype.kind in "iu":
                return self.read(array.item())
        elif 0 <= int(observation) <= start:
            return int(observation)
        raise InputError(
            f"agent_{self._agent}'s observation must be an index from 0 to {start}, or a vector "
            f"whose first {start + 1} entries are one-hot; got {observation!r:.200}. Check that "
            "the environment runs the model that the controller was made for"
        )

    def act(self, observation: int) -> int:
        """Choose an action, and move to the next memory."""
        rules = self._rules
        stage = self._controller._stage_at(self.decisions)
        self.row = entry = rules.row(stage, observation, self.memory)
        if not self._deterministic:
            entry = self._sampler.draw(entry, self._rng.random())
        self.decisions += 1
        self.memory = rules.next_memory.item(entry)
        return rules.action.item(entry)

    def answer(self, observation: int) -> Any:
        """Act, and give the action in the form in which `read` takes an observation."""
        return self.act(observation)


class _NamingPolicy(AgentPolicy):
    """Reads and answers in names."""

    @cached_property
    def _observations(self) -> tuple[Names, NameIndex]:
        names = self._controller._observations[self._agent]
        with_start = (*names, start_name(names))
        return with_start, NameIndex(with_start)

    def read(self, observation: Any) -> int:
        names, index = self._observations
        place = index.find(observation)
        if place is None:
            hint = suggestion(str(observation), names) or f"; it has {listed(names)}"
            raise InputError(
                f"{self._controller.agents[self._agent]!r} has no observation "
                f"{observation!r:.80}{hint}"
            )
        return place

    def answer(self, observation: int) -> str:
        return self._controller._actions[self._agent][self.act(observation)]


class BatchPolicy:
    """A whole controller in many episodes at once. Each agent draws from its own stream.

    The rules of all agents lie end to end in one table, so one lookup serves the whole team.
    """

    def __init__(self, controller: Controller, seed: int | None) -> None:
        self._controller = controller
        team = controller._rules
        distinct = list({id(rules): rules for rules in team}.values())
        lengths = [np.diff(rules.row_start) for rules in distinct]
        starts = np.cumsum([0, *map(len, lengths)]).tolist()
        first_row = dict(zip(map(id, distinct), starts, strict=False))
        self._first_row = np.c_[[first_row[id(rules)] for rules in team]]
        self._rows_per_stage = np.c_[[rules.row(1, 0, 0) for rules in team]]
        self._memory_size = np.c_[list(controller.memory)]
        self._action, self._next_memory, probability = (
            np.concatenate([getattr(rules, column) for rules in distinct])
            for column in ("action", "next_memory", "probability")
        )
        self._sampler = RowSampler(np.concatenate([[0], *lengths]).cumsum(), probability)
        self._rngs = {
            agent: generator(seed, Stream.POLICY, agent)
            for agent, rules in enumerate(team)
            if not rules.deterministic
        }

    def act(self, decision: int, observations: Ints, memory: Ints | int) -> tuple[Ints, Ints]:
        """The actions and next memories. All arrays are `[agents, episodes]`."""
        entries = observations * self._memory_size + memory
        entries += self._first_row + self._controller._stage_at(decision) * self._rows_per_stage
        if self._rngs:
            uniforms = np.zeros(entries.shape)
            for agent, rng in self._rngs.items():
                rng.random(out=uniforms[agent])
            entries = self._sampler.draw_many(entries, uniforms)
        return self._action.take(entries), self._next_memory.take(entries)
