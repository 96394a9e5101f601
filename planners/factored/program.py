"""A network and a team's rules as the flat arrays that the sampler reads.

The values of a batch of episodes lie in `values[stage * width + slot, episode]`. A stage's slots
hold the state variables, the observations, the memories, the actions and the helpers, in that
order. So a next state or observation is a slot of the next stage, `width` further on.

A table's rows all have `2 ** bits` entries. A uniform number picks the first entry whose threshold
is above it.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import Ints, SparseRows
from planners.factored import words
from planners.factored.timing import Timing
from planners.runtime.value_scale import reward_cuts

Array = NDArray[Any]

CERTAIN = 2**31  # a threshold above every uniform number
SLOT, FIRST, BITS, SIZE, EDGE = range(5)  # the columns of `Program.nodes`
MEMORY, ACTIONS, SIGHT = 0, 1, 4  # the columns of `Policy.agents`, besides BITS and SIZE
NEXT_MEMORY_BIT = 16  # a rule's outcome is its action, with its next memory from this bit on
_MOST_LANES, _FEWEST_LANES = 256, words.COUNT
_BATCH_BYTES = 2**25
_DWARFED = 300  # the ratio between huge rewards and the rest
_LOWEST = -1e12  # leaves float32 room for sums of squares
_MOST_KEYS, _MOST_ANCESTORS = 64, 48


class Program(NamedTuple):
    """What the sampler does: the nodes of the start, then those of a step, then the terms."""

    nodes: Ints  # [nodes + 1, 5]; a node's edges end where the next one's begin
    edges: Ints  # [edges, 2], a parent's slot and its stride in entries
    threshold: Array  # [entries], uint32
    outcome: Array  # [entries], int32
    reward: Array  # [rows of terms], float32, centred and scaled
    first_step: int
    first_term: int
    width: int
    first_observation: int  # the slot of agent 0's
    masks: Ints  # [agents, 2], the start and size in `outcome` of each agent's `stand_ins`, if any


class Policy(NamedTuple):
    """Row `observation * SIGHT + memory` of a table is a rule. SIGHT is the memory size, or 0."""

    agents: Ints  # [agents, 5]
    first: Ints  # [agents, decisions], the first entry of the table that makes each decision
    threshold: Array
    outcome: Array


class Batch(NamedTuple):
    """The arrays of one batch of episodes."""

    values: Array  # [(decisions + 1) * width, episodes], int16
    rewards: Array  # [decisions, terms, episodes], float32
    totals: Array  # [decisions, episodes], float32
    work: Array  # [episodes], uint32


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A network with its timing. The sampler's arrays are built on first use."""

    network: Network
    timing: Timing

    @cached_property
    def slots(self) -> Ints:
        """The slot of each node but the terms."""
        network = self.network
        states, agents = np.arange(network.num_states), np.arange(network.num_agents)
        seen, actions = states.size + agents, states.size + 2 * agents.size + agents
        helpers = self.width - len(network.helpers) + np.arange(len(network.helpers))
        return np.concatenate(
            (states, actions, seen, states + self.width, seen + self.width, helpers)
        )

    @property
    def width(self) -> int:
        """The number of slots of a stage."""
        return self.network.num_states + 3 * self.network.num_agents + len(self.network.helpers)

    @property
    def draws_a_decision(self) -> int:
        """The counted work of one decision in one episode. A draw takes a few nanoseconds."""
        return len(self.network.order) + self.network.num_agents

    @property
    def draws(self) -> int:
        """The counted work of one episode."""
        return self.timing.decisions * self.draws_a_decision

    @property
    def episode_bytes(self) -> int:
        """What a batch holds for each episode."""
        return (self.timing.decisions + 1) * (2 * self.width + 4 * self.network.num_terms + 4)

    @property
    def lanes(self) -> int:
        """The number of episodes in a batch: a power of two, and fewer where they are large."""
        fitting = max(_BATCH_BYTES // self.episode_bytes, _FEWEST_LANES)
        return min(1 << (fitting.bit_length() - 1), _MOST_LANES)

    @cached_property
    def reward_scale(self) -> float:
        """A reward is this times an entry of `Program.reward`, plus a constant.

        It is the widest range of a term, without rewards that dwarf the rest, such as a ban's.
        """
        distances = np.concatenate([[0], *(own.max() - own.ravel() for own in self._terms)])
        noise = 1e-15 * max((abs(own.max()) for own in self._terms), default=0)
        cuts = (own for own in reward_cuts(distances, noise) if _DWARFED * own < distances.max())
        return next(cuts, float(distances.max())) or 1.0

    def draw_program(self, rng: np.random.Generator) -> Program:
        """The program for one run of annealing, which often sees huge rewards cut down."""
        program = self.program
        if np.abs(program.reward).max() < _DWARFED / 2 or rng.random() < 0.25:
            return program
        return program._replace(reward=program.reward.clip(-1, 1))

    @cached_property
    def program(self) -> Program:
        """The network for the sampler."""
        network = self.network
        drawn = [v for v in network.order if v not in network.terms]
        begun = [*network.states, *network.first_observations]
        numbers = dict.fromkeys(network.table_numbers[v] for v in (*begun, *drawn))
        tables = [padded(SparseRows.of(network.tables[number])) for number in numbers]
        places = dict(
            zip(
                numbers, zip(starts(tables), (own.bits for own in tables), strict=True), strict=True
            )
        )
        rewards = [_centred(own.ravel(), self.reward_scale) for own in self._terms]
        first_reward = dict(
            zip(self._term_tables, np.cumsum([0, *map(len, rewards)]).tolist(), strict=False)
        )
        nodes, edges, slots = [], list[tuple[int, int]](), self.slots.tolist()
        for v in (*begun, *drawn, *network.terms):
            number, is_term = network.table_numbers[v], v in network.terms
            first, bits = (first_reward[number], 0) if is_term else places[number]
            nodes.append(
                (
                    0 if is_term else slots[v],
                    first,
                    bits,
                    len(network.tables[number]) << bits,
                    len(edges),
                )
            )
            parents = zip(network.nodes[v].parents, network.strides[v], strict=True)
            edges += [(slots[parent], stride << bits) for parent, stride in parents]
        masks = [network.nodes[v].table > 0 for v in network.actions]
        effects = [(stand_ins(own) if own.size else own).astype(np.int32).ravel() for own in masks]
        tables += [Table(0, np.zeros(own.size, np.uint32), own) for own in effects]
        return Program(
            np.array([*nodes, (0, 0, 0, 0, len(edges))], np.int64),
            np.array(edges, np.int64).reshape(-1, 2),
            *joined(tables),
            np.concatenate([*rewards, np.zeros(words.MARGIN)]).astype(np.float32),
            len(begun),
            len(begun) + len(drawn),
            self.width,
            network.num_states,
            np.column_stack((starts(tables)[-len(masks) :], list(map(len, effects)))),
        )

    @cached_property
    def baseline_keys(self) -> tuple[Ints, Ints, Ints]:
        """For each term, a key made of the nearest few state variables behind it.

        Returns where each term's edges begin, the edges, and where each term's keys begin.
        """
        network, key_start, edges, first_key = self.network, [0], list[tuple[int, int]](), [0]
        for term in network.terms:
            keys = 1
            for v in _states_behind(network, term):
                if keys * network.sizes[v] <= _MOST_KEYS:
                    edges.append((self.slots[v], keys))
                    keys *= network.sizes[v]
            key_start.append(len(edges))
            first_key.append(first_key[-1] + keys)
        return np.array(key_start), np.array(edges, np.int64).reshape(-1, 2), np.array(first_key)

    def batch(self, lanes: int | None = None) -> Batch:
        """New arrays for a batch of episodes."""
        lanes, decisions = lanes or self.lanes, self.timing.decisions
        return Batch(
            np.zeros(((decisions + 1) * self.width, lanes), np.int16),
            np.zeros((decisions, self.network.num_terms, lanes), np.float32),
            np.zeros((decisions, lanes), np.float32),
            np.zeros(lanes, np.uint32),
        )

    def policy(self, team: Sequence["AgentRules | Table"]) -> Policy:
        """Each agent's rules, or a table that is laid out already, for the sampler."""
        distinct = {id(own): own for own in team}
        tables = [own if isinstance(own, Table) else table_of(own) for own in distinct.values()]
        placed = dict(zip(distinct, zip(starts(tables), tables, strict=True), strict=True))
        firsts, own = zip(*(placed[id(rules)] for rules in team), strict=True)
        a_stage = np.array([table.outcome.size // self.timing.stages for table in own])
        first = np.c_[list(firsts)] + a_stage[:, None] * self.timing.stage_of
        sizes = [
            (table.memory, table.actions, table.bits, size, table.memory)
            for table, size in zip(own, a_stage, strict=True)
        ]
        return Policy(np.array(sizes, np.int64), first, *joined(tables))

    def require_room(self, jobs: int) -> None:
        """Refuse to plan if the batches of `jobs` threads do not fit in memory."""
        limits.require_memory(
            (1 + jobs) * 12 * self.lanes * self.episode_bytes,
            f"planning {self.timing.decisions:,} decisions for {self.network.num_agents:,} agents",
            "use a shorter horizon, or an infinite one with a discount",
        )

    @cached_property
    def _term_tables(self) -> dict[int, Array]:
        network = self.network
        return {network.table_numbers[v]: network.nodes[v].table for v in network.terms}

    @property
    def _terms(self) -> list[Array]:
        return list(self._term_tables.values())

    def __getstate__(self) -> dict[str, Any]:
        return {"network": self.network, "timing": self.timing}


def _centred(rewards: Array, scale: float) -> Array:
    """A term's rewards in units of `scale`, with those of good controllers near 0."""
    centre = np.median(rewards) if np.ptp(rewards) <= scale else rewards.max()
    return np.maximum((rewards - centre) / scale, _LOWEST)


def _states_behind(network: Network, term: int) -> list[int]:
    """The state variables that a term depends on within one step, nearest first."""
    found = [term]
    for v in found:  # the list grows meanwhile
        if len(found) > _MOST_ANCESTORS:
            break
        found += [own for own in network.nodes[v].parents[:_MOST_ANCESTORS] if own not in found]
    return [v for v in found if v in network.states]


class Table(NamedTuple):
    """Distributions in the sampler's layout. The last two fields are for an agent's rules."""

    bits: int
    threshold: Array
    outcome: Array
    memory: int = 1
    actions: int = 1


def padded(rows: SparseRows) -> Table:
    """Pad each row by repeating its last outcome."""
    bits = int(np.diff(rows.row_start).max() - 1).bit_length()
    outcome, cumulative = (own.ravel() for own in rows.padded(1 << bits))
    return Table(bits, np.rint(cumulative * CERTAIN).astype(np.uint32), outcome.astype(np.int32))


def table_of(rules: AgentRules) -> Table:
    """An agent's rules for all stages."""
    outcomes = rules.action + (rules.next_memory << NEXT_MEMORY_BIT)
    table = padded(SparseRows(rules.row_start, outcomes, rules.probability))
    return table._replace(memory=rules.memory, actions=rules.actions)


def starts(tables: Sequence[Table]) -> list[int]:
    """Where each table begins once they are joined."""
    return np.cumsum([0, *(table.outcome.size for table in tables)])[:-1].tolist()


def joined(tables: Sequence[Table]) -> tuple[Array, Array]:
    """The thresholds and the outcomes of all tables, in new arrays."""
    margin = Table(0, np.zeros(words.MARGIN, np.uint32), np.zeros(words.MARGIN, np.int32))
    _, thresholds, outcomes, *_ = zip(*tables, margin, strict=True)
    return np.concatenate(thresholds), np.concatenate(outcomes)
