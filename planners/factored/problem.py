"""A network with its timing: what the sampler plays, and how much work and room that takes."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Ints
from planners.factored import words
from planners.factored.program import (
    DrawTable,
    SamplerBatch,
    SamplerPolicy,
    SamplerProgram,
    policy_of,
    program_of,
    term_tables,
)
from planners.factored.timing import Timing
from planners.runtime.value_scale import reward_cuts

_MOST_LANES, _FEWEST_LANES = 256, words.COUNT
_BATCH_BYTES = 2**25
_DWARFED = 300  # the ratio between huge rewards and the rest
_SLIGHTEST_RISK = 1e-9
_MOST_KEYS = 64  # of one term's baseline
_MOST_ANCESTORS = 48  # that are searched for the state variables behind a term


class BaselineKeys(NamedTuple):
    """For each term, a key made of the values of the nearest few state variables behind it."""

    edge_start: Ints  # [terms + 1], where each term's edges begin
    edges: Ints  # [edges, 2], a slot and its stride
    first_key: Ints  # [terms + 1], where each term's keys begin


@dataclasses.dataclass(frozen=True, eq=False)
class SampledProblem:
    """A network with its timing and its risk. The sampler's arrays are built on first use."""

    network: Network
    timing: Timing
    risk: float = 0.0

    @cached_property
    def slots(self) -> Ints:
        """The slot of each node but the terms."""
        network = self.network
        states = np.arange(network.num_states)
        observations = network.num_states + np.arange(network.num_agents)
        actions = observations + 2 * network.num_agents  # the memories lie between
        helpers = self.width - len(network.helpers) + np.arange(len(network.helpers))
        return np.concatenate(
            (states, actions, observations, states + self.width, observations + self.width, helpers)
        )

    @property
    def width(self) -> int:
        """The number of slots of a stage."""
        return self.network.num_states + 3 * self.network.num_agents + len(self.network.helpers)

    @property
    def draws_a_decision(self) -> int:
        """The work of one decision in one episode, in draws. A draw takes a few nanoseconds."""
        return len(self.network.order) + self.network.num_agents

    @property
    def draws(self) -> int:
        """The work of one episode, in draws."""
        return self.timing.decisions * self.draws_a_decision

    @property
    def episode_bytes(self) -> int:
        """The bytes that a batch holds for each episode."""
        return (self.timing.decisions + 1) * (2 * self.width + 4 * self.network.num_terms + 4)

    @property
    def lanes(self) -> int:
        """The number of episodes in a batch: a power of two, and fewer where they are large."""
        fitting = max(_BATCH_BYTES // self.episode_bytes, _FEWEST_LANES)
        return min(1 << (fitting.bit_length() - 1), _MOST_LANES)

    @cached_property
    def reward_scale(self) -> float:
        """A reward is this times an entry of `SamplerProgram.reward`, plus a constant.

        It is the widest range of a term, without rewards that dwarf the rest, such as a ban's.
        """
        tables = term_tables(self.network).values()
        distances = np.concatenate([[0], *(table.max() - table.ravel() for table in tables)])
        noise = 1e-15 * max((abs(table.max()) for table in tables), default=0)
        cuts = (cut for cut in reward_cuts(distances, noise) if _DWARFED * cut < distances.max())
        return next(cuts, float(distances.max())) or 1.0

    @property
    def scaled_risk(self) -> float:
        """The risk on the rewards of the program. One that float32 would lose counts as 0."""
        risk = self.risk * self.reward_scale
        return risk if abs(risk) > _SLIGHTEST_RISK else 0.0

    def draw_program(self, rng: np.random.Generator) -> SamplerProgram:
        """The program for one run of annealing, which often sees huge rewards cut down.

        Exploration runs into a huge penalty now and then, and its noise would drown all else.
        """
        program = self.program
        if np.abs(program.reward).max() < _DWARFED / 2 or rng.random() < 0.25:
            return program
        return program._replace(reward=program.reward.clip(-1, 1))

    @cached_property
    def program(self) -> SamplerProgram:
        """The network for the sampler."""
        return program_of(self.network, self.slots, self.width, self.reward_scale)

    @cached_property
    def baseline_keys(self) -> BaselineKeys:
        """What the baselines of annealing depend on."""
        network = self.network
        edges: list[tuple[int, int]] = []
        edge_start = [0]
        first_key = [0]
        for term in network.terms:
            keys = 1
            for v in _states_behind(network, term):
                if keys * network.sizes[v] <= _MOST_KEYS:
                    edges.append((self.slots[v], keys))
                    keys *= network.sizes[v]
            edge_start.append(len(edges))
            first_key.append(first_key[-1] + keys)
        return BaselineKeys(
            np.array(edge_start), np.array(edges, np.int64).reshape(-1, 2), np.array(first_key)
        )

    def batch(self, lanes: int | None = None) -> SamplerBatch:
        """New arrays for a batch of episodes."""
        lanes = lanes or self.lanes
        decisions = self.timing.decisions
        return SamplerBatch(
            values=np.zeros(((decisions + 1) * self.width, lanes), np.int16),
            rewards=np.zeros((decisions, self.network.num_terms, lanes), np.float32),
            totals=np.zeros((decisions, lanes), np.float32),
            scratch=np.zeros(lanes, np.uint32),
        )

    def policy(self, team: Sequence[AgentRules | DrawTable]) -> SamplerPolicy:
        """Each agent's rules, or a table that is laid out already, for the sampler."""
        return policy_of(team, self.timing)

    def require_room(self, jobs: int) -> None:
        """Refuse to plan if the batches of `jobs` threads do not fit in memory."""
        limits.require_memory(
            (1 + jobs) * 12 * self.lanes * self.episode_bytes,
            f"planning {self.timing.decisions:,} decisions for {self.network.num_agents:,} agents",
            "use a shorter horizon, or an infinite one with a discount",
        )

    def __getstate__(self) -> dict[str, Any]:
        """The arrays are left out, and built again in the process that needs them."""
        return {"network": self.network, "timing": self.timing, "risk": self.risk}


def _states_behind(network: Network, term: int) -> list[int]:
    """The state variables that a term depends on within one step, nearest first."""
    found = [term]
    for v in found:  # the list grows meanwhile
        if len(found) > _MOST_ANCESTORS:
            break
        parents = network.nodes[v].parents[:_MOST_ANCESTORS]
        found += [parent for parent in parents if parent not in found]
    return [v for v in found if v in network.states]
